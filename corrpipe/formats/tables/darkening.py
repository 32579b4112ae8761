"""Grids of limb-darkening coefficients, as VizieR delivers Claret & Bloemen 2011."""

import math
from collections import defaultdict
from pathlib import Path

import numpy as np

from corrpipe.core.errors import DataError
from corrpipe.data.measured import POSSIBLE
from corrpipe.data.names import short_list
from corrpipe.formats.tables.any_table import read_table
from corrpipe.formats.tables.text import column_key, count_known
from corrpipe.sources.grid import CoefficientGrid
from corrpipe.sources.laws import LAWS

_AXES = {"Teff": ("Teff",), "log g": ("logg", "log(g)"), "[Fe/H]": ("Z", "[Fe/H]", "[M/H]")}
_FILTER = ("Filt", "filter", "band")
# A table may hold several sets of models: each key's titles, and the set taken by default.
CHOICES = {
    "method": (("Met", "method"), "L"),
    "model": (("Mod", "model"), "A"),
    "microturbulence_km_s": (("xi", "Vel", "vturb"), "2"),
}
_TITLES = [
    *(title for titles in _AXES.values() for title in titles),
    *(title for titles, _ in CHOICES.values() for title in titles),
    *(symbol for law in LAWS.values() for symbol in law.symbols),
    *_FILTER,
]


class DarkeningTable:
    """The laws and filters of one file. A filter's numbers are parsed when it is first used.

    `chosen` gives values for the keys of CHOICES, and `filter` for a table with no such column.
    """

    def __init__(self, path: Path, chosen: dict[str, str]) -> None:
        self.name, known = path.name, set(map(column_key, _TITLES))
        table = self._table = read_table(path, count_known(known))
        self._axes = [self._column(name, *titles) for name, titles in _AXES.items()]
        self.laws = [
            name
            for name, law in LAWS.items()
            if law.symbols and all(table.find(symbol) is not None for symbol in law.symbols)
        ]
        if not self.laws:
            sets = "; ".join(" ".join(law.symbols) for law in LAWS.values() if law.symbols)
            raise DataError(f"found no columns of coefficients ({sets}) among {table.titles()}")
        rows = list(range(len(table.rows)))
        for key, (titles, default) in CHOICES.items():
            rows = self._choose(rows, key, titles, chosen.get(key), default)
        self.filters: dict[str, list[int]] = defaultdict(list)
        if "filter" in chosen and table.find(*_FILTER) is None:
            self.filters[chosen["filter"]] = rows
        else:
            column = self._column("filters (or set 'filter')", *_FILTER)
            for row in self._choose(rows, "filter", _FILTER, chosen.get("filter"), None):
                self.filters[table.text(row, column)].append(row)
        if not any(self.filters.values()):
            raise DataError("the table has no rows")
        self._grids: dict[tuple[str, str], CoefficientGrid] = {}

    def _column(self, what: str, *titles: str) -> int:
        column = self._table.find(*titles)
        if column is None:
            raise self._table.lacks(what)
        return column

    def _choose(
        self,
        rows: list[int],
        key: str,
        titles: tuple[str, ...],
        asked: str | None,
        default: str | None,
    ) -> list[int]:
        """The rows that have the value asked for; else the only one there is, or the default."""
        if asked is None and (default is None or self._table.find(*titles) is None):
            return rows
        column, groups = self._column(key, *titles), defaultdict(list)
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
        return groups[wanted]

    def grid(self, law: str, name: str) -> CoefficientGrid:
        """One of `laws` in one of `filters`."""
        if (law, name) not in self._grids:
            columns = [*self._axes, *(self._column(s, s) for s in LAWS[law].symbols)]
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
