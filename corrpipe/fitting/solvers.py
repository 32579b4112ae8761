"""Products with the inverse of C(s) = fixed + s·tuned, with or without some points.

A fit never asks which solver it has. The three give the same numbers at different costs.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from corrpipe.core.arrays import Array
from corrpipe.fitting.result import NoFitError

NOTHING = np.empty(0, dtype=int)
_SINGULAR = "the covariance matrix is singular"
# A point that the others predict to this share of its variance holds only rounding noise.
_LEAST_PIVOT = 1e-11


@dataclass(frozen=True, eq=False)
class Terms:
    """The matrix diag(variances) + modes·modesᵀ + dense."""

    variances: Array
    modes: Array | None = None
    dense: Array | None = None

    def matrix(self) -> Array:
        size = len(self.variances)
        total = np.zeros((size, size)) if self.modes is None else self.modes @ self.modes.T
        if self.dense is not None:
            total += self.dense
        total.flat[:: size + 1] += self.variances
        return total


class Solver(Protocol):
    """Bound to a (point, column) matrix X. The points `left_out` get no weight."""

    def weights(self, strength: float, left_out: Array) -> Array:
        """C⁻¹X."""

    def gram(self, strength: float, left_out: Array) -> Array:
        """XᵀC⁻¹X."""


def cholesky(matrix: Array) -> Array:
    """The lower factor, overwriting the symmetric `matrix`."""
    diagonal = matrix.diagonal().copy()
    # The transpose is the same matrix in Fortran order, which LAPACK need not copy.
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed or not (factor.diagonal() ** 2 > _LEAST_PIVOT * diagonal).all():
        raise NoFitError(_SINGULAR)
    return factor


def inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹ with L Lᵀ = `matrix`, which is overwritten."""
    return lapack.dtrtri(cholesky(matrix), lower=True, overwrite_c=True)[0]


def diagonalise(fixed: Array, tuned: Array) -> tuple[Array, Array]:
    """λ and Q with Qᵀ·fixed·Q = I and Qᵀ·tuned·Q = diag(λ)."""
    try:
        strengths, axes = linalg.eigh(tuned, fixed, check_finite=False)
    except linalg.LinAlgError:
        raise NoFitError(_SINGULAR) from None
    return strengths.clip(min=0), axes


class _Woodbury:
    """For a diagonal plus a few modes: nothing of the size of C is ever formed."""

    def __init__(self, fixed: Terms, tuned: Terms | None, x: Array) -> None:
        self._fixed, self._tuned, self._x = fixed, tuned, x

    def weights(self, strength: float, left_out: Array) -> Array:
        variances = self._fixed.variances
        modes = [] if self._fixed.modes is None else [self._fixed.modes]
        if self._tuned is not None:
            variances = variances + strength * self._tuned.variances
            if self._tuned.modes is not None:
                modes.append(np.sqrt(strength) * self._tuned.modes)
        precision = 1 / variances[:, None]
        precision[left_out] = 0
        weighted = precision * self._x
        if not modes:
            return weighted
        u = np.hstack(modes)
        scaled = precision * u
        return weighted - scaled @ np.linalg.solve(
            np.eye(u.shape[1]) + u.T @ scaled, u.T @ weighted
        )

    def gram(self, strength: float, left_out: Array) -> Array:
        return self._x.T @ self.weights(strength, left_out)


class _Cholesky:
    """A factorisation per strength: the cheapest way to a few fits of all the points."""

    def __init__(self, fixed: Terms, tuned: Terms | None, x: Array) -> None:
        self._fixed, self._x = fixed.matrix(), x
        self._tuned = None if tuned is None else tuned.matrix()
        self._last: tuple[float, Array] | None = None

    def _factor(self, strength: float) -> Array:
        if self._last is None or self._last[0] != strength:
            if self._tuned is None:
                matrix = self._fixed
            else:
                matrix = strength * self._tuned
                matrix += self._fixed
            self._last = strength, cholesky(matrix)
        return self._last[1]

    def weights(self, strength: float, left_out: Array) -> Array:
        return lapack.dpotrs(self._factor(strength), self._x, lower=True)[0]

    def gram(self, strength: float, left_out: Array) -> Array:
        white = lapack.dtrtrs(self._factor(strength), self._x, lower=True)[0]
        return white.T @ white


class _Spectral:
    """One decomposition P(s) = C(s)⁻¹ = Q diag(1/(1 + sλ)) Qᵀ serves every strength.

    Leaving out the points J turns P into P − P[:, J] P[J, J]⁻¹ P[J, :].
    """

    def __init__(self, fixed: Terms, tuned: Terms | None, x: Array) -> None:
        if tuned is None:
            self._strengths, self._axes = np.zeros(len(x)), inverse_cholesky(fixed.matrix()).T
        else:
            self._strengths, axes = diagonalise(fixed.matrix(), tuned.matrix())
            self._axes = np.ascontiguousarray(axes)
        self._rotated = self._axes.T @ x

    def _whitened(self, strength: float, left_out: Array) -> tuple[Array, Array]:
        root = (1 + strength * self._strengths) ** -0.5
        white, rows = root[:, None] * self._rotated, self._axes[left_out] * root
        return root, white - rows.T @ np.linalg.solve(rows @ rows.T, rows @ white)

    def weights(self, strength: float, left_out: Array) -> Array:
        root, white = self._whitened(strength, left_out)
        return self._axes @ (root[:, None] * white)

    def gram(self, strength: float, left_out: Array) -> Array:
        _, white = self._whitened(strength, left_out)
        return white.T @ white


def solver_for(fixed: Terms, tuned: Terms | None, x: Array, leaving_out: bool) -> Solver:
    """The cheapest solver; points can be left out only if `leaving_out` says so."""
    if fixed.dense is None:
        return _Woodbury(fixed, tuned, x)
    return _Spectral(fixed, tuned, x) if leaving_out else _Cholesky(fixed, tuned, x)
