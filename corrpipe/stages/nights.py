"""Nights: fit each of a star's nights alone, a part each, and test them against each other."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.fitting.night_fits import (
    NightFit,
    discordant_instruments,
    discordant_nights,
    fit_night,
    night_pulls,
)
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.result import Fit
from corrpipe.stages.cache import Cache
from corrpipe.stages.fit import FIT, FitJob, FitRecord, fit_cost_s, star_problem
from corrpipe.stages.stage import Output, SplitStage, Task

if TYPE_CHECKING:
    from corrpipe.stages.subject import Subject


@dataclass(frozen=True)
class Night:
    night: str
    instruments: list[str]
    fit: Fit
    pull: float
    flagged: bool


@dataclass(frozen=True)
class NightsRecord:
    nights: list[Night]  # none if the whole star has no fit
    flagged_instruments: dict[str, float] = field(default_factory=dict)  # with their pulls


_Part = tuple[list[str], NightFit] | None


def fit_night_alone(problem: Problem, record: FitRecord, night: str) -> _Part:
    """The night's instruments and its fit; None if it has no points, or the star no fit."""
    if record.details is None:
        return None
    whole = record.fits[DEFAULT_MODEL]
    setups, own = problem.data.visibilities.setups, problem.points.setup
    kept = np.array([setup.night == night for setup in setups])[own]
    instruments = sorted({setups[k].instrument for k in np.unique(own[kept])})
    if not instruments:
        return None
    if kept.all() and len(instruments) == 1 and not record.details.values:
        # An only night is the whole star, whose instrument's errors just add to the rest.
        common = record.details.budget.instrument_variance
        error = math.sqrt(max(whole.squared_err_mas2**2 - common, 0))
        return instruments, NightFit(replace(whole, squared_err_mas2=error))
    source = record.darkening.source
    return instruments, fit_night(problem, kept, source, record.details, whole.squared_mas2)


def compare_nights(results: Mapping[str, _Part]) -> NightsRecord:
    parts = {night: part for night, part in results.items() if part}
    fits = [fit for _, fit in parts.values()]
    pulls, flagged = night_pulls(fits), discordant_nights(fits)
    nights = [
        Night(night, instruments, alone.fit, float(pulls[k]), k in flagged)
        for k, (night, (instruments, alone)) in enumerate(parts.items())
    ]
    names = ["+".join(night.instruments) for night in nights]
    return NightsRecord(nights, discordant_instruments(fits, names))


class Nights(SplitStage[FitJob, NightsRecord]):
    name, record_type, priority = "nights", NightsRecord, 2

    def plan(self, star: Subject, calibrated: Task[Any], fitted: Task[FitJob]) -> None:
        nights = sorted({setup.night for setup in star.job.setups})
        share = star.size._replace(points=star.size.points // len(nights))
        parts = dict.fromkeys(nights, fit_cost_s(DEFAULT_MODEL, share))
        star.add(self.task(fitted.job, [calibrated, fitted], parts=parts))

    def run_part(self, task: Task[FitJob], part: str, cache: Cache) -> _Part:
        problem = star_problem(task, task.job, cache)
        return fit_night_alone(problem, FIT.record_for(task, cache), part)

    def combine(self, task: Task[FitJob], results: Mapping[str, _Part]) -> Output:
        return Output(compare_nights(results))

    def provenance(self, job: FitJob) -> Any:
        return {"fit": job}


NIGHTS = Nights()
