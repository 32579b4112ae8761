"""Writing a simulated exposure as a raw PIONIER file."""

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.formats.fits_writer import encode_header, encode_table
from corrpipe.formats.raw.pionier import path_columns
from corrpipe.simulation.raw_night import RawExposure


def encode_raw(exposure: RawExposure) -> bytes:
    """The primary header and IMAGING_DATA, which are all that a reduction reads."""
    header, (n_rows, n_windows) = exposure.header, exposure.pixels.shape[:2]
    columns: dict[str, Array] = {
        "TIME": np.full(n_rows, exposure.mjd, np.float64),
        "EXPTIME": np.full(n_rows, header["ESO DET DIT"], np.float32),
        "OPD": np.zeros((n_rows, 4), np.float32),
        "LOCALOPD": np.zeros((n_rows, 4), np.float32),
    }
    columns[path_columns(header["MJD-OBS"])[0]][:] = exposure.path_m
    pixels = exposure.pixels.astype(np.int16, copy=False)
    columns |= {f"DATA{window + 1}": pixels[:, window] for window in range(n_windows)}
    primary = {"SIMPLE": True, "BITPIX": 16, "NAXIS": 0, "EXTEND": True} | header
    keywords = {"EXTNAME": "IMAGING_DATA", "MJD-OBS": header["MJD-OBS"]}
    return encode_header(primary.items()) + encode_table(columns, keywords, units={})
