"""The covariances of the published error models (Lachaume et al. 2019, §3.2–3.5)."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from corrpipe.core.arrays import Array
from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.fitting.cholesky import cholesky
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.published.expansion import LEVELS, Expansion, powers
from corrpipe.fitting.published.solvers import Terms
from corrpipe.fitting.published.tuning import tune
from corrpipe.fitting.result import NoFitError

SYSTEMATIC_CORRELATION = 0.95


class Prescription(NamedTuple):
    """C = fixed + σ_sys²·tuned."""

    fixed: Terms
    tuned: Terms | None = None


class BaselineScatter(NamedTuple):
    """Per point: its baseline's σ_bl², and the model V̄² of the fit to that baseline alone."""

    strength: Array
    v2: Array


def propagated(problem: Problem) -> Prescription:
    """Eq 4b."""
    return Prescription(Terms(problem.points.error**2))


def variances(problem: Problem) -> Prescription:
    """Eq 4d."""
    return Prescription(Terms(problem.data.variances))


def covariances(problem: Problem) -> Prescription:
    """Eq 4c."""
    data = problem.data
    n_drawn, n_bootstraps = int((~problem.points.exact()).sum()), data.sample.cube.shape[1]
    if not n_drawn and data.sample.links is None:
        return variances(problem)
    if n_drawn >= n_bootstraps:
        raise NoFitError(
            f"the covariance is singular: {n_drawn} points need more than {n_bootstraps} bootstraps"
        )
    if data.covariance is None:
        raise NoFitError(f"too many points for a dense covariance (limit {MAX_DENSE_POINTS})")
    return Prescription(Terms(np.zeros(len(data.covariance)), dense=data.covariance))


def baseline_scatter(problem: Problem) -> BaselineScatter:
    """Fit each baseline alone with its block of Σ, raising σ_bl until χ²r = 1 (§3.2)."""
    sigma, points = covariances(problem).fixed, problem.points
    term = (points.value * ~points.final) ** 2
    blocks = [
        None if sigma.dense is None else sigma.dense[rows][:, rows] for rows in problem.baselines
    ]
    reach = np.array([problem.scale[rows].max() for rows in problem.baselines])[problem.baseline]
    freedom = np.array([(len(rows) - 1) * term[rows].any() for rows in problem.baselines])
    result = BaselineScatter(np.zeros(len(points)), np.zeros(len(points)))
    pending = np.arange(len(problem.baselines))
    for level in range(LEVELS):
        x = Expansion(
            problem.source, problem.scale, points.value, problem.start.squared_mas2, level, reach
        ).residuals

        def gram(case: int, strength: float, x: Array = x, cases: Array = pending) -> Array:
            rows, block = problem.baselines[cases[case]], blocks[cases[case]]
            diagonal = sigma.variances[rows] + strength * term[rows]
            if block is None:
                return x[rows].T / diagonal @ x[rows]
            # Σ may be all but singular, as long as σ_bl then mends it.
            factor = cholesky(block + np.diag(diagonal), least_pivot=0)
            return x[rows].T @ lapack.dpotrs(factor, x[rows], lower=True)[0]

        strength, minimum = tune(gram, freedom[pending])
        for b, s, z in zip(pending, strength, minimum.z, strict=True):
            rows = problem.baselines[b]
            result.strength[rows] = s
            result.v2[rows] = points.value[rows] - x[rows] @ powers(z, x.shape[1])
        pending = pending[np.abs(minimum.z) >= 1]
        if not len(pending):
            break
    return result


def with_scatter(problem: Problem) -> Prescription:
    """Σ + diag(σ_bl V²)²."""
    sigma = covariances(problem).fixed
    extra = problem.shared(baseline_scatter).strength * problem.points.value**2
    return Prescription(Terms(sigma.variances + extra * ~problem.points.final, dense=sigma.dense))


def _correlated(amplitude: Array, group: Array) -> Terms:
    """Errors of the given size with correlation 0.95 inside each group."""
    modes = (group[:, None] == np.unique(group)) * amplitude[:, None]
    return Terms(
        (1 - SYSTEMATIC_CORRELATION) * amplitude**2, np.sqrt(SYSTEMATIC_CORRELATION) * modes
    )


def _with_systematics(problem: Problem, v2: Array) -> Prescription:
    """Eq 8, with the systematic terms scaled by `v2`."""
    fixed, free = with_scatter(problem).fixed, ~problem.points.final
    if not free.any():
        return Prescription(fixed)
    wavelength = _correlated(2 * problem.wavelength_error * (1 - v2) * free, problem.points.setup)
    return Prescription(
        Terms(fixed.variances + wavelength.variances, wavelength.modes, fixed.dense),
        _correlated(v2 * free, problem.baseline),
    )


def systematics(problem: Problem) -> Prescription:
    return _with_systematics(problem, problem.shared(baseline_scatter).v2)


def data_scaled_systematics(problem: Problem) -> Prescription:
    """Wrong on purpose: scaling by the data brings on Peelle's puzzle."""
    return _with_systematics(problem, problem.points.value)
