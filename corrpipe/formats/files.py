"""Writing a file whole or not at all."""

import contextlib
import errno
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from corrpipe.core.errors import StoreError

TEMPORARY_GLOB = ".corrpipe-*.tmp"
_CAUSES = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "the disk quota is used up, for space or for the number of files",
    errno.EROFS: "the file system is read-only",
    errno.EACCES: "it is read-only for you (permission denied)",
    errno.EPERM: "it is read-only for you (not permitted)",
}


def _lacks_inodes(path: Path) -> bool:
    for folder in (path, *path.absolute().parents):
        with contextlib.suppress(OSError):
            usage = os.statvfs(folder)
            # Some file systems count no inodes. A failed write gives back the few that it took.
            return usage.f_files > 0 and usage.f_favail < 10 and usage.f_bavail > 0
    return False


@contextlib.contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turn the operating system's errors into plain words."""
    try:
        yield
    except OSError as error:
        cause = _CAUSES.get(error.errno or 0, error.strerror or str(error))
        if error.errno == errno.ENOSPC and _lacks_inodes(path):
            cause = "the file system can hold no more files (it has run out of inodes)"
        raise StoreError(f"cannot write to {path}: {cause}") from None


def write_atomically(path: Path, content: bytes, durable: bool = True) -> None:
    temporary = path.with_name(TEMPORARY_GLOB.replace("*", secrets.token_hex(8)))
    with writing_to(path):
        try:
            with temporary.open("wb") as stream:
                stream.write(content)
                if durable:
                    stream.flush()
                    os.fsync(stream.fileno())
            temporary.replace(path)
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()
