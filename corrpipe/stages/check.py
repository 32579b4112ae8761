"""Check: measure a calibrator against the others, as if it were a science star."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from corrpipe.calibration.transfer import measure_transfer
from corrpipe.fitting.calibrator_check import CalibratorCheck, check_calibrator
from corrpipe.stages.bootstrap import BOOTSTRAP
from corrpipe.stages.cache import Cache
from corrpipe.stages.loading import Loader
from corrpipe.stages.stage import WHOLE, Output, Stage, Task
from corrpipe.store.stars import encode_transfer
from corrpipe.survey.star_job import StarJob

if TYPE_CHECKING:
    from corrpipe.catalog.catalog import Catalog
    from corrpipe.stages.subject import Subject


@dataclass(frozen=True)
class CheckJob:
    star: StarJob
    wavelength_error: float


class Check(Stage[CheckJob, CalibratorCheck]):
    # Checks are short, so they are kept to fill the gaps at the end.
    name, record_type, unit, priority = "check", CalibratorCheck, "calibrators", -1

    def plan(self, calibrator: Subject, catalog: Catalog, packs: list[str]) -> None:
        job = CheckJob(calibrator.job, catalog.wavelength_error)
        cost_s = 0.02 + 2e-4 * len(calibrator.entries)
        calibrator.add(self.task(job, packs=packs, parts={WHOLE: cost_s}))

    def run(self, task: Task[CheckJob], cache: Cache) -> Output:
        job = task.job.star
        loader = Loader(job, task.inputs(cache.root, BOOTSTRAP))
        v2, closure = (loader.samples(name, with_bootstraps=False)[1] for name in ("v2", "closure"))
        index = [calibrator.key for calibrator in job.calibrators].index(job.star)
        record = check_calibrator(
            index, v2, closure, job.calibrators, job.setups, task.job.wavelength_error
        )
        own = v2.points[v2.points.calibrator == index]
        transfer, error = measure_transfer(own, job.calibrators)
        return Output(record, encode_transfer(own, transfer, error, job.setups))


CHECK = Check()
