"""SYS/ML as an error model: its fit, error budget and test for bad baselines."""

import contextlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from corrpipe.core.arrays import Array
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.published.expansion import minimise, widening
from corrpipe.fitting.result import Fit, NoFitError
from corrpipe.fitting.sysml.reml import Estimate, Guess, Likelihood
from corrpipe.fitting.sysml.structure import Hidden, Structure

FALSE_ALARM_RATE = 0.01  # per star, for baselines and for calibrators alike
_MOST_OUTLIERS = 3
_LEAST_BASELINES = 4
# A baseline is refitted for the exact test when a rough one gives this chance per star.
_SUSPECT_CHANCE = 0.3


def _likelihood(problem: Problem, kept: Array | None = None) -> Likelihood:
    points, noise = problem.points, problem.data.noise
    if kept is not None:
        points, noise = points[kept], noise[kept]
    return Likelihood(
        Structure(points, noise),
        problem.source,
        problem.wavelength_error,
        problem.start.squared_mas2,
    )


def best_estimate(problem: Problem) -> Estimate:
    guess = None
    if problem.whole is not None:
        with contextlib.suppress(NoFitError):
            whole = problem.whole.shared(best_estimate)
            moved = problem.start.squared_mas2 - problem.whole.start.squared_mas2
            guess = Guess(whole.squared_mas2 + moved, whole.covariance.hidden)
    return problem.shared(_likelihood).maximise(guess)


class BaselineTest(NamedTuple):
    """Per baseline: its offset from the others' fit, as a fraction of V², and the verdict."""

    offset: Array
    flagged: Array
    refits: dict[int, Fit]  # without that baseline, the hidden errors estimated anew


def _offset_scores(estimate: Estimate, baseline: Array, count: int) -> tuple[Array, Array, Array]:
    """Each baseline's offset, that offset's variance, and P·(the offset's pattern)."""
    patterns = estimate.covariance.model[:, None] * (baseline[:, None] == np.arange(count))
    projected = estimate.project(patterns)
    variance = 1 / (patterns * projected).sum(axis=0).clip(min=1e-200)
    return variance * (estimate.weighted_residual @ patterns), variance, projected


def examine_baselines(problem: Problem) -> BaselineTest:
    """Test whether a baseline is offset by more than the others' scatter allows.

    A bad baseline inflates σ_sys and so hides itself. The worst one is therefore judged with
    hidden variances fitted without it, by Student's t with a Bonferroni correction. This is
    repeated for the next worst, so that two bad baselines cannot hide each other.
    """
    count = len(problem.baselines)
    estimate, likelihood = problem.shared(best_estimate), problem.shared(_likelihood)
    result = BaselineTest(np.full(count, np.nan), np.zeros(count, dtype=bool), {})
    kept = np.ones(len(problem.points), dtype=bool)
    removed: list[int] = []
    while len(removed) < _MOST_OUTLIERS and count - len(removed) >= _LEAST_BASELINES:
        baseline, freedom = problem.baseline[kept], count - len(removed) - 2.0
        offset, variance, _ = _offset_scores(estimate, baseline, count)
        worst = int(np.argmax(offset**2 / variance))
        square = offset[worst] ** 2 / variance[worst]
        rough = np.sqrt(square * freedom / max(freedom + 1 - square, 1e-3))
        if 2 * count * special.stdtr(freedom, -rough) > _SUSPECT_CHANCE:
            break
        kept = kept & (problem.baseline != worst)
        others = _likelihood(problem, kept)
        without = others.maximise(Guess(problem.start.squared_mas2, estimate.covariance.hidden))
        if not removed:
            result.refits[worst] = without.fit()
        removed.append(worst)

        judged = likelihood.estimate(without.squared_mas2, without.covariance.hidden)
        offset, variance, projected = _offset_scores(judged, baseline, count)
        gain = variance[worst] * projected[:, worst]
        sensitivity = gain @ judged.covariance.hidden_products(gain)
        freedom = min(freedom, without.freedom(variance[worst], sensitivity))
        chance = 2 * special.stdtr(freedom, -abs(offset[worst]) / np.sqrt(variance[worst]))
        result.offset[worst] = offset[worst]
        if count * chance < FALSE_ALARM_RATE:
            result.flagged[removed] = True
        estimate, likelihood = without, others
    return result


