"""A reader for FITS binary tables that parses only what is asked for.

A survey has thousands of small files, and astropy spends ten times longer on their headers
than everything else here does. Tests compare this reader with astropy on every real file.
"""

import contextlib
import functools
import math
import re
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_FITS_BYTES
from corrpipe.formats.compression import decompress, read_start

BLOCK, _CARD = 2880, 80
SIGNATURE = b"SIMPLE  ="
_END, _MOST_CARDS = b"END     ", 100_000
_MOST_FILLER_BYTES = 2**26  # after the last HDU of a compressed file
_FORMAT = re.compile(r"\s*(\d*)([LXBIJKAEDCMPQ])")
_STRING = re.compile(r"\s*'((?:[^']|'')*)'")
_ESCAPE = re.compile(r"\\(u[0-9a-f]{4}|U[0-9a-f]{8})")
_TYPES = dict.fromkeys("LXBA", "u1") | {"I": "i2", "J": "i4", "K": "i8", "E": "f4", "D": "f8"}
_TYPES |= {"C": "c8", "M": "c16", "P": "V8", "Q": "V16"}


def to_ascii(text: str) -> str:
    """Text that FITS allows; the reader turns the escapes back into letters."""
    return "".join(
        c if " " <= c <= "~" else f"\\u{ord(c):04x}" if ord(c) < 0x10000 else f"\\U{ord(c):08x}"
        for c in text
    )


def _decode(raw: bytes) -> str:
    raw = raw.split(b"\0")[0]
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    return _ESCAPE.sub(lambda match: chr(min(int(match[1][1:], 16), 0x10FFFF)), text).strip()


@functools.lru_cache(maxsize=4096)
def _value(raw: str) -> str:
    match = _STRING.match(raw)
    if match:
        return _decode(match[1].replace("''", "'").encode("latin-1"))
    return raw.partition("/")[0].strip()


class FitsColumn(NamedTuple):
    code: str
    repeat: int
    offset: int  # in the row, in bytes
    dtype: np.dtype
    scaling: tuple[float, float] | None  # TSCAL and TZERO
    unit: str
    null: float  # TNULL: the stored integer that stands for no value, or NaN


