"""The files that a run publishes: its tables, run.json and current.json, all or none.

No file system replaces several files at once. So each run's files are written to a numbered folder
in ``runs/``, where they stay, and the names at the top of the store are links through
``runs/current``, which one rename switches. A copy of a store may have lost those links, or hold
plain files in their place.
"""

import contextlib
import errno
import functools
import json
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from corrpipe.core.errors import DamageError, StoreError
from corrpipe.formats.files import TEMPORARY_GLOB, write_atomically, writing_to
from corrpipe.store.layout import CURRENT, KEY, RUN, RUNS, checksum, file_checksum, seal, unseal

# Bytes; or, for a file too large to hold, a function that writes it to a path.
Content = bytes | Callable[[Path], object]
_LATEST = "current"
_NUMBERED = re.compile(r"(\d{4,9})(-[0-9a-f]{12})?")
_TABLES_OF_1_0 = ("results", "jackknife", "budget", "star_covariance", "calibrators", "weights")
_FILES_OF_1_0 = (RUN, *(f"{name}.ecsv" for name in _TABLES_OF_1_0))
_NO_LINKS = (errno.EPERM, errno.ENOTSUP, errno.ENOSYS)


def _read(path: Path) -> bytes | OSError:
    try:
        return path.read_bytes()
    except OSError as error:
        return error


def number_of(folder: Path | None) -> int:
    """A run's number, from its folder; 0 for the folder of a release that numbered none."""
    match = folder and _NUMBERED.fullmatch(folder.name)
    return int(match[1]) if match else 0


def run_folders(root: Path) -> list[Path]:
    """The folders of the runs that a store keeps, the oldest first."""
    return sorted(filter(number_of, (root / RUNS).glob("*")), key=number_of)


def _last_folder(root: Path) -> Path | None:
    """The folder that holds the files of the last run, if any does."""
    latest = root / RUNS / _LATEST
    if latest.is_symlink() and latest.is_dir():
        return latest.parent / os.readlink(latest)
    folders, top = run_folders(root), _read(root / CURRENT)
    with contextlib.suppress(DamageError):
        if isinstance(top, bytes) and unseal(top, CURRENT, root.name):
            return next((f for f in reversed(folders) if _read(f / CURRENT) == top), None)
    if folders:
        return folders[-1]
    unnumbered = [path for path in (root / RUNS).glob(f"*/{CURRENT}") if path.is_file()]
    return max(unnumbered, key=os.path.getmtime).parent if unnumbered else None


class Publication:
    """One run's files: the last run's, or those in an earlier one's `folder`.

    `tables`, by default all but the large ones, are read at once, so that neither a later run nor
    `clean` changes what is seen here.
    """

    def __init__(
        self, root: Path, tables: Iterable[str] | None = (), folder: Path | None = None
    ) -> None:
        self._owner, self._top = root.name, folder or root
        wanted = None if tables is None else [f"{name}.ecsv" for name in tables]
        while True:
            self.folder = folder or _last_folder(root)
            before = _read(self.path(CURRENT))
            self._files = {CURRENT: before}
            self.__dict__.pop("state", None)
            large = self._listed("large", ())
            names = [n for n in self.names if n not in large] if wanted is None else [RUN, *wanted]
            self._files |= {name: _read(self.path(name)) for name in names}
            after = _read(self.path(CURRENT))
            same = before == after or type(before) is type(after) is not bytes
            if same and self.folder == (folder or _last_folder(root)):
                break

    def path(self, name: str) -> Path:
        """At the top of the store, unless it is lost from there."""
        top = self._top / name
        return self.folder / name if self.folder and not os.path.exists(top) else top

    def __contains__(self, name: str) -> bool:
        return not isinstance(self._files[name], FileNotFoundError)

    def _damage(self, name: str, error: OSError) -> DamageError:
        if isinstance(error, FileNotFoundError):
            return DamageError(self._owner, f"{name} is missing")
        return DamageError(self._owner, f"{name} cannot be read ({error.strerror})")

    def _content(self, name: str) -> bytes:
        content = self._files[name]
        if isinstance(content, OSError):
            raise self._damage(name, content)
        return content

    @functools.cached_property
    def state(self) -> dict[str, Any]:
        """The content of current.json."""
        return unseal(self._content(CURRENT), CURRENT, self._owner)

    def _listed(self, key: str, default: Any) -> Any:
        """The tables outlive a lost current.json."""
        try:
            return self.state.get(key, default)
        except DamageError:
            return default

    @property
    def names(self) -> list[str]:
        """The files that the run wrote, besides current.json."""
        try:
            return list(self.state.get("checksums", _FILES_OF_1_0))
        except DamageError:
            if not self.folder:
                return list(_FILES_OF_1_0)
            return [RUN, *sorted(path.name for path in self.folder.glob("*.ecsv"))]

    def checksum_of(self, name: str) -> str | None:
        """As it was written."""
        return self._listed("checksums", {}).get(name)

    def _compare(self, name: str, found: str) -> None:
        if self.checksum_of(name) not in (None, found):
            raise DamageError(self._owner, f"{name} is not as the last run wrote it")

    def read(self, name: str) -> bytes:
        content = self._content(name)
        self._compare(name, checksum(content))
        return content

    def check(self, name: str) -> None:
        """Raise `DamageError` unless a file is as it was written."""
        try:
            if name in self._files:
                self.read(name)
            else:
                self._compare(name, file_checksum(self.path(name)))
        except OSError as error:
            raise self._damage(name, error) from None

    @functools.cached_property
    def run(self) -> dict[str, Any]:
        """The content of run.json."""
        try:
            return json.loads(self.read(RUN))
        except ValueError as error:
            raise StoreError(f"{RUN} cannot be read ({error}); run again to rebuild it") from None


