"""Which column of a table holds a quantity, in which unit, and which holds its error."""

import functools
import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from corrpipe.core.errors import DataError
from corrpipe.formats import units
from corrpipe.formats.tables.text import Column, TextTable, column_key, is_number

_BARE_ERRORS = ("error", "err", "sigma", "uncertainty", "unc", "pm")
_MARKS = ("e", "err", "error", "sig", "sigma", "unc", "uncertainty", "std", "sd", "σ")
_ERROR_FORMS = (
    *(mark + "{}" for mark in (*_MARKS, "d", "delta", "δ")),
    *("{}" + mark for mark in (*_MARKS, "pm")),
)
_SIDES = (
    *(("1", "2"), ("p", "m"), ("plus", "minus"), ("upper", "lower"), ("up", "low")),
    *(("up", "down"), ("hi", "lo"), ("high", "low"), ("u", "l")),
)
_TWO_SIDED_FORMS = (
    ("ep{}", "em{}"),
    *(("{}" + m + up, "{}" + m + down) for m in ("e", "err", "error") for up, down in _SIDES),
)
_LIKE_AN_ERROR = re.compile(r"err|sig|unc|std|σ|^pm$|^[ed]t$|^e$")


@dataclass(frozen=True)
class Quantity:
    """`unit` is the key of `units.SPELLINGS` to convert to, or None if it is taken as written."""

    label: str
    titles: tuple[str, ...]
    unit: str | None = None


class Match(NamedTuple):
    """A column, the unit that it states, and the key of its title without that unit."""

    column: int
    unit: str
    stem: str


@functools.cache
def _suffixes(unit: str | None) -> dict[str, str]:
    """How a title may end, as 'B_m' does, and the unit which that states."""
    spellings = () if unit is None else units.SPELLINGS[unit]
    return {"": ""} | {column_key(s): s for s in reversed([*spellings]) if column_key(s)}


@functools.cache
def known_keys(quantity: Quantity, with_errors: bool = False) -> frozenset[str]:
    """The keys of the titles that show a line to be a table's header."""
    stems = [column_key(title) for title in quantity.titles]
    if with_errors:
        stems += [*(form.format(stem) for stem in stems for form in _ERROR_FORMS), *_BARE_ERRORS]
    return frozenset(stem + suffix for stem in stems for suffix in _suffixes(quantity.unit))


def keys_of(titles: Iterable[str]) -> set[str]:
    """Of the titles that a user typed."""
    return {Column.parse(title).key for title in titles} - {""}


