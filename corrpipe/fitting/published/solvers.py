"""Products with the inverse of C(s) = fixed + s·tuned, for cases that leave some points out.

A fit never asks which solver it has. They give the same numbers at different costs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from corrpipe.core.arrays import Array
from corrpipe.fitting.cholesky import cholesky, inverse

NOTHING = np.empty(0, dtype=int)
_SERIES_TOLERANCE = 1e-6  # the relative error that it leaves in χ²
_MOST_TERMS = 9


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
        """The product with (..., point, column) x, for terms with no dense part."""
        product = self.variances[:, None] * x
        return product if self.modes is None else product + self.modes @ (self.modes.T @ x)

    def diagonal(self) -> Array:
        total = self.variances + (0 if self.dense is None else self.dense.diagonal())
        return total if self.modes is None else total + np.vecdot(self.modes, self.modes)

    def matrix(self) -> Array:
        """The whole matrix, in the precision of `dense`."""
        size = len(self.variances)
        total = np.zeros((size, size)) if self.dense is None else self.dense.copy()
        if self.modes is not None:
            # In place, through the transpose, which BLAS sees as the same symmetric matrix.
            gemm = linalg.get_blas_funcs("gemm", (total,))
            gemm(1.0, self.modes, self.modes, 1.0, total.T, trans_b=True, overwrite_c=True)
        total.flat[:: size + 1] += self.variances
        return total

    def __getitem__(self, kept: Array) -> "Terms":
        return Terms(
            self.variances[kept],
            None if self.modes is None else self.modes[kept],
            None if self.dense is None else self.dense[kept][:, kept],
        )


class Solver(Protocol):
    """Bound to a (point, column) matrix X, and to the points that each case gives no weight."""

    def gram(self, case: int, strength: float) -> Array:
        """XᵀC⁻¹X."""

    def weights(self, strengths: Array) -> Callable[[int], Array]:
        """C⁻¹X by case, at each case's strength. The function holds on to no large matrix."""


class _Woodbury:
    """For a diagonal plus a few modes: nothing of the size of C is ever formed."""

    def __init__(
        self, fixed: Terms, tuned: Terms | None, x: Array, left_out: Sequence[Array]
    ) -> None:
        self._fixed, self._tuned, self._x, self._left_out = fixed, tuned, x, left_out

    def _divide(self, case: int, strength: float) -> Array:
        terms = self._fixed.plus(strength, self._tuned)
        precision, u = 1 / terms.variances[:, None], terms.modes
        precision[self._left_out[case]] = 0
        weighted = precision * self._x
        if u is None:
            return weighted
        scaled = precision * u
        return weighted - scaled @ np.linalg.solve(
            np.eye(u.shape[1]) + u.T @ scaled, u.T @ weighted
        )

    def gram(self, case: int, strength: float) -> Array:
        return self._x.T @ self._divide(case, strength)

    def weights(self, strengths: Array) -> Callable[[int], Array]:
        return lambda case: self._divide(case, strengths[case])


Divide = Callable[[Array], Array]  # y to C⁻¹y, as (case, point, column); cases may share one y


def _divide_one(terms: Terms, left_out: Array) -> Divide:
    """For a single case: the Cholesky factor of the points that stay."""
    kept = np.delete(np.arange(len(terms.variances)), left_out)
    factor = cholesky((terms[kept] if len(left_out) else terms).matrix())
    potrs = linalg.get_lapack_funcs("potrs", (factor,))

    def divide(y: Array) -> Array:
        # The late terms of a series are beyond the range of float32.
        result, unit = np.zeros(y.shape), np.abs(y).max() or 1.0
        result[0, kept] = potrs(factor, y[0, kept] / unit, lower=True)[0]
        result *= unit
        return result

    return divide


def _divide_many(terms: Terms, left_out: Sequence[Array]) -> Divide:
    """Leaving out the points J turns P = C⁻¹ into P − P[:, J] P[J, J]⁻¹ P[J, :]."""
    precision = inverse(terms.matrix())[0]

    def divide(y: Array) -> Array:
        result = np.tensordot(y, precision, (1, 0)).mT
        if len(y) == 1:
            result = result.repeat(len(left_out), axis=0)
        for part, rows in zip(result, left_out, strict=True):
            strip = precision[rows]
            part -= strip.T @ np.linalg.solve(strip[:, rows], part[rows])
            part[rows] = 0
        return result

    return divide


