"""Any table as cells of text: delimited text, ECSV, VOTable or FITS, compressed or not."""

import io
import itertools
import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_TEXT_TABLE_BYTES
from corrpipe.core.threads import warnings_ignored
from corrpipe.data.names import name_key
from corrpipe.formats.compression import decompress
from corrpipe.formats.fits import SIGNATURE, parse_fits, read_bytes
from corrpipe.formats.tables.text import (
    Column,
    TextTable,
    decode,
    is_summary,
    lines_of,
    read_text_table,
)

_NAMES: tuple[str, ...] = ("name", "star", "target", "calibrator", "object", "mainid", "identifier")
_NAMES += ("simbadname", "simbad", "starname")
_NUMBERED = ("HD", "HIP", "HR")
NAME_TITLES = (*_NAMES, "id", *_NUMBERED)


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
            columns, cells = [], []
            for name in table.colnames:
                column = table[name]
                values = np.ma.asarray(getattr(column, "value", column))
                if values.ndim == 1 or values.shape[1:] == (2,):
                    texts = np.where(np.ma.getmaskarray(values), "", values.data.astype(str))
                    # Two numbers in a cell are a pair of stations.
                    cells.append(texts if values.ndim == 1 else np.array([*map(" ".join, texts)]))
                    titled = Column.parse(name)
                    unit = str(getattr(column, "unit", None) or "")
                    columns.append(Column(titled.title, unit or titled.unit))
    except Exception as error:  # astropy's readers raise errors of many types
        cause = " ".join(str(error).split())[:300]
        raise DataError(f"cannot be read as {form.split('.')[-1].upper()}: {cause}") from None
    return TextTable(
        columns,
        [[cell.strip() for cell in row] for row in zip(*(c.tolist() for c in cells), strict=True)],
        [f"row {number + 1}" for number in range(len(table))],
    )


def unpacked(content: bytes) -> bytes:
    return decompress(content, MAX_TEXT_TABLE_BYTES)


def parse_table(content: bytes, score: Callable[[list[Column]], int]) -> TextTable:
    """Read a table of any form. In plain text, `score` finds the header: it counts known titles."""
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


def read_table(path: Path, score: Callable[[list[Column]], int]) -> TextTable:
    return parse_table(read_bytes(path, MAX_TEXT_TABLE_BYTES), score)


def name_columns(table: TextTable) -> list[int]:
    """The usual columns of star names, and of HD, HIP and HR numbers."""
    return (table.find_all(*_NAMES) or table.find_all("id")) + table.find_all(*_NUMBERED)


def star_name(table: TextTable, row: int, column: int) -> str:
    cell, title = table.text(row, column), table.columns[column].key.upper()
    if title not in _NUMBERED:
        return cell
    # A catalogue number is whole, so marks in it can only group its thousands.
    if re.fullmatch(r"\d{1,3}([\s,.'’]\d{3})+", cell) and not re.fullmatch(r"\d+\.000", cell):
        cell = re.sub(r"\D", "", cell)
    number = re.fullmatch(r"(\d+)([.,]0*|\s?[A-D])?", cell)
    return f"{title} {number[1]}{(number[2] or '').strip('.,0')}" if number else cell


def rows_by_star(table: TextTable, column: int | None, setting: str) -> dict[str, list[int]]:
    """The rows of each name key, from the `column` that the user's `setting` names.

    With no such column, the names come from all the usual ones.
    """
    columns = name_columns(table) if column is None else [column]
    if not columns:
        raise DataError(f"found no column of star names among {table.titles()}; set '{setting}'")
    rows: dict[str, list[int]] = defaultdict(list)
    for row, cells in enumerate(table.rows):
        if is_summary(next(filter(None, cells), "")):
            continue
        for key in dict.fromkeys(name_key(star_name(table, row, c)) for c in columns):
            rows[key].append(row)
    rows.pop("", None)
    if not rows:
        raise DataError("it names no star")
    return dict(rows)
