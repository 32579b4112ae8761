"""Grids of limb-darkening coefficients, as VizieR delivers Claret & Bloemen 2011."""

import math
from collections import defaultdict
from pathlib import Path

import numpy as np

from corrpipe.core.errors import DataError
from corrpipe.data.measured import POSSIBLE
from corrpipe.data.names import short_list
from corrpipe.formats.tables.any_table import read_table
from corrpipe.formats.tables.matching import Matcher, Quantity, known_keys
from corrpipe.formats.tables.text import count_known
from corrpipe.sources.grid import CoefficientGrid
from corrpipe.sources.laws import LAWS

_AXES = (
    Quantity("Teff", ("Teff",), "K"),
    Quantity("log g", ("logg",)),
    Quantity("[Fe/H]", ("Z", "[Fe/H]", "[M/H]")),
)
_FILTER = Quantity("filter", ("Filt", "filter", "band"))
# A table may hold several sets of models: each key's column, and the set taken by default.
CHOICES = {
    "method": (Quantity("method", ("Met", "method")), "L"),
    "model": (Quantity("model", ("Mod", "model")), "A"),
    "microturbulence_km_s": (Quantity("microturbulence", ("xi", "Vel", "vturb")), "2"),
}
# The titles that each law's coefficients may have.
_SYMBOLS = {name: [law.symbols] for name, law in LAWS.items() if law.symbols}
_SYMBOLS["quadratic"].append(("u1", "u2"))
_SYMBOLS["power-2"].append(("g", "h"))
_ALL_SYMBOLS = {symbol for options in _SYMBOLS.values() for own in options for symbol in own}
_KNOWN = _ALL_SYMBOLS.union(*map(known_keys, (*_AXES, _FILTER, *(q for q, _ in CHOICES.values()))))


def _laws(matcher: Matcher) -> dict[str, list[int]]:
    """The columns of each law that a table has whole."""
    columns = {}
    for symbol in _ALL_SYMBOLS:
        for match in matcher.find_all(
            Quantity("", (symbol, "α") if symbol == "alpha" else (symbol,))
        ):
            columns[symbol] = match.column
    held = {
        name: symbols
        for name, options in _SYMBOLS.items()
        for symbols in reversed(options)
        if columns.keys() >= set(symbols)
    }
    # An alpha beside a c is the power-2 law's, unless that c has the square-root law's d.
    if held.get("power-2") == LAWS["power-2"].symbols:
        del held["power-2" if "square-root" in held else "power"]
    return {name: [columns[symbol] for symbol in symbols] for name, symbols in held.items()}


class DarkeningTable:
    """The laws and filters of one file. A filter's numbers are parsed when it is first used.

    `chosen` gives values for the keys of CHOICES, and `filter` for a table with no such column.
    """

    def __init__(self, path: Path, chosen: dict[str, str]) -> None:
        self.name = path.name
        table = self._table = read_table(path, count_known(_KNOWN))
        self.matcher = Matcher(table)
        self._axes = [self._column(quantity) for quantity in _AXES]
        self.laws = _laws(self.matcher)
        if not self.laws:
            sets = "; ".join(" ".join(options[0]) for options in _SYMBOLS.values())
            raise DataError(f"found no columns of coefficients ({sets}) among {table.titles()}")
        for law, columns in self.laws.items():
            titles = (f"'{table.columns[column].title}'" for column in columns)
            self.matcher.taken[f"the {law} law"] = ", ".join(titles)
        rows = list(range(len(table.rows)))
        for key, (quantity, default) in CHOICES.items():
            rows = self._choose(rows, key, quantity, chosen.get(key), default)
        self.filters: dict[str, list[int]] = defaultdict(list)
        if "filter" in chosen and not self.matcher.find_all(_FILTER):
            self.filters[chosen["filter"]] = rows
        else:
            column = self._column(_FILTER, "set 'filter'")
            for row in self._choose(rows, "filter", _FILTER, chosen.get("filter"), None):
                self.filters[table.text(row, column)].append(row)
            if "" in self.filters:
                raise DataError(f"{table.places[self.filters[''][0]]} names no filter")
        if not any(self.filters.values()):
            raise DataError("the table has no rows")
        self._grids: dict[tuple[str, str], CoefficientGrid] = {}

    def _column(self, quantity: Quantity, remedy: str = "") -> int:
        found = self.matcher.find_all(quantity)
        if not found:
            raise self._table.lacks(quantity.label, remedy)
        return self.matcher.take(quantity.label, found[0]).column

    def _choose(
        self,
        rows: list[int],
        key: str,
        quantity: Quantity,
        asked: str | None,
        default: str | None,
    ) -> list[int]:
        """The rows that have the value asked for; else the only one there is, or the default."""
        if asked is None and (default is None or not self.matcher.find_all(quantity)):
            return rows
        column, groups = self._column(quantity), defaultdict(list)
        labels: dict[str, str] = {}
        for row in rows:
            cell = self._table.text(row, column)
            if cell not in labels:
                is_speed = key == "microturbulence_km_s"
                labels[cell] = f"{self._table.number(row, column):g}" if is_speed else cell
            groups[labels[cell]].append(row)
        if asked is None and len(groups) <= 1:
            return rows
        wanted = asked or default or ""
        if wanted not in groups:
            raise DataError(f"its {key} is {short_list(sorted(groups))}, not {wanted}; set '{key}'")
        self.matcher.taken[quantity.label] += f", where it is {wanted}"
        return groups[wanted]

    def grid(self, law: str, name: str) -> CoefficientGrid:
        """One of `laws` in one of `filters`."""
        if (law, name) not in self._grids:
            columns = [*self._axes, *self.laws[law]]
            models: dict[tuple[float, ...], tuple[list[float], int]] = {}
            for row in self.filters[name]:
                values = [self._table.number(row, column) for column in columns]
                place = self._table.places[row]
                if not math.isfinite(sum(values)):
                    raise DataError(f"{place} lacks a value")
                if values[0] < POSSIBLE["teff_k"][0]:
                    raise DataError(f"{place}: a Teff of {values[0]:g} is not in kelvins")
                first, first_row = models.setdefault(tuple(values[:3]), (values, row))
                if first != values:
                    raise DataError(
                        f"{place} gives other coefficients than {self._table.places[first_row]} "
                        "for the same model"
                    )
            table = np.array([values for values, _ in models.values()])
            self._grids[law, name] = CoefficientGrid(table[:, :3], table[:, 3:])
        return self._grids[law, name]
