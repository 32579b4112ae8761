"""The files that a run publishes: its tables, run.json and current.json, all or none.

No file system replaces several files at once. So they are written to a folder in ``runs/``, and the
names at the top of the store are links through ``runs/current``, which one rename switches.
"""

import contextlib
import errno
import functools
import json
import os
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from corrpipe.core.errors import DamageError, StoreError
from corrpipe.formats.files import TEMPORARY_GLOB, write_atomically, writing_to
from corrpipe.store.layout import CURRENT, KEY, RUN, RUNS, checksum, seal, unseal

_LATEST = "current"
_TABLES_OF_1_0 = ("results", "jackknife", "budget", "star_covariance", "calibrators", "weights")
_FILES_OF_1_0 = (RUN, *(f"{name}.ecsv" for name in _TABLES_OF_1_0))
_NO_LINKS = (errno.EPERM, errno.ENOTSUP, errno.ENOSYS)


def _link(path: Path, target: str) -> None:
    temporary = path.with_name(TEMPORARY_GLOB.replace("*", secrets.token_hex(8)))
    try:
        temporary.symlink_to(target)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _is_linked(path: Path) -> bool:
    return path.is_symlink() and os.readlink(path) == f"{RUNS}/{_LATEST}/{path.name}"


def _remove(folder: Path, names: Iterable[str]) -> None:
    """Leaves whatever else a user has put there."""
    for path in (*(folder / name for name in names), *folder.glob(TEMPORARY_GLOB)):
        path.unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        folder.rmdir()


def _switch(root: Path, files: Mapping[str, bytes]) -> None:
    folder = root / RUNS / secrets.token_hex(12)
    folder.mkdir(parents=True)
    for name, content in files.items():
        write_atomically(folder / name, content)
    _link(root / RUNS / _LATEST, folder.name)
    for name in files:
        if not _is_linked(root / name):
            _link(root / name, f"{RUNS}/{_LATEST}/{name}")


def _adopt(root: Path, names: Iterable[str]) -> None:
    """Turn plain files, as in a copied or an older store, into links. None changes its content."""
    paths, latest = [root / name for name in names if (root / name).exists()], root / RUNS / _LATEST
    is_folder = latest.is_dir() and not latest.is_symlink()
    if all(map(_is_linked, paths)) and not is_folder:
        return
    files = {path.name: path.read_bytes() for path in paths}
    if is_folder:
        for path in filter(_is_linked, paths):
            write_atomically(path, files[path.name])
        latest.rename(latest.with_name(secrets.token_hex(12)))
    _switch(root, files)


def _sweep(root: Path, names: Iterable[str]) -> None:
    runs = root / RUNS
    kept = os.readlink(runs / _LATEST) if (runs / _LATEST).is_symlink() else ""
    for path in runs.iterdir():
        if path.match(TEMPORARY_GLOB):
            path.unlink()
        elif KEY.fullmatch(path.name) and path.name != kept:
            _remove(path, names)


def publish_files(root: Path, state: dict[str, Any], files: Mapping[str, bytes]) -> None:
    """Replace the last run's `files`, and the `state` that names the artefacts behind them."""
    checksums = {name: checksum(content) for name, content in files.items()}
    # First, so that even without links `clean` never removes what a table came from.
    files = {CURRENT: seal(state | {"checksums": checksums}), **files}
    with writing_to(root):
        try:
            _adopt(root, files)
            _switch(root, files)
        except OSError as error:
            if error.errno not in _NO_LINKS:
                raise
            # A stop may now leave a mixture, which the checksums show to `Store` and `verify`.
            for name, content in files.items():
                write_atomically(root / name, content)
        finally:
            with contextlib.suppress(OSError):
                _sweep(root, files)


def _read(path: Path) -> bytes | OSError:
    try:
        return path.read_bytes()
    except OSError as error:
        return error


class Publication:
    """One run's files, read at once, so that a later run changes nothing that is seen here."""

    def __init__(self, root: Path, tables: Iterable[str] = ()) -> None:
        self._owner, names = root.name, [CURRENT, RUN, *(f"{name}.ecsv" for name in tables)]
        while True:
            self._files = {name: _read(root / name) for name in names}
            before, after = self._files[CURRENT], _read(root / CURRENT)
            if before == after or type(before) is type(after) is not bytes:
                break

    def __contains__(self, name: str) -> bool:
        return not isinstance(self._files[name], FileNotFoundError)

    def _content(self, name: str) -> bytes:
        content = self._files[name]
        if isinstance(content, FileNotFoundError):
            raise DamageError(self._owner, f"{name} is missing")
        if isinstance(content, OSError):
            raise DamageError(self._owner, f"{name} cannot be read ({content.strerror})")
        return content

    @functools.cached_property
    def state(self) -> dict[str, Any]:
        """The content of current.json."""
        return unseal(self._content(CURRENT), CURRENT, self._owner)

    def lacks(self, name: str) -> bool:
        """Whether the release that made this run wrote no such file."""
        return name not in self and name not in self.state.get("checksums", _FILES_OF_1_0)

    def read(self, name: str) -> bytes:
        content, expected = self._content(name), None
        with contextlib.suppress(DamageError):  # the tables outlive a lost current.json
            expected = self.state.get("checksums", {}).get(name)
        if expected not in (None, checksum(content)):
            raise DamageError(self._owner, f"{name} is not as the last run wrote it")
        return content

    @functools.cached_property
    def run(self) -> dict[str, Any]:
        """The content of run.json."""
        try:
            return json.loads(self.read(RUN))
        except ValueError as error:
            raise StoreError(f"{RUN} cannot be read ({error}); run again to rebuild it") from None