class Header:
    """Cards, parsed as they are asked for. A night's files repeat their tables' headers."""

    def __init__(self, content: bytes, position: int) -> None:
        self._cards, self.position = _cards(content), position
        self.name = self.text("EXTNAME").upper()

    def __str__(self) -> str:
        return f"HDU {self.position} ({self.name})" if self.name else f"HDU {self.position}"

    @property
    def keywords(self) -> list[str]:
        return list(self._cards)

    def text(self, keyword: str) -> str:
        """A keyword's value as written, or ''. HIERARCH keywords go without that word."""
        return _value(self._cards.get(keyword, ""))

    def number(self, keyword: str, default: float = math.nan) -> float:
        try:
            return float(self.text(keyword).replace("D", "E"))
        except ValueError:
            return default

    def count(self, keyword: str, default: float = math.nan) -> int:
        value = self.number(keyword, default)
        if not (0 <= value < 2**63 and value == int(value)):
            raise DataError(f"{self}: {keyword} is missing or is not a count")
        return int(value)

    @functools.cached_property
    def data_size(self) -> int:
        axes = [self.count(f"NAXIS{k + 1}") for k in range(min(self.count("NAXIS"), 999))]
        bits = abs(self.number("BITPIX"))
        if bits not in (8, 16, 32, 64):
            raise DataError(f"{self}: BITPIX is missing or wrong")
        values = math.prod(axes) + self.count("PCOUNT", 0) if axes else 0
        return int(bits) // 8 * self.count("GCOUNT", 1) * values

    @functools.cached_property
    def shape(self) -> tuple[int, int]:
        """A table's rows, and the bytes of each."""
        return self.count("NAXIS2"), self.count("NAXIS1")

    @functools.cached_property
    def columns(self) -> dict[str, FitsColumn]:
        if self.text("XTENSION") != "BINTABLE":
            raise DataError(f"{self} is not a binary table")
        columns, offset = {}, 0
        for number in range(1, min(self.count("TFIELDS"), 999) + 1):
            form = _FORMAT.match(self.text(f"TFORM{number}"))
            if not form:
                raise DataError(f"{self}: TFORM{number} is missing or wrong")
            code, repeat, dtype = form[2], int(form[1] or 1), np.dtype(">" + _TYPES[form[2]])
            scaling = self.number(f"TSCAL{number}", 1), self.number(f"TZERO{number}", 0)
            unit = self.text(f"TUNIT{number}")
            null = self.number(f"TNULL{number}") if code in "BIJK" else math.nan
            columns[self.text(f"TTYPE{number}").upper()] = FitsColumn(
                code, repeat, offset, dtype, None if scaling == (1, 0) else scaling, unit, null
            )
            offset += -(-repeat // 8) if code == "X" else repeat * dtype.itemsize
        rows, width = self.shape
        if offset != width or width * rows > self.data_size or not width:
            raise DataError(f"{self}: its columns do not add up to NAXIS1")
        return columns


class Hdu:
    """A header, and the bytes that follow it."""

    def __init__(self, header: Header, data: memoryview) -> None:
        self._header, self.data = header, data
        self.name, self.position = header.name, header.position
        self.text, self.number = header.text, header.number

    @property
    def keywords(self) -> list[str]:
        return self._header.keywords

    def __str__(self) -> str:
        return str(self._header)

    @property
    def rows(self) -> int:
        return self._header.shape[0]

    def __contains__(self, column: str) -> bool:
        return column in self._header.columns

    def column(self, name: str, codes: str = "LBIJKED") -> FitsColumn:
        """How a column is stored, which must be as one of the type `codes`."""
        column = self._header.columns.get(name)
        if column is None:
            raise DataError(f"{self} has no column {name}")
        if column.code not in codes or not column.repeat:
            raise DataError(
                f"{self}: column {name} has the unusable format {column.repeat}{column.code}"
            )
        return column

    def _raw(self, column: FitsColumn) -> Array:
        (rows, width), dtype = self._header.shape, column.dtype
        if not rows:
            return np.empty((0, column.repeat), dtype)
        strides = width, dtype.itemsize
        return np.ndarray((rows, column.repeat), dtype, self.data, column.offset, strides)

    def numbers(self, name: str) -> Array:
        """A numeric or logical column as (row, repeat) float64; undefined cells are NaN."""
        column = self.column(name)
        raw = self._raw(column)
        if column.code == "L":
            return ((raw == ord("T")) | (raw == 1)).astype(float)
        # Widening a signalling NaN would warn.
        with np.errstate(invalid="ignore") if column.code == "E" else contextlib.nullcontext():
            values = raw.astype(float)
        if math.isfinite(column.null):
            values[values == column.null] = math.nan
        return values if column.scaling is None else values * column.scaling[0] + column.scaling[1]

    def scalars(self, column: str, default: float | None = None) -> Array:
        """One number per row; with a `default`, the column may be absent."""
        if default is not None and column not in self:
            return np.full(self.rows, float(default))
        return self.numbers(column)[:, 0]

    def strings(self, column: str) -> list[str]:
        return [_decode(row.tobytes()) for row in self._raw(self.column(column, "A"))]


_header = functools.lru_cache(maxsize=256)(Header)


def _cards(header: bytes) -> dict[str, str]:
    """Values as written, by keyword."""
    text, cards, continued = header.decode("latin-1"), {}, ""
    for at in range(len(text) - _CARD, -1, -_CARD):
        if text[at + 8] == "=":
            value = text[at + 9 : at + _CARD]
            start = _STRING.match(value) if continued else None
            if start and start[1].endswith("&"):
                value = f"'{start[1][:-1]}{continued}'"
            cards[text[at : at + 8].rstrip()], continued = value, ""
        elif text.startswith("CONTINUE", at):
            piece = _STRING.match(text, at + 8, at + _CARD)
            if piece:
                continued = piece[1].removesuffix("&") + continued
        elif text.startswith("HIERARCH", at):
            name, _, value = text[at + 8 : at + _CARD].partition("=")
            cards[" ".join(name.upper().split())], continued = value, ""
    return cards


def _read_header(content: bytes, start: int, position: int) -> tuple[Header, int]:
    end = content.find(_END, start)
    while end >= 0 and end % _CARD:
        end = content.find(_END, end + 1)
    after = (end // BLOCK + 1) * BLOCK
    if end < 0 or after > len(content):
        raise DataError(f"truncated: the file ends inside the header of HDU {position}")
    if end - start > _MOST_CARDS * _CARD:
        raise DataError(f"the header of HDU {position} has over {_MOST_CARDS} cards")
    return _header(content[start:end], position), after


def looks_like_fits(source: BinaryIO) -> bool:
    """Whether a stream, compressed or not, starts as FITS does."""
    return read_start(source, len(SIGNATURE)) == SIGNATURE


def read_bytes(path: Path, limit: int = MAX_FITS_BYTES) -> bytes:
    try:
        if path.stat().st_size > limit:
            raise DataError(f"larger than the limit of {limit // 2**20} MiB")
        if not path.is_file():
            raise DataError("not a regular file")
        return path.read_bytes()
    except OSError as error:
        raise DataError(f"cannot be read: {error.strerror}") from None


def read_primary_header(path: Path) -> Hdu:
    """The first HDU without its data, from as little of the file as it takes."""
    if not path.is_file():
        raise DataError("not a regular file")
    try:
        with path.open("rb") as stream:
            start = read_start(stream, 400 * BLOCK)
    except OSError as error:
        raise DataError(f"cannot be read: {error.strerror}") from None
    if not start.startswith(SIGNATURE):
        raise DataError("not a FITS file")
    return Hdu(_read_header(start, 0, 0)[0], memoryview(b""))


class _SizeForecast:
    """Follows a file's headers as it is unpacked: each says how much more is to come."""

    def __init__(self) -> None:
        self._start = 0  # of the next header
        self._ended = False

    def __call__(self, content: memoryview) -> bool:
        while not self._ended and self._start + BLOCK <= len(content):
            try:
                size = self._next_size(content[self._start :])
            except DataError:
                self._ended = True
                break
            if not size:
                break
            self._start += size
        return self._start > MAX_FITS_BYTES or len(content) - self._start > _MOST_FILLER_BYTES

    @staticmethod
    def _next_size(rest: memoryview) -> int:
        """The bytes of the HDU that begins here, or 0 if its header is not all there yet."""
        if not bytes(rest[:9]).startswith((SIGNATURE, b"XTENSION")):
            raise DataError("no header")
        for end in range(0, len(rest) - BLOCK + 1, BLOCK):
            block = bytes(rest[end : end + BLOCK])
            if any(block.startswith(_END, at) for at in range(0, BLOCK, _CARD)):
                header, after = _read_header(bytes(rest[: end + BLOCK]), 0, 0)
                return after + -(-header.data_size // BLOCK) * BLOCK
            if end > _MOST_CARDS * _CARD:
                raise DataError("no end")
        return 0


def unpack_fits(content: bytes) -> bytes:
    """A FITS file without its compression. One past the size limit is refused at its header."""
    return decompress(content, expected=SIGNATURE, too_large=_SizeForecast())


def parse_fits(content: bytes) -> list[Hdu]:
    """Split a file, compressed or not, into HDUs. No data are copied."""
    content = unpack_fits(content)
    if not content.startswith(SIGNATURE):
        raise DataError("not a FITS file" if content else "not a FITS file: it is empty")
    hdus: list[Hdu] = []
    start = 0
    while start < len(content):
        if hdus and not b"XTENSION".startswith(content[start : start + 8]):
            if content[start:].strip(b"\0 \r\n"):
                raise DataError(f"damaged: what follows {hdus[-1]} is not a FITS extension")
            break
        header, start = _read_header(content, start, len(hdus))
        size = header.data_size
        if start + size > len(content):
            raise DataError(
                f"truncated: {header} claims {size} bytes of data, "
                f"and {len(content) - start} remain"
            )
        hdus.append(Hdu(header, memoryview(content)[start : start + size]))
        start += -(-size // BLOCK) * BLOCK
    return hdus
