"""Writing FITS headers and binary tables."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from astropy.io import fits

from corrpipe.core.arrays import Array
from corrpipe.formats.fits import BLOCK, to_ascii

_CODES = {"b1": "L", "i2": "I", "i4": "J", "f4": "E", "f8": "D"}


def encode_header(cards: Iterable[tuple[str, Any]]) -> bytes:
    header = fits.Header()
    for key, value in cards:
        if (len(key) > 8 or " " in key) and not key.startswith("HIERARCH "):
            key = f"HIERARCH {key}"
        header[key] = to_ascii(value) if isinstance(value, str) else value
    return header.tostring().encode("ascii")


# Formatting a header costs more than writing its table, and a survey repeats its headers.
_table_header = functools.lru_cache(maxsize=64)(encode_header)


def _form(array: Array) -> str:
    if array.dtype.kind == "S":
        return f"{array.itemsize}A"
    return f"{math.prod(array.shape[1:])}{_CODES[array.dtype.str[1:]]}"


def encode_table(
    columns: Mapping[str, Array], keywords: Mapping[str, Any], units: Mapping[str, str]
) -> bytes:
    """A binary table with its header. Columns of text are arrays of bytes."""
    arrays, described = {}, dict[str, str]()
    for number, (title, array) in enumerate(columns.items(), 1):
        arrays[title] = np.where(array, b"T", b"F") if array.dtype == bool else array
        described |= {f"TTYPE{number}": title, f"TFORM{number}": _form(array)}
        if array.ndim > 2:
            described[f"TDIM{number}"] = f"({','.join(map(str, reversed(array.shape[1:])))})"
        if title in units:
            described[f"TUNIT{number}"] = units[title]
    layout = [(title, a.dtype.newbyteorder(">"), a.shape[1:]) for title, a in arrays.items()]
    rows = np.empty(len(array), dtype=layout)
    for title, array in arrays.items():
        rows[title] = array
    shape = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": rows.itemsize}
    shape |= {"NAXIS2": len(rows), "PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(arrays)}
    header = _table_header((*shape.items(), *described.items(), *keywords.items()))
    return b"".join([header, rows.data, bytes(-rows.nbytes % BLOCK)])
