"""Reading raw PIONIER files: the primary header, and the table IMAGING_DATA."""

import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.formats.compression import read_start
from corrpipe.formats.fits import BLOCK, Hdu, parse_fits, unpack_fits
from corrpipe.formats.oifits.headers import advice_for_frames
from corrpipe.pionier.combiner import N_BEAMS
from corrpipe.pionier.detector import CONVERTER_LIMIT_ADU, Frames
from corrpipe.pionier.exposure import Exposure

_TABLE = "IMAGING_DATA"
_LOCAL_OPD_MJD = 57261.9
_NUMERIC = "BIJKED"
_CARD, _END = 80, b"END".ljust(80)
# Enough for the primary header and the small tables that come before the frames.
_START_BYTES = 2**18
_INHERITED = re.compile(rb"(HIERARCH ESO (?!PRO |QC )|(RA|DEC|LST|MJD-OBS|ARCFILE) *=)[ -~]*")


def _again(error: DataError) -> DataError:
    return DataError(f"{error}; download it again")


def start_of(stream: BinaryIO) -> bytes:
    """The first headers of a file, compressed or not."""
    try:
        return read_start(stream, _START_BYTES)
    except DataError as error:
        raise _again(error) from None


def has_frames(start: bytes) -> bool:
    return re.search(rb"EXTNAME = *'" + _TABLE.encode(), start) is not None


def is_raw_pionier(path: Path) -> bool:
    """Whether a file is a raw one, even a damaged one, judging by its start or else its name."""
    try:
        with path.open("rb") as stream:
            start = start_of(stream)
        header = primary_header(start)
    except (OSError, DataError):
        return re.fullmatch(r"PIONI(ER)?\.[-\dT:_.]+\.fits(\.\w+)?", path.name) is not None
    is_product = header.text("ESO PRO CATG") or re.search(rb"EXTNAME = *'OI_(VIS|T3|WAVE)", start)
    named = header.text("INSTRUME").upper()
    is_pionier = named.startswith("PIONI") or (not named and header.text("ESO INS SHUT4 ST"))
    return bool(is_pionier and (has_frames(start) or not is_product))


def _cards(content: bytes) -> list[bytes]:
    """The primary header's cards, before END."""
    cards = []
    for at in range(0, len(content), _CARD):
        if content[at : at + 8] == _END[:8]:
            break
        cards.append(content[at : at + _CARD])
    return cards


def _blocks(cards: list[bytes]) -> bytes:
    text = b"".join([*cards, _END])
    return text + b" " * (-len(text) % BLOCK)


def primary_header(start: bytes) -> Hdu:
    """The primary HDU, from the unpacked start of a file."""
    return parse_fits(start[: len(_blocks(_cards(start)))])[0]


def add_eso_keywords(header: bytes, content: bytes) -> bytes:
    """A FITS file with the ESO keywords of a raw header added, card for card, to its own."""
    own = _cards(content)
    inherited = [card for card in _cards(header) if _INHERITED.fullmatch(card)]
    return _blocks(own + inherited) + content[len(_blocks(own)) :]


def open_raw(content: bytes) -> tuple[bytes, Hdu, Hdu]:
    """A file's primary header as written, the same parsed, and its table of frames."""
    try:
        content = unpack_fits(content)
        hdus = parse_fits(content)
    except DataError as error:
        raise _again(error) from None
    table = next((hdu for hdu in hdus if hdu.name == _TABLE), None)
    if table is not None:
        return _blocks(_cards(content)), hdus[0], table
    if hdus[0].text("ESO PRO CATG") or any(hdu.name == "OI_VIS2" for hdu in hdus):
        raise DataError("it is a pipeline's product, but its kind is 'raw'; list it elsewhere")
    raise _again(DataError(f"truncated, or not a raw file: it has no table {_TABLE}"))


def check_instrument(primary: Hdu) -> None:
    """Refuse the frames of another known instrument."""
    named, advice = primary.text("INSTRUME"), advice_for_frames(primary)
    if named and advice and not named.upper().startswith("PIONI"):
        raise DataError(f"it is {named}'s, and only PIONIER's raw files can be reduced{advice}")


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


def path_columns(mjd: float) -> list[str]:
    """The columns of optical paths; the first is the one that holds the scan at that date."""
    return ["OPD", "LOCALOPD"][:: 1 if mjd < _LOCAL_OPD_MJD else -1]


def _path_m(table: Hdu, mjd: float) -> Array:
    """The other column serves if the usual one stands still."""
    for name in (name for name in path_columns(mjd) if name in table):
        path_m = table.numbers(name)[:, :N_BEAMS]
        if path_m.shape[1] < N_BEAMS or not (np.abs(path_m) < 1e3).all():
            raise DataError(f"{table}: column {name} does not hold four finite paths")
        if (path_m[:64] != path_m[:1]).any():
            return path_m
    return np.zeros((table.rows, N_BEAMS))


def start_mjd(table: Hdu, exposure: Exposure) -> float:
    """The time of the first read: the table's own MJD-OBS, or else the file's."""
    own = table.number("MJD-OBS")
    if not own > 0:
        return exposure.mjd
    if abs(own - exposure.mjd) >= 1:
        raise DataError(f"{table} has MJD-OBS = {own:.5f}, but the file's is {exposure.mjd:.5f}")
    return own


def read_frames(table: Hdu, exposure: Exposure) -> Frames:
    """The table's reads. TDIM is not needed: the header's geometry gives the shape."""
    pixels, limit_adu = _pixels(table, exposure.setup.windows)
    days = table.scalars("TIME")
    start = start_mjd(table, exposure)
    return Frames(pixels, _path_m(table, exposure.mjd), start + (days - days[:1]), limit_adu)
