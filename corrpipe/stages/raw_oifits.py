"""OIFITS: give a fringe file's scans their wavelengths and baselines, and index them.

It takes milliseconds, and is apart from `scans` so that a new lamp file or a change of
`setup_keywords` reads no frames.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from corrpipe.formats.oifits.reader import read_oifits
from corrpipe.formats.raw.scans import scans_oifits
from corrpipe.stages.cache import Cache
from corrpipe.stages.fringe_scans import SCANS, IndexedFile
from corrpipe.stages.stage import WHOLE, Output, Stage, Task
from corrpipe.store.artefact import Artefact
from corrpipe.store.fringe_files import read_scans
from corrpipe.store.layout import OIFITS_FILE
from corrpipe.survey.index import FileRecord

_COST_S, _DISK_BYTES = 0.02, 200_000


@dataclass(frozen=True)
class OifitsJob:
    lamp: IndexedFile | None
    wavelength_um: tuple[float, ...]
    setup_keywords: tuple[str, ...]


class OifitsStage(Stage[OifitsJob, FileRecord]):
    name, record_type, unit, priority = "oifits", FileRecord, "files", 11

    def plan(self, scans: Task[Any], job: OifitsJob) -> Task[OifitsJob]:
        return Task(
            self,
            self.key(scans.name, job.lamp and job.lamp.sha256, job.setup_keywords),
            job,
            needs=(scans.name,),
            parts={WHOLE: _COST_S},
            disk_bytes=_DISK_BYTES,
            files=scans.files,
        )

    def run(self, task: Task[OifitsJob], cache: Cache) -> Output:
        (scans,), job = task.inputs(cache.root, SCANS), task.job
        content = scans_oifits(read_scans(scans), np.array(job.wavelength_um))
        found = read_oifits(content, "scans", job.setup_keywords)
        return Output(FileRecord.of("", found), None, {OIFITS_FILE: content})

    def provenance(self, job: OifitsJob) -> Any:
        return vars(job) | {"lamp": job.lamp and {job.lamp.label: job.lamp.sha256}}

    def read(self, artefact: Artefact) -> FileRecord:
        return FileRecord.from_json(artefact.record)


OIFITS = OifitsStage()
