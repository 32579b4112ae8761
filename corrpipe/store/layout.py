"""What a store's folder holds, and its format version."""

import contextlib
import json
import re
from pathlib import Path
from typing import Any

import xxhash

from corrpipe.core.errors import DamageError, UsageError
from corrpipe.formats.files import TEMPORARY_GLOB, write_atomically, writing_to

FORMAT_VERSION = 2
MARKER = "corrpipe-store.json"
CURRENT = "current.json"  # which artefacts the result tables came from
INDEX = "index.json"  # what each input file holds
RUN = "run.json"
CATALOG = "catalog_used.yaml"  # it repeats the run
RUNS = "runs"  # each run's published files; the last run's are behind links
SCRATCH = "scratch"
TLS_FILES = ("certificate.pem", "key.pem")  # in scratch/tls-*, while batch jobs run
LOCKS = "locks"
OIFITS_FILE = "scans.fits"  # in an artefact of the stage `oifits`
# Those of release 1.0.0; current.json names any others.
STAGES = ("bootstrap", "calibrate", "check", "fit", "jackknife", "calibrator_jackknife")
KEY = re.compile("[0-9a-f]{24}")
# What file managers, file systems and other tools leave in a folder that the user sees as empty.
_LITTER = (
    *(".DS_Store", "._*", ".localized", "Icon\r", "Thumbs.db", "desktop.ini", ".directory"),
    *("lost+found", ".nfs*", ".snapshot", ".Trash*", ".fseventsd", ".Spotlight-V100", "@eaDir"),
    *(".gitkeep", ".keep", ".gitignore", ".ipynb_checkpoints", TEMPORARY_GLOB),
)


def checksum(content: Any) -> str:
    return xxhash.xxh3_128_hexdigest(content)


def file_checksum(path: Path) -> str:
    digest = xxhash.xxh3_128()
    with path.open("rb") as stream:
        while piece := stream.read(2**20):
            digest.update(piece)
    return digest.hexdigest()


def _marked_version(root: Path) -> int | None:
    """None if the marker is lost."""
    try:
        content = (root / MARKER).read_bytes()
        return int(json.loads(content)["format_version"]) if content else None
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):
        raise UsageError(
            f"{root / MARKER} is damaged: it gives no format_version; delete it, and run again"
        ) from None


def _unmarked_version(root: Path) -> int | None:
    """A store that has lost its marker is known by a file that carries our checksum."""
    for path in (root / CURRENT, *(root / RUNS).glob(f"*/{CURRENT}"), root / INDEX):
        with contextlib.suppress(DamageError, IsADirectoryError):
            read_sealed(path, root.name)
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                return int(json.loads(path.with_name(RUN).read_bytes())["format_version"])
            return FORMAT_VERSION
    return None


def _is_empty(root: Path) -> bool:
    """But for a marker."""
    return all(any(map(entry.match, (MARKER, *_LITTER))) for entry in root.iterdir())


def is_store(root: Path) -> bool:
    """False for an absent or empty folder; anything else that is not a store is refused."""
    try:
        if not root.exists():
            return False
        if not root.is_dir():
            raise UsageError(f"{root} is a file, not a store")
        version = _marked_version(root) or _unmarked_version(root)
        if version is None:
            if _is_empty(root):
                return False
            raise UsageError(f"{root} is not empty and is not a corrpipe store")
    except OSError as error:
        raise UsageError(f"{root} cannot be read: {error.strerror}") from None
    if version > FORMAT_VERSION:
        raise UsageError(
            f"{root} has the store format version {version}, newer than this corrpipe's "
            f"{FORMAT_VERSION}; upgrade corrpipe"
        )
    return True


def require_store(root: Path) -> None:
    if not is_store(root):
        raise UsageError(f"{root} is not a corrpipe store")


def create_store(root: Path) -> None:
    with writing_to(root):
        root.mkdir(parents=True, exist_ok=True)
    write_atomically(root / MARKER, json.dumps({"format_version": FORMAT_VERSION}).encode() + b"\n")


def renew_marker(root: Path) -> None:
    """Before writing to a store that has an older format, or has lost its marker."""
    if _marked_version(root) != FORMAT_VERSION:
        create_store(root)


def remove_if_unused(root: Path) -> None:
    """Undo `create_store`, if no work was stored since."""
    with contextlib.suppress(OSError):
        for name in (LOCKS, SCRATCH):
            with contextlib.suppress(FileNotFoundError):
                (root / name).rmdir()
        if _is_empty(root):
            (root / MARKER).unlink()


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else vars(value)


def seal(content: Any) -> bytes:
    """JSON that carries the checksum of its own content."""
    body = json.dumps(content, default=_plain, separators=(",", ":")).encode()
    return b'{"checksum":"%s","content":%s}' % (checksum(body).encode(), body)


def read_sealed(path: Path, owner: str) -> Any:
    try:
        sealed = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise DamageError(owner, f"{path.name} is missing") from None
    return unseal(sealed, path.name, owner)


def unseal(sealed: bytes, name: str, owner: str) -> Any:
    head, _, body = sealed.partition(b'","content":')
    if head != b'{"checksum":"' + checksum(body[:-1]).encode() or not body.endswith(b"}"):
        raise DamageError(owner, f"{name} fails its checksum")
    return json.loads(body[:-1])
