"""Delimited text: finding its titles, its units and its cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import Any

from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_TABLE_CELLS
from corrpipe.formats import units
from corrpipe.formats.tables.text import (
    Column,
    Rows,
    Score,
    TextTable,
    is_missing,
    is_number,
    lines_of,
    shows_decimal_comma,
)

_DELIMITERS = ("\t", ";", "|", ",", " ")
# A row whose first cell is a spreadsheet's error, in any language, is no comment: #DIV/0!, #NAME?
_COMMENT = re.compile(r"\s*#(?!([^\sa-z,;|#]{3,16}[!?]|N/[ADB]|NV)([\t,;|]| +[\d.+-]))")
# Between spaces, a unit in brackets belongs to the title before it.
_SPACED_TITLE = re.compile(r'"[^"]*"|(?:\([^()]*\)|\[[^][]*\]|\S| (?=[(%]|\[(?!\w\w?/H\])))+')
_STARTS_AS_NUMBER = re.compile(r"['<>~+−-]?\.?\d")
# How a unit may start with a digit: 10^-8 W/m2, 1e-8 W/m2, 0.1nm, 1/rad, or 1 for none.
_SCALE = re.compile(
    r"((1\s?[x×]\s?)?10\s?[-−⁻+^*{]|10+ [pnmf]W|1(\.0*)?[eE][-+]?\d|0\.0*1\s?[a-z]|1\s?/|1$)"
)
_MOST_TITLE_LINES, _MOST_CELL_LINES = 2000, 20


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    # Spreadsheets write ="007" to keep a cell as text.
    return [re.sub(r'^="(.*)"$', r"\1", cell.strip().strip("\u200b")) for cell in cells]


def _titles(line: str, delimiter: str) -> list[str]:
    text = line[:10_000].lstrip("# ")
    if delimiter != " ":
        return _split(text, delimiter)
    return [title.strip('"') for title in _SPACED_TITLE.findall(" ".join(text.split()))]


def _is_blank(line: str) -> bool:
    return not line.strip(' \t;,|"\xa0') or bool(_COMMENT.match(line)) or line[:3] == "```"


def _is_rule(line: str) -> bool:
    return "---" in line and not line.strip("-=+: \t;,|")


def _holds_numbers(cells: Sequence[str]) -> bool:
    """Whether cells are data, whatever words they have besides."""
    return sum(map(is_number, cells)) >= min(2, max(1, len(cells) / 3))


def _find_header(lines: Sequence[str], score: Score) -> tuple[int, str, list[Column]]:
    """The line and delimiter that give the most known titles.

    Comments above a table often describe its columns, so a line that is no comment comes first,
    if it is as wide as what follows it.
    """
    best: tuple[tuple[bool, int], int, str, list[Column]] = ((False, 0), 0, "", [])
    for number, line in enumerate(lines[:_MOST_TITLE_LINES]):
        splits = {delimiter: _titles(line, delimiter) for delimiter in _DELIMITERS}
        # A comma may be a decimal mark, or part of a sentence, where another delimiter is used.
        is_data = any(_holds_numbers(splits[d]) for d in _DELIMITERS[:-1] if d in line)
        is_past = re.match(r'\s*"?[+-]?\d', line) or (is_data and best[0][0])
        if best[0][1] >= 2 and is_past:
            break
        for delimiter, cells in splits.items():
            columns = [Column.parse(cell) for cell in cells]
            points = score(columns) if len(columns) > 1 else 0
            if not points or is_data or _holds_numbers(cells):
                continue
            below = next((x for x in lines[number + 1 : number + 20] if not _is_blank(x)), "")
            plain = points >= 2 and not _COMMENT.match(line)
            rank = plain and len(_split(below[:10_000], delimiter)) == len(cells), points
            if rank > best[0]:
                best = rank, number, delimiter, columns
    if not best[0][1]:
        raise _unknown_start(lines, "row of known column titles")
    return best[1:]


def _unknown_start(lines: Sequence[str], what: str) -> DataError:
    first = next((line for line in lines if line.strip()), "")
    shown = "".join(c if c.isprintable() else " " for c in first[:120])
    return DataError(f"found no {what}; the file starts with '{shown}'")


def _is_faulty_row(line: str, delimiter: str, width: int) -> bool:
    """Whether a line is a row of numbers but for its first cell, and so no line of titles."""
    cells = _split(line[:10_000], delimiter)
    if len(cells) != width or _COMMENT.match(line) or re.match("(?i)mu|μ|cos", cells[0]):
        return False
    return all(map(is_number, cells[1:])) and any("." in cell or "," in cell for cell in cells[1:])


def _find_numbers(lines: Sequence[str]) -> tuple[int, str, list[Column]]:
    """As `_find_header`, for a table of numbers: any titles are on a line above the first row."""
    for number, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for delimiter in () if _is_blank(line) else ("\t", ";", "|", " ", ","):
            cells = _split(line[:10_000], delimiter)
            filled = list(filter(None, cells))
            if len(filled) < 2 or not is_number(filled[0]) or filled[0].endswith(","):
                continue
            if len(filled) > 2 and not any(is_number(c) or is_missing(c) for c in filled[1:]):
                continue
            if number and _is_faulty_row(lines[number - 1], delimiter, len(cells)):
                return number - 2, delimiter, [Column("")] * len(cells)
            above = (x for x in reversed(lines[max(number - 5, 0) : number]) if not _is_rule(x))
            options = (_titles(x, delimiter) for x in above)
            titles = next((t for t in options if len(t) == len(cells) and t[0]), [""] * len(cells))
            return number - 1, delimiter, [Column.parse(title) for title in titles]
    raise _unknown_start(lines, "row of numbers")


def _records(lines: Sequence[str], start: int, delimiter: str) -> Iterator[tuple[int, str]]:
    """Rows with their line numbers. A quoted cell may run over several lines."""
    opened = re.compile(rf'(^|{re.escape(delimiter)})"([^"]|"")*$')
    at = start
    while at < len(lines):
        first, line, at = at + 1, lines[at], at + 1
        if _is_blank(line) or _is_rule(line):
            continue
        if line.count('"') % 2 and opened.search(line[-10_000:]):
            more = lines[at : at + _MOST_CELL_LINES]
            last = next((k + 1 for k, rest in enumerate(more) if rest.count('"') % 2), 0)
            if last and re.match(rf'([^"]|"")*"({re.escape(delimiter)}|\s*$)', more[last - 1]):
                line, at = " ".join([line, *more[:last]]), at + last
        yield first, line


def _bare(unit: str) -> str:
    """Without the brackets around it, or the dashes that stand for none."""
    bracketed = re.fullmatch(r"\[(.*)\]|\(([^()]*)\)", unit)
    unit = (bracketed[1] or bracketed[2] or "") if bracketed else unit
    return "" if is_missing(unit) or not unit.strip("-") else unit[:200]


def _are_units(cells: Sequence[str], needs_proof: bool) -> bool:
    """Whether a row holds units. With `needs_proof`, one must be a unit that we know."""
    if any(_STARTS_AS_NUMBER.match(cell) and not _SCALE.match(cell) for cell in cells):
        return False
    if any(units.is_usual(_bare(cell)) for cell in cells):
        return True
    # A star's name beside empty cells is no unit.
    words = [cell for cell in cells[1:] if _bare(cell)] or not cells[0]
    is_star = re.fullmatch(r"[A-Z]{2,}[ _]?\d+", cells[0])
    return bool(words) and not (needs_proof or is_star or any(map(is_number, cells)))


def _row_of_units(lines: Sequence[str], start: int, delimiter: str, width: int) -> tuple[int, Any]:
    """The number of the line, from 1, that gives units below the titles, and its cells; or 0."""
    for number, line in enumerate(lines[start + 1 : start + 20], start + 2):
        is_comment = bool(_COMMENT.match(line))
        if _is_rule(line) or (_is_blank(line) and not is_comment):
            continue
        text = line[:10_000].lstrip("# ") if is_comment else line[:10_000]
        cells = _split(text, delimiter) or [""]
        if delimiter == " " and len(cells) != width:
            cells = re.findall(r"\([^()]*\)|\[[^][]*\]|\S+", text) or [""]
        fits = len(cells) == width or (delimiter != " " and 1 < len(cells) <= width)
        if fits and _are_units(cells, is_comment):
            return number, cells + [""] * (width - len(cells))
        if len(cells) > 1 and all(units.is_usual(_bare(cell)) for cell in cells):
            raise DataError(f"line {number} gives units, but not one for each of {width} columns")
        if not is_comment:
            break
    return 0, []


class _Lines(Rows):
    """Each row is its cells, or a line that splits plainly into them."""

    def __init__(self, rows: list[str | list[str]], delimiter: str) -> None:
        self._rows, self._delimiter = rows, None if delimiter == " " else delimiter

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, row: Any) -> Any:
        found = self._rows[row]
        if isinstance(found, str):
            found = self._rows[row] = [cell.strip() for cell in found.split(self._delimiter)]
        return found

    def column(self, column: int) -> list[str]:
        return [
            (row.split(self._delimiter, column + 1) if isinstance(row, str) else row)[
                column
            ].strip()
            for row in self._rows
        ]

    def show_decimal_commas(self) -> bool:
        for number, row in enumerate(self._rows):
            may = not isinstance(row, str) or (self._delimiter != "," and "," in row)
            if may and any("," in cell and shows_decimal_comma(cell) for cell in self[number]):
                return True
        return False


def _splits_plainly(line: str, delimiter: str, width: int) -> bool:
    count = len(line.split()) if delimiter == " " else line.count(delimiter) + 1
    return count == width and '"' not in line and "\u200b" not in line


def read_text_table(content: bytes, score: Score | None) -> TextTable:
    """Read the table whose header `score` recognises; with None, a table of numbers."""
    lines = lines_of(content)
    start, delimiter, columns = _find_header(lines, score) if score else _find_numbers(lines)
    width = len(columns)
    if len(lines) * width > MAX_TABLE_CELLS:
        raise DataError(f"it has over the limit of {MAX_TABLE_CELLS} cells")
    titles = _split(lines[start].lstrip("# "), delimiter) if columns[-1].title or score else []
    mark = max(titles, key=len, default="\n")
    body = list(_records(lines, start + 1, delimiter))
    if body and delimiter not in body[0][1]:
        delimiter = " "
    unit_line, stated = _row_of_units(lines, start, delimiter, width) if score else (0, [])
    if stated:
        pairs = zip(columns, stated, strict=True)
        columns = [Column(column.title, column.unit or _bare(unit)) for column, unit in pairs]
    rows: list[str | list[str]] = []
    places = []
    for number, line in body:
        if number == unit_line:
            continue
        row: str | list[str] = line
        if mark in line or not _splits_plainly(line, delimiter, width):
            cells = _split(line, delimiter)
            if cells == titles:
                continue
            # Without delimiters, a short row leaves no way to tell which cell is missing.
            if any(cells[width:]) or (delimiter == " " and len(cells) < width):
                raise DataError(
                    f"line {number} has {len(cells)} cells, and the "
                    f"{'header' if score else 'first row'} has {width}"
                    + ("; are there decimal commas?" if delimiter == "," else "")
                )
            row = (cells + [""] * width)[:width]
        rows.append(row)
        places.append(f"line {number}")
    found = _Lines(rows, delimiter)
    return TextTable(columns, found, places, found.show_decimal_commas())