class Matcher:
    """Finds a table's columns, and keeps an account of what it took and what it assumed."""

    def __init__(self, table: TextTable) -> None:
        self.table = table
        self.taken: dict[str, str] = {}  # what each quantity is read from
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self._used: set[int] = set()
        self._aside: set[int] = set()
        self._by_key: dict[str, list[tuple[int, str]]] = defaultdict(list)
        for number, column in enumerate(table.columns):
            self._by_key[column.key].append((number, column.unit))
            # In 'sigma(V2)' the brackets hold a part of the title.
            inner = column_key(column.unit)
            if inner and not units.is_usual(column.unit):
                self._by_key[column.key + inner].append((number, ""))

    def title(self, match: Match) -> str:
        return self.table.columns[match.column].title

    def titled(self, title: str, unit: str | None) -> list[Match]:
        """The columns of this title, which may go on with a spelling of the unit."""
        stem = column_key(title)
        found: dict[int, Match] = {}
        for suffix, spelled in _suffixes(unit).items():
            for column, stated in self._by_key.get(stem + suffix, ()):
                found.setdefault(column, Match(column, stated or spelled, stem))
        return [match for match in found.values() if match.column not in self._aside]

    def find_all(self, quantity: Quantity) -> list[Match]:
        """The columns with any of its titles, in the order of those."""
        found: dict[int, Match] = {}
        for title in quantity.titles:
            matches = self.titled(title, quantity.unit)
            for match in matches:
                key = self.table.columns[match.column].key
                self.table.only([m.column for m in matches if column_key(self.title(m)) == key])
                found.setdefault(match.column, match)
        return list(found.values())

    def named(self, title: str, unit: str | None = None) -> Match:
        """The column that the user named."""
        number = self.table.named(title)
        column = self.table.columns[number]
        # Only a separate word is a unit here: 'Plx_arcsec' states one, and 'Blum' does not.
        last = re.split(r"[\s_]", column.title)
        for count in range(1, min(len(last), 4)):
            suffix = column_key("".join(last[-count:]))
            if suffix and suffix in _suffixes(unit):
                stated = column.unit or _suffixes(unit)[suffix]
                return Match(number, stated, column.key.removesuffix(suffix))
        return Match(number, column.unit, column.key)

    def find(self, quantity: Quantity, named: str = "") -> Match | None:
        """The column that the user `named`, else the first free one with a usual title."""
        if named:
            return self.take(quantity.label, self.named(named, quantity.unit))
        free = (match for match in self.find_all(quantity) if match.column not in self._used)
        match = next(free, None)
        return None if match is None else self.take(quantity.label, match)

    def take(self, label: str, match: Match) -> Match:
        self._used.add(match.column)
        self.taken[label] = self.shown(match)
        return match

    def set_aside(self, column: int) -> None:
        """For a column whose title only looks like a usual one."""
        self._aside.add(column)

    def shown(self, match: Match) -> str:
        return f"'{self.title(match)}'" + (f" ({match.unit})" if match.unit else "")

    def described(self) -> list[str]:
        return [f"{label} from {shown}" for label, shown in self.taken.items()]

    def errors_titled(self, stem: str, unit: str | None) -> list[Match]:
        """The error that is titled after `stem`: one column, or an upper and a lower one."""
        if not any(stem in key for key in self._by_key):
            return []
        # The unit may come before the mark too, as in 'plx_mas_err'.
        stems = {stem + suffix: spelled for suffix, spelled in _suffixes(unit).items()}
        for forms in (*((form,) for form in _ERROR_FORMS), *_TWO_SIDED_FORMS):
            for own, spelled in stems.items():
                sides = [self.titled(form.format(own), unit) for form in forms]
                if all(sides):
                    found = [m._replace(unit=m.unit or spelled) for side in sides for m in side]
                    # VizieR's E_x and e_x differ only in case.
                    if len({self.title(match) for match in found}) < len(found):
                        self.table.only([match.column for match in found])
                    return found[:2]
        return []

    def _holds_measurements(self, column: int) -> bool:
        rows = range(min(len(self.table.rows), 50))
        cells = (self.table.rows[row][column] for row in rows)
        return any(is_number(cell) and not cell.isdecimal() for cell in cells)

    def bare_error(self, owners: Collection[int], unit: str | None, is_alone: bool) -> list[Match]:
        """A column titled just 'error' or '±', if the value before it is one of `owners`.

        `is_alone` says that the table is of this quantity alone, so the error may come first.
        """
        for match in (match for title in _BARE_ERRORS for match in self.titled(title, unit)):
            is_typed = unit is not None and math.isfinite(units.factor(match.unit, unit))
            for column in range(match.column - 1, -1, -1):
                if column in owners:
                    return [match]
                title = self.table.columns[column]
                is_other_kind = is_typed and re.search("mag|^ra|^de", title.key + title.unit)
                if not is_alone or (self._holds_measurements(column) and not is_other_kind):
                    break
            else:
                if is_alone:
                    return [match]
        return []

    def own_errors(self, value: Match, quantity: Quantity) -> list[Match]:
        """Titled after the value's own title, or after a usual one that no other column has."""
        found = self.errors_titled(value.stem, quantity.unit)
        for stem in () if found else map(column_key, quantity.titles):
            found = self.errors_titled(stem, quantity.unit)
            own = {value.column, *(match.column for match in found)}
            others = (c.key for k, c in enumerate(self.table.columns) if k not in own)
            if found and not any(key.startswith(stem) for key in others):
                return found
            found = []
        return found

    def errors(
        self, value: Match, quantity: Quantity, named: str = "", is_alone: bool = False
    ) -> list[Match]:
        """The error of `value`: no column, one, or two of which the larger serves."""
        if named:
            found = [self.named(named, quantity.unit)]
        else:
            found = self.own_errors(value, quantity)
            found = found or self.bare_error([value.column], quantity.unit, is_alone)
        self._used.update(match.column for match in found)
        if found:
            self.taken[f"error of {quantity.label}"] = " or ".join(map(self.shown, found))
        self.note_two_sides(value, found)
        return found

    def note_two_sides(self, value: Match, errors: Sequence[Match]) -> None:
        if len(errors) > 1:
            both = " and ".join(map(self.title, errors))
            self.notes.append(f"the error of {self.title(value)} is the larger of {both}")

    def warn_of_rivals(self, value: Match, quantity: Quantity) -> None:
        """Where titles alone chose between two columns of one quantity."""
        others = [self.title(m) for m in self.find_all(quantity) if m.column not in self._used]
        if others:
            self.warnings.append(
                f"both {self.title(value)} and {others[0]} may hold {quantity.label}; "
                f"{self.title(value)} is used, unless 'columns' names the other"
            )

    def note_unused(self, quantity: Quantity, setting: str) -> None:
        """Where a quantity was not found, but a title starts as one of its own does."""
        stems = tuple(stem for stem in map(column_key, quantity.titles) if len(stem) > 2)
        for number, column in enumerate(self.table.columns):
            if column.key.startswith(stems) and number not in self._used | self._aside:
                self.notes.append(
                    f"{column.title} is not read as {quantity.label} without {setting}"
                )
                return

    def possible_errors(self, value: Match) -> list[str]:
        """The titles of unused columns that could be the error of `value`, under a rare title."""
        return [
            column.title
            for number, column in enumerate(self.table.columns)
            if number not in self._used | self._aside
            and (
                value.stem in column.key
                or (number == value.column + 1 and _LIKE_AN_ERROR.search(column.key))
            )
        ]

    def scale(self, match: Match, unit: str, default: str = "") -> float:
        """What turns a column into `unit`. It is in the `default` if it states none."""
        scale = units.factor(match.unit or default or unit, unit)
        if math.isnan(scale):
            stated = match.unit or default
            raise DataError(f"column {self.title(match)}: '{stated}' cannot be turned into {unit}")
        return scale

    def error_in(self, row: int, errors: Sequence[Match]) -> tuple[Match, float]:
        """Of one error or two sides of one, the larger as written; NaN if the row lacks it."""
        sizes = [self.table.number(row, match.column) for match in errors]
        if len(errors) == 1:
            return errors[0], sizes[0]
        # A lower error is often written with its sign.
        sizes = [math.nan if size in units.PLACEHOLDERS[2:] else abs(size) for size in sizes]
        larger = int(math.isnan(sizes[0]) or sizes[1] > sizes[0])
        return errors[larger], sizes[larger]
