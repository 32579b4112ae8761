"""The ten error models of Lachaume et al. 2019 (Table 3), as published.

Each minimises χ² = rᵀC⁻¹r, where r is the data less the disc and C comes from prescriptions.py.
With the gradient g = ∂V²/∂θ², the formal variance of θ² is 1/(gᵀC⁻¹g). A model reports that
(`best_fit`), or widens it (`noisy_correlations`), or reports the spread of the bootstraps' own fits
(`bootstrap_interval`). Those that rescale then multiply the variance by χ²r = χ²/(n − 1).

Results are (case,) arrays: one case for the whole star, or in a jackknife one for each baseline.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from corrpipe.calibration.binning import Bins
from corrpipe.core.arrays import Array, Sparse
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.published.covariance_terms import StructuredCovariance
from corrpipe.fitting.published.expansion import (
    LEVELS,
    Expansion,
    Minimum,
    OutOfRangeError,
    minimise_bootstraps,
    power_slopes,
    with_wider_expansions,
)
from corrpipe.fitting.published.prescriptions import Prescription, variances
from corrpipe.fitting.published.solvers import NOTHING, Solver, Weights
from corrpipe.fitting.published.tuning import TYPICAL_STRENGTH, tune
from corrpipe.fitting.result import Fit, NoFitError

Prescribe = Callable[[Problem], Prescription]
_ONE_SIGMA_PERCENTILES = (15.865525, 50, 84.134475)
_MOST_ROUNDING = 0.002  # in σ


class _CaseFits(NamedTuple):
    """One fit per case: of all the points, or without each baseline."""

    expansion: Expansion
    weights: list[Weights]
    grams: Array
    left_out: list[Array]
    strength: Array
    minimum: Minimum


def _expansion(problem: Problem, level: int) -> Expansion:
    return Expansion(problem.disc, problem.scale, problem.points.value, problem.start, level)


def _whole_strength(problem: Problem, prescribe: Prescribe) -> Array:
    """σ_sys² of the fit to all the points, as an array of one. It is stored for the jackknives."""
    return problem.solution(
        prescribe.__name__, lambda: _solution(problem, prescribe, jackknife=False).strength
    )


def _first_strength(problem: Problem, prescribe: Prescribe, jackknife: bool) -> float:
    """Leaving something out changes σ_sys little, so tuning starts from the whole star's."""
    whole = problem if jackknife else problem.whole
    if whole is not None:
        with contextlib.suppress(NoFitError):
            return float(_whole_strength(whole, prescribe)[0])
    return TYPICAL_STRENGTH


def _check_rounding(solution: _CaseFits, covariance: StructuredCovariance, freedom: int) -> None:
    """Refuse a fit that float32's rounding of C may have moved.

    Errors of ε √(Cᵢᵢ Cⱼⱼ) in C change xᵀC⁻¹x by a fraction ε κ, with κ = Σᵢ Cᵢᵢ (C⁻¹x)ᵢ² / xᵀC⁻¹x.
    They move the fit by ε κ √(χ²₀/χ²r) of its σ, where χ²₀ is that at the expansion's centre.
    """
    gram = solution.grams[0]
    chi2 = solution.minimum.chi2[0]
    weights = solution.weights[0].own[0].weights[0].astype(float)
    kappa = (weights**2 @ covariance.diagonal() / gram.diagonal()).max()
    if not np.finfo(np.float32).eps * kappa * np.sqrt(gram[0, 0] * freedom / chi2) < _MOST_ROUNDING:
        raise NoFitError("float32 is too coarse for this covariance")


def _solve(problem: Problem, prescribe: Prescribe, jackknife: bool, level: int) -> _CaseFits:
    fixed, tuned = prescribe(problem)
    expansion = problem.shared(_expansion, level)
    left_out = problem.baselines if jackknife else [NOTHING]
    start = 0.0 if tuned is None else _first_strength(problem, prescribe, jackknife)
    solver = Solver(fixed, tuned, expansion.residuals, left_out, start)
    freedom = np.array([len(problem.points) - len(rows) - 1 for rows in left_out])
    first = min(solver.small_step, TYPICAL_STRENGTH)
    target_chi2 = np.zeros_like(freedom) if tuned is None else freedom  # 0 turns tuning off
    strength, grams, minimum = tune(solver.grams, target_chi2, start, first)
    solution = _CaseFits(expansion, solver.weights(strength), grams, left_out, strength, minimum)
    if fixed.sigma is not None and fixed.sigma.dtype == np.float32:
        _check_rounding(solution, fixed.plus(strength[0], tuned), freedom[0])
    return solution


def _solution(problem: Problem, prescribe: Prescribe, jackknife: bool) -> _CaseFits:
    def attempt(level: int) -> _CaseFits:
        solution = problem.shared(_solve, prescribe, jackknife, level)
        solution.minimum.check_range()
        return solution

    return with_wider_expansions(attempt)


def best_fit(problem: Problem, model: "PublishedModel", jackknife: bool) -> tuple[Array, Array]:
    """θ² of the data, and its formal variance."""
    solution = _solution(problem, model.prescribe, jackknife)
    expansion, minimum = solution.expansion, solution.minimum
    return expansion.squared_mas2(minimum.z), expansion.half_width_mas2**2 * minimum.variance


