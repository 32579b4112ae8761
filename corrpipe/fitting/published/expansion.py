"""χ² as a polynomial, so that a refit costs nothing that grows with the points.

Near a starting θ², the model is a polynomial in z = (θ² − centre)/half_width, interpolated at
Chebyshev nodes to about 10⁻⁸. The residuals are then X·(1, z, z², …) for a fixed (point, power)
matrix X, and χ²(z) follows from the small Gram matrix G = XᵀC⁻¹X.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from corrpipe.core.arrays import Array
from corrpipe.fitting.result import NoFitError
from corrpipe.sources.discs import SourceModel

T = TypeVar("T")
LEVELS = 3
_GRID = np.linspace(-1, 1, 65)


class OutOfRangeError(Exception):
    """A minimum lies beyond the range of an expansion."""


def with_wider_expansions(attempt: Callable[[int], T]) -> T:
    """Call `attempt(level)` with ever wider expansions until its minima are in range."""
    for level in range(LEVELS):
        try:
            return attempt(level)
        except OutOfRangeError:
            continue
    raise NoFitError("χ² has no minimum near the uncorrelated fit")


@functools.cache
def _interpolator(degree: int) -> tuple[Array, Array]:
    nodes = chebpts1(degree + 1)
    return nodes, np.linalg.inv(np.vander(nodes, increasing=True)).T


class Expansion:
    """The residuals as a polynomial in z, whose (point, power) coefficients X are `residuals`.

    Each `level` has a range of θ² four times as wide as the one before, and a higher degree.

    `reach` is the x²/θ² that sets the width: the largest of the points that are fitted together.
    """

    def __init__(
        self,
        source: SourceModel,
        scale: Array,
        v2: Array,
        centre_mas2: float,
        level: int,
        reach: Array | None = None,
    ) -> None:
        longest = np.asarray(scale.max() if reach is None else reach)
        self.centre_mas2 = centre_mas2
        self.half_width_mas2 = 4**level * np.maximum(1, np.sqrt(abs(centre_mas2) * longest) / 2)
        self.half_width_mas2 /= longest
        nodes, to_powers = _interpolator(6 + 6 * level)
        squared = centre_mas2 + self.half_width_mas2[..., None] * nodes
        self.residuals = (v2[:, None] - source.v2(scale[:, None] * squared)) @ to_powers

    def squared_mas2(self, z: Array) -> Array:
        return self.centre_mas2 + self.half_width_mas2 * z


class Minimum(NamedTuple):
    """Per case: the position, χ², and the variance of z from the model's gradient."""

    z: Array
    chi2: Array
    variance: Array

    def check_range(self) -> "Minimum":
        if not (np.abs(self.z) < 1).all():
            raise OutOfRangeError
        return self


def powers(z: Array, size: int) -> Array:
    """(1, z, z², …) along a new last axis."""
    return z[..., None] ** np.arange(size)


def power_slopes(z: Array, size: int) -> Array:
    """(0, 1, 2z, …) along a new last axis."""
    order = np.arange(size)
    return order * z[..., None] ** (order - 1).clip(min=0)


def _chi2_coefficients(grams: Array) -> Array:
    """The (case, power) coefficients of χ²(z) = Σᵢⱼ Gᵢⱼ zⁱ⁺ʲ."""
    size = grams.shape[-1]
    coefficients = np.zeros((len(grams), 2 * size - 1))
    for i in range(size):
        coefficients[:, i : i + size] += grams[:, i]
    return coefficients


def _derivative(coefficients: Array) -> Array:
    return coefficients[:, 1:] * np.arange(1, coefficients.shape[1])


def minimise(grams: Array) -> Minimum:
    """The lowest χ² on −1 ≤ z ≤ 1 for each (power, power) matrix of a stack."""
    coefficients = _chi2_coefficients(grams)
    size = coefficients.shape[1]
    first = _derivative(coefficients)
    second = _derivative(first)
    z = _GRID[(coefficients @ np.vander(_GRID, size, increasing=True).T).argmin(axis=1)]
    limit = _GRID[1] - _GRID[0]
    for _ in range(20):
        basis = powers(z, size - 1)
        curvature = np.abs(np.vecdot(second, basis[:, :-1])) + 1e-300
        moved = (z - (np.vecdot(first, basis) / curvature).clip(-limit, limit)).clip(-1, 1)
        converged = np.abs(moved - z).max() < 1e-7
        z = moved
        if converged:
            break
    slopes = power_slopes(z, grams.shape[-1])
    information = np.einsum("ci,cij,cj->c", slopes, grams, slopes)
    chi2 = np.vecdot(coefficients, powers(z, size)).clip(min=0)
    return Minimum(z, chi2, 1 / information.clip(min=1e-300))


def minimise_bootstraps(gram: Array, projections: Array, z: float) -> Array:
    """Refit every bootstrap, starting from the data's minimum `z`.

    A bootstrap's deviation δ adds 2 Σₖ zᵏ δᵀC⁻¹Xₖ to χ²; `projections` holds the
    (power, bootstrap) products δᵀC⁻¹Xₖ for k ≥ 1.
    """
    common = _derivative(_chi2_coefficients(gram[None]))[0]
    own = 2 * np.arange(1, len(gram))[:, None] * projections
    own += common[: len(own), None]
    result = np.full(projections.shape[1], z)
    moving = np.arange(len(result))
    for _ in range(60):
        at = result[moving]
        slope, curvature = np.zeros(len(at)), np.zeros(len(at))
        for coefficient in (*common[len(own) :][::-1], *own[::-1]):
            curvature *= at
            curvature += slope
            slope *= at
            slope += coefficient
        moved = (at - (slope / (np.abs(curvature) + 1e-300)).clip(-0.25, 0.25)).clip(-1, 1)
        result[moving] = moved
        # Newton's next step would be about the square of this one.
        still_moving = np.abs(moved - at) > 1e-4
        if not still_moving.any():
            break
        if not still_moving.all():
            moving = moving[still_moving]
            own = own.compress(still_moving, axis=1)
    return result
