"""Scans: reduce the frames of one raw fringe file. No other stage reads a star's frames."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.formats.fits import read_bytes
from corrpipe.formats.raw.scans import needs_dark_frames, reduce_raw
from corrpipe.pionier.association import Calibrations
from corrpipe.stages.cache import Cache
from corrpipe.stages.stage import WHOLE, Failure, FileFailuresError, Output, Stage, Task
from corrpipe.store.fringe_files import encode_scans

# Per byte of the file; unpacking it is half of the time.
_BYTE_S, _MEMORY_PER_BYTE = 1e-8, 10
_DISK_BYTES = 250_000


class IndexedFile(NamedTuple):
    """A raw file, as the index saw it."""

    path: str
    label: str
    sha256: str

    def read(self) -> bytes:
        try:
            content = read_bytes(Path(self.path))
            if hashlib.sha256(content).hexdigest() != self.sha256:
                raise DataError("it changed during the run")
        except DataError as error:
            raise FileFailuresError({self.label: Failure(str(error))}) from None
        return content


@dataclass(frozen=True, eq=False)
class ScansJob:
    fringes: IndexedFile
    dark: IndexedFile
    kappa_files: tuple[IndexedFile, ...]  # those of the beams that count, and last their dark
    dark_level: Array | None  # if that is all that is needed of the dark
    kappa: Array


@dataclass
class ScansRecord:
    notes: list[str] = field(default_factory=list)


class ScansStage(Stage[ScansJob, ScansRecord]):
    name, record_type, unit, priority = "scans", ScansRecord, "files", 10

    def plan(
        self, fringes: IndexedFile, chosen: Calibrations, sources: Mapping[str, IndexedFile]
    ) -> Task[ScansJob]:
        """The key holds only the files that serve this one, so a better one redoes no others.

        Wavelengths play no part in the reduction: they are added by the next stage.
        """
        dark = sources[chosen.dark.name]
        kappa_files = tuple(sources[file.name] for file in chosen.kappa.sources)
        whole = needs_dark_frames(chosen.dark.exposure.setup)
        level = None if whole else np.array(chosen.dark.measured)
        try:
            size = os.stat(fringes.path).st_size
        except OSError:
            size = 0
        return Task(
            self,
            self.key([source.sha256 for source in (fringes, dark, *kappa_files)]),
            ScansJob(fringes, dark, kappa_files, level, chosen.kappa.matrix),
            parts={WHOLE: _BYTE_S * size},
            memory_bytes=_MEMORY_PER_BYTE * size,
            disk_bytes=_DISK_BYTES,
            files=(fringes.label,),
        )

    def run(self, task: Task[ScansJob], cache: Cache) -> Output:
        job = task.job
        dark = job.dark.read() if job.dark_level is None else job.dark_level
        reduced = reduce_raw(job.fringes.read(), dark, job.kappa)
        return Output(ScansRecord(list(reduced.notes)), None, encode_scans(reduced))

    def provenance(self, job: ScansJob) -> Any:
        used = {"fringes": [job.fringes], "dark": [job.dark], "kappa": job.kappa_files}
        return {role: {s.label: s.sha256 for s in sources} for role, sources in used.items()}


SCANS = ScansStage()
