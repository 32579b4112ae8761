"""Tables of targets: positions, parallaxes, bolometric fluxes and atmospheres."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

from corrpipe.core.errors import DataError
from corrpipe.data.measured import NEED_ERRORS, POSSIBLE, Measured, StarProperties
from corrpipe.formats import units
from corrpipe.formats.tables.any_table import read_table
from corrpipe.formats.tables.matching import Match, Matcher, Quantity, keys_of, known_keys
from corrpipe.formats.tables.star_rows import STAR_KEYS, UNSEEN, Sighting, StarRows
from corrpipe.formats.tables.text import count_known, is_missing

# The first title of each is its key under `columns`.
_PROPERTIES = {
    "parallax_mas": Quantity("the parallax", ("parallax", "plx", "plx_value"), "mas"),
    "bolometric_flux_w_m2": Quantity("the flux", ("bolometric_flux", "fbol"), "W/m2"),
    "teff_k": Quantity("Teff", ("teff",), "K"),
    "logg": Quantity("log g", ("logg",)),
    "feh": Quantity("[Fe/H]", ("feh", "mh", "metallicity")),
    "expected_diameter_mas": Quantity("the expected diameter", ("expected_diameter",), "mas"),
}
_SYSTEM = Quantity("systems", ("system",))
COLUMN_KEYS = (
    *("name", "system", "ra", "dec"),
    *(quantity.titles[0] + end for end in ("", "_error") for quantity in _PROPERTIES.values()),
)


def _is_possible(name: str, value: float) -> bool:
    return POSSIBLE[name][0] < value <= POSSIBLE[name][1]


class TargetTable:
    """Numbers are parsed only for the stars looked up. `named` gives titles for COLUMN_KEYS."""

    def __init__(self, path: Path, named: dict[str, str], flux_unit: str = "") -> None:
        self.path, self.name = path, path.name
        known = STAR_KEYS.union(
            ["system"],
            keys_of(named.values()),
            *(known_keys(q, True) for q in _PROPERTIES.values()),
        )
        self._table = read_table(path, count_known(known))
        matcher = self.matcher = Matcher(self._table)
        titles = (named.get(key, "") for key in ("name", "ra", "dec"))
        self.stars = StarRows(matcher, "columns: {name: …}", *titles)
        self._system = matcher.find(_SYSTEM, named.get("system", ""))
        self._columns: dict[str, tuple[Match, list[Match]]] = {}
        for name, quantity in _PROPERTIES.items():
            key = quantity.titles[0]
            if name == "feh" and key not in named:
                self._set_aside_magnitudes()
            value = matcher.find(quantity, named.get(key, ""))
            if value:
                errors = matcher.errors(value, quantity, named.get(f"{key}_error", ""))
                if key not in named:
                    matcher.warn_of_rivals(value, quantity)
                self._columns[name] = self._with_units(name, value, errors, flux_unit)
        for name, quantity in _PROPERTIES.items():
            if name not in self._columns:
                matcher.note_unused(quantity, f"columns: {{{quantity.titles[0]}: …}}")
            elif name not in NEED_ERRORS and not self._columns[name][1]:
                self._tell_exact(name, self._columns[name][0])
        if "feh" in self._columns and "feh" not in named:
            self._doubt_metallicity(self._columns["feh"][0])
        if not self._columns and not self.stars.positions.columns:
            raise self._table.lacks(
                "parallaxes, bolometric fluxes, Teff, log g, [Fe/H] or positions",
                "name them under 'columns'",
            )

    def _set_aside_magnitudes(self) -> None:
        """mH is the magnitude in H, and not [M/H]."""
        for number, column in enumerate(self._table.columns):
            is_in_mag = "mh" in column.key and "mag" in column.unit
            if is_in_mag or re.search(r"(?<![a-z])m_?H(?![a-z])", column.title):
                self.matcher.set_aside(number)

    def _doubt_metallicity(self, value: Match) -> None:
        title = self.matcher.title(value)
        if title in ("MH", "M_H", "mh", "m_h") and not value.unit:
            self.matcher.warnings.append(
                f"{title} is taken as [M/H], not as a magnitude; name it under 'columns' if it is, "
                "and title it Hmag if not"
            )

    def _tell_exact(self, name: str, value: Match) -> None:
        matcher, key = self.matcher, _PROPERTIES[name].titles[0]
        message = f"{matcher.title(value)} has no known column of errors, and is used without one"
        others = matcher.possible_errors(value)
        if others:
            matcher.warnings.append(
                f"{message}; if that is {others[0]}, set columns: {{{key}_error: {others[0]}}}"
            )
        else:
            matcher.notes.append(message)

    def _flux_unit(self, value: Match, given: str) -> str:
        """The column's own, unless it gives no possible flux and the catalogue has another."""
        matcher, title = self.matcher, self.matcher.title(value)
        if not (value.unit or given):
            raise DataError(f"column {title} states no unit; set 'flux_unit', as in 1e-8 erg/s/cm2")
        own, other = (units.factor(unit, "W/m2") for unit in (value.unit, given))
        if not (value.unit and given) or math.isclose(own, other):
            return value.unit or given
        numbers = (self._table.number(row, value.column) for row in range(len(self._table.rows)))
        first = next((number for number in numbers if number > 0), math.nan)
        used = value.unit if _is_possible("bolometric_flux_w_m2", own * first) else given
        matcher.warnings.append(
            f"{title} says that it is in {value.unit}, and flux_unit says {given}; read in {used}"
        )
        return used

    def _with_units(
        self, name: str, value: Match, errors: list[Match], flux_unit: str
    ) -> tuple[Match, list[Match]]:
        """With the unit in which each is read; an error that states none has its value's."""
        wanted, stated = _PROPERTIES[name].unit, value.unit
        if wanted is None:
            return value, errors
        if wanted == "W/m2":
            value = value._replace(unit=self._flux_unit(value, flux_unit))
        elif not stated:
            value = value._replace(unit=wanted)
            title = self.matcher.title(value)
            self.matcher.notes.append(f"{title} states no unit, and is taken to be in {wanted}")
        errors = [e._replace(unit=value.unit) if e.unit in ("", stated) else e for e in errors]
        self.matcher.take(_PROPERTIES[name].label, value)
        for match in (value, *(error for error in errors if not units.is_percent(error.unit))):
            self.matcher.scale(match, wanted)
        return value, errors

    def _measured(self, row: int, name: str) -> Measured | None:
        (match, errors), unit = self._columns[name], _PROPERTIES[name].unit

        def scale(column: Match) -> float:
            return self.matcher.scale(column, unit) if unit else 1.0

        value = scale(match) * self._table.number(row, match.column)
        if math.isnan(value):
            return None
        place = f"{self._table.places[row]}, column {self.matcher.title(match)}"
        if not _is_possible(name, value):
            lowest, highest = POSSIBLE[name]
            raise DataError(
                f"{place}: {name} must be above {lowest:g} and at most {highest:g}, not {value:g}"
            )
        error = math.nan
        if errors:
            side, error = self.matcher.error_in(row, errors)
            error *= abs(value) / 100 if units.is_percent(side.unit) else scale(side)
        if math.isnan(error) and name not in NEED_ERRORS:
            if errors:
                self.matcher.notes.append(f"{place} has no error, and is used without one")
            return Measured(value)
        if not errors:
            key = _PROPERTIES[name].titles[0]
            raise DataError(f"{place}: its error is missing; set columns: {{{key}_error: …}}")
        if not 0 <= error < math.inf:
            raise DataError(f"{place}: its error is missing or negative")
        return Measured(value, error)

    def _properties(self, row: int) -> StarProperties:
        system = self._table.text(row, self._system.column) if self._system else ""
        measured = {name: self._measured(row, name) for name in self._columns}
        return StarProperties(**measured, system=system or None)

    @property
    def has_only_positions(self) -> bool:
        return not self._columns

    def describes(self, keys: Iterable[str], seen: Sighting) -> bool:
        """Whether it gives more of a star than its position."""
        rows = (self._table.rows[row] for row in self.stars.of(keys, seen))
        return any(
            not is_missing(row[value.column]) for row in rows for value, _ in self._columns.values()
        )

    def look_up(self, keys: Iterable[str], seen: Sighting = UNSEEN) -> StarProperties:
        """The properties of the star that has these name keys; none if it is not listed."""
        rows = self.stars.of(keys, seen)
        found = {self._properties(row): self._table.places[row] for row in rows}
        if len(found) > 1:
            raise DataError(f"{' and '.join(found.values())} differ, and are of the same star")
        return next(iter(found), StarProperties())
