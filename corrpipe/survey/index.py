"""The index: what each input file holds, remembered so that it is read only when it changes."""

from __future__ import annotations

import hashlib
import os
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from corrpipe.core.code import code_key
from corrpipe.core.errors import DamageError
from corrpipe.core.keys import content_key
from corrpipe.data.observation import FileContent, ObservationInfo, StatedDiameter
from corrpipe.formats import readers
from corrpipe.formats.files import write_atomically
from corrpipe.formats.raw.scans import RawRecord  # keyed apart
from corrpipe.store.layout import INDEX, read_sealed, seal

if TYPE_CHECKING:
    from corrpipe.catalog.catalog import DataFile

_MOST_TRIES = 3


@dataclass(frozen=True)
class FileRecord:
    sha256: str
    observations: tuple[ObservationInfo, ...]
    diameters: tuple[StatedDiameter, ...]
    warnings: tuple[str, ...]
    n_flagged: int
    limb_darkening: str
    key: str = ""  # of its bytes, of how they are read, and of the code that reads them
    raw: RawRecord | None = None
    stored: str = ""  # the artefact that holds a raw file's observations
    notes: tuple[str, ...] = ()
    calibrated_with: tuple[StatedDiameter, ...] = ()
    science: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()

    @classmethod
    def of(cls, sha256: str, found: FileContent) -> FileRecord:
        infos = tuple(observation.info for observation in found.observations)
        warnings, diameters = tuple(found.warnings), tuple(found.diameters)
        record = cls(sha256, infos, diameters, warnings, found.n_flagged, found.limb_darkening)
        return replace(
            record,
            notes=tuple(found.notes),
            calibrated_with=tuple(found.calibrated_with),
            science=tuple(found.science),
            columns=tuple(found.columns),
        )

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> FileRecord:
        return replace(
            cls(**data),
            observations=tuple(map(ObservationInfo.from_json, data["observations"])),
            diameters=tuple(StatedDiameter(*item) for item in data["diameters"]),
            warnings=tuple(data["warnings"]),
            notes=tuple(data.get("notes", ())),
            calibrated_with=tuple(StatedDiameter(*c) for c in data.get("calibrated_with", ())),
            science=tuple(data.get("science", ())),
            columns=tuple(data.get("columns", ())),
            raw=RawRecord.from_json(data["raw"]) if data.get("raw") else None,
        )


class Reading(NamedTuple):
    """What one look at a file gave. `record` is None if its content was already known."""

    signature: list[int] | None = None
    sha256: str = ""
    record: FileRecord | None = None
    failure: str = ""
    transient: bool = False  # whether the failure is worth another try
    parsed: tuple[str, ...] = ()  # references to each observation, and last to its OI_CORR


def _signature(path: Path) -> list[int] | None:
    """Changes whenever the content may have.

    ctime shows even edits that restore mtime, and the inode another file under the same name.
    """
    try:
        status = os.stat(path)
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]


def stable_signature(path: Path) -> list[int] | None:
    """None for a file so new that another edit could fall in the same tick of its clock."""
    signature = _signature(path)
    if signature is None:
        return None
    tick_ns = 2e7 if signature[2] % 10**9 else 2e9
    return signature if abs(time.time_ns() - signature[2]) > tick_ns else None


def observation_key(settings_key: str, file_key: str, place: int) -> str:
    """From the file's bytes alone: what is computed from them differs between processors."""
    return hashlib.sha256(f"{settings_key} {file_key} {place}".encode()).hexdigest()[:24]


class Index:
    """Files by label, and their records by content. `code` is the key of the indexing code."""

    def __init__(self, root: Path, code: str) -> None:
        self._path, self._code = root / INDEX, code
        self.failures: dict[str, str] = {}
        self.tries: Counter[str] = Counter()  # that have failed
        self.parsed: dict[str, tuple[str, ...]] = {}
        self.n_parsed = 0
        try:
            self._saved = read_sealed(self._path, ".")
        except DamageError:
            self._saved = {"files": {}, "records": {}}
        self._written = self._saved["files"], set(self._saved["records"])
        self._files: dict[str, list[Any]] = {}
        self._records: dict[str, FileRecord] = {}
        self._adopted: dict[str, FileRecord] = {}
        self._option_keys: dict[readers.ReadOptions, str] = {}

    def _key(self, sha256: str, options: readers.ReadOptions) -> str:
        if options not in self._option_keys:
            # No option changes what is indexed of a raw file, so none has it read again.
            deciders = options.kind if options.kind == "raw" else options
            reader = code_key(readers.reader_module(options.kind))
            self._option_keys[options] = content_key(self._code, reader, deciders)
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
                self.note_failure(file.label, reading.failure, reading.transient)
                continue
            key = self._key(reading.sha256, file.options)
            if reading.record is not None:
                self.n_parsed += key not in self._saved["records"]
                self._records[key] = replace(reading.record, key=key)
                self.parsed[file.label] = reading.parsed
            self._recall(file, reading.signature, reading.sha256)

    def note_failure(self, label: str, cause: str, transient: bool) -> None:
        """A file is given up at once, unless its failure may be a `transient` one."""
        self.tries[label] += 1
        if not transient or self.tries[label] >= _MOST_TRIES:
            self.failures[label] = cause

    def record(self, file: DataFile, even_if_failed: bool = False) -> FileRecord | None:
        """None for a file that failed or is yet to be read."""
        if (file.label in self.failures and not even_if_failed) or file.label not in self._files:
            return None
        key = self._key(self._files[file.label][1], file.options)
        return self._adopted.get(file.label) or self._records[key]

    def adopt(self, file: DataFile, reduced: FileRecord) -> None:
        """For this run, let a raw file have the observations that were made from its frames."""
        own = self.record(file)
        if own:
            self._adopted[file.label] = replace(reduced, sha256=own.sha256, raw=own.raw)

    def save(self) -> None:
        content = dict(self._files), set(self._records)
        if content != self._written:
            write_atomically(self._path, seal({"files": self._files, "records": self._records}))
            self._written = content