def noisy_correlations(
    problem: Problem, model: "PublishedModel", jackknife: bool
) -> tuple[Array, Array]:
    """Add the spread that correlations of pure noise would give the fit (§4.5).

    Correlations estimated from K draws scatter a fit of n points by √((n − 1)/(K − n)) of its
    error, so no matrix need be drawn. A covariance that a file states has no such noise.
    """
    squared, variance = best_fit(problem, model, jackknife)
    drawn = ~problem.points.exact()
    left_out = _solution(problem, model.prescribe, jackknife).left_out
    n = drawn.sum() - np.array([drawn[rows].sum() for rows in left_out])
    n_bootstraps = problem.data.sample.cube.shape[1]
    if drawn.sum() >= n_bootstraps:
        raise NoFitError(
            f"the noisy correlations are singular: {drawn.sum()} points need more than "
            f"{n_bootstraps} bootstraps"
        )
    return squared, variance * (1 + (n - 1).clip(min=0) / (n_bootstraps - n))


def refit_bootstraps(
    problem: Problem, prescribe: Prescribe, jackknife: bool
) -> tuple[Array, Array]:
    """θ² for every (case, bootstrap), and per case the part of its variance that they hold."""
    deviations = problem.data.deviations

    def attempt(level: int) -> tuple[Array, Array]:
        solution = problem.shared(_solve, prescribe, jackknife, level)
        x, z = solution.expansion.residuals, solution.minimum.check_range().z
        gain = power_slopes(z, x.shape[1])[:, 1:] * solution.minimum.variance[:, None]
        refits, held = np.empty((len(z), deviations.shape[1])), np.empty(len(z))
        for weights in solution.weights:
            for cases, projections in weights.times(deviations, columns=slice(1, None)):
                for case, own in zip(cases, projections, strict=True):
                    refits[case] = minimise_bootstraps(solution.grams[case], own, z[case])
                    held[case] = (gain[case] @ own).var()
        # At the widest level a few stray bootstraps cannot move the percentiles.
        if (np.abs(refits) >= 1).mean(axis=1).max() > (0.1 if level == LEVELS - 1 else 0):
            raise OutOfRangeError
        held *= solution.expansion.half_width_mas2**2
        return solution.expansion.squared_mas2(refits), held

    return with_wider_expansions(attempt)


def bootstrap_interval(
    problem: Problem, model: "PublishedModel", jackknife: bool
) -> tuple[Array, Array]:
    """The median of the bootstraps' θ², and the square of half their 16–84% interval (§4.6).

    The bootstraps lack the σ_bl, σ_sys and wavelength noise, so the part of the formal
    variance that those terms cause is added.
    """
    refits, held = problem.shared(refit_bootstraps, model.prescribe, jackknife)
    low, median, high = np.percentile(np.sort(refits), _ONE_SIGMA_PERCENTILES, axis=1)
    variance = ((high - low) / 2) ** 2
    if model.prescribe is not variances:
        variance += (best_fit(problem, model, jackknife)[1] - held).clip(min=0)
    return median, variance


@dataclass(frozen=True)
class PublishedModel:
    """A row of Table 3: a covariance, whether to rescale to χ²r = 1, and what is reported."""

    prescribe: Prescribe
    rescale: bool
    summarise: Callable[[Problem, "PublishedModel", bool], tuple[Array, Array]] = best_fit

    def _fits(self, problem: Problem, jackknife: bool) -> list[Fit]:
        solution = _solution(problem, self.prescribe, jackknife)
        squared, variance = self.summarise(problem, self, jackknife)
        fits = []
        for case, rows in enumerate(solution.left_out):
            n = len(problem.points) - len(rows)
            chi2_r = solution.minimum.chi2[case] / (n - 1) if n > 1 else np.nan
            error = np.sqrt(variance[case] * (chi2_r if self.rescale and n > 1 else 1))
            sigma_sys = np.sqrt(solution.strength[case])
            fits.append(Fit(float(squared[case]), float(error), float(chi2_r), n, float(sigma_sys)))
        return fits

    def fit(self, problem: Problem) -> Fit:
        _whole_strength(problem, self.prescribe)
        return self._fits(problem, jackknife=False)[0]

    def without_baselines(self, problem: Problem) -> list[Fit]:
        return self._fits(problem, jackknife=True)

    def bootstrap_fits(self, problem: Problem) -> Array | None:
        if self.summarise is not bootstrap_interval:
            return None
        return problem.shared(refit_bootstraps, self.prescribe, False)[0][0]

    def data_and_covariance(self, problem: Problem, bins: Bins) -> tuple[Array, Array | Sparse]:
        fit = self.fit(problem)
        fixed, tuned = self.prescribe(problem)
        terms = fixed.plus(fit.sigma_sys**2, tuned)
        if isinstance(terms.sigma, np.ndarray):
            matrix = bins.mean @ (bins.mean @ terms.matrix()).T
        else:
            matrix = terms.averaged(bins.mean)
        rescaled = self.rescale and fit.n_points > 1
        return bins.points.value, matrix * (fit.chi2_r if rescaled else 1)