class Budget(NamedTuple):
    """Where the variance of θ² comes from."""

    shares: dict[str, float]  # with the modes' squares over the variance, these add up to 1
    mode_shares: list[float]  # per calibrator mode
    mode_shifts: list[float]  # the change of θ² in mas² for +1σ in each calibrator's diameter
    wavelength_shifts: dict[int, float]  # and in each set-up's wavelength scale
    hidden: dict[str, float]  # the hidden errors' standard deviations


def error_budget(problem: Problem) -> Budget:
    """Split the formal variance aᵀCa over the terms of C, where a = ∂θ²/∂V²."""
    estimate = problem.shared(best_estimate)
    gain, covariance, noise = estimate.gain, estimate.covariance, problem.data.noise
    hidden = covariance.hidden * (gain @ covariance.hidden_products(gain))
    relative = gain * covariance.model
    modes = gain @ covariance.calibrator_modes
    wavelengths = np.bincount(problem.points.setup, gain * covariance.wavelength_shift)
    variances = {
        "scan noise": gain @ (noise.scan @ gain),
        "calibrator scan noise": relative @ (noise.transfer @ relative),
        "extra scatter": hidden[[Hidden.PAIR, Hidden.POINT, Hidden.SCALE, Hidden.FLOOR]].sum(),
        "transfer-function drift": hidden[[Hidden.DRIFT, Hidden.COMMON]].sum(),
        "baseline systematics": hidden[[Hidden.BASELINE, Hidden.TILT, Hidden.BIAS]].sum(),
        "wavelength": wavelengths @ wavelengths,
    }
    return Budget(
        {name: float(value / estimate.formal_variance) for name, value in variances.items()},
        (modes**2 / estimate.formal_variance).tolist(),
        modes.tolist(),
        {int(k): float(wavelengths[k]) for k in np.unique(problem.points.setup)},
        {k.name.lower(): float(np.sqrt(covariance.hidden[k])) for k in Hidden},
    )


@dataclass(frozen=True)
class DefaultModel:
    """SYS/ML."""

    def fit(self, problem: Problem) -> Fit:
        return problem.shared(best_estimate).fit()

    def without_baselines(self, problem: Problem) -> list[Fit]:
        """Each baseline left out, with the covariance held at that of the full fit.

        The most suspect baseline may have inflated the hidden errors, so it is refitted whole.
        """
        estimate, likelihood = problem.shared(best_estimate), problem.shared(_likelihood)
        covariance, full = estimate.covariance, estimate.fit()
        widening_factor = estimate.variance / estimate.formal_variance

        def attempt(level: int) -> list[Fit]:
            expansion = likelihood.expansion(level)
            weighted = covariance.solve(expansion.residuals)
            gram = expansion.residuals.T @ weighted
            grams = [
                gram
                - weighted[rows].T @ np.linalg.solve(covariance.precision(rows), weighted[rows])
                for rows in problem.baselines
            ]
            minimum = minimise(np.array(grams)).check_range()
            errors = expansion.half_width_mas2 * np.sqrt(minimum.variance * widening_factor)
            sizes = [full.n_points - len(rows) for rows in problem.baselines]
            return [
                Fit(float(squared), float(error), float(chi2 / max(n - 1, 1)), n, full.sigma_sys)
                for squared, error, chi2, n in zip(
                    expansion.squared_mas2(minimum.z), errors, minimum.chi2, sizes, strict=True
                )
            ]

        fits = widening(attempt)
        try:
            refits = problem.shared(examine_baselines).refits
        except NoFitError:
            refits = {}
        return [refits.get(baseline, fit) for baseline, fit in enumerate(fits)]

    def bootstrap_fits(self, problem: Problem) -> Array | None:
        return None

    def data_and_covariance(self, problem: Problem) -> tuple[Array, Array]:
        """A term along the gradient widens a fit's error to the reported one, and moves nothing."""
        estimate = problem.shared(best_estimate)
        widened = estimate.variance - estimate.formal_variance
        matrix = estimate.covariance.dense()
        matrix += widened * np.outer(estimate.gradient, estimate.gradient)
        return problem.data.noise.v2, matrix
