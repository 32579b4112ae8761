"""Text tables as people and spreadsheets save them."""

import codecs
import csv
import functools
import math
import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass

from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_TABLE_CELLS, MAX_TABLE_LINE_LENGTH, MAX_TABLE_LINES
from corrpipe.data.names import suggestion

UNDECODABLE = "\ufffd"
NOT_UTF8 = "is not UTF-8 or UTF-16 text; save the file as UTF-8"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", "|", ",", " ")
_MISSING = {"", "-", "--", "—", "–", "nan", "na", "n/a", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?|[+-]?inf", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
_UNIT = re.compile(r"(.[^(\[]*)[(\[](.*)[)\]]")
# A row whose first cell is a spreadsheet's error, in any language, is no comment: #DIV/0!, #NAME?
_COMMENT = re.compile(r"\s*#(?!([^\sa-z,;|#]{3,16}[!?]|N/[ADB]|NV)([\t,;|]| +[\d.+-]))")
# Digits, other than those of a unit like rad-1, mW/m2 or 10-3.
_DIGITS_OF_DATA = re.compile(r"^(?!.*(rad\^?-1$|/[a-z])|10[-+^]\d).*\d")
_SUMMARY = re.compile(
    r"(grand |sub-?|weighted )?(totals?|sums?|summe|gesamt|means?|average|avg|median|moyenne"
    r"|st(d|d\.? ?dev|dev)|rms|count|min(imum)?|max(imum)?)\.?\s*:?",
    re.IGNORECASE,
)
_MOST_TITLE_LINES, _MOST_CELL_LINES = 2000, 20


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
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", title).casefold().replace("^", ""))


@dataclass(frozen=True)
class Column:
    title: str
    unit: str = ""

    @classmethod
    def parse(cls, title: str) -> "Column":
        """Split 'B (m)', 'B [m]' or 'V2 %'."""
        title = title[:200].strip()
        if len(title) > 1 and title.endswith("%"):
            return cls(title[:-1].removesuffix(" in ").rstrip(" _/,"), "%")
        match = _UNIT.fullmatch(title)
        return cls(match[1].strip(), match[2].strip()) if match else cls(title)

    @functools.cached_property
    def key(self) -> str:
        return column_key(self.title)


def count_known(keys: Container[str]) -> Callable[[Iterable[Column]], int]:
    """A score that tells a table's line of titles: how many of them have one of these keys."""
    return lambda columns: sum(column.key in keys for column in columns)


@dataclass(frozen=True)
class TextTable:
    """Cells as text, with the line or row that each came from."""

    columns: list[Column]
    rows: list[list[str]]
    places: list[str]
    decimal_comma: bool = False

    def find(self, *titles: str) -> int | None:
        """The column with the first of these titles that is present."""
        keys = [column.key for column in self.columns]
        for key in map(column_key, titles):
            if keys.count(key) > 1:
                raise DataError(f"two columns are called '{self.columns[keys.index(key)].title}'")
            if key in keys:
                return keys.index(key)
        return None

    def find_all(self, *titles: str) -> list[int]:
        """The columns that have any of these titles, in the titles' order."""
        keys = {column.key for column in self.columns}
        found = (self.find(title) for title in titles if column_key(title) in keys)
        return list(dict.fromkeys(column for column in found if column is not None))

    def named(self, typed: str, parse: Callable[[str], Column] = Column.parse) -> int:
        """The column that the user named, with or without its unit."""
        column = self.find(parse(typed).title)
        if column is None:
            hint = suggestion(typed, [c.title for c in self.columns])
            raise DataError(f"it has no column '{typed}'{hint}")
        return column

    def find_with_unit(self, titles: Iterable[tuple[str, str]]) -> tuple[int | None, str]:
        """As `find`, for titles that each come with the unit that they spell, as 'B_m' does."""
        keys = {column.key for column in self.columns}
        for title, unit in titles:
            if column_key(title) in keys:
                return self.find(title), unit
        return None, ""

    def lacks(self, what: str, remedy: str = "") -> DataError:
        problem = f"found no column of {what} among {self.titles()}"
        return DataError(f"{problem}; {remedy}" if remedy else problem)

    def titles(self) -> str:
        return ", ".join(column.title for column in self.columns[:40] if column.title)

    def text(self, row: int, column: int) -> str:
        cell = self.rows[row][column]
        if UNDECODABLE in cell:
            raise DataError(f"{self.places[row]} {NOT_UTF8}")
        return cell

    def number(self, row: int, column: int) -> float:
        """NaN for an empty cell."""
        cell = self.text(row, column)
        try:
            return math.nan if cell.lower() in _MISSING else parse_number(cell, self.decimal_comma)
        except ValueError as error:
            raise DataError(
                f"{self.places[row]}, column {self.columns[column].title}: {error}"
            ) from None


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    # Spreadsheets write ="007" to keep a cell as text.
    return [re.sub(r'^="(.*)"$', r"\1", cell.strip().strip("\u200b")) for cell in cells]


def _is_blank(line: str) -> bool:
    return not line.strip(' \t;,|"\xa0') or bool(_COMMENT.match(line)) or line[:3] == "```"


def _is_rule(line: str) -> bool:
    return "---" in line and not line.strip("-=+: \t;,|")


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell[:100].replace(",", ".")))


