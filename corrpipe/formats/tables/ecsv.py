"""Writing ECSV 1.0, and reading back what was written here.

astropy reads these files, but does not write them here: importing it takes longer than fitting
a star, and it leaves a name that starts with # unquoted, which then reads as a comment.
"""

import csv
import functools
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

Schema = dict[str, tuple[type, str]]  # each column's type and unit
_DATATYPES = {str: "string", float: "float64", int: "int64", bool: "bool"}
_PARSERS: dict[str, Callable[[str], Any]] = {
    "string": str,
    "float64": float,
    "int64": int,
    "bool": "True".__eq__,
}
_COLUMN = re.compile(r"# - \{name: (\w+),.* datatype: (\w+)\}")
_FIRST_TEXT = re.compile(r'"(?:[^"]|"")*"')


def _quoted(text: str) -> str:
    return '"' + " ".join(text.split()).replace('"', '""') + '"'


def _cells(kind: type, column: Sequence[Any]) -> Iterable[str]:
    if kind is not str:
        return map(repr, map(kind, column))
    return map({text: _quoted(text) for text in set(column)}.__getitem__, column)


def ecsv_header(schema: Schema) -> str:
    lines = ["# %ECSV 1.0", "# ---", "# datatype:"]
    for name, (kind, unit) in schema.items():
        described = f"unit: {unit}, " if unit else ""
        lines.append(f"# - {{name: {name}, {described}datatype: {_DATATYPES[kind]}}}")
    return "\n".join([*lines, "# schema: astropy-2.0", " ".join(schema), ""])


def ecsv_lines(schema: Schema, columns: Sequence[Sequence[Any]]) -> str:
    cells = [_cells(kind, own) for (kind, _), own in zip(schema.values(), columns, strict=True)]
    return "\n".join([*map(" ".join, zip(*cells, strict=True)), ""])


def ecsv_pieces(schema: Schema, rows: Iterable[tuple[Any, ...]]) -> Iterator[str]:
    """The text of a table, some hundreds of rows at a time."""
    yield ecsv_header(schema)
    rows = iter(rows)
    while columns := list(zip(*itertools.islice(rows, 500), strict=True)):
        yield ecsv_lines(schema, columns)


def ecsv_text(schema: Schema, rows: Iterable[tuple[Any, ...]]) -> str:
    return "".join(ecsv_pieces(schema, rows))


class EcsvRows:
    """The rows of a table of `ecsv_text`, as dictionaries. Only those asked for are parsed."""

    def __init__(self, text: str) -> None:
        lines = text.splitlines()
        header = list(itertools.takewhile(lambda line: line.startswith("#"), lines))
        described = filter(None, map(_COLUMN.fullmatch, header))
        self._parsers = {column[1]: _PARSERS[column[2]] for column in described}
        self._lines = lines[len(header) + 1 :]

    def _parsed(self, lines: Iterable[str]) -> list[dict[str, Any]]:
        columns = self._parsers.items()
        return [
            {name: parse(cell) for (name, parse), cell in zip(columns, cells, strict=True)}
            for cells in csv.reader(lines, delimiter=" ")
        ]

    def all(self) -> list[dict[str, Any]]:
        return self._parsed(self._lines)

    @functools.cached_property
    def _by_first_cell(self) -> dict[str, list[str]]:
        groups = defaultdict(list)
        for line in self._lines:
            if cell := _FIRST_TEXT.match(line):
                groups[cell[0]].append(line)
        return groups

    def of(self, name: str) -> list[dict[str, Any]]:
        """Those whose first cell is this text."""
        return self._parsed(self._by_first_cell.get(_quoted(name), ()))
