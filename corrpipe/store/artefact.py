"""An artefact: a folder named by its key, written whole or not at all.

It holds a manifest (a small record, its provenance, and each file's size and checksum) and
usually a zarr group. zarr reads a missing chunk as the fill value, so every read goes through
the manifest.
"""

import contextlib
import errno
import functools
import os
import re
import secrets
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from corrpipe.core.errors import DamageError
from corrpipe.formats.files import TEMPORARY_GLOB, writing_to
from corrpipe.store.chunks import METADATA, Group, Written, finish_group, write_arrays, write_file
from corrpipe.store.layout import KEY, SCRATCH, TLS_FILES, checksum, read_sealed, seal

MANIFEST = "manifest.json"
GROUP = "data.zarr"
PICKLES = "objects.pickle"
RUNNING = "running-"
_ATTACHED = "attached-"
_DAMAGE_MARK = "found-damaged"
_OWN_FILE = re.compile(
    rf"{MANIFEST}|{_DAMAGE_MARK}|(objects|spool)\.pickle|({_ATTACHED}|{RUNNING})[\w.]+"
    rf"|{GROUP}/(\w+/)?(zarr\.json|c(\.\d+)+)"
)


def _remove_own_files(folder: Path) -> int:
    """Remove what corrpipe wrote in a folder, and the folder if that empties it."""
    freed = 0
    if folder.is_symlink():
        return freed
    with contextlib.suppress(FileNotFoundError):
        # The manifest goes first, so that a half-removed artefact never looks whole.
        freed += (folder / MANIFEST).stat().st_size
        (folder / MANIFEST).unlink()
    for parent, _, names in os.walk(folder, topdown=False):
        for path in (Path(parent, name) for name in names):
            if _OWN_FILE.fullmatch(path.relative_to(folder).as_posix()):
                with contextlib.suppress(FileNotFoundError):
                    freed += path.lstat().st_size
                    path.unlink()
        with contextlib.suppress(OSError):
            os.rmdir(parent)
    return freed


def new_scratch(root: Path) -> Path:
    folder = root / SCRATCH / secrets.token_hex(12)
    with writing_to(root):
        folder.mkdir(parents=True)
    return folder


def _linked(file: Written, path: str) -> Written:
    """Not a rename, because a twin task may need the file too."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    try:
        os.link(file.path, path)
    except OSError:
        shutil.copyfile(file.path, path)
    return file._replace(path=path)


def _write_group(folder: Path, group: Group) -> dict[str, Written]:
    files = {name: _linked(file, f"{folder}/{name}") for name, file in group.written.items()}
    files |= write_arrays(str(folder), group.variables)
    return files | {METADATA: finish_group(str(folder), files, group.attributes)}


def write_aside(root: Path, group: Group | None) -> Group | None:
    """Write a group's arrays now, for the task that will make them part of an artefact."""
    if not group:
        return None
    with writing_to(root):
        written = write_arrays(str(new_scratch(root) / GROUP), group.variables)
    return Group({}, group.attributes, written)


def keys_in(folder: Path) -> list[str]:
    names = os.listdir(folder) if folder.is_dir() else []
    return sorted(name for name in names if KEY.fullmatch(name) and (folder / name).is_dir())


def sweep_scratch(root: Path) -> int:
    """Remove the unfinished writes of runs that were killed. Needs the lock."""
    with writing_to(root):
        for path in root.glob(TEMPORARY_GLOB):
            path.unlink(missing_ok=True)
        for folder in (root / SCRATCH).glob("tls-*"):
            for name in TLS_FILES:
                (folder / name).unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                folder.rmdir()
        return sum(_remove_own_files(root / SCRATCH / name) for name in keys_in(root / SCRATCH))


