"""The rows of a table that are of one star: by its name, checked against the sky."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.data.names import cased_key, clean_name, differ_by_case, name_key
from corrpipe.data.sky import Position, distance_text, is_known, may_be_one_star
from corrpipe.formats.tables.matching import Matcher, Quantity, known_keys
from corrpipe.formats.tables.positions import DEC, RA, TablePositions
from corrpipe.formats.tables.text import NOT_UTF8, UNDECODABLE, TextTable, is_summary

_NAMES = ("name", "star", "target", "calibrator", "object", "mainid", "identifier")
_NAME = Quantity("names", (*_NAMES, "simbadname", "simbad", "starname"))
_ID, _NUMBERED = Quantity("names", ("id",)), Quantity("names", ("HD", "HIP", "HR"))
STAR_KEYS = frozenset().union(*map(known_keys, (_NAME, _ID, _NUMBERED, RA, DEC)))
_NOT_DIGITS = bytes(set(range(256)) - set(b"123456789\n"))


class Sighting(NamedTuple):
    """How the data or the catalogue write a star's name, and where they put it."""

    names: tuple[str, ...] = ()
    positions: tuple[Position, ...] = ()


UNSEEN = Sighting()


def _star_name(table: TextTable, row: int, column: int) -> str:
    cell, title = table.text(row, column), table.columns[column].key.upper()
    if title not in _NUMBERED.titles:
        return cell
    # A catalogue number is whole, so marks in it can only group its thousands.
    if re.fullmatch(r"\d{1,3}([\s,.'’]\d{3})+", cell) and not re.fullmatch(r"\d+\.000", cell):
        cell = re.sub(r"\D", "", cell)
    number = re.fullmatch(r"(\d+)([.,]0*|\s?[A-D])?", cell)
    return f"{title} {number[1]}{(number[2] or '').strip('.,0')}" if number else cell


def _is_link(table: TextTable, column: int) -> bool:
    """VizieR's column 'Simbad' holds the text of a link, and no names."""
    is_titled_so = table.columns[column].key == "simbad" and len(table.rows) > 0
    return is_titled_so and table.rows[0][column] in ("S", "Simbad")


def _digit_codes(names: list[str]) -> Array:
    """A number that all spellings of a name share: its digits, without zeros or a counter.

    It is found for half a million names in a tenth of the time that their keys would take.
    """
    text = unicodedata.normalize("NFKC", "\0".join(names).replace("\n", " "))
    if text.count("\0") >= len(names):
        text = unicodedata.normalize("NFKC", "\0".join(map(clean_name, names)))
    text = re.sub(r"\([^()\0]*\)", "", text).replace("\0", "\n")
    digits = text.encode("ascii", "ignore").translate(None, _NOT_DIGITS).split(b"\n")
    return np.array([int(own[:18] or 0) for own in digits])


class StarRows:
    """Names are matched only for the stars looked up. The `named` titles override the usual."""

    def __init__(
        self, matcher: Matcher, setting: str, name: str = "", ra: str = "", dec: str = ""
    ) -> None:
        table = self._table = matcher.table
        if name:
            found = [matcher.named(name)]
        else:
            found = (matcher.find_all(_NAME) or matcher.find_all(_ID)) + matcher.find_all(_NUMBERED)
            found = [match for match in found if not _is_link(table, match.column)]
        if not found:
            raise table.lacks("star names", f"set '{setting}'")
        self._columns = [matcher.take("names", match).column for match in found]
        matcher.taken["names"] = ", ".join(f"'{matcher.title(match)}'" for match in found)
        self.positions = TablePositions(matcher, ra, dec)
        codes = []
        for column in self._columns:
            cells = table.cells(column)
            if UNDECODABLE in "".join(cells):
                row = next(k for k, cell in enumerate(cells) if UNDECODABLE in cell)
                raise DataError(f"{table.places[row]} {NOT_UTF8}")
            if any(cells):
                codes.append((column, np.where(list(map(bool, cells)), _digit_codes(cells), -1)))
        if not codes:
            raise DataError("it names no star")
        self._codes = codes
        self._alike: dict[int, dict[str, dict[int, str]]] = {}

    def _named(self, key: str) -> dict[int, str]:
        """The rows that have this name key, each with its own spelling."""
        code = int(_digit_codes([key])[0])
        if code not in self._alike:
            by_key: dict[str, dict[int, str]] = defaultdict(dict)
            for column, codes in self._codes:
                for row in np.flatnonzero(codes == code).tolist():
                    name = _star_name(self._table, row, column)
                    if not is_summary(next(filter(None, self._table.rows[row]))):
                        by_key[name_key(name)].setdefault(row, name)
            self._alike[code] = by_key
        return self._alike[code].get(key, {})

    def _objection(self, row: int, name: str, seen: Sighting) -> str:
        """Why a row of the star's name is of another star, or ''."""
        known = [position for position in seen.positions if is_known(position)]
        stated = self.positions.as_written(row) if known else None
        place = f"its {clean_name(name)} at {self._table.places[row]}"
        if stated:
            if any(may_be_one_star(stated, position) for position in known):
                return ""
            return f"{place} lies {distance_text(stated, known[0])} away"
        is_as_written = cased_key(name) in map(cased_key, seen.names)
        if not is_as_written and any(differ_by_case(name, other) for other in seen.names):
            return f"{place} is another star, by the case of its name"
        return ""

    def _judged(self, keys: Iterable[str], seen: Sighting) -> dict[int, str]:
        named = {row: name for key in keys for row, name in self._named(key).items()}
        return {row: self._objection(row, named[row], seen) for row in sorted(named)}

    def of(self, keys: Iterable[str], seen: Sighting = UNSEEN) -> list[int]:
        """The rows of the star that has these name keys."""
        return [row for row, objection in self._judged(keys, seen).items() if not objection]

    def mismatch(self, keys: Iterable[str], seen: Sighting) -> str:
        """Why the star has no row though the table has its name, or ''."""
        objections = list(self._judged(keys, seen).values())
        return objections[0] if objections and all(objections) else ""

    def position(self, keys: Iterable[str], seen: Sighting = UNSEEN) -> Position | None:
        """The position of the star that has these name keys, if the table gives it."""
        return self.positions.of_rows(self.of(keys, seen))

    def name_of(self, row: int) -> str:
        names = (_star_name(self._table, row, column) for column in self._columns)
        return next(filter(None, names), f"the star at {self._table.places[row]}")