def _find_header(
    lines: Sequence[str], score: Callable[[list[Column]], int]
) -> tuple[int, str, list[Column]]:
    """The line and delimiter that give the most known titles.

    Comments above a table often describe its columns, so a line that is no comment comes first,
    if it has titles only and is as wide as what follows it.
    """
    best: tuple[tuple[bool, int], int, str, list[Column]] = ((False, 0), 0, "", [])
    for number, line in enumerate(lines[:_MOST_TITLE_LINES]):
        if best[0][1] >= 2 and re.match(r'\s*"?[+-]?\d', line):
            break
        for delimiter in _DELIMITERS:
            text = line[:10_000].lstrip("# ")
            if delimiter == " ":
                text = re.sub(r" ([(\[%])", r"\1", " ".join(text.split()))
            cells = _split(text, delimiter)
            columns = [Column.parse(cell) for cell in cells]
            points = score(columns) if len(columns) > 1 else 0
            if not points:
                continue
            below = next((x for x in lines[number + 1 : number + 20] if not _is_blank(x)), "")
            plain = points >= 2 and not _COMMENT.match(line) and not any(map(_is_number, cells))
            rank = plain and len(_split(below[:10_000], delimiter)) == len(cells), points
            if rank > best[0]:
                best = rank, number, delimiter, columns
    if not best[0][1]:
        first = next((line for line in lines if line.strip()), "")
        shown = "".join(c if c.isprintable() else " " for c in first[:120])
        raise DataError(f"found no row of known column titles; the file starts with '{shown}'")
    return best[1:]


def _records(lines: Sequence[str], start: int, delimiter: str) -> Iterator[tuple[int, str]]:
    """Rows with their line numbers. A quoted cell may run over several lines."""
    opened = re.compile(rf'(^|{re.escape(delimiter)})"([^"]|"")*$')
    at = start
    while at < len(lines):
        first, line, at = at + 1, lines[at], at + 1
        if _is_blank(line):
            continue
        if line.count('"') % 2 and opened.search(line[-10_000:]):
            more = lines[at : at + _MOST_CELL_LINES]
            last = next((k + 1 for k, rest in enumerate(more) if rest.count('"') % 2), 0)
            if last and re.match(rf'([^"]|"")*"({re.escape(delimiter)}|\s*$)', more[last - 1]):
                line, at = " ".join([line, *more[:last]]), at + last
        yield first, line


def is_summary(label: str) -> bool:
    """Whether a cell marks a spreadsheet's row of totals or means, which is no star."""
    return bool(_SUMMARY.fullmatch(label))


def read_text_table(content: bytes, score: Callable[[list[Column]], int]) -> TextTable:
    """Read the table whose header `score` recognises: it counts the titles that it knows."""
    lines = lines_of(content)
    start, delimiter, columns = _find_header(lines, score)
    if len(lines) * len(columns) > MAX_TABLE_CELLS:
        raise DataError(f"it has over the limit of {MAX_TABLE_CELLS} cells")
    titles = _split(lines[start].lstrip("# "), delimiter)
    body = list(_records(lines, start + 1, delimiter))
    if body and delimiter not in body[0][1]:
        delimiter = " "
    rows, places = [], []
    for index, (number, line) in enumerate(body):
        cells = _split(line, delimiter)
        if _is_rule(line) or cells == titles:
            continue
        units = index == 0 and (
            not any(_DIGITS_OF_DATA.search(cell[:100]) for cell in cells)
            or (len(body) > 1 and _is_rule(body[1][1]) and not any(map(_is_number, cells)))
        )
        if units and len(cells) == len(columns):
            columns = [
                Column(c.title, c.unit or unit.strip("[]()-"))
                for c, unit in zip(columns, cells, strict=True)
            ]
            continue
        # Without delimiters, a short row leaves no way to tell which cell is missing.
        if any(cells[len(columns) :]) or (delimiter == " " and len(cells) < len(columns)):
            raise DataError(
                f"line {number} has {len(cells)} cells, and the header has {len(columns)}"
                + ("; are there decimal commas?" if delimiter == "," else "")
            )
        rows.append((cells + [""] * len(columns))[: len(columns)])
        places.append(f"line {number}")
    commas = any("," in cell and shows_decimal_comma(cell) for row in rows for cell in row)
    return TextTable(columns, rows, places, commas)