@dataclass(frozen=True)
class Artefact:
    root: Path
    stage: str
    key: str

    @property
    def name(self) -> str:
        return f"{self.stage}/{self.key}"

    @property
    def path(self) -> Path:
        return self.root / self.stage / self.key

    @functools.cached_property
    def manifest(self) -> dict[str, Any]:
        return read_sealed(self.path / MANIFEST, self.name)

    @property
    def record(self) -> dict[str, Any]:
        return self.manifest["record"]

    def write(
        self,
        record: Any,
        provenance: Any,
        group: Group | None,
        attachments: Mapping[str, bytes] | None = None,
    ) -> None:
        """Store a zarr group and any other files. If a twin task got there first, keep its copy."""
        scratch = new_scratch(self.root)
        try:
            with writing_to(self.root):
                arrays = _write_group(scratch / GROUP, group) if group else {}
                files = {f"{GROUP}/{name}": file for name, file in sorted(arrays.items())}
                for name, content in (attachments or {}).items():
                    files[_ATTACHED + name] = write_file(f"{scratch}/{_ATTACHED}{name}", content)
                listing = {name: (file.size, file.checksum) for name, file in files.items()}
                manifest = {"record": record, "provenance": provenance, "files": listing}
                (scratch / MANIFEST).write_bytes(seal(manifest))
                self.path.parent.mkdir(exist_ok=True)
                try:
                    scratch.rename(self.path)
                except OSError as error:
                    if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                        raise
        finally:
            _remove_own_files(scratch)

    def read(self, name: str) -> bytes:
        """The checked bytes of a file of the manifest."""
        size, expected = self.manifest["files"][name]
        try:
            with open(f"{self.root}/{self.name}/{name}", "rb", buffering=0) as stream:
                content = stream.readall()
        except OSError as error:
            missing = isinstance(error, FileNotFoundError)
            problem = "is missing" if missing else f"cannot be read ({error.strerror})"
            raise DamageError(self.name, f"{name} {problem}") from None
        if len(content) != size:
            raise DamageError(self.name, f"{name} has {len(content)} bytes, not {size}")
        if checksum(content) != expected:
            raise DamageError(self.name, f"{name} fails its checksum")
        return content

    def attachment_path(self, name: str) -> Path:
        return self.path / (_ATTACHED + name)

    def attachment(self, name: str) -> bytes:
        return self.read(_ATTACHED + name)

    def is_whole(self) -> bool:
        """The quick check of every run: all files are there at their size, none marked damaged."""
        folder = str(self.path)
        try:
            return not os.path.exists(f"{folder}/{_DAMAGE_MARK}") and all(
                os.stat(f"{folder}/{name}").st_size == size
                for name, (size, _) in self.manifest["files"].items()
            )
        except (OSError, DamageError):
            return False

    def damage(self) -> Iterator[DamageError]:
        """Read every byte."""
        try:
            names = list(self.manifest["files"])
        except DamageError as error:
            yield error
            return
        for name in names:
            try:
                self.read(name)
            except DamageError as error:
                yield error

    def mark_damaged(self) -> None:
        """Tell the next run to rebuild this. A store that cannot be written stays as it is."""
        with contextlib.suppress(OSError):
            (self.path / _DAMAGE_MARK).touch()

    def remove(self, make_room: bool = False) -> int:
        """Return the bytes freed. `make_room` moves aside a folder that holds a user's files."""
        with writing_to(self.root):
            freed = _remove_own_files(self.path)
            if make_room and os.path.lexists(self.path):
                self.path.rename(f"{self.path}-kept-{secrets.token_hex(4)}")
        return freed


class StoredArtefacts:
    """Which artefacts a store holds whole. In a run, each is checked and its manifest read once."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._whole: dict[str, Artefact] = {}
        self._broken: set[Artefact] = set()

    def find(self, stage: str, key: str) -> Artefact | None:
        artefact = Artefact(self._root, stage, key)
        if artefact.name not in self._whole:
            if artefact.is_whole():
                self._whole[artefact.name] = artefact
            elif os.path.lexists(f"{self._root}/{artefact.name}"):
                self._broken.add(artefact)
        return self._whole.get(artefact.name)

    def whole_in(self, stage: str) -> list[Artefact]:
        found = (self.find(stage, key) for key in keys_in(self._root / stage))
        return [artefact for artefact in found if artefact]

    def mark_damaged(self, name: str) -> None:
        self._whole.pop(name, None)
        Artefact(self._root, *name.split("/")).mark_damaged()

    def remove_broken(self) -> None:
        while self._broken:
            self._broken.pop().remove(make_room=True)
