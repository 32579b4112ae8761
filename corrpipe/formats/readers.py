"""The reader for each kind of input."""

from dataclasses import dataclass
from pathlib import Path

from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_FITS_BYTES, MAX_TEXT_TABLE_BYTES
from corrpipe.data.observation import FileContent
from corrpipe.formats.fits import looks_like_fits, read_bytes
from corrpipe.formats.oifits import read_oifits
from corrpipe.formats.visibility_table import TableOptions, read_visibility_table

_FITS_SUFFIXES = {".fits", ".oifits", ".fit", ".fts"}


@dataclass(frozen=True)
class ReadOptions:
    """All that decides what a file's bytes mean."""

    kind: str
    setup_keywords: tuple[str, ...] = ()
    table: TableOptions | None = None


def is_fits(path: Path) -> bool:
    """By content; a file that is named as FITS counts too, so that its fault is reported."""
    if _FITS_SUFFIXES & {suffix.lower() for suffix in path.suffixes} or not path.is_file():
        return True
    try:
        with path.open("rb") as stream:
            return looks_like_fits(stream.read(9))
    except OSError:
        return True


def load(path: Path, options: ReadOptions) -> bytes:
    return read_bytes(path, MAX_TEXT_TABLE_BYTES if options.kind == "table" else MAX_FITS_BYTES)


def parse(content: bytes, options: ReadOptions) -> FileContent:
    if options.kind != "table":
        return read_oifits(content, options.kind, options.setup_keywords)
    if looks_like_fits(content):
        raise DataError("it is a FITS file, but its kind is 'table'")
    return read_visibility_table(content, options.table or TableOptions())
