"""Unpacking gzip, bzip2 and Unix compress (.Z), recognised by content and bounded in size."""

import bz2
import gzip
import io
import zlib
from collections.abc import Callable
from typing import BinaryIO

import ncompress

from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_FITS_BYTES

_FORMATS = {b"\x1f\x8b": "gzip", b"\x1f\x9d": "compress (.Z)", b"BZh": "bzip2"}
_PIECE_BYTES = 2**20
# Given all that is unpacked so far, whether the whole is sure to be too large.
Forecast = Callable[[memoryview], bool]


def _format_of(start: bytes) -> str:
    return next((name for magic, name in _FORMATS.items() if start.startswith(magic)), "")


class _Output(io.BytesIO):
    """Takes pieces until it has `size` bytes, or until the forecast says to give up."""

    def __init__(self, size: int, too_large: Forecast | None = None) -> None:
        super().__init__()
        self.room, self.gave_up = size, False
        self._too_large, self._next_look = too_large, _PIECE_BYTES

    def take(self, piece: bytes) -> None:
        self.room -= self.write(piece[: self.room])
        if self._too_large and self.tell() >= self._next_look:
            self._next_look += _PIECE_BYTES
            with self.getbuffer() as start:
                if self._too_large(start):
                    self.room, self.gave_up = 0, True


class _Pipe(io.RawIOBase):
    """Both ends of ncompress: its input runs dry once enough has come out.

    An exception raised from `write` would abort the interpreter, if it met the last flush.
    """

    def __init__(self, source: BinaryIO, output: _Output) -> None:
        self._source, self._output = source, output

    def read(self, size: int = -1) -> bytes:
        return self._source.read(size) if self._output.room else b""

    def write(self, piece: bytes) -> int:  # type: ignore[override]
        self._output.take(piece)
        return len(piece)


def _unpack(name: str, source: BinaryIO, output: _Output) -> bytes:
    try:
        if name in ("gzip", "bzip2"):
            with (gzip if name == "gzip" else bz2).open(source) as stream:
                while piece := stream.read(min(_PIECE_BYTES, output.room)):
                    output.take(piece)
        else:
            pipe = _Pipe(source, output)
            ncompress.decompress(pipe, pipe)  # type: ignore[call-overload, unused-ignore]
    except (OSError, EOFError, ValueError, zlib.error) as error:
        cause = "" if isinstance(error, ValueError) else f": {error}"
        raise DataError(f"truncated or damaged {name} data{cause}") from None
    return output.getvalue()


def read_start(source: BinaryIO, size: int) -> bytes:
    """The first `size` bytes that a seekable stream holds, unpacked if it is compressed.

    Only as much is read as they need, so a header costs little, however large its file.
    """
    name = _format_of(source.read(3))
    source.seek(0)
    return _unpack(name, source, _Output(size)) if name else source.read(size)


def decompress(
    content: bytes,
    limit: int = MAX_FITS_BYTES,
    expected: bytes = b"",
    too_large: Forecast | None = None,
) -> bytes:
    """`content` unpacked, or as it is if it is not compressed.

    Data that would pass `limit` bytes are refused as soon as they do, or as soon as `too_large`
    foresees it. If they do not begin with `expected`, only their start is returned, for the caller
    to refuse. A .Z file has no checksum and no end mark, so a truncated one simply comes out short.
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
    output = _Output(limit + 1, too_large)
    unpacked = _unpack(name, io.BytesIO(content), output)
    if len(unpacked) > limit or output.gave_up:
        raise DataError(f"the {name} data expand past the size limit")
    return unpacked
