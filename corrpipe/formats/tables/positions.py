"""Stars' J2000 coordinates in a table, in degrees or in sexagesimal parts."""

import functools
import io
import math
import re
from collections.abc import Iterable

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.core.threads import warnings_ignored
from corrpipe.data.sky import Position, is_known, unit_vectors
from corrpipe.formats import units
from corrpipe.formats.tables.matching import Match, Matcher, Quantity

RA = Quantity("RA", ("RAJ2000", "RA_ICRS", "RA", "RA2000", "right ascension"), "deg")
DEC = Quantity(
    "Dec",
    ("DEJ2000", "DECJ2000", "DE_ICRS", "Dec_ICRS", "Dec", "DE", "DE2000", "Dec2000", "declination"),
    "deg",
)
_DEGREES_IN = dict.fromkeys(("h", "hr", "hour", "hours", "hourangle"), 15.0) | {"d": 1.0}
_AS_SPACES = str.maketrans("−–,:hms'′’\"″”d°", "--." + " " * 12)
_SEXAGESIMAL = re.compile(
    r"'?([-+−–]?)\s*(\d{1,3})\s*([\s:hd°])\s*(\d\d?(?:[.,]\d*)?)"
    r"(?:[\s:m'′’]+(\d\d?(?:[.,]\d*)?))?[\sms'′’\"″”]*"
)
# Catalogues of different epochs differ by less, and it moves a baseline by under 3·10⁻⁴.
_SAME_POSITION_DEG = 1 / 60
_ROWS_AT_ONCE = 1000


def _first(matcher: Matcher, quantity: Quantity, named: str) -> Match | None:
    """VizieR gives _RAJ2000 beside RAJ2000, and either will do."""
    if named:
        return matcher.named(named, quantity.unit)
    found = (match for title in quantity.titles for match in matcher.titled(title, quantity.unit))
    return next(found, None)


class TablePositions:
    """Cells are parsed only for the rows looked up. `ra` and `dec` override the usual titles."""

    def __init__(self, matcher: Matcher, ra: str = "", dec: str = "") -> None:
        self._table = matcher.table
        self.columns: list[int] = []
        self._units: dict[int, str] = {}
        pair = [_first(matcher, RA, ra), _first(matcher, DEC, dec)]
        for quantity, match in zip((RA, DEC), pair, strict=True):
            if match and all(pair):
                self.columns.append(matcher.take(quantity.label, match).column)
                self._units[match.column] = match.unit.casefold()

    def _fault(self, row: int, column: int, fault: str) -> DataError:
        place = f"{self._table.places[row]}, column {self._table.columns[column].title}"
        return DataError(f"{place}: '{self._table.rows[row][column]}' {fault}")

    def _stated_scale(self, column: int) -> float | None:
        """Degrees in the unit that a column states, if it states one."""
        return (_DEGREES_IN | units.SPELLINGS["deg"]).get(self._units[column])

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
        if self._stated_scale(ra) is not None:
            return False
        rows = range(len(self._table.rows))
        decimal = (row for row in rows if not _SEXAGESIMAL.fullmatch(self._table.rows[row][ra]))
        return not any(self._degrees_or_nan(row, ra) > 24 for row in decimal)

    def as_written(self, row: int) -> Position | None:
        """A row's position if it has a readable one, even with an RA that may be in hours."""
        if not self.columns:
            return None
        position = Position(*(self._degrees_or_nan(row, column) for column in self.columns))
        return position if is_known(position) else None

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

    def _alike_degrees(self, column: int, cells: list[str]) -> Array:
        """Of filled cells that are all written in one way; else ValueError. This is for speed."""
        text, parts = "\n".join(cells), _SEXAGESIMAL.fullmatch(cells[0])
        numbers = np.loadtxt(io.StringIO(text.translate(_AS_SPACES)), comments=None, ndmin=2)
        in_degrees = text.count("d") + text.count("°")
        if len(numbers) != len(cells) or in_degrees not in (0, len(cells)):
            raise ValueError
        if not parts and numbers.shape[1] == 1:
            return numbers[:, 0] * (self._stated_scale(column) or 1.0)
        if not parts or numbers.shape[1] > 3 or (numbers[:, 1:] >= 60).any():
            raise ValueError
        angle = np.copysign(
            np.abs(numbers) @ [1, 1 / 60, 1 / 3600][: numbers.shape[1]], numbers.T[0]
        )
        return angle * (15 if column == self.columns[0] and not in_degrees else 1)

    def _all_degrees(self, column: int) -> Array:
        cells = self._table.cells(column)
        angles, filled = np.full(len(cells), np.nan), [k for k, cell in enumerate(cells) if cell]
        for start in range(0, len(filled), _ROWS_AT_ONCE):
            rows = filled[start : start + _ROWS_AT_ONCE]
            try:
                with warnings_ignored():
                    angles[rows] = self._alike_degrees(column, [cells[row] for row in rows])
            except ValueError:
                angles[rows] = [self._degrees_or_nan(row, column) for row in rows]
        return angles

    @functools.cached_property
    def _by_declination(self) -> tuple[Array, Array, Array]:
        """The rows that have a readable position, with its RA and Dec, from south to north."""
        ra, dec = map(self._all_degrees, self.columns)
        rows = np.flatnonzero(np.isfinite(ra) & np.isfinite(dec))
        rows = rows[np.argsort(dec[rows], kind="stable")]
        return rows, ra[rows], dec[rows]

    def nearest(self, position: Position, radius_deg: float) -> int | None:
        """The row nearest to a position, if any is within the radius."""
        if not self.columns:
            return None
        rows, ra, dec = self._by_declination
        strip = slice(*np.searchsorted(dec, position.dec_deg + np.array([-1, 1]) * radius_deg))
        cosines = unit_vectors(ra[strip], dec[strip]) @ unit_vectors(*position)
        if not cosines.max(initial=0) >= math.cos(math.radians(radius_deg)):
            return None
        return int(rows[strip][cosines.argmax()])
