"""Catalogues of the real PAVO folders, and small files in PAVO's format."""

import struct

import numpy as np

from tests.helpers import Survey

# J2000, from the Bright Star Catalogue, and uniform discs in mas; None for a science star.
STARS = {
    "HD 211336": ("22 15 02.0", "+57 02 37", None),
    "HD 28024": ("04 26 18.5", "+22 48 49", None),
    "HD 201834": ("21 10 15.6", "+53 33 48", 0.215),
    "HD 214734": ("22 38 39.0", "+63 35 04", 0.303),
    "HD 218376": ("23 06 36.9", "+59 25 11", 0.307),
    "HD 23950": ("03 49 55.0", "+22 14 40", 0.21),
    "HD 26171": ("04 09 01.6", "+13 23 54", 0.231),
    "HD 27309": ("04 19 36.7", "+21 46 25", 0.243),
    "HD 31373": ("04 55 50.3", "+15 02 24", 0.211),
}


def position(star):
    ra, dec = (sum(float(x) / 60**k for k, x in enumerate(s.split())) for s in STARS[star][:2])
    return {"ra_deg": 15 * ra, "dec_deg": dec}


def star_entries(frames):
    """`calibrators` and `targets` for the stars of a folder of frames, with 5% errors."""
    entries = {"calibrators": {}, "targets": {}}
    for star, (_, _, mas) in STARS.items():
        if not any(frames.glob(f"*_{star.replace(' ', '_')}.pav")):
            continue
        if mas is None:
            entries["targets"][star] = position(star)
        else:
            size = {"diameter_mas": mas, "error_mas": 0.05 * mas}
            entries["calibrators"][star] = size | position(star)
    return entries


def pavo_survey(folder, frames, pattern="*.pav", **settings):
    """Write in `folder` the catalogue of `frames`, such as real_data / "pavo-frames/epsCep"."""
    data = [{"files": str(frames / pattern), "kind": "pavo", "wavelength_range_um": [0.6, 0.8]}]
    return Survey.create(folder, **{"data": data} | star_entries(frames) | settings)


def write_idl(path, **variables):
    """An IDL save file of arrays of floats, integers or text."""

    def text(value):
        return struct.pack(">i", len(value)) + value.encode() + b"\0" * (-len(value) % 4)

    content = b"SR\0\4"
    for name, value in variables.items():
        array = np.asarray(value)
        if array.dtype.kind == "U":
            code, data = 7, b"".join(struct.pack(">i", len(s)) + text(s) for s in array)
        else:
            code, dtype = (5, ">f8") if array.dtype.kind == "f" else (3, ">i4")
            data = array.astype(dtype).tobytes()
        shape = [*array.shape[::-1], *[1] * (8 - array.ndim)]
        described = [code, 4, 8, 0, len(data), array.size, array.ndim, 0, 0, 8, *shape, 7]
        body = text(name.upper()) + struct.pack(">19i", *described) + data
        content += struct.pack(">4i", 2, len(content) + 16 + len(body), 0, 0) + body
    path.write_bytes(content + struct.pack(">4i", 6, 0, 0, 0))
