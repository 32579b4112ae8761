"""What a store's folder holds, and its format version."""

import contextlib
import json
import re
from pathlib import Path
from typing import Any

import xxhash

from corrpipe.core.errors import DamageError, UsageError
from corrpipe.formats.files import TEMPORARY_GLOB, write_atomically, writing_to

FORMAT_VERSION = 1
MARKER = "corrpipe-store.json"
CURRENT = "current.json"  # which artefacts the result tables came from
INDEX = "index.json"  # what each input file holds
RUN = "run.json"
RUNS = "runs"  # the published files, behind their links
SCRATCH = "scratch"
TLS_FILES = ("certificate.pem", "key.pem")  # in scratch/tls-*, while batch jobs run
LOCKS = "locks"
OIFITS_FILE = "scans.fits"  # in an artefact of the stage `oifits`
# Those of release 1.0.0; current.json names any others.
STAGES = ("bootstrap", "calibrate", "check", "fit", "jackknife", "calibrator_jackknife")
KEY = re.compile("[0-9a-f]{24}")


def checksum(*pieces: Any) -> str:
    digest = xxhash.xxh3_128()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()


def is_store(root: Path) -> bool:
    """False for an absent or empty folder; anything else that is not a store is refused."""
    try:
        if not (root / MARKER).exists():
            if root.exists() and not root.is_dir():
                raise UsageError(f"{root} is a file, not a store")
            entries = root.iterdir() if root.exists() else ()
            if any(not (e.match(TEMPORARY_GLOB) or e.name == "lost+found") for e in entries):
                raise UsageError(f"{root} is not empty and is not a corrpipe store")
            return False
        version = json.loads((root / MARKER).read_bytes())["format_version"]
        if version > FORMAT_VERSION:
            raise UsageError(
                f"{root} has the store format version {version}, newer than this corrpipe's "
                f"{FORMAT_VERSION}; upgrade corrpipe"
            )
    except OSError as error:
        raise UsageError(f"{root} cannot be read: {error.strerror}") from None
    except (ValueError, KeyError, TypeError):
        raise UsageError(f"{root / MARKER} is damaged: it gives no format_version") from None
    return True


def require_store(root: Path) -> None:
    if not is_store(root):
        raise UsageError(f"{root} is not a corrpipe store")


def create_store(root: Path) -> None:
    with writing_to(root):
        root.mkdir(parents=True, exist_ok=True)
    write_atomically(root / MARKER, json.dumps({"format_version": FORMAT_VERSION}).encode() + b"\n")


def remove_if_unused(root: Path) -> None:
    """Undo `create_store`, if no work was stored since."""
    with contextlib.suppress(OSError):
        for name in (LOCKS, SCRATCH):
            with contextlib.suppress(FileNotFoundError):
                (root / name).rmdir()
        if [entry.name for entry in root.iterdir()] == [MARKER]:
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
