"""Writing a simulated exposure as a raw PIONIER file."""

import numpy as np
from astropy.io import fits

from corrpipe.formats.fits import BLOCK
from corrpipe.formats.raw.pionier import path_columns
from corrpipe.simulation.raw_night import RawExposure


def encode_raw(exposure: RawExposure) -> bytes:
    """The primary header and IMAGING_DATA, which are all that a reduction reads."""
    n_rows, n_windows, samples, ny, nx = exposure.pixels.shape
    paths = [(name, ">f4", 4) for name in ("OPD", "LOCALOPD")]
    layout = [
        ("TIME", ">f8"),
        ("EXPTIME", ">f4"),
        *paths,
        ("DATA", ">i2", exposure.pixels.shape[1:]),
    ]
    rows = np.zeros(n_rows, dtype=layout)
    rows["TIME"], rows["EXPTIME"] = exposure.mjd, exposure.header["ESO DET DIT"]
    rows[path_columns(exposure.header["MJD-OBS"])[0]] = exposure.path_m
    rows["DATA"] = exposure.pixels

    columns = [("TIME", "1D"), ("EXPTIME", "1E"), ("OPD", "4E"), ("LOCALOPD", "4E")]
    columns += [(f"DATA{number + 1}", f"{samples * ny * nx}I") for number in range(n_windows)]
    table = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": rows.itemsize}
    table |= {"NAXIS2": n_rows, "PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(columns)}
    for number, (name, form) in enumerate(columns, 1):
        table |= {f"TTYPE{number}": name, f"TFORM{number}": form}
        table |= {f"TDIM{number}": f"({nx},{ny},{samples})"} if name.startswith("DATA") else {}
    table |= {"EXTNAME": "IMAGING_DATA", "MJD-OBS": exposure.header["MJD-OBS"]}
    primary = {"SIMPLE": True, "BITPIX": 16, "NAXIS": 0, "EXTEND": True} | exposure.header
    headers = (
        fits.Header([("HIERARCH " * (" " in key) + key, value) for key, value in cards.items()])
        for cards in (primary, table)
    )
    text = "".join(header.tostring() for header in headers)
    return b"".join([text.encode("ascii"), rows.data, bytes(-rows.nbytes % BLOCK)])
