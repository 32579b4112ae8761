"""Products with C⁻¹, for several cases that each give some points no weight.

A case's C⁻¹ is the inverse over the points that stay, with zeros for those left out. It is applied
by Sherman and Morrison's formula if C is a diagonal plus group errors, and otherwise through one
Cholesky factor, which all the cases share.

Vectors lie along the last axis: y is (case, column, point), or (1, column, point) if shared.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from corrpipe.core.arrays import Array
from corrpipe.fitting.published.covariance_terms import GroupError, StructuredCovariance
from corrpipe.fitting.result import NoFitError

InverseOperator = Callable[[Array], Array]  # y to C⁻¹y

# A point that the others predict to this share of its variance holds only rounding noise.
_LEAST_PIVOT = 1e-11


def cholesky(matrix: Array, least_pivot: float = _LEAST_PIVOT) -> Array:
    """The lower factor, overwriting the symmetric `matrix`; refused if rounding would decide it."""
    diagonal = matrix.diagonal().copy()
    # The transpose is the same matrix in Fortran order, which LAPACK need not copy.
    potrf = linalg.get_lapack_funcs("potrf", (matrix,))
    factor, failed = potrf(matrix.T, lower=True, overwrite_a=True)
    if failed or not (factor.diagonal() ** 2 > least_pivot * diagonal).all():
        raise NoFitError("the covariance matrix is singular")
    return factor


def _without_sigma(terms: StructuredCovariance, left_out: Sequence[Array]) -> InverseOperator:
    """Sherman and Morrison's formula for each group error in turn: no matrix is formed.

    (A + a aᵀ)⁻¹y = A⁻¹y − A⁻¹a (aᵀA⁻¹y)/(1 + aᵀA⁻¹a) holds in each group, since they nest.
    """
    precision = np.tile(1 / terms.variances, (len(left_out), 1, 1))
    for part, rows in zip(precision, left_out, strict=True):
        part[:, rows] = 0
    updates: list[tuple[GroupError, Array]] = []

    def times_inverse(y: Array) -> Array:
        result = precision * y
        for term, gain in updates:
            result -= gain * term.groups.total(term.amplitude * result)
        return result

    for term in terms.group_errors:
        weighted = times_inverse(term.amplitude)
        updates.append((term, weighted / (1 + term.groups.total(term.amplitude * weighted))))
    return times_inverse


def _one_case(terms: StructuredCovariance, left_out: Array) -> InverseOperator:
    """The Cholesky factor of the points that stay."""
    kept = np.delete(np.arange(len(terms.variances)), left_out)
    factor = cholesky(terms[kept].matrix())
    potrs = linalg.get_lapack_funcs("potrs", (factor,))

    def times_inverse(y: Array) -> Array:
        # The late terms of a series are beyond the range of float32.
        result = np.zeros(y.shape)
        unit = np.abs(y).max() or 1.0
        result[0][:, kept] = potrs(factor, y[0][:, kept].T / unit, lower=True)[0].T
        result *= unit
        return result

    return times_inverse


def _many_cases(terms: StructuredCovariance, left_out: Sequence[Array]) -> InverseOperator:
    """With C = L Lᵀ, to leave out the points J is to project the columns J of L⁻¹ out of L⁻¹y."""
    factor = cholesky(terms.matrix().astype(float, copy=False))
    root = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    strips = [root.T[rows] for rows in left_out]
    inverses = [np.linalg.inv(strip @ strip.T) for strip in strips]

    def times_root(y: Array, transposed: bool) -> Array:
        columns = y.reshape(-1, len(root)).T
        product = linalg.blas.dtrmm(1.0, root, columns, lower=True, trans_a=transposed)
        return product.T.reshape(y.shape)

    def times_inverse(y: Array) -> Array:
        white = times_root(y, transposed=False).repeat(len(left_out) // len(y), axis=0)
        for part, strip, inverse in zip(white, strips, inverses, strict=True):
            part -= part @ strip.T @ inverse @ strip
        result = times_root(white, transposed=True)
        for part, rows in zip(result, left_out, strict=True):
            part[:, rows] = 0
        return result

    return times_inverse


def inverse_operator(terms: StructuredCovariance, left_out: Sequence[Array]) -> InverseOperator:
    """The cheapest way to C⁻¹y for these terms, with a case for each set of `left_out`."""
    if terms.sigma is None:
        return _without_sigma(terms, left_out)
    return _many_cases(terms, left_out) if len(left_out) > 1 else _one_case(terms, left_out[0])
