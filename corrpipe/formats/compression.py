"""Unpacking gzip, bzip2 and Unix compress (.Z), recognised by content and bounded in size."""

import bz2
import gzip
import io
import zlib
from typing import BinaryIO

import ncompress

from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_FITS_BYTES

_FORMATS = {b"\x1f\x8b": "gzip", b"\x1f\x9d": "compress (.Z)", b"BZh": "bzip2"}
SIGNATURES = tuple(_FORMATS)
_PIECE_BYTES = 2**20


def _format_of(start: bytes) -> str:
    return next((name for magic, name in _FORMATS.items() if start.startswith(magic)), "")


class _Pipe(io.RawIOBase):
    """Both ends of ncompress: its input runs dry once enough has come out.

    An exception raised from `write` would abort the interpreter, if it met the last flush.
    """

    def __init__(self, source: BinaryIO, output: io.BytesIO, size: int) -> None:
        self._source, self._output, self._size = source, output, size

    def read(self, size: int = -1) -> bytes:
        return self._source.read(size) if self._output.tell() < self._size else b""

    def write(self, piece: bytes) -> int:  # type: ignore[override]
        if self._output.tell() < self._size:
            self._output.write(piece)
        return len(piece)


def read_start(source: BinaryIO, size: int) -> bytes:
    """The first `size` bytes that a seekable stream holds, unpacked if it is compressed.

    Only as much is read as they need, so a header costs little, however large its file.
    """
    name = _format_of(source.read(3))
    source.seek(0)
    if not name:
        return source.read(size)
    output = io.BytesIO()
    try:
        if name in ("gzip", "bzip2"):
            with (gzip if name == "gzip" else bz2).open(source) as stream:
                while piece := stream.read(min(_PIECE_BYTES, size - output.tell())):
                    output.write(piece)
        else:
            pipe = _Pipe(source, output, size)
            ncompress.decompress(pipe, pipe)  # type: ignore[call-overload, unused-ignore]
    except (OSError, EOFError, ValueError, zlib.error) as error:
        cause = "" if isinstance(error, ValueError) else f": {error}"
        raise DataError(f"truncated or damaged {name} data{cause}") from None
    output.truncate(size)
    return output.getvalue()


def decompress(content: bytes, limit: int = MAX_FITS_BYTES, expected: bytes = b"") -> bytes:
    """`content` unpacked, or as it is if it is not compressed.

    Data that would pass `limit` bytes are refused as soon as they do. If they do not begin with
    `expected`, only their start is returned, for the caller to refuse. A .Z file has no checksum
    and no end mark, so a truncated one simply comes out short.
    """
    name = _format_of(content)
    if not name:
        return content
    if expected:
        start = read_start(io.BytesIO(content), len(expected))
        if start != expected:
            return start
    # Real data shrink a few times; only filler shrinks by hundreds.
    limit = min(limit, 2**27 + 200 * len(content))
    unpacked = read_start(io.BytesIO(content), limit + 1)
    if len(unpacked) > limit:
        raise DataError(f"the {name} data expand past the size limit")
    return unpacked
