"""Writing ECSV 1.0.

astropy reads these files, but does not write them here: importing it takes longer than fitting
a star, and it leaves a name that starts with # unquoted, which then reads as a comment.
"""

from collections.abc import Iterable, Sequence
from typing import Any

Schema = dict[str, tuple[type, str]]  # each column's type and unit
_DATATYPES = {str: "string", float: "float64", int: "int64", bool: "bool"}


def _cells(kind: type, column: Sequence[Any]) -> Iterable[str]:
    if kind is not str:
        return map(repr, map(kind, column))
    quoted = {text: '"' + " ".join(text.split()).replace('"', '""') + '"' for text in set(column)}
    return map(quoted.__getitem__, column)


def ecsv_text(schema: Schema, rows: Iterable[tuple[Any, ...]]) -> str:
    lines = ["# %ECSV 1.0", "# ---", "# datatype:"]
    for name, (kind, unit) in schema.items():
        described = f"unit: {unit}, " if unit else ""
        lines.append(f"# - {{name: {name}, {described}datatype: {_DATATYPES[kind]}}}")
    lines += ["# schema: astropy-2.0", " ".join(schema)]
    kinds = [kind for kind, _ in schema.values()]
    columns = list(zip(*rows, strict=True))
    if columns:
        cells = [_cells(*pair) for pair in zip(kinds, columns, strict=True)]
        lines += map(" ".join, zip(*cells, strict=True))
    return "\n".join(lines) + "\n"
