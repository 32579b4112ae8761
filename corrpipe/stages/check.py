"""Check: measure a calibrator against the others, as if it were a science star."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from corrpipe.calibration.transfer import measure_transfer
from corrpipe.data.star_job import StarJob
from corrpipe.fitting.calibrator_check import (
    CalibratorCheck,
    as_science_star,
    check_calibrator,
    find_sound_points,
    needs_spectrum,
)
from corrpipe.fitting.sysml.priors import Systematics
from corrpipe.stages.bootstrap import BOOTSTRAP
from corrpipe.stages.cache import Cache
from corrpipe.stages.stage import WHOLE, Output, Stage, Task
from corrpipe.store.loading import Loader
from corrpipe.store.stars import encode_calibrator

if TYPE_CHECKING:
    from corrpipe.catalog.catalog import Catalog
    from corrpipe.stages.subject import Subject


@dataclass(frozen=True)
class CheckJob:
    star: StarJob
    systematics: Systematics


class Check(Stage[CheckJob, CalibratorCheck]):
    # Checks are short, so they are kept to fill the gaps at the end.
    name, record_type, unit, priority = "check", CalibratorCheck, "calibrators", -1

    def plan(self, calibrator: Subject, catalog: Catalog, packs: list[str]) -> None:
        systematics = catalog.systematics.only({s.instrument for s in calibrator.job.setups})
        # An error that all the calibrators share cannot make them disagree.
        systematics = replace(systematics, calibrator_error_common=0.0)
        job = CheckJob(calibrator.job, systematics)
        cost_s = 0.04 + 4e-4 * len(calibrator.entries)
        calibrator.add(self.task(job, packs=packs, parts={WHOLE: cost_s}))

    def run(self, task: Task[CheckJob], cache: Cache) -> Output:
        job = task.job.star
        loader = Loader.of(job, task.inputs(cache.root, BOOTSTRAP))
        v2, closure = (loader.samples(name, with_bootstraps=False)[1] for name in ("v2", "closure"))
        index = [calibrator.key for calibrator in job.calibrators].index(job.star)
        sound, lost = find_sound_points(index, v2, job.calibrators, job.setups)
        measured = as_science_star(index, v2[sound], job.calibrators, job.setups)
        spectral, with_spectra = needs_spectrum(v2.points, len(job.setups)), None
        if spectral.any():
            drawn = loader.samples("v2")[1][sound]
            with_spectra = as_science_star(index, drawn, job.calibrators, job.setups, spectral)
        record = check_calibrator(
            index, measured, with_spectra, closure, job.calibrators, task.job.systematics
        )
        own = v2.points[v2.points.calibrator == index]
        transfer, error = measure_transfer(own, job.calibrators)
        record = replace(record, lost_exposures=lost)
        return Output(record, encode_calibrator(own, transfer, error, measured))


CHECK = Check()
