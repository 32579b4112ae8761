"""The reader for each kind of input.

A file's key holds the code of its own kind's reader (`reader_module`), and of no other.
"""

import io
from dataclasses import dataclass
from pathlib import Path, PurePath

from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_FITS_BYTES, MAX_TEXT_TABLE_BYTES
from corrpipe.data.names import clean_name
from corrpipe.data.observation import FileContent
from corrpipe.formats.fits import looks_like_fits, parse_fits, read_bytes
from corrpipe.formats.oifits.reader import read_oifits  # keyed apart
from corrpipe.formats.raw.pavo import IDL_SIGNATURES, PavoOptions, read_pavo  # keyed apart
from corrpipe.formats.raw.scans import inspect_raw  # keyed apart
from corrpipe.formats.tables.columns import TableOptions  # keyed apart
from corrpipe.formats.tables.visibilities import read_visibility_table  # keyed apart

_FITS_SUFFIXES = {".fits", ".oifits", ".fit", ".fts"}


@dataclass(frozen=True)
class ReadOptions:
    """All that decides what a file's bytes mean."""

    kind: str
    setup_keywords: tuple[str, ...] = ()
    table: TableOptions | None = None
    pavo: PavoOptions | None = None


def is_fits(path: Path) -> bool:
    """By content; a file that is named as FITS counts too, so that its fault is reported."""
    if _FITS_SUFFIXES & {suffix.lower() for suffix in path.suffixes} or not path.is_file():
        return True
    try:
        with path.open("rb") as stream:
            return looks_like_fits(stream)
    except (OSError, DataError):
        return True


def star_named_by(path: PurePath) -> str:
    """The star of a table that names none: the file's name, without its endings."""
    packed = path.suffix.lower() in (".gz", ".bz2", ".z")
    return clean_name(PurePath(path.stem).stem if packed else path.stem)


def reader_module(kind: str) -> str:
    """The module that reads files of this kind."""
    others = {"pavo": read_pavo, "raw": inspect_raw, "table": read_visibility_table}
    return others.get(kind, read_oifits).__module__


def load(path: Path, options: ReadOptions) -> bytes:
    return read_bytes(path, MAX_TEXT_TABLE_BYTES if options.kind == "table" else MAX_FITS_BYTES)


def parse(content: bytes, options: ReadOptions) -> FileContent:
    if options.kind == "pavo":
        return read_pavo(content, options.pavo or PavoOptions())
    if content.startswith(IDL_SIGNATURES):
        raise DataError("it is an IDL save file; PAVO's frames need a catalogue, with kind 'pavo'")
    if options.kind != "table":
        return read_oifits(content, options.kind, options.setup_keywords)
    if looks_like_fits(io.BytesIO(content)) and any(
        hdu.name.startswith("OI_") for hdu in parse_fits(content)
    ):
        raise DataError("it is a FITS file with OIFITS tables, but its kind is 'table'")
    return read_visibility_table(content, options.table or TableOptions())
