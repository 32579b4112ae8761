"""Text, numbers and tables' cells, as people and spreadsheets save them."""

import codecs
import functools
import math
import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_TABLE_LINE_LENGTH, MAX_TABLE_LINES
from corrpipe.data.names import suggestion

UNDECODABLE = "\ufffd"
NOT_UTF8 = "is not UTF-8 or UTF-16 text; save the file as UTF-8"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = {"", "-", "--", "—", "–", "nan", "na", "n/a", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?|[+-]?inf", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
_PLAIN_BRACKETS = str.maketrans("（）［］％", "()[]%")
_NO_UNITS = ("g", "feh", "mh")
_SUMMARY = re.compile(
    r"(grand |sub-?|weighted )?(totals?|sums?|summe|gesamt|means?|average|avg|median|moyenne"
    r"|st(d|d\.? ?dev|dev)|rms|count|min(imum)?|max(imum)?)\.?\s*:?",
    re.IGNORECASE,
)


def decode(content: bytes) -> str:
    """Text with Unix line ends. Bytes of an unknown code page become UNDECODABLE."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:400].count(0) > len(content[:400]) / 3:
        encoding = (
            "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
        )
    text = content.decode(encoding, errors="replace").replace("\ufeff", "")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def lines_of(content: bytes) -> list[str]:
    """A table's lines, unless they would take many times the file's size in memory."""
    text = decode(content)
    if text.count("\n") > MAX_TABLE_LINES:
        raise DataError(f"it has over the limit of {MAX_TABLE_LINES} lines")
    lines = text.split("\n")
    if max(map(len, lines)) > MAX_TABLE_LINE_LENGTH:
        raise DataError(f"a line has over the limit of {MAX_TABLE_LINE_LENGTH} characters")
    return lines


def parse_number(text: str, decimal_comma: bool = False) -> float:
    """A number as people type it; ValueError says why it is not one.

    1,234 could be either of two numbers, unless `decimal_comma` says which.
    """
    plain = unicodedata.normalize("NFKC", text).replace("−", "-").strip().lstrip("'")
    plain = re.sub(r"(?<=\d)[ '’_](?=\d{3}(\D|$))", "", plain)
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}((,\d{3})+\.\d*|(,\d{3}){2,})", plain):
        plain = plain.replace(",", "")
    elif re.fullmatch(r"[+-]?[1-9]\d{0,2}(\.\d{3})+,\d+", plain):
        plain = plain.replace(".", "").replace(",", ".")
    elif _MAYBE_THOUSANDS.fullmatch(plain) and not decimal_comma:
        raise ValueError(
            f"'{text}' is ambiguous: write {plain.replace(',', '.')} or {plain.replace(',', '')}"
        )
    plain = plain.replace(",", ".").lower().replace(".inf", "inf")
    if not _NUMBER.fullmatch(plain):
        raise ValueError(f"'{text[:60]}' is not a number")
    return float(plain.replace("d", "e"))


def shows_decimal_comma(text: str) -> bool:
    return bool(_DECIMAL_COMMA.fullmatch(text)) and not _MAYBE_THOUSANDS.fullmatch(text)


@functools.lru_cache(maxsize=4096)
def column_key(title: str) -> str:
    """What the spellings of a column's title share: 'V2 err' and 'v²_ERR' are one."""
    plain = unicodedata.normalize("NFKC", title).casefold().replace("^", "")
    return "pm" if plain in ("±", "+/-", "+-") else re.sub(r"[\W_]", "", plain)


@dataclass(frozen=True)
class Column:
    title: str
    unit: str = ""

    @classmethod
    def parse(cls, title: str) -> "Column":
        """Split 'B (m)', 'B [m]' or 'V2 %'. In 'log(g)' and 'e_[Fe/H]' the brackets are no unit."""
        title = title[:200].translate(_PLAIN_BRACKETS).strip()
        if len(title) > 1 and title.endswith("%"):
            return cls(title[:-1].removesuffix(" in ").rstrip(" _/,"), "%")
        depth = 0
        for at in range(len(title) - 1, 0, -1):
            depth += (title[at] in ")]") - (title[at] in "([")
            if depth <= 0:
                unit = title[at + 1 : -1].strip()
                if title[at] in "([" and depth == 0 and column_key(unit) not in _NO_UNITS:
                    return cls(title[:at].strip(), unit) if title[-1] in ")]" else cls(title)
                break
        return cls(title)

    @functools.cached_property
    def key(self) -> str:
        return column_key(self.title)


Score = Callable[[Iterable[Column]], int]


def count_known(keys: Container[str]) -> Score:
    """A score that tells a table's line of titles: how many of them have one of these keys."""
    return lambda columns: sum(column.key in keys for column in columns)


class Rows(Sequence[list[str]]):
    """Rows whose cells are made when they are asked for. Few stars of a catalogue ever are."""

    def column(self, column: int) -> list[str]:
        raise NotImplementedError


@dataclass(frozen=True)
class TextTable:
    """Cells as text, with the line or row that each came from."""

    columns: list[Column]
    rows: Sequence[list[str]]
    places: list[str]
    decimal_comma: bool = False

    def named(self, typed: str) -> int:
        """The column that the user named. Case and unit count only where they tell two apart."""
        wanted = Column.parse(typed)
        found = [k for k, column in enumerate(self.columns) if column.key == wanted.key]
        found = found or [k for k, column in enumerate(self.columns) if column.title == typed]
        if not found:
            hint = suggestion(typed, [c.title for c in self.columns])
            raise DataError(f"it has no column '{typed}'{hint}")
        found = [k for k in found if self.columns[k].title == wanted.title] or found
        found = [k for k in found if self.columns[k] == wanted] or found
        return self.only(found)

    def only(self, found: Sequence[int]) -> int:
        if len(found) > 1:
            raise DataError(f"two columns are called '{self.columns[found[0]].title}'")
        return found[0]

    def lacks(self, what: str, remedy: str = "") -> DataError:
        problem = f"found no column of {what} among {self.titles()}"
        return DataError(f"{problem}; {remedy}" if remedy else problem)

    def titles(self) -> str:
        return ", ".join(column.title for column in self.columns[:40] if column.title)

    def cells(self, column: int) -> list[str]:
        if isinstance(self.rows, Rows):
            return self.rows.column(column)
        return [row[column] for row in self.rows]

    def text(self, row: int, column: int) -> str:
        cell = self.rows[row][column]
        if UNDECODABLE in cell:
            raise DataError(f"{self.places[row]} {NOT_UTF8}")
        return cell

    def number(self, row: int, column: int) -> float:
        """NaN for an empty cell."""
        cell = self.text(row, column)
        try:
            return math.nan if is_missing(cell) else parse_number(cell, self.decimal_comma)
        except ValueError as error:
            title = self.columns[column].title or column + 1
            raise DataError(f"{self.places[row]}, column {title}: {error}") from None

    def numbers(self, column: int) -> Array:
        return np.array([self.number(row, column) for row in range(len(self.rows))])


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell[:100].replace(",", ".").replace("−", "-")))


def is_summary(label: str) -> bool:
    """Whether a cell marks a spreadsheet's row of totals or means, which is no star."""
    return bool(_SUMMARY.fullmatch(label))
