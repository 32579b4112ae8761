"""The covariances of the published error models (Lachaume et al. 2019, §3.2–3.5).

With Σ the (point, point) covariance of the bootstraps:

    propagated    diag(ΔV²)²
    variances     diag Σ
    covariances   Σ
    with_scatter  Σ + diag(σ_bl V²)²
    systematics   that + R_setup ∘ (w wᵀ) + σ_sys² R_baseline ∘ (V̄² V̄²ᵀ)

An R is 1 on its diagonal, 0.95 between points of one set-up or baseline, and 0 elsewhere. V̄² is
the model fitted to each baseline alone, and w = 2ε(1 − V̄²) for the relative wavelength error ε.
Each baseline's σ_bl, and then σ_sys, is raised until χ²r = 1. Nothing is added to points whose
stated covariance already holds the systematics.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from corrpipe.core.arrays import Array
from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.published.covariance_terms import GroupError, Partition, StructuredCovariance
from corrpipe.fitting.published.expansion import LEVELS, Expansion, powers
from corrpipe.fitting.published.inverse import cholesky
from corrpipe.fitting.published.tuning import tune
from corrpipe.fitting.result import NoFitError

SYSTEMATIC_CORRELATION = 0.95


class Prescription(NamedTuple):
    """C = fixed + σ_sys²·tuned."""

    fixed: StructuredCovariance
    tuned: StructuredCovariance | None = None


class BaselineScatter(NamedTuple):
    """Per point: its baseline's σ_bl², and the model V̄² of the fit to that baseline alone."""

    strength: Array
    v2: Array


def propagated(problem: Problem) -> Prescription:
    """Independent points, with their propagated errors (eq 4b)."""
    return Prescription(StructuredCovariance(problem.points.error**2))


def variances(problem: Problem) -> Prescription:
    """Independent points, with the variances of the bootstraps (eq 4d)."""
    return Prescription(StructuredCovariance(problem.data.variances))


def covariances(problem: Problem) -> Prescription:
    """Σ, the covariance of the bootstraps (eq 4c), or the one that the files state."""
    data = problem.data
    n_drawn = int((~problem.points.exact()).sum())
    n_bootstraps = data.sample.cube.shape[1]
    if not n_drawn:
        if data.sample.links is None:
            return variances(problem)
        size = len(problem.points)
        if size > MAX_DENSE_POINTS or data.sample.links.nnz < size**2 / 2:
            return Prescription(
                StructuredCovariance(np.zeros(size), sigma=data.sample.stated_covariance())
            )
    if n_drawn >= n_bootstraps:
        raise NoFitError(
            f"the covariance is singular: {n_drawn} points need more than {n_bootstraps} bootstraps"
        )
    if data.covariance is None:
        raise NoFitError(f"too many points for a dense covariance (limit {MAX_DENSE_POINTS})")
    return Prescription(StructuredCovariance(np.zeros(len(data.covariance)), sigma=data.covariance))


def baseline_scatter(problem: Problem) -> BaselineScatter:
    """Fit each baseline alone with its block of Σ, raising σ_bl until χ²r = 1 (§3.2)."""
    sigma, points = problem.shared(covariances).fixed, problem.points
    term = (points.value * ~points.has_systematics) ** 2
    blocks = [None if sigma.sigma is None else sigma[rows].matrix() for rows in problem.baselines]
    reach = np.array([problem.scale[rows].max() for rows in problem.baselines])[problem.baseline]
    freedom = np.array([len(rows) - 1 if term[rows].any() else 0 for rows in problem.baselines])
    result = BaselineScatter(np.zeros(len(points)), np.zeros(len(points)))

    def gram(residuals: Array, baseline: int, strength: float) -> Array:
        rows = problem.baselines[baseline]
        block = blocks[baseline]
        x = residuals[rows]
        if block is None:
            return x.T / (sigma.variances[rows] + strength * term[rows]) @ x
        matrix = block.astype(float)
        matrix.flat[:: len(rows) + 1] += strength * term[rows]
        # Σ may be all but singular, as long as σ_bl then mends it.
        return x.T @ lapack.dpotrs(cholesky(matrix, least_pivot=0), x, lower=True)[0]

    pending = np.arange(len(problem.baselines))
    for level in range(LEVELS):
        x = Expansion(
            problem.disc, problem.scale, points.value, problem.start, level, reach
        ).residuals

        def grams_at(cases: Array, strengths: Array, x: Array = x, of: Array = pending) -> Array:
            return np.array([gram(x, b, s) for b, s in zip(of[cases], strengths, strict=True)])

        strength, _, minimum = tune(grams_at, freedom[pending])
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
    sigma = problem.shared(covariances).fixed
    extra = problem.shared(baseline_scatter).strength * problem.points.value**2
    return Prescription(
        StructuredCovariance(
            sigma.variances + extra * ~problem.points.has_systematics, sigma=sigma.sigma
        )
    )


def _correlated(amplitude: Array, group: Array) -> StructuredCovariance:
    """Errors of the given size with correlation 0.95 inside each group."""
    shared = GroupError(np.sqrt(SYSTEMATIC_CORRELATION) * amplitude, Partition(group))
    return StructuredCovariance((1 - SYSTEMATIC_CORRELATION) * amplitude**2, (shared,))


def _with_systematics(problem: Problem, v2: Array) -> Prescription:
    """Eq 8, with the systematic terms scaled by `v2`."""
    fixed = with_scatter(problem).fixed
    lacks_systematics = ~problem.points.has_systematics
    if not lacks_systematics.any():
        return Prescription(fixed)
    errors = problem.systematics.wavelength_error.at(s.instrument for s in problem.data.setups)
    wavelength = _correlated(
        2 * errors[problem.points.setup] * (1 - v2) * lacks_systematics, problem.points.setup
    )
    return Prescription(
        StructuredCovariance(
            fixed.variances + wavelength.variances, wavelength.group_errors, fixed.sigma
        ),
        _correlated(v2 * lacks_systematics, problem.baseline),
    )


def systematics(problem: Problem) -> Prescription:
    """Eq 8, with the systematic terms scaled by each baseline's own model."""
    return _with_systematics(problem, problem.shared(baseline_scatter).v2)


def data_scaled_systematics(problem: Problem) -> Prescription:
    """Wrong on purpose: scaling by the data brings on Peelle's puzzle."""
    return _with_systematics(problem, problem.points.value)
