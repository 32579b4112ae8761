"""The index: what each input file holds, remembered so that it is read only when it changes."""

import hashlib
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrpipe.catalog.catalog import DataFile
from corrpipe.core.errors import DamageError, DataError
from corrpipe.core.keys import content_key
from corrpipe.data.observation import FileContent, ObservationInfo, StatedDiameter
from corrpipe.engine.spool import deposit
from corrpipe.formats import readers
from corrpipe.formats.files import write_atomically
from corrpipe.stages.jobs import ALGORITHMS, explain
from corrpipe.store.layout import INDEX, read_sealed, seal


@dataclass(frozen=True)
class FileRecord:
    sha256: str
    observations: tuple[ObservationInfo, ...]
    diameters: tuple[StatedDiameter, ...]
    notes: tuple[str, ...]
    n_flagged: int
    limb_darkening: str

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "FileRecord":
        return replace(
            cls(**data),
            observations=tuple(map(ObservationInfo.from_json, data["observations"])),
            diameters=tuple(StatedDiameter(*item) for item in data["diameters"]),
            notes=tuple(data["notes"]),
        )


class Reading(NamedTuple):
    """What one look at a file gave. `record` is None if its content was already known."""

    signature: list[int] | None = None
    sha256: str = ""
    record: FileRecord | None = None
    failure: str = ""
    ticket: str = ""  # for its parsed content


def _signature(path: Path) -> list[int] | None:
    """Changes whenever the content may have. ctime shows even edits that restore mtime."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _settled_signature(path: Path) -> list[int] | None:
    """None for a file so new that another edit could fall in the same tick of its clock."""
    signature = _signature(path)
    if signature is None:
        return None
    tick_ns = 2e7 if signature[2] % 10**9 else 2e9
    return signature if abs(time.time_ns() - signature[2]) > tick_ns else None


def _read(
    path: Path, options: readers.ReadOptions, parse: bool
) -> tuple[Reading, FileContent | None]:
    try:
        signature = _settled_signature(path)
        content = readers.load(path, options)
        sha256 = hashlib.sha256(content).hexdigest()
        if not parse:
            return Reading(signature, sha256), None
        with np.errstate(all="ignore"):
            found = readers.parse(content, options)
    except DataError as error:
        return Reading(failure=str(error)), None
    except Exception as error:  # one odd file must not stop a survey
        return Reading(failure=explain(error)), None
    record = FileRecord(
        sha256,
        tuple(observation.info for observation in found.observations),
        tuple(found.diameters),
        tuple(found.notes),
        found.n_flagged,
        found.limb_darkening,
    )
    return Reading(signature, sha256, record), found


def hash_files(files: Sequence[DataFile]) -> list[Reading]:
    return [_read(file.path, file.options, parse=False)[0] for file in files]


def read_files(
    files: Sequence[tuple[str, readers.ReadOptions]], root: Path | None
) -> list[Reading]:
    """Parse some files: a task of the graph.

    What they hold is left in the store at `root`, so that the bootstrap need not read them again.
    """
    readings = []

    def contents() -> Iterator[FileContent | None]:
        for path, options in files:
            reading, content = _read(Path(path), options, parse=True)
            readings.append(reading)
            yield content

    tickets = ["" for _ in contents()] if root is None else deposit(root, contents())
    return [r._replace(ticket=ticket) for r, ticket in zip(readings, tickets, strict=True)]


class Index:
    """Files by label, and their records by content."""

    def __init__(self, root: Path) -> None:
        self._path = root / INDEX
        self.failures: dict[str, str] = {}
        self.tickets: dict[str, str] = {}
        self.n_parsed = 0
        try:
            self._saved = read_sealed(self._path, ".")
        except DamageError:
            self._saved = {"files": {}, "records": {}}
        self._files: dict[str, list[Any]] = {}
        self._records: dict[str, FileRecord] = {}
        self._option_keys: dict[readers.ReadOptions, str] = {}

    def _key(self, sha256: str, options: readers.ReadOptions) -> str:
        if options not in self._option_keys:
            self._option_keys[options] = content_key(ALGORITHMS["index"], options)
        return f"{sha256}-{self._option_keys[options]}"

    def _recall(self, file: DataFile, signature: list[int] | None, sha256: str) -> bool:
        key = self._key(sha256, file.options)
        if key not in self._records and key in self._saved["records"]:
            self._records[key] = FileRecord.from_json(self._saved["records"][key])
        if key in self._records:
            self._files[file.label] = [signature, sha256]
        return key in self._records

    def unread(self, files: Sequence[DataFile]) -> list[DataFile]:
        """Those of `files` that must be read, because they may have changed."""
        changed = []
        for file in files:
            signature, sha256 = self._saved["files"].get(file.label, (None, ""))
            same = signature is not None and signature == _signature(file.path)
            if not (same and self._recall(file, signature, sha256)):
                changed.append(file)
        return changed

    def may_be_known(self, files: Sequence[DataFile]) -> list[DataFile]:
        """Those that have the size of a known file, so may only be touched, moved or copied."""
        present = self._files.keys()
        sizes = {
            s[0] for label, (s, _) in self._saved["files"].items() if s and label not in present
        }
        return [file for file in files if (_signature(file.path) or [-1])[0] in sizes]

    def learn(self, files: Sequence[DataFile], readings: Sequence[Reading]) -> None:
        for file, reading in zip(files, readings, strict=True):
            if reading.failure:
                self.failures[file.label] = reading.failure
                continue
            key = self._key(reading.sha256, file.options)
            if reading.record is not None:
                self.n_parsed += key not in self._saved["records"]
                self._records[key], self.tickets[file.label] = reading.record, reading.ticket
            self._recall(file, reading.signature, reading.sha256)

    def record(self, file: DataFile) -> FileRecord | None:
        """None for a file that failed or is yet to be read."""
        if file.label in self.failures or file.label not in self._files:
            return None
        return self._records[self._key(self._files[file.label][1], file.options)]

    def save(self) -> None:
        if (
            self._files != self._saved["files"]
            or self._records.keys() != self._saved["records"].keys()
        ):
            write_atomically(self._path, seal({"files": self._files, "records": self._records}))
