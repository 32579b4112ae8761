"""Fit: a star's diameter under each error model. It splits by family of models."""

from __future__ import annotations

import io
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.fitting.darkening_fit import AdoptedDarkening, adopt_darkening, uniform_disc_fit
from corrpipe.fitting.free_darkening import FreeDarkening, free_darkening_of, with_free_darkening
from corrpipe.fitting.models import DEFAULT_MODEL, ERROR_MODELS, fit_models
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.result import Fit
from corrpipe.fitting.sysml.budget import Budget
from corrpipe.fitting.sysml.default import outliers_of, solution_of
from corrpipe.fitting.sysml.details import Details
from corrpipe.fitting.sysml.priors import Systematics
from corrpipe.sources.darkening import LimbDarkening
from corrpipe.stages.cache import Cache
from corrpipe.stages.calibrate import star_data
from corrpipe.stages.stage import Output, SplitStage, Task
from corrpipe.store.chunks import Variable
from corrpipe.store.groups import encode_group

if TYPE_CHECKING:
    from corrpipe.catalog.catalog import Catalog
    from corrpipe.stages.subject import Size, Subject

# Always fitted: the warnings and the error budget rest on it.
_ALWAYS = (DEFAULT_MODEL,)
_SOLUTIONS = "solutions.npz"


@dataclass(frozen=True)
class FitJob:
    """All that decides a fit, besides the calibrated data. The jackknives have the same."""

    source: LimbDarkening
    systematics: Systematics
    error_models: tuple[str, ...]


@dataclass(frozen=True)
class FitRecord:
    fits: dict[str, Fit]
    details: Details | None  # of SYS/ML, if it has a fit
    darkening: AdoptedDarkening
    uniform_disc: Fit | None = None  # SYS/ML's, beside the darkened fit
    free_darkening: FreeDarkening | None = None  # only if the data reject `darkening`

    @property
    def budget(self) -> Budget | None:
        return self.details.budget if self.details else None


class _Part(NamedTuple):
    record: FitRecord
    bootstraps_mas2: dict[str, Array]
    solutions: dict[str, Array]


def families(names: Iterable[str]) -> list[str]:
    """The parts of a fit. Models that share a covariance stay together, their names joined."""
    groups = defaultdict(list)
    for name in dict.fromkeys(names):
        groups[getattr(ERROR_MODELS[name], "prescribe", name)].append(name)
    return [" ".join(group) for group in groups.values()]


def fit_cost_s(family: str, size: Size) -> float:
    if family == DEFAULT_MODEL:
        return 0.02 + 1.5e-4 * size.points
    refits_s = 4e-9 * size.points * size.bootstraps * ("BS" in family)
    factorisations = {"VAR": 0, "COV": 1, "SYS": 2}.get(family[:3], 1)
    return 0.003 + refits_s + 1.5e-11 * size.dense_points**3 * factorisations


def _darkened_problem(
    task: Task[Any], job: FitJob, cache: Cache
) -> tuple[Problem, AdoptedDarkening]:
    def problem_with(source: LimbDarkening) -> Problem:
        data = star_data(task, cache)
        return Problem(data, source, job.systematics)

    def build() -> tuple[Problem, AdoptedDarkening]:
        if task.stage.name == FIT.name:
            return adopt_darkening(job.source, problem_with)
        darkening = FIT.record_for(task, cache).darkening
        problem = problem_with(darkening.source)
        problem.held = darkening.held
        return problem, darkening

    return cache.get("problem", build)


def star_problem(task: Task[Any], job: FitJob, cache: Cache) -> Problem:
    """The problem of a task that comes after the fit, with the fit's `solutions`."""

    def restore() -> None:
        for artefact in task.inputs(cache.root, FIT):
            problem.solutions |= dict(np.load(io.BytesIO(artefact.attachment(_SOLUTIONS))))

    problem = _darkened_problem(task, job, cache)[0]
    cache.get("solutions", restore)
    return problem


def checked_problem(problem: Problem, record: FitRecord) -> Problem:
    """The problem on which to look for faults: with a limb darkening that the data accept."""
    if record.free_darkening is None:
        return problem
    return with_free_darkening(problem, record.free_darkening)


def fit_record(problem: Problem, darkening: AdoptedDarkening, names: Iterable[str]) -> FitRecord:
    fits = fit_models(problem, names)
    if DEFAULT_MODEL not in fits or fits[DEFAULT_MODEL].reason:
        return FitRecord(fits, None, darkening)
    free = free_darkening_of(problem, darkening.source)
    record = FitRecord(fits, None, darkening, free_darkening=free)
    outliers = checked_problem(problem, record).shared(outliers_of)
    details = Details.of(solution_of(problem), outliers)
    if free:
        # The misfit is the darkening's doing: the star is a disc, and says nothing of the priors.
        fit = fits[DEFAULT_MODEL]
        words = [word for word in fit.cautions if word != "not_a_disc"]
        fits[DEFAULT_MODEL] = replace(fit, cautions=(*words, "limb_darkened"))
        details = replace(details, measures=[])
    return replace(record, details=details)


class FitStage(SplitStage[FitJob, FitRecord]):
    name, record_type, priority = "fit", FitRecord, 1

    def plan(self, star: Subject, catalog: Catalog, calibrated: Task[Any]) -> Task[FitJob]:
        systematics = catalog.systematics.only({setup.instrument for setup in star.job.setups})
        job = FitJob(star.source, systematics, catalog.error_models)
        parts = {f: fit_cost_s(f, star.size) for f in families(job.error_models + _ALWAYS)}
        return star.add(self.task(job, [calibrated], parts=parts))

    def run_part(self, task: Task[FitJob], part: str, cache: Cache) -> _Part:
        problem, darkening = _darkened_problem(task, task.job, cache)
        record = fit_record(problem, darkening, part.split())
        if record.details:
            record = replace(record, uniform_disc=uniform_disc_fit(problem, darkening))
        fitted = [name for name, fit in record.fits.items() if not fit.reason]
        refits = {
            name: ERROR_MODELS[name].bootstrap_fits(problem)
            for name in fitted
            if name in task.job.error_models
        }
        return _Part(
            record,
            {name: values for name, values in refits.items() if values is not None},
            dict(problem.solutions),
        )

    def combine(self, task: Task[FitJob], results: Mapping[str, _Part]) -> Output:
        parts, default = results.values(), results[DEFAULT_MODEL].record
        is_extended = default.fits[DEFAULT_MODEL].is_extended
        fits = {
            name: replace(fit, is_extended=is_extended)
            for part in parts
            for name, fit in part.record.fits.items()
        }
        solutions: dict[str, Any] = {k: v for part in parts for k, v in part.solutions.items()}
        np.savez(packed := io.BytesIO(), **dict(sorted(solutions.items())))
        squared = {k: v for part in parts for k, v in part.bootstraps_mas2.items()}
        names = [name for name in task.job.error_models if name in squared]
        table = np.array([squared[name] for name in names])
        variables = {
            "error_model": Variable(("error_model",), np.array(names), is_coordinate=True),
            "diameter_mas": Variable(
                ("error_model", "bootstrap"), np.sign(table) * np.sqrt(np.abs(table)), "mas"
            ),
        }
        return Output(
            replace(default, fits=fits),
            encode_group(variables, {}) if names else None,
            {_SOLUTIONS: packed.getvalue()},
        )

    def provenance(self, job: FitJob) -> Any:
        return {"fit": job}


FIT = FitStage()
