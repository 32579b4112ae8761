"""Correlated least squares without Peelle's pertinent puzzle (Lachaume 2021).

Data v = μ(p)·(1 + ε) + η have a measurement error η of covariance Σν and a relative
normalisation error ε of covariance Στ. Their covariance is Σν + (m ⊗ m) ∘ Στ, and the paper's
four prescriptions (§4) differ in m:

``"uncorrelated"``  the data, with the off-diagonal part of Στ ignored: errors too small
``"data"``          the data: biased low, which is the puzzle
``"model"``         the model of an uncorrelated fit: the paper's advice
``"recursive"``     the model of the previous fit, until it settles
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize

from corrpipe.core.arrays import Array

__all__ = [
    "PRESCRIPTIONS",
    "CorrelatedFit",
    "biased_constant",
    "correlated_fit",
    "expected_bias",
]

PRESCRIPTIONS = ("uncorrelated", "data", "model", "recursive")


@dataclass(frozen=True, eq=False)
class CorrelatedFit:
    """The parameters (p,), their covariance (p, p), the model at the data (n,), and χ²r."""

    parameters: Array
    covariance: Array
    model: Array
    chi2_r: float

    @property
    def errors(self) -> Array:
        """The parameters' standard deviations, not rescaled by χ²r."""
        return np.sqrt(self.covariance.diagonal())


def _matrix(errors: ArrayLike, size: int, name: str) -> Array:
    array = np.asarray(errors, dtype=float)
    if array.shape not in ((), (size,), (size, size)) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, with the shape (), ({size},) or ({size}, {size})")
    return array if array.ndim == 2 else np.diag(np.broadcast_to(array, size) ** 2)


def _least_squares(
    predict: Callable[[Array], Array], data: Array, covariance: Array, start: Array
) -> CorrelatedFit:
    try:
        root = linalg.cholesky(covariance, lower=True, check_finite=False)
    except linalg.LinAlgError:
        raise ValueError("the data's covariance is not positive definite") from None

    def residuals(parameters: Array) -> Array:
        return linalg.solve_triangular(
            root, data - predict(parameters), lower=True, check_finite=False
        )

    best = optimize.least_squares(residuals, start, method="lm", xtol=1e-12, ftol=1e-12)
    if not best.success:
        raise RuntimeError(f"the fit did not converge: {best.message}")
    freedom = len(data) - len(start)
    chi2_r = 2 * best.cost / freedom if freedom else np.nan
    return CorrelatedFit(best.x, np.linalg.inv(best.jac.T @ best.jac), predict(best.x), chi2_r)


def correlated_fit(
    function: Callable[..., ArrayLike],
    x: Any,
    data: ArrayLike,
    start: ArrayLike,
    *,
    measurement: ArrayLike,
    normalisation: ArrayLike,
    prescription: str = "model",
) -> CorrelatedFit:
    """Fit ``function(x, *parameters)`` to n data, from the parameters `start`.

    `measurement` (Σν) and `normalisation` (Στ, relative) are each an (n, n) covariance, or one
    or n standard deviations of independent errors.

    Args:
        function: the model.
        x: whatever `function` takes first.
        data: the n values.
        start: the first guess of the parameters.
        measurement: the errors that add to the data.
        normalisation: the relative errors that multiply them.
        prescription: what scales the normalisation errors: one of `PRESCRIPTIONS`.
    """
    if prescription not in PRESCRIPTIONS:
        raise ValueError(f"prescription must be one of {PRESCRIPTIONS}, not {prescription!r}")
    values, first = np.asarray(data, dtype=float), np.atleast_1d(np.asarray(start, dtype=float))
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError("data must be one-dimensional and finite")
    additive = _matrix(measurement, len(values), "measurement")
    relative = _matrix(normalisation, len(values), "normalisation")

    def predict(parameters: Array) -> Array:
        return np.broadcast_to(np.asarray(function(x, *parameters), dtype=float), values.shape)

    def scaled_by(level: Array, parameters: Array) -> CorrelatedFit:
        return _least_squares(
            predict, values, additive + np.outer(level, level) * relative, parameters
        )

    if prescription == "data":
        return scaled_by(values, first)
    fit = _least_squares(
        predict, values, additive + np.diag(values**2 * relative.diagonal()), first
    )
    if prescription == "uncorrelated":
        return fit
    for _ in range(100):
        previous, fit = fit, scaled_by(fit.model, fit.parameters)
        settled = (np.abs(fit.parameters - previous.parameters) < 1e-4 * fit.errors).all()
        if prescription == "model" or settled:
            return fit
    raise RuntimeError("the recursive fit did not settle in 100 steps")


def biased_constant(data: ArrayLike, errors: ArrayLike, systematic: float) -> float:
    """The constant that the ``"data"`` prescription fits (eq 16).

    `errors` are the independent standard deviations, and `systematic` is the relative error
    that all the data share. The result is their weighted mean over 1 + systematic²·χ².

    Args:
        data: the n values.
        errors: one standard deviation, or n.
        systematic: the shared relative error.
    """
    values = np.asarray(data, dtype=float)
    weights = np.broadcast_to(np.asarray(errors, dtype=float), values.shape) ** -2
    mean = np.average(values, weights=weights)
    return float(mean / (1 + systematic**2 * (weights @ (values - mean) ** 2)))


def expected_bias(n: int, statistical: float, systematic: float) -> float:
    """The mean relative bias of that constant, for n data with these relative errors (eq 18).

    It is the first order: good while the result is above about −0.1.

    Args:
        n: the number of data.
        statistical: each one's own relative error.
        systematic: the relative error that they share.
    """
    return -(1 - 1 / n) * (2 * statistical**2 + n * systematic**2)
