"""Correlated least squares without Peelle's pertinent puzzle (Lachaume 2021).

Data v = μ(p)·(1 + ε) + η have a measurement error η of covariance Σν and a relative
normalisation error ε of covariance Στ. Their covariance is Σν + (m ⊗ m) ∘ Στ, and the paper's
four prescriptions (§4) differ in m:

``"uncorrelated"``  the data, with the off-diagonal part of Στ ignored: errors too small
``"data"``          the data: biased low, which is the puzzle
``"model"``         the model of an uncorrelated fit: the paper's advice
``"recursive"``     the model of the previous fit, until it converges
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize

from corrpipe.core.arrays import Array, has_masked

__all__ = [
    "PRESCRIPTIONS",
    "CorrelatedFit",
    "biased_constant",
    "correlated_fit",
    "expected_bias",
]

PRESCRIPTIONS = ("uncorrelated", "data", "model", "recursive")
_MOST_TRIAL_STEPS = 20


@dataclass(frozen=True, eq=False)
class CorrelatedFit:
    """The result of `correlated_fit`.

    Attributes
    ----------
    parameters : ndarray, shape (p,)
        The best fit.
    covariance : ndarray, shape (p, p)
        Their covariance, not rescaled by χ²r.
    model : ndarray, shape (n,)
        The best fit's model of the data.
    chi2_r : float
        χ² / (n − p), or NaN if n = p.
    """

    parameters: Array
    covariance: Array
    model: Array
    chi2_r: float

    @property
    def errors(self) -> Array:
        """The parameters' standard deviations, not rescaled by χ²r."""
        return np.sqrt(self.covariance.diagonal())


def _refuse_masked(**arguments: Any) -> None:
    for name, values in arguments.items():
        if has_masked(values):
            raise ValueError(f"{name} has masked values; leave those points out")


def _matrix(errors: ArrayLike, size: int, name: str) -> Array:
    array = np.asarray(errors, dtype=float)
    if array.shape not in ((), (size,), (size, size)) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, with the shape (), ({size},) or ({size}, {size})")
    return array if array.ndim == 2 else np.diag(np.broadcast_to(array, size) ** 2)


def _slope(change: Callable[[float], Array], step: float, wanted: float) -> Array:
    """change(h) / h, for a step h at which the norm of the change is about `wanted`.

    A step that is chosen by its effect suits a parameter in any unit, even one that is zero.
    """
    too_small, too_large = 0.0, np.inf
    slope = change(step) / step
    for _ in range(_MOST_TRIAL_STEPS):
        effect = np.linalg.norm(slope * step) / wanted
        if 0.03 < effect < 30:
            break
        if effect < 1:
            too_small, factor = step, 1 / max(effect, 1e-4)
        else:
            too_large, factor = step, 1 / np.fmin(effect, 1e4)
        bracketed = too_small > 0 and too_large < np.inf
        step = np.sqrt(too_small * too_large) if bracketed else step * factor
        try:
            with np.errstate(all="ignore"):
                trial = change(step) / step
        except (ArithmeticError, ValueError):  # the step has left the model's domain
            break
        if not np.isfinite(trial).all():
            break
        slope = trial
    return slope


