"""Tables of targets: positions, parallaxes, bolometric fluxes and atmospheres."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from corrpipe.core.errors import DataError
from corrpipe.core.threads import warnings_ignored
from corrpipe.data.measured import POSSIBLE, Measured, StarProperties
from corrpipe.data.sky import Position
from corrpipe.formats.tables.any_table import NAME_TITLES, read_table, rows_by_star
from corrpipe.formats.tables.positions import DEC_TITLES, RA_TITLES, TablePositions
from corrpipe.formats.tables.text import Column, column_key, count_known

# Each property's titles, its unit, and whether a column must state a unit.
_PROPERTIES = {
    "parallax_mas": (("parallax", "plx", "plx_value"), "mas", False),
    "bolometric_flux_w_m2": (("bolometric_flux", "fbol"), "W/m2", True),
    "teff_k": (("teff",), "K", False),
    "logg": (("logg",), "", False),
    "feh": (("feh", "mh", "metallicity"), "", False),
    "expected_diameter_mas": (("expected_diameter",), "mas", False),
}
_UNIT_SUFFIXES = {"mas": {"mas": "mas"}, "K": {"k": "K"}, "": {}}
_UNIT_SUFFIXES["W/m2"] = {"wm2": "W/m2", "ergscm2": "erg/(s cm2)"}
_ERROR_FORMS = (
    *("e{}{}", "err{}{}", "sigma{}{}", "d{}{}", "{}err{}", "{}error{}"),
    *("{}{}e", "{}{}err", "{}{}error", "{}{}unc"),
)
_SHORT = {name: titles[0] for name, (titles, _, _) in _PROPERTIES.items()}
COLUMN_KEYS = (
    *("name", "system", "ra", "dec"),
    *_SHORT.values(),
    *(f"{key}_error" for key in _SHORT.values()),
)


def _titles(name: str, forms: Iterable[str] = ("{}{}",)) -> dict[str, str]:
    """The titles of a property's column, each with the unit that it names."""
    stems, unit, _ = _PROPERTIES[name]
    suffixes = {"": ""} | _UNIT_SUFFIXES[unit]
    return {f.format(s, end): u for s in stems for f in forms for end, u in suffixes.items()}


def _whole(column: Column) -> Column:
    """In 'log(g)' and 'e_[Fe/H]' the brackets hold no unit."""
    column = column if column.unit else Column.parse(unicodedata.normalize("NFKC", column.title))
    if column_key(column.unit) in ("g", "feh", "mh"):
        return Column(f"{column.title}[{column.unit}]")
    return column


def _factor(unit: str, wanted: str) -> float:
    from astropy import units

    text = re.sub(r"^10\^?\(?([+-]\d+)\)?\s*[*.x]?\s*", r"1e\1 ", unit.replace("−", "-"))
    # Case tells mW from MW, but nothing among ergs.
    text = text.lower().replace("ergs", "erg") if "erg" in text.lower() else text
    with warnings_ignored():
        return float(units.Unit(text.replace("²", "2")).to(wanted))


class TargetTable:
    """Numbers are parsed only for the stars looked up. `named` gives titles for COLUMN_KEYS."""

    def __init__(self, path: Path, named: dict[str, str], flux_unit: str = "") -> None:
        self.name, self._named = path.name, named
        titles = [t for name in _PROPERTIES for t in _titles(name, ("{}{}", *_ERROR_FORMS))]
        titles += [*RA_TITLES, *DEC_TITLES]
        known = set(map(column_key, [*titles, *NAME_TITLES, "system", *named.values()]))
        table = read_table(path, lambda columns: count_known(known)(map(_whole, columns)))
        self._table = replace(table, columns=[_whole(column) for column in table.columns])
        self._rows = rows_by_star(self._table, self._find("name", {})[0], "columns: {name: …}")
        self._system = self._find("system", {"system": ""})[0]
        ra, dec = (self._find(key, {})[0] for key in ("ra", "dec"))
        self._positions = TablePositions(self._table, ra, dec)
        self._columns: dict[str, list[tuple[int, float]]] = {}
        for name, (_, wanted, must_state) in _PROPERTIES.items():
            value, unit = self._find(_SHORT[name], _titles(name))
            if value is None:
                continue
            error, error_unit = self._find(f"{_SHORT[name]}_error", _titles(name, _ERROR_FORMS))
            unit = unit or (flux_unit if must_state else wanted)
            found = [(value, unit)] + ([] if error is None else [(error, error_unit or unit)])
            self._columns[name] = [(c, self._scale(c, u, wanted)) for c, u in found]
        if not self._columns and not self._positions.columns:
            raise self._table.lacks(
                "parallaxes, bolometric fluxes, Teff, log g, [Fe/H] or positions",
                "name them under 'columns'",
            )

    def _find(self, key: str, titles: dict[str, str]) -> tuple[int | None, str]:
        """A column and the unit that it states."""
        if key in self._named:
            column = self._table.named(self._named[key], lambda typed: _whole(Column.parse(typed)))
            return column, self._table.columns[column].unit
        found, spelled = self._table.find_with_unit(titles.items())
        return found, "" if found is None else self._table.columns[found].unit or spelled

    def _scale(self, column: int, unit: str, wanted: str) -> float:
        title = self._table.columns[column].title
        if not wanted or unit.casefold() == wanted.casefold():
            return 1.0
        if not unit:
            raise DataError(f"column {title} states no unit; set 'flux_unit', as in 1e-8 erg/s/cm2")
        try:
            return _factor(unit, wanted)
        except ValueError:
            raise DataError(f"column {title}: '{unit}' cannot be turned into {wanted}") from None

    def _measured(self, row: int, name: str) -> Measured | None:
        value, *errors = (scale * self._table.number(row, c) for c, scale in self._columns[name])
        if math.isnan(value):
            return None
        place = f"{self._table.places[row]}, column "
        place += self._table.columns[self._columns[name][0][0]].title
        lowest, highest = POSSIBLE[name]
        if not lowest < value <= highest:
            raise DataError(
                f"{place}: {name} must be above {lowest:g} and at most {highest:g}, not {value:g}"
            )
        error = errors[0] if errors else math.nan
        if math.isnan(error) and name not in ("parallax_mas", "bolometric_flux_w_m2"):
            return Measured(value)
        if not 0 <= error < math.inf:
            raise DataError(f"{place}: its error is missing or negative")
        return Measured(value, error)

    def _properties(self, row: int) -> StarProperties:
        system = None if self._system is None else self._table.text(row, self._system) or None
        return StarProperties(**{n: self._measured(row, n) for n in self._columns}, system=system)

    @property
    def has_only_positions(self) -> bool:
        return not self._columns

    def position(self, keys: Iterable[str]) -> Position | None:
        """The position of the star that has these name keys, if the table gives it."""
        return self._positions.of_rows(row for key in keys for row in self._rows.get(key, ()))

    def look_up(self, keys: Iterable[str]) -> StarProperties:
        """The properties of the star that has these name keys; none if it is not listed."""
        rows = sorted({row for key in keys for row in self._rows.get(key, ())})
        found = {self._properties(row): self._table.places[row] for row in rows}
        if len(found) > 1:
            raise DataError(f"{' and '.join(found.values())} differ, and are of the same star")
        return next(iter(found), StarProperties())
