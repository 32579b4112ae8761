"""A covariance matrix as a sum of terms that keep their structure.

    C = diag(variances) + Σₖ Uₖ Uₖᵀ + sigma.

Each Uₖ is a (point, group) matrix with one entry in each row: an error that a group of points has
in common. `sigma` is the (point, point) covariance of the bootstraps or of the file, if a model
uses it. Without it, products with C and C⁻¹ cost only as much as there are points.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from corrpipe.core.arrays import Array, Sparse, members
from corrpipe.core.limits import MAX_CORRELATIONS, MAX_DENSE_POINTS
from corrpipe.fitting.result import NoFitError, TooDenseError


class Partition:
    """A partition of the points, from a label for each."""

    def __init__(self, labels: Array) -> None:
        _, self.first, self.code, counts = np.unique(
            labels, return_index=True, return_inverse=True, return_counts=True
        )
        self._order = np.argsort(self.code, kind="stable")
        self._starts = counts.cumsum() - counts

    def total(self, y: Array) -> Array:
        """For (..., point) values, the sum over each point's group."""
        sums = np.add.reduceat(y.take(self._order, axis=-1), self._starts, axis=-1)
        return sums.take(self.code, axis=-1)


@dataclass(frozen=True, eq=False)
class GroupError:
    """An error that each group of points has in common: Cᵢⱼ = aᵢ aⱼ inside a group."""

    amplitude: Array
    groups: Partition

    def modes(self) -> Array:
        """U, (point, group), with C = U Uᵀ."""
        code = self.groups.code
        return (code[:, None] == np.arange(code.max() + 1)) * self.amplitude[:, None]


@dataclass(frozen=True, eq=False)
class StructuredCovariance:
    """The matrix diag(variances) + group errors + sigma, which is dense or sparse.

    Each group of one error lies inside one group of the next.
    """

    variances: Array
    group_errors: tuple[GroupError, ...] = ()
    sigma: Array | Sparse | None = None

    def plus(self, strength: float, other: "StructuredCovariance | None") -> "StructuredCovariance":
        """These terms and `strength` times others, which have finer groups and no sigma."""
        if other is None:
            return self
        scaled = [GroupError(np.sqrt(strength) * s.amplitude, s.groups) for s in other.group_errors]
        variances = self.variances + strength * other.variances
        return StructuredCovariance(variances, (*scaled, *self.group_errors), self.sigma)

    def times(self, y: Array) -> Array:
        """The product with (..., point) values, for terms with no sigma."""
        product = self.variances * y
        for term in self.group_errors:
            product += term.amplitude * term.groups.total(term.amplitude * y)
        return product

    def diagonal(self) -> Array:
        total = self.variances + sum(term.amplitude**2 for term in self.group_errors)
        return total if self.sigma is None else total + self.sigma.diagonal()

    def matrix(self) -> Array:
        """The whole matrix, in the precision of `sigma`."""
        size = len(self.variances)
        if self.sigma is None:
            total = np.zeros((size, size))
        elif isinstance(self.sigma, np.ndarray):
            total = self.sigma.copy()
        elif size > MAX_DENSE_POINTS:
            raise NoFitError(f"too many points for a dense covariance (limit {MAX_DENSE_POINTS})")
        else:
            total = self.sigma.toarray(order="C")
        if self.group_errors:
            modes = np.hstack([term.modes() for term in self.group_errors])
            # In place, through the transpose, which BLAS sees as the same symmetric matrix.
            gemm = linalg.get_blas_funcs("gemm", (total,))
            gemm(1.0, modes, modes, 1.0, total.T, trans_b=True, overwrite_c=True)
        total.flat[:: size + 1] += self.variances
        return total

    def averaged(self, mean: Sparse) -> Sparse:
        """A C Aᵀ for the (bin, point) matrix A, unless it has too many entries."""
        total = mean @ sparse.diags_array(self.variances) @ mean.T
        if self.sigma is not None:
            total += sparse.csr_array(mean @ (mean @ self.sigma).T)
        index = np.arange(len(self.variances))
        for term in self.group_errors:
            modes = mean @ sparse.csr_array((term.amplitude, (index, term.groups.code)))
            if (np.bincount(modes.indices) ** 2).sum() > 2 * MAX_CORRELATIONS:
                raise TooDenseError
            total += modes @ modes.T
        if total.nnz > 2 * MAX_CORRELATIONS:
            raise TooDenseError
        return total

    def __getitem__(self, rows: Array) -> "StructuredCovariance":
        """The terms of some points, in ascending order."""
        if len(rows) == len(self.variances):
            return self
        shared = [
            GroupError(s.amplitude[rows], Partition(s.groups.code[rows])) for s in self.group_errors
        ]
        sigma = None if self.sigma is None else self.sigma[rows][:, rows]
        return StructuredCovariance(self.variances[rows], tuple(shared), sigma)

    def independent_blocks(self, together: Sequence[Array]) -> list[Array]:
        """Split the points so that no term, and no set of `together`, joins two blocks."""
        index = np.arange(len(self.variances))
        if isinstance(self.sigma, np.ndarray):
            return [index]
        leaders = [index.copy(), *(s.groups.first[s.groups.code] for s in self.group_errors)]
        for rows in together:
            leaders[0][rows] = rows[:1]
        links = [
            sparse.csr_array((np.ones(len(index)), (index, leader)), (len(index),) * 2)
            for leader in leaders
        ]
        if self.sigma is not None:
            links.append(abs(self.sigma))
        return members(connected_components(sum(links), directed=False)[1])
