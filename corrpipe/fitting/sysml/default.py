"""SYS/ML as an error model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from corrpipe.calibration.binning import Bins
from corrpipe.core.arrays import Array
from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.result import Fit, TooDenseError
from corrpipe.fitting.sysml.baselines import (
    BadBaseline,
    find_bad_baselines,
    without_baselines,
)
from corrpipe.fitting.sysml.linear import Model
from corrpipe.fitting.sysml.matrix import plain_covariance
from corrpipe.fitting.sysml.peak import refit
from corrpipe.fitting.sysml.solution import Solution, Summary, solve


def _model(problem: Problem) -> Model:
    return Model.of(
        problem.data.visibilities, problem.source, problem.wavelength_error, problem.systematics
    )


def _solve(problem: Problem) -> Solution:
    return solve(problem.shared(_model))


def solution_of(problem: Problem) -> Solution:
    """The whole posterior. A task that comes after the fit should use `summary_of`."""
    return problem.shared(_solve)


def summary_of(problem: Problem) -> Summary:
    stored = problem.solution("SYS/ML", lambda: solution_of(problem).summary.to_array())
    return Summary.from_array(stored, problem.shared(_model))


def restore(problem: Problem, stored: Fit, values: Sequence[float]) -> None:
    """Make a `stored` fit, with its source's parameters, the problem's summary.

    Today's code only supplies the hidden variances, so a fit of any release keeps its numbers.
    """
    model = problem.shared(_model)
    near = model.start(stored.squared_mas2)._replace(values=np.array(values))
    summary = solve(model, near).summary
    summary = summary._replace(
        squared_mas2=stored.squared_mas2,
        variance=stored.squared_err_mas2**2,
        place=summary.place._replace(values=near.values),
    )
    problem.solutions["SYS/ML"] = summary.to_array()


def solve_subset(problem: Problem, kept: Array, common_error: float | None = None) -> Solution:
    """The posterior of the points of a mask alone, on the whole star's lobe."""
    systematics = problem.systematics
    if common_error is not None:
        systematics = replace(systematics, common_error=common_error)
    visibilities = problem.data.visibilities.only(kept)
    model = Model.of(visibilities, problem.source, problem.wavelength_error, systematics)
    return solve(model, near=summary_of(problem).place)


def bad_baselines(problem: Problem) -> list[BadBaseline]:
    return find_bad_baselines(problem.shared(_model), summary_of(problem))


def _without_calibrator(problem: Problem, whole: Problem) -> Fit:
    summary = summary_of(whole)
    if np.array_equal(problem.points.frequency, whole.points.frequency):
        model = whole.shared(_model).with_noise(problem.data.noise)
        estimate, settled = refit(model, summary.place, summary.variances)
        fit = summary.moved(
            estimate.squared_mas2, estimate.variance, estimate.chi2, len(model.scale)
        )
        if settled and (fit.squared_mas2 - summary.squared_mas2) ** 2 < summary.variance:
            return fit
    # A calibrator that moves the star by over 1σ may have inflated the hidden variances too.
    return solve(problem.shared(_model), near=summary.place).fit()


@dataclass(frozen=True)
class DefaultModel:
    """SYS/ML. Its jackknives keep the hidden variances of the whole star."""

    def fit(self, problem: Problem) -> Fit:
        if problem.whole is not None:
            return _without_calibrator(problem, problem.whole)
        summary_of(problem)  # so that it is stored with the fit
        return solution_of(problem).fit()

    def without_baselines(self, problem: Problem) -> list[Fit]:
        """A bad baseline has inflated the hidden variances, so without it they are fitted anew."""
        fits = without_baselines(problem.shared(_model), summary_of(problem))
        for bad in problem.shared(bad_baselines):
            fits[bad.baseline] = solve_subset(problem, problem.baseline != bad.baseline).fit()
        return fits

    def bootstrap_fits(self, problem: Problem) -> Array | None:
        return None

    def data_and_covariance(self, problem: Problem, bins: Bins) -> tuple[Array, Array]:
        # The calibrators and the instrument's wavelength scale tie all the nights.
        if len(bins.points) > MAX_DENSE_POINTS:
            raise TooDenseError
        matrix = plain_covariance(problem.shared(_model), summary_of(problem), bins)
        return bins.mean @ problem.data.noise.v2, matrix
