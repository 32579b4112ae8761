"""Calibrator jackknife: calibrate and fit a star again without each calibrator, a part each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from corrpipe.data.star_job import StarJob
from corrpipe.fitting.models import DEFAULT_MODEL, jackknife_calibrator
from corrpipe.fitting.result import Fit
from corrpipe.stages.cache import Cache
from corrpipe.stages.calibrate import CALIBRATE, star_calibrator
from corrpipe.stages.fit import FIT, FitJob, fit_cost_s, star_problem
from corrpipe.stages.stage import Output, SplitStage, Task

if TYPE_CHECKING:
    from corrpipe.stages.subject import Subject


@dataclass(frozen=True)
class CalibratorJackknifeJob:
    star: StarJob
    fit: FitJob


@dataclass(frozen=True)
class CalibratorJackknifeRecord:
    fits: dict[str, dict[str, Fit]]  # by calibrator, then by error model


class CalibratorJackknife(SplitStage[CalibratorJackknifeJob, CalibratorJackknifeRecord]):
    name, record_type, priority = "calibrator_jackknife", CalibratorJackknifeRecord, 4

    def plan(
        self,
        star: Subject,
        calibrated: Task[Any],
        fitted: Task[FitJob],
        packs: list[str],
        outputs: str,
    ) -> None:
        fit, cost_s = fitted.job, 0.15 * calibrated.cost_s + 0.45 * fitted.cost_s
        if outputs == "lean" and DEFAULT_MODEL in fit.error_models:
            fit = replace(fit, error_models=(DEFAULT_MODEL,))
        if fit.error_models == (DEFAULT_MODEL,):  # it needs no bootstraps, and no Σ
            cost_s = 0.3 * fit_cost_s(DEFAULT_MODEL, star.size)
        if parts := {calibrator.key: cost_s for calibrator in star.job.calibrators}:
            job = CalibratorJackknifeJob(star.job, fit)
            star.add(self.task(job, [calibrated, fitted], packs, parts=parts))

    def run_part(
        self, task: Task[CalibratorJackknifeJob], part: str, cache: Cache
    ) -> dict[str, Fit] | None:
        job, names = task.job, task.job.fit.error_models
        index = [calibrator.key for calibrator in job.star.calibrators].index(part)
        if index not in CALIBRATE.record_for(task, cache).influential:
            return None
        # If a model has no fit in float64, a failure in float32 would say nothing.
        fits = FIT.record_for(task, cache).fits
        single = not any(fits[name].reason for name in names)
        whole, calibrator = (
            star_problem(task, job.fit, cache),
            star_calibrator(task, job.star, cache),
        )
        return jackknife_calibrator(whole, calibrator, index, names, single)

    def combine(
        self, task: Task[CalibratorJackknifeJob], results: Mapping[str, dict[str, Fit] | None]
    ) -> Output:
        return Output(CalibratorJackknifeRecord({k: fits for k, fits in results.items() if fits}))


CALIBRATOR_JACKKNIFE = CalibratorJackknife()
