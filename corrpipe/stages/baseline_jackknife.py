"""Baseline jackknife: refit a star without each baseline. It splits by family of models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from corrpipe.fitting.models import DEFAULT_MODEL, jackknife_baselines
from corrpipe.fitting.result import Fit, NoFitError
from corrpipe.fitting.sysml.default import bad_baselines
from corrpipe.stages.cache import Cache
from corrpipe.stages.fit import FIT, FitJob, checked_problem, families, fit_cost_s, star_problem
from corrpipe.stages.stage import Output, SplitStage, Task

if TYPE_CHECKING:
    from corrpipe.stages.subject import Subject

_OF_THE_FIGURE = ("VAR", "COV/BL", "SYS", DEFAULT_MODEL)  # all that a lean store keeps


@dataclass(frozen=True)
class BaselineJackknifeRecord:
    fits: dict[str, list[Fit]]  # by error model, then by baseline
    flagged: dict[int, float] = field(default_factory=dict)  # each bad baseline's relative offset
    untested: str = ""  # why no baseline could be tested


class BaselineJackknife(SplitStage[FitJob, BaselineJackknifeRecord]):
    name, task_name, priority = "jackknife", "baseline_jackknife", 3
    record_type = BaselineJackknifeRecord

    def plan(
        self, star: Subject, calibrated: Task[Any], fitted: Task[FitJob], outputs: str
    ) -> None:
        job = fitted.job
        drawn = tuple(name for name in job.error_models if name in _OF_THE_FIGURE)
        if outputs == "lean" and drawn:
            job = replace(job, error_models=drawn)
        size, names = star.size, (*job.error_models, DEFAULT_MODEL)
        parts = {f: 2 * fit_cost_s(f, size) + 1e-3 * size.baselines for f in families(names)}
        parts[DEFAULT_MODEL] /= 4  # it keeps the fit's hidden variances
        star.add(self.task(job, [calibrated, fitted], parts=parts))

    def run_part(self, task: Task[FitJob], part: str, cache: Cache) -> BaselineJackknifeRecord:
        problem = star_problem(task, task.job, cache)
        names = [name for name in part.split() if name in task.job.error_models]
        record = BaselineJackknifeRecord(jackknife_baselines(problem, names))
        if part != DEFAULT_MODEL:
            return record
        try:
            bad = checked_problem(problem, FIT.record_for(task, cache)).shared(bad_baselines)
        except NoFitError as error:
            return replace(record, untested=str(error))
        return replace(record, flagged=dict(bad))

    def combine(self, task: Task[FitJob], results: Mapping[str, BaselineJackknifeRecord]) -> Output:
        fits = {name: fits for record in results.values() for name, fits in record.fits.items()}
        return Output(replace(results[DEFAULT_MODEL], fits=fits))

    def provenance(self, job: FitJob) -> Any:
        return {"fit": job}


BASELINE_JACKKNIFE = BaselineJackknife()
