"""Products with the inverse of C(s) = fixed + s·tuned, with or without some points.

A fit never asks which solver it has. The three give the same numbers at different costs.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from corrpipe.core.arrays import Array
from corrpipe.fitting.result import NoFitError

NOTHING = np.empty(0, dtype=int)
_SINGULAR = "the covariance matrix is singular"
# A point that the others predict to this share of its variance holds only rounding noise.
_LEAST_PIVOT = 1e-11
_SUBSPACE_TOLERANCE = 1e-9  # about the relative error that it leaves in χ²
TYPICAL_STRENGTH = 0.02**2


@dataclass(frozen=True, eq=False)
class Terms:
    """The matrix diag(variances) + modes·modesᵀ + dense."""

    variances: Array
    modes: Array | None = None
    dense: Array | None = None

    def plus(self, strength: float, other: "Terms | None") -> "Terms":
        """These terms and `strength` times others, which have no dense part."""
        if other is None:
            return self
        scaled = None if other.modes is None else np.sqrt(strength) * other.modes
        modes = [part for part in (self.modes, scaled) if part is not None]
        return Terms(
            self.variances + strength * other.variances,
            np.hstack(modes) if modes else None,
            self.dense,
        )

    def times(self, x: Array) -> Array:
        """The product with (point, column) x, for terms with no dense part."""
        product = self.variances[:, None] * x
        return product if self.modes is None else product + self.modes @ (self.modes.T @ x)

    def matrix(self) -> Array:
        size = len(self.variances)
        total = np.zeros((size, size)) if self.dense is None else self.dense.copy()
        if self.modes is not None:
            # In place, through the transpose, which BLAS sees as the same symmetric matrix.
            blas.dgemm(1.0, self.modes, self.modes, 1.0, total.T, trans_b=True, overwrite_c=True)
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
        terms = self._fixed.plus(strength, self._tuned)
        precision, u = 1 / terms.variances[:, None], terms.modes
        precision[left_out] = 0
        weighted = precision * self._x
        if u is None:
            return weighted
        scaled = precision * u
        return weighted - scaled @ np.linalg.solve(
            np.eye(u.shape[1]) + u.T @ scaled, u.T @ weighted
        )

    def gram(self, strength: float, left_out: Array) -> Array:
        return self._x.T @ self.weights(strength, left_out)


class _Cholesky:
    """One factorisation L Lᵀ = C(s₀) serves fits of all the points at every strength.

    In whitened coordinates C(s) is I + (s − s₀)A, with A = L⁻¹·tuned·L⁻ᵀ. The solution is sought
    in a subspace that starts with X and the tuned modes, and grows by the residual until that is
    negligible; the rest of A is small, so this takes a few steps.
    """

    def __init__(self, fixed: Terms, tuned: Terms | None, x: Array) -> None:
        self._fixed, self._tuned, self._x = fixed, tuned, x
        self._restart(0.0 if tuned is None else TYPICAL_STRENGTH)

    def _restart(self, strength: float) -> None:
        self._strength = strength
        self._factor = cholesky(self._fixed.plus(strength, self._tuned).matrix())
        self._white = self._divide(self._x)
        self._basis = self._image = np.empty((len(self._x), 0))

    def _divide(self, x: Array, transposed: bool = False) -> Array:
        return lapack.dtrtrs(self._factor, x, lower=True, trans=transposed)[0]

    def _grow(self, directions: Array) -> None:
        assert self._tuned is not None
        for _ in range(2):
            directions = np.linalg.qr(directions - self._basis @ (self._basis.T @ directions))[0]
        image = self._divide(self._tuned.times(self._divide(directions, transposed=True)))
        self._basis, self._image = (
            np.hstack([self._basis, directions]),
            np.hstack([self._image, image]),
        )

    def _solve(self, strength: float) -> Array:
        """(I + (s − s₀)A)⁻¹ L⁻¹X."""
        step = strength - self._strength
        if self._tuned is None or not step:
            return self._white
        modes = [] if self._tuned.modes is None or self._basis.size else [self._tuned.modes]
        directions = None if self._basis.size else self._divide(np.hstack([self._x, *modes]))
        while True:
            if directions is not None:
                if self._basis.shape[1] + directions.shape[1] > len(self._x) // 5:
                    self._restart(strength)
                    return self._white
                self._grow(directions)
            reduced = np.eye(self._basis.shape[1]) + step * self._basis.T @ self._image
            solution = np.linalg.solve(reduced, self._basis.T @ self._white)
            result = self._basis @ solution
            directions = self._white - result - step * self._image @ solution
            size = (self._white * result).sum(axis=0)
            if ((directions**2).sum(axis=0) <= _SUBSPACE_TOLERANCE * size).all():
                return result

    def weights(self, strength: float, left_out: Array) -> Array:
        return self._divide(self._solve(strength), transposed=True)

    def gram(self, strength: float, left_out: Array) -> Array:
        solution = self._solve(strength)
        return self._white.T @ solution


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
