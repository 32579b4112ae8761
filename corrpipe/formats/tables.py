"""Catalogue tables in any usual form: text, ECSV, VOTable or FITS."""

import io
import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_TEXT_TABLE_BYTES
from corrpipe.data.names import name_key
from corrpipe.formats.fits import looks_like_fits, read_bytes
from corrpipe.formats.text import Column, TextTable, decode, read_text_table

_NAMES: tuple[str, ...] = ("name", "star", "target", "calibrator", "object", "mainid", "identifier")
_NAMES += ("simbadname", "starname", "id")
_NUMBERED = ("HD", "HIP", "HR")
NAME_TITLES = (*_NAMES, *_NUMBERED)


def _from_astropy(content: bytes, form: str) -> TextTable:
    from astropy.table import Table

    try:
        with warnings.catch_warnings(action="ignore"):
            if form == "ascii.ecsv":
                table = Table.read(decode(content).split("\n"), format=form)
            elif form == "votable":
                table = Table.read(
                    io.BytesIO(content), format=form, table_id=0, use_names_over_ids=True
                )
            else:
                table = Table.read(io.BytesIO(content), format=form)
    except Exception as error:  # astropy's readers raise errors of many types
        raise DataError(f"cannot be read as {form.split('.')[-1].upper()}: {error}") from None
    flat = [column for column in table.itercols() if column.ndim == 1]
    cells = [
        np.where(np.ma.getmaskarray(column), "", np.asarray(column).astype(str)).tolist()
        for column in flat
    ]
    return TextTable(
        [Column(column.name, str(column.unit or "")) for column in flat],
        [[cell.strip() for cell in row] for row in zip(*cells, strict=True)],
        [f"row {number + 1}" for number in range(len(table))],
    )


def parse_table(content: bytes, score: Callable[[list[Column]], int]) -> TextTable:
    """`score` counts the titles that it knows, by which a text table's header is found."""
    if looks_like_fits(content):
        return _from_astropy(content, "fits")
    start = decode(content[:4000]).lstrip()
    if start.startswith("# %ECSV"):
        return _from_astropy(content, "ascii.ecsv")
    if start.startswith("<"):
        return _from_astropy(content, "votable")
    return read_text_table(content, score)


def read_table(path: Path, score: Callable[[list[Column]], int]) -> TextTable:
    return parse_table(read_bytes(path, MAX_TEXT_TABLE_BYTES), score)


def rows_by_star(table: TextTable, column: int | None, setting: str) -> dict[str, list[int]]:
    """The rows of each name key, from the `column` that the user's `setting` names.

    With no such column, the names come from a usual one, and from HD, HIP and HR numbers.
    """
    usual = (table.find(*_NAMES), *map(table.find, _NUMBERED)) if column is None else (column,)
    columns = [found for found in usual if found is not None]
    if not columns:
        raise DataError(f"found no column of star names among {table.titles()}; set '{setting}'")
    rows: dict[str, list[int]] = defaultdict(list)
    for column in columns:
        title = table.columns[column].key.upper()
        for row in range(len(table.rows)):
            cell = table.text(row, column)
            if title in _NUMBERED and (number := re.fullmatch(r"0*(\d+)(\.0*)?", cell)):
                cell = title + number[1]
            if cell and row not in rows[name_key(cell)]:
                rows[name_key(cell)].append(row)
    if not rows:
        raise DataError("it names no star")
    return dict(rows)
