"""Any table as cells of text: delimited text, ECSV, VOTable or FITS, compressed or not."""

import io
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_TEXT_TABLE_BYTES
from corrpipe.core.threads import warnings_ignored
from corrpipe.formats.compression import decompress
from corrpipe.formats.fits import SIGNATURE, parse_fits, read_bytes
from corrpipe.formats.tables.delimited import read_text_table
from corrpipe.formats.tables.text import Column, Rows, Score, TextTable, decode, lines_of

_RUN = 32


def _texts(values: Any) -> list[str]:
    """A column's cells, from a masked array. Two numbers in a cell are a pair of stations."""
    if values.ndim == 2:
        return [" ".join(pair) for pair in zip(*map(_texts, values.T), strict=True)]
    if values.dtype.kind in "SO":
        items = values.data.tolist()
        texts = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in items]
    else:
        texts = values.data.astype(str).tolist()
    masked = np.ma.getmaskarray(values).tolist()
    return ["" if hidden else text.strip() for text, hidden in zip(texts, masked, strict=True)]


class _Arrays(Rows):
    """The rows of columns that are masked arrays."""

    def __init__(self, arrays: list[Any], length: int) -> None:
        self._arrays, self._length = arrays, length
        self._made: dict[int, list[str]] = {}

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, row: Any) -> Any:
        if row not in self._made:
            # Readers go down the rows or pick a few, so each converts a short run of them.
            first = range(self._length)[row] // _RUN * _RUN
            columns = [_texts(array[first : first + _RUN]) for array in self._arrays]
            self._made |= enumerate(map(list, zip(*columns, strict=True)), first)
        return self._made[row]

    def column(self, column: int) -> list[str]:
        return _texts(self._arrays[column])


def _from_astropy(content: bytes, form: str) -> TextTable:
    from astropy.table import Table

    lines = [line or " " for line in lines_of(content)] if form == "ascii.ecsv" else []
    try:
        with warnings_ignored():
            if form == "ascii.ecsv":
                table = Table.read([*itertools.dropwhile(str.isspace, lines)], format=form)
            elif form == "votable":
                table = Table.read(
                    io.BytesIO(content), format=form, table_id=0, use_names_over_ids=True
                )
            else:
                table = Table.read(io.BytesIO(content), format=form)
            columns, arrays = [], []
            for name in table.colnames:
                column = table[name]
                values = np.ma.asarray(getattr(column, "value", column))
                if values.dtype.kind != "V" and (values.ndim == 1 or values.shape[1:] == (2,)):
                    arrays.append(values)
                    titled = Column.parse(name)
                    unit = str(getattr(column, "unit", None) or "")
                    columns.append(Column(titled.title, unit or titled.unit))
    except Exception as error:  # astropy's readers raise errors of many types
        cause = " ".join(str(error).split())[:300]
        raise DataError(f"cannot be read as {form.split('.')[-1].upper()}: {cause}") from None
    length = len(table) if arrays else 0
    return TextTable(columns, _Arrays(arrays, length), [f"row {k + 1}" for k in range(length)])


def unpacked(content: bytes) -> bytes:
    return decompress(content, MAX_TEXT_TABLE_BYTES)


def parse_table(content: bytes, score: Score | None) -> TextTable:
    """Read a table of any form. In plain text, `score` finds the header: it counts known titles.

    With no score, the table is one of numbers, and need have no titles.
    """
    content = unpacked(content)
    if content.startswith(SIGNATURE):
        # Our own parser is the stricter about sizes that a damaged header claims.
        tables = [hdu for hdu in parse_fits(content) if hdu.text("XTENSION").endswith("TABLE")]
        if not tables:
            raise DataError("it is a FITS file with no table")
        if tables[0].number("TFIELDS") > 999 or tables[0].rows > len(tables[0].data):
            raise DataError(f"{tables[0]} claims more rows or columns than it can hold")
        return _from_astropy(content, "fits")
    start = decode(content[:4000]).lstrip()
    if start.startswith("# %ECSV"):
        return _from_astropy(content, "ascii.ecsv")
    if start.startswith(("<?xml", "<VOTABLE", "<!")):
        return _from_astropy(content, "votable")
    return read_text_table(content, score)


def read_table(path: Path, score: Score | None) -> TextTable:
    return parse_table(read_bytes(path, MAX_TEXT_TABLE_BYTES), score)