def _least_squares(
    predict: Callable[[Array], Array], data: Array, covariance: Array, start: Array
) -> CorrelatedFit:
    try:
        root = linalg.cholesky(covariance, lower=True, check_finite=False)
    except linalg.LinAlgError:
        raise ValueError("the data's covariance is not positive definite") from None

    def whiten(values: Array) -> Array:
        return linalg.solve_triangular(root, values, lower=True, check_finite=False)

    def residuals(parameters: Array) -> Array:
        return whiten(data - predict(parameters))

    # A finite difference should move the model by much less than an error, but more than rounding.
    size = np.linalg.norm(whiten(data)) or 1.0
    wanted = np.clip(1e-5, 1e-11 * size, 1e-8 * size)

    def jacobian(parameters: Array) -> Array:
        model = predict(parameters).copy()

        def change(direction: Array, step: float) -> Array:
            return whiten(model - predict(parameters + step * direction))

        columns = [
            _slope(partial(change, direction), 1e-8 * (abs(value) or 1.0), wanted)
            for direction, value in zip(np.eye(len(parameters)), parameters, strict=True)
        ]
        return np.column_stack(columns)

    best = optimize.least_squares(
        residuals, start, jacobian, method="lm", x_scale="jac", xtol=1e-12, ftol=1e-12
    )
    if not best.success:
        raise RuntimeError(f"the fit did not converge: {best.message}")
    freedom = len(data) - len(start)
    chi2_r = 2 * best.cost / freedom if freedom else np.nan
    scale = np.linalg.norm(best.jac, axis=0)
    unitless = best.jac / np.where(scale > 0, scale, 1)
    inverse = np.linalg.inv(unitless.T @ unitless) / np.outer(scale, scale)
    return CorrelatedFit(best.x, inverse, predict(best.x), chi2_r)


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

    It minimises rᵀ Σ⁻¹ r, for the residuals r and Σ = Σν + (m ⊗ m) ∘ Στ. No result depends on a
    parameter's unit.

    Parameters
    ----------
    function : callable
        The model. It returns one value or n.
    x : object
        Whatever `function` takes first.
    data : array_like, shape (n,)
        The measured values.
    start : array_like, shape (p,)
        The first guess of the parameters.
    measurement : array_like, shape (), (n,) or (n, n)
        The errors that add to the data: one or n standard deviations of independent errors, or
        the covariance Σν.
    normalisation : array_like, shape (), (n,) or (n, n)
        The relative errors that multiply the data, in the same forms; their covariance is Στ.
    prescription : {"model", "uncorrelated", "data", "recursive"}
        What m is; see `corrpipe.peelle`.

    Returns
    -------
    CorrelatedFit
        The parameters, their covariance, the model and χ²r.

    Raises
    ------
    ValueError
        If a value is masked or not finite, a shape is wrong, or Σ is not positive definite.
    RuntimeError
        If the fit does not converge.

    Examples
    --------
    Two values share an error of 20%. Scaled by the data, it puts their mean below both.

    >>> from corrpipe.peelle import correlated_fit
    >>> errors = {"measurement": [0.1, 0.15], "normalisation": [[0.04, 0.04], [0.04, 0.04]]}
    >>> for prescription in ("data", "model"):
    ...     fit = correlated_fit(
    ...         lambda x, mean: mean, None, [1.0, 1.5], [1.0], prescription=prescription, **errors
    ...     )
    ...     print(f"{prescription}: {fit.parameters[0]:.2f} ± {fit.errors[0]:.2f}")
    data: 0.88 ± 0.22
    model: 1.15 ± 0.25
    """
    _refuse_masked(
        x=x, data=data, start=start, measurement=measurement, normalisation=normalisation
    )
    if prescription not in PRESCRIPTIONS:
        raise ValueError(f"prescription must be one of {PRESCRIPTIONS}, not {prescription!r}")
    values, first = np.asarray(data, dtype=float), np.atleast_1d(np.asarray(start, dtype=float))
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError("data must be one-dimensional and finite")
    additive = _matrix(measurement, len(values), "measurement")
    relative = _matrix(normalisation, len(values), "normalisation")

    def predict(parameters: Array) -> Array:
        model = function(x, *parameters)
        _refuse_masked(function=model)
        return np.broadcast_to(np.asarray(model, dtype=float), values.shape)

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
        converged = (np.abs(fit.parameters - previous.parameters) < 1e-4 * fit.errors).all()
        if prescription == "model" or converged:
            return fit
    raise RuntimeError("the recursive fit did not converge in 100 steps")


def biased_constant(data: ArrayLike, errors: ArrayLike, systematic: float) -> float:
    """The constant that the ``"data"`` prescription fits (eq 16).

    It is the weighted mean of the data over 1 + systematic²·χ².

    Parameters
    ----------
    data : array_like, shape (n,)
        The measured values.
    errors : array_like, shape () or (n,)
        Their independent standard deviations.
    systematic : float
        The relative error that they all share.

    Returns
    -------
    float
        The constant, which is biased towards zero.

    Raises
    ------
    ValueError
        If a value is masked.

    Examples
    --------
    >>> from corrpipe.peelle import biased_constant
    >>> round(biased_constant([1.0, 1.5], [0.1, 0.15], 0.2), 3)
    0.882
    """
    _refuse_masked(data=data, errors=errors, systematic=systematic)
    values = np.asarray(data, dtype=float)
    weights = np.broadcast_to(np.asarray(errors, dtype=float), values.shape) ** -2
    mean = np.average(values, weights=weights)
    return float(mean / (1 + systematic**2 * (weights @ (values - mean) ** 2)))


def expected_bias(n: int, statistical: float, systematic: float) -> float:
    """The mean relative bias of that constant, for n data with these relative errors (eq 18).

    It is the first order: good while the result is above about −0.1.

    Parameters
    ----------
    n : int
        The number of data.
    statistical : float
        Each one's own relative error.
    systematic : float
        The relative error that they share.

    Returns
    -------
    float
        −(1 − 1/n)·(2·statistical² + n·systematic²).

    Examples
    --------
    >>> from corrpipe.peelle import expected_bias
    >>> round(expected_bias(100, 0.01, 0.02), 4)
    -0.0398
    """
    return -(1 - 1 / n) * (2 * statistical**2 + n * systematic**2)
