"""SYS/ML as an `ErrorModel`: from a `Problem` to its fit, jackknives and covariance.

The posterior is solved once, and its `Summary` is stored. A jackknife is then one least-squares fit
at the summary's variances, which gives θ²′ and the variance v′. With θ²₀ and v₀ from the same fit
of all the data, it moves the posterior's θ² by θ²′ − θ²₀ and scales its variance by v′/v₀. The
posterior is solved anew only where what is left out may have inflated the variances.
"""

from collections.abc import Sequence
from dataclasses import dataclass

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
from corrpipe.fitting.sysml.linear import Estimate, Linearised, Model
from corrpipe.fitting.sysml.matrix import plain_covariance
from corrpipe.fitting.sysml.outliers import Outliers, find_outliers
from corrpipe.fitting.sysml.peak import refit
from corrpipe.fitting.sysml.solution import Solution, Summary, solve

SUMMARY = "SYS/ML"  # its name among a problem's stored solutions


def _model(problem: Problem) -> Model:
    return Model.of(problem.data.visibilities, problem.source, problem.systematics)


def model_of(problem: Problem) -> Model:
    return problem.shared(_model)


def _solve(problem: Problem) -> Solution:
    problem.require_fringes()
    return solve(model_of(problem))


def solution_of(problem: Problem) -> Solution:
    """The whole posterior. A task that comes after the fit should use `summary_of`."""
    return problem.shared(_solve)


def summary_of(problem: Problem) -> Summary:
    stored = problem.solution(SUMMARY, lambda: solution_of(problem).summary.to_array())
    return Summary.from_array(stored, model_of(problem))


def restore(problem: Problem, stored: Fit, values: Sequence[float]) -> None:
    """Make a `stored` fit, with its source's parameters, the problem's summary.

    Today's code only supplies the hidden variances, so a fit of any release keeps its numbers.
    """
    model = model_of(problem)
    near = model.start(stored.squared_mas2)._replace(values=np.array(values))
    summary = solve(model, near).summary
    summary = summary._replace(
        squared_mas2=stored.squared_mas2,
        variance=stored.squared_err_mas2**2,
        about=summary.about._replace(values=near.values),
    )
    problem.solutions[SUMMARY] = summary.to_array()


def outliers_of(problem: Problem) -> Outliers:
    summary = summary_of(problem)
    estimate = Estimate(Linearised(model_of(problem), summary.about), summary.variances)
    return find_outliers(estimate, summary.squared_mas2, summary.variance)


def bad_baselines(problem: Problem) -> list[BadBaseline]:
    """The baselines that are offset once each outlier has a free offset of its own."""
    return find_bad_baselines(problem.shared(outliers_of).estimate)


def _without_calibrator(problem: Problem, whole: Problem) -> Fit:
    """The fit of `problem`, which lacks one calibrator, starting from that of the `whole`."""
    summary = summary_of(whole)
    if np.array_equal(problem.points.frequency, whole.points.frequency):
        model = model_of(whole).recalibrated(problem.data.visibilities)
        estimate, converged = refit(model, summary.about, summary.variances)
        fit = summary.moved(
            estimate.squared_mas2, estimate.variance, estimate.chi2, len(model.scale)
        )
        if converged and (fit.squared_mas2 - summary.squared_mas2) ** 2 < summary.variance:
            return fit
    # A calibrator that moves the star by over 1σ may have inflated the hidden variances too.
    return solve(model_of(problem), near=summary.about).fit()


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
        fits = without_baselines(model_of(problem), summary_of(problem))
        for bad in problem.shared(bad_baselines):
            others = model_of(problem).only(problem.baseline != bad.baseline)
            fits[bad.baseline] = solve(others, near=summary_of(problem).about).fit()
        return fits

    def bootstrap_fits(self, problem: Problem) -> Array | None:
        return None

    def data_and_covariance(self, problem: Problem, bins: Bins) -> tuple[Array, Array]:
        # The calibrators and the instrument's wavelength scale tie all the nights.
        if len(bins.points) > MAX_DENSE_POINTS:
            raise TooDenseError
        matrix = plain_covariance(model_of(problem), summary_of(problem), bins)
        return bins.mean @ problem.data.noise.v2, matrix