class _Series:
    """One factorisation at the strength s₀ serves the strengths near it.

    With P = C(s₀)⁻¹, the tuned terms T and δ = s₀ − s, C(s)⁻¹X = Σₖ δᵏ Zₖ, where Zₖ = (P T)ᵏ P X.
    Each Zₖ gives two terms of XᵀC(s)⁻¹X = Σₖ δᵏ Mₖ: M₂ₖ = ZₖᵀT Zₖ₋₁ and M₂ₖ₊₁ = ZₖᵀT Zₖ.
    """

    def __init__(
        self, fixed: Terms, tuned: Terms | None, x: Array, left_out: Sequence[Array], start: float
    ) -> None:
        terms = fixed.plus(start, tuned)
        self._divide: Divide | None = (
            _divide_many(terms, left_out) if len(left_out) > 1 else _divide_one(terms, left_out[0])
        )
        self._tuned, self._start = tuned, start
        self._next = x[None]
        self._vectors: list[Array] = []
        self._moments: list[Array] = []
        self._grow()

    def _grow(self) -> None:
        assert self._divide is not None
        vectors = self._divide(self._next)
        self._vectors.append(vectors)
        self._moments.append(vectors.mT @ self._next)
        if self._tuned is not None:
            self._next = self._tuned.times(vectors)
            self._moments.append(vectors.mT @ self._next)

    def complete(self) -> None:
        """Compute all the terms now, and free the factorisation."""
        while len(self._vectors) < _MOST_TERMS:
            self._grow()
        self._divide = None

    def reaches(self, case: int, strength: float) -> bool:
        """Add terms until the last is negligible; give up once they shrink too slowly for that."""
        step = abs(self._start - strength)
        while self._tuned is not None and step:
            first, before, last = (self._moments[k][case].diagonal() for k in (0, -2, -1))
            size = step ** (len(self._moments) - 1) * (last / first.clip(min=1e-300)).max()
            if size <= _SERIES_TOLERANCE:
                break
            ratio = min(step * (last / before.clip(min=1e-300)).max(), 1)
            best = size * ratio ** (2 * (_MOST_TERMS - len(self._vectors)))
            if self._divide is None or not best <= _SERIES_TOLERANCE:
                return False
            self._grow()
        return True

    def _sum(self, terms: list[Array], case: int, strength: float) -> Array:
        total = terms[-1][case]
        for term in terms[-2::-1]:
            total = term[case] + (self._start - strength) * total
        return total

    def gram(self, case: int, strength: float) -> Array:
        total = self._sum(self._moments, case, strength)
        return (total + total.T) / 2

    def weights(self, case: int, strength: float) -> Array:
        return self._sum(self._vectors, case, strength)


class _Dense:
    """All cases share one series; a case that strays beyond its reach gets its own."""

    def __init__(
        self, fixed: Terms, tuned: Terms | None, x: Array, left_out: Sequence[Array], start: float
    ) -> None:
        self._problem, self._left_out = (fixed, tuned, x), left_out
        shared = _Series(fixed, tuned, x, left_out, start)
        self._series = [(shared, case) for case in range(len(left_out))]

    def _reaching(self, case: int, strength: float) -> tuple[_Series, int]:
        series, number = self._series[case]
        if not series.reaches(number, strength):
            own = _Series(*self._problem, [self._left_out[case]], strength)
            if len(self._left_out) > 1:  # too many to keep a factor for each
                own.complete()
            self._series[case] = own, 0
        return self._series[case]

    def gram(self, case: int, strength: float) -> Array:
        series, number = self._reaching(case, strength)
        return series.gram(number, strength)

    def weights(self, strengths: Array) -> Callable[[int], Array]:
        found = []
        for case, strength in enumerate(strengths.tolist()):
            series, number = self._reaching(case, strength)
            found.append(series.weights(number, strength).astype(np.float32))
        return found.__getitem__


def solver_for(
    fixed: Terms, tuned: Terms | None, x: Array, left_out: Sequence[Array], start: float
) -> Solver:
    """The cheapest solver for strengths near `start`."""
    if fixed.dense is None:
        return _Woodbury(fixed, tuned, x, left_out)
    return _Dense(fixed, tuned, x, left_out, start)
