"""Stars' J2000 coordinates in a table, in degrees or in sexagesimal parts."""

import functools
import math
import re
from collections.abc import Iterable

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.data.sky import Position, unit_vectors
from corrpipe.formats.tables.text import TextTable, column_key

RA_TITLES = ("RAJ2000", "RA_ICRS", "RAdeg", "RA", "RA2000", "right ascension")
DEC_TITLES = (
    *("DEJ2000", "DECJ2000", "DE_ICRS", "Dec_ICRS", "DEdeg", "Decdeg", "Dec", "DE"),
    *("DE2000", "Dec2000", "declination"),
)
_DEGREES_IN = dict.fromkeys(("deg", "degree", "degrees", "d", "°"), 1.0)
_DEGREES_IN |= dict.fromkeys(("h", "hr", "hour", "hours", "hourangle"), 15.0)
_DEGREES_IN |= dict.fromkeys(("rad", "radian", "radians"), math.degrees(1))
_SEXAGESIMAL = re.compile(
    r"'?([-+−–]?)\s*(\d{1,3})\s*([\s:hd°])\s*(\d\d?(?:[.,]\d*)?)"
    r"(?:[\s:m'′’]+(\d\d?(?:[.,]\d*)?))?[\sms'′’\"″”]*"
)
# Catalogues of different epochs differ by less, and it moves a baseline by under 3·10⁻⁴.
_SAME_POSITION_DEG = 1 / 60


class TablePositions:
    """Cells are parsed only for the rows looked up. `ra` and `dec` override the usual columns."""

    def __init__(self, table: TextTable, ra: int | None = None, dec: int | None = None) -> None:
        self._table = table
        keys = [column.key for column in table.columns]
        usual_ra, usual_dec = (
            next((keys.index(key) for key in map(column_key, titles) if key in keys), None)
            for titles in (RA_TITLES, DEC_TITLES)
        )
        ra, dec = usual_ra if ra is None else ra, usual_dec if dec is None else dec
        self.columns = [] if ra is None or dec is None else [ra, dec]

    def _fault(self, row: int, column: int, fault: str) -> DataError:
        place = f"{self._table.places[row]}, column {self._table.columns[column].title}"
        return DataError(f"{place}: '{self._table.rows[row][column]}' {fault}")

    def _stated_scale(self, column: int) -> float | None:
        """Degrees in the unit that a column states, if it states one."""
        title = self._table.columns[column]
        unit = title.unit.casefold() or ("deg" if title.key.endswith("deg") else "")
        return _DEGREES_IN.get(unit)

    def _degrees(self, row: int, column: int) -> float:
        """NaN for an empty cell."""
        match = _SEXAGESIMAL.fullmatch(self._table.text(row, column))
        if not match:
            return self._table.number(row, column) * (self._stated_scale(column) or 1.0)
        sign, whole, mark, *parts = match.groups("0")
        minutes, seconds = (float(part.replace(",", ".")) for part in parts)
        if minutes >= 60 or seconds > 60:
            raise self._fault(row, column, "has over 60 minutes or seconds")
        angle = (int(whole) + minutes / 60 + seconds / 3600) * (1 if sign in ("", "+") else -1)
        return 15 * angle if column == self.columns[0] and mark not in "d°" else angle

    def _degrees_or_nan(self, row: int, column: int) -> float:
        try:
            angle = self._degrees(row, column)
        except DataError:
            return math.nan
        return angle if math.isfinite(angle) else math.nan

    @functools.cached_property
    def _may_be_hours(self) -> bool:
        """Whether neither a unit nor a number over 24 shows that decimal RAs are degrees."""
        ra = self.columns[0]
        return self._stated_scale(ra) is None and not any(
            self._degrees_or_nan(row, ra) > 24
            for row, cells in enumerate(self._table.rows)
            if not _SEXAGESIMAL.fullmatch(cells[ra])
        )

    def _position(self, row: int) -> Position | None:
        ra, dec = self.columns
        position = Position(self._degrees(row, ra), self._degrees(row, dec))
        if math.isnan(position.ra_deg) and math.isnan(position.dec_deg):
            return None
        if not 0 <= position.ra_deg <= 360:
            raise self._fault(row, ra, "is no right ascension")
        if not abs(position.dec_deg) <= 90:
            raise self._fault(row, dec, "is no declination")
        if not _SEXAGESIMAL.fullmatch(self._table.rows[row][ra]) and self._may_be_hours:
            fault = "may be degrees or hours; title the column 'RA (deg)' or 'RA (h)'"
            raise self._fault(row, ra, fault)
        return position

    def of_rows(self, rows: Iterable[int]) -> Position | None:
        """The position that one star's rows give, if any does."""
        if not self.columns:
            return None
        found = {row: self._position(row) for row in sorted(rows)}
        given = {row: position for row, position in found.items() if position}
        if not given:
            return None
        first = min(given)
        for row, position in given.items():
            cosine = unit_vectors(*position) @ unit_vectors(*given[first])
            if cosine < math.cos(math.radians(_SAME_POSITION_DEG)):
                places = self._table.places
                raise DataError(f"{places[first]} and {places[row]} give one star two positions")
        return given[first]

    @functools.cached_property
    def directions(self) -> Array:
        """Unit vectors, (row, 3); NaN where a row has no readable position."""
        angles = np.full((2, len(self._table.rows)), np.nan)
        for own, column in zip(angles, self.columns, strict=False):
            own[:] = [self._degrees_or_nan(row, column) for row in range(len(own))]
        return unit_vectors(*angles)
