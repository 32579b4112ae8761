"""Reading raw PIONIER files: the primary header, and the table IMAGING_DATA."""

from pathlib import Path

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.formats.fits import Hdu, parse_fits
from corrpipe.pionier.combiner import N_BEAMS
from corrpipe.pionier.detector import CONVERTER_LIMIT_ADU, Frames
from corrpipe.pionier.exposure import Exposure

_TABLE = "IMAGING_DATA"
_LOCAL_OPD_MJD = 57261.9
_NUMERIC = "BIJKED"


def open_raw(content: bytes) -> tuple[Hdu, Hdu]:
    """The primary HDU and the table of frames of a file, compressed or not."""
    try:
        hdus = parse_fits(content)
    except DataError as error:
        raise DataError(f"{error}; download it again") from None
    table = next((hdu for hdu in hdus if hdu.name == _TABLE), None)
    if table is not None:
        return hdus[0], table
    if any(hdu.name == "OI_VIS2" for hdu in hdus):
        raise DataError("it is OIFITS, not a raw file; list it under another kind, or move it")
    raise DataError(f"truncated, or not a raw file: it has no table {_TABLE}; download it again")


def _pixels(table: Hdu, windows: int) -> tuple[Array, float]:
    """(row, window, value), as a view of the file where its layout allows; and their limit."""
    names = [f"DATA{number + 1}" for number in range(windows)]
    columns = [table.column(name, _NUMERIC) for name in names]
    first = columns[0]
    if any(column.repeat != first.repeat for column in columns):
        raise DataError(f"{table}: its DATA columns differ in size")
    # Unsigned integers are stored with an offset, and fill up that much later.
    limit = CONVERTER_LIMIT_ADU + (first.scaling[1] if first.scaling and first.code == "I" else 0)
    size = first.repeat * first.dtype.itemsize
    if table.rows and all(
        (c.code, c.scaling, c.offset) == (first.code, None, first.offset + k * size)
        for k, c in enumerate(columns)
    ):
        shape = table.rows, windows, first.repeat
        strides = int(table.number("NAXIS1")), size, first.dtype.itemsize
        return np.ndarray(shape, first.dtype, table.data, first.offset, strides), limit
    return np.stack([table.numbers(name).astype(np.float32) for name in names], axis=1), limit


def _path_m(table: Hdu, mjd: float) -> Array:
    """The date says which column holds the scan; the other serves if that one stands still."""
    names = ["OPD", "LOCALOPD"][:: 1 if mjd < _LOCAL_OPD_MJD else -1]
    for name in (name for name in names if name in table):
        path_m = table.numbers(name)[:, :N_BEAMS]
        if path_m.shape[1] < N_BEAMS or not (np.abs(path_m) < 1e3).all():
            raise DataError(f"{table}: column {name} does not hold four finite paths")
        if (path_m[:64] != path_m[:1]).any():
            return path_m
    return np.zeros((table.rows, N_BEAMS))


def read_frames(table: Hdu, exposure: Exposure) -> Frames:
    """The table's reads. TDIM is not needed: the header's geometry gives the shape."""
    pixels, limit_adu = _pixels(table, exposure.setup.windows)
    days = table.scalars("TIME")
    start = table.number("MJD-OBS", exposure.mjd)
    return Frames(pixels, _path_m(table, exposure.mjd), start + (days - days[:1]), limit_adu)