def _replace(path: Path, write: Callable[[Path], object]) -> None:
    temporary = path.with_name(TEMPORARY_GLOB.replace("*", secrets.token_hex(8)))
    try:
        write(temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _link(path: Path, target: str) -> None:
    _replace(path, lambda temporary: temporary.symlink_to(target))


def _copier(source: Path) -> Callable[[Path], object]:
    return functools.partial(shutil.copyfile, source)


def _is_linked(path: Path) -> bool:
    return path.is_symlink() and os.readlink(path) == f"{RUNS}/{_LATEST}/{path.name}"


def _write(path: Path, content: Content) -> str:
    """Return the file's checksum."""
    if isinstance(content, bytes):
        write_atomically(path, content)
        return checksum(content)
    _replace(path, content)
    with path.open("rb") as stream:
        os.fsync(stream.fileno())
    return file_checksum(path)


def _unfinished_folder(root: Path) -> Path:
    folder = root / RUNS / secrets.token_hex(12)
    folder.mkdir(parents=True)
    return folder


def _number(root: Path, folder: Path, identifier: str = "") -> Path:
    """Only a whole folder gets a number."""
    number = max(map(number_of, run_folders(root)), default=0) + 1
    return folder.rename(folder.with_name(f"{number:04d}-{identifier}".rstrip("-")))


def _switch(root: Path, folder: Path, names: Iterable[str]) -> None:
    """Show a folder's files at the top of the store."""
    latest, names = root / RUNS / _LATEST, [name for name in names if (folder / name).exists()]
    try:
        for name in names:  # a new name leads nowhere until the switch, which then shows them all
            if not os.path.lexists(root / name):
                _link(root / name, f"{RUNS}/{_LATEST}/{name}")
        _link(latest, folder.name)
        for name in names:
            if not _is_linked(root / name):
                _link(root / name, f"{RUNS}/{_LATEST}/{name}")
    except OSError as error:
        if error.errno not in _NO_LINKS:
            raise
        # A stop may now leave a mixture, which the checksums show to `Store` and `verify`.
        for name in names:
            _write(root / name, _copier(folder / name))
        latest.unlink(missing_ok=True)


def _adopt(root: Path, last: Publication, names: list[str]) -> None:
    """Give the last run a numbered folder and links, which a copied or an older store lacks."""
    found = {name: path for name in names if (path := last.path(name)).exists()}
    folder, latest = last.folder, root / RUNS / _LATEST
    is_numbered = number_of(folder) > 0
    if not found or (
        is_numbered and latest.is_symlink() and all(_is_linked(root / name) for name in found)
    ):
        return
    if not (folder and is_numbered):
        folder = _unfinished_folder(root)
    for name, path in found.items():
        if not (folder / name).exists():
            _write(folder / name, _copier(path))
    if not is_numbered:
        folder = _number(root, folder)
    if latest.is_dir() and not latest.is_symlink():
        for name in found:
            if _is_linked(root / name):
                _write(root / name, _copier(folder / name))
        latest.rename(latest.with_name(secrets.token_hex(12)))
    _switch(root, folder, found)


def remove_files(folder: Path, names: Iterable[str]) -> int:
    """Return the bytes freed. Leaves whatever else a user has put there."""
    freed = 0
    for path in (*(folder / name for name in names), *folder.glob(TEMPORARY_GLOB)):
        with contextlib.suppress(FileNotFoundError):
            found = path.lstat()
            path.unlink()
            freed += found.st_size if found.st_nlink == 1 else 0
    with contextlib.suppress(OSError):
        folder.rmdir()
    return freed


def _sweep(root: Path, names: list[str]) -> None:
    """Remove what stopped runs left, and the links to files that the last run did not write."""
    kept = _last_folder(root)
    for path in (root / RUNS).iterdir():
        if path.match(TEMPORARY_GLOB):
            path.unlink()
        elif KEY.fullmatch(path.name) and path != kept:
            remove_files(path, names)
    for path in root.iterdir():
        if _is_linked(path) and not path.exists():
            path.unlink()


def publish_files(
    root: Path, state: dict[str, Any], files: Mapping[str, Content], identifier: str = ""
) -> None:
    """Publish a run's `files`, and the `state` that names the artefacts behind them."""
    last = Publication(root)
    # current.json is first, so that even without links `clean` keeps what a table came from.
    names = list(dict.fromkeys([CURRENT, *files, *last.names]))
    with writing_to(root):
        try:
            _adopt(root, last, names)
            folder = _unfinished_folder(root)
            checksums = {name: _write(folder / name, content) for name, content in files.items()}
            large = [name for name, content in files.items() if not isinstance(content, bytes)]
            # No two runs have the same current.json, so it tells which folder a copy came from.
            own = {"checksums": checksums, "large": large, "token": folder.name}
            _write(folder / CURRENT, seal(state | own))
            _switch(root, _number(root, folder, identifier), names)
            for name in set(last.names) - set(files):
                (root / name).unlink(missing_ok=True)
        finally:
            with contextlib.suppress(OSError):
                _sweep(root, names)
