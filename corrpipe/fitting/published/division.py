"""Products with C⁻¹, for several cases that each give some points no weight.

Vectors lie along the last axis: y is (case, column, point), or (1, column, point) if shared.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from corrpipe.core.arrays import Array
from corrpipe.fitting.published.cholesky import cholesky
from corrpipe.fitting.published.covariance_terms import Shared, Terms

Divide = Callable[[Array], Array]


def _without_sigma(terms: Terms, left_out: Sequence[Array]) -> Divide:
    """Sherman and Morrison's formula for each shared error in turn: no matrix is formed.

    (A + a aᵀ)⁻¹y = A⁻¹y − A⁻¹a (aᵀA⁻¹y)/(1 + aᵀA⁻¹a) holds in each group, since they nest.
    """
    precision = np.tile(1 / terms.variances, (len(left_out), 1, 1))
    for part, rows in zip(precision, left_out, strict=True):
        part[:, rows] = 0
    updates: list[tuple[Shared, Array]] = []

    def divide(y: Array) -> Array:
        result = precision * y
        for term, gain in updates:
            result -= gain * term.groups.total(term.amplitude * result)
        return result

    for term in terms.shared:
        divided = divide(term.amplitude)
        updates.append((term, divided / (1 + term.groups.total(term.amplitude * divided))))
    return divide


def _one_case(terms: Terms, left_out: Array) -> Divide:
    """The Cholesky factor of the points that stay."""
    kept = np.delete(np.arange(len(terms.variances)), left_out)
    factor = cholesky(terms[kept].matrix())
    potrs = linalg.get_lapack_funcs("potrs", (factor,))

    def divide(y: Array) -> Array:
        # The late terms of a series are beyond the range of float32.
        result, unit = np.zeros(y.shape), np.abs(y).max() or 1.0
        result[0][:, kept] = potrs(factor, y[0][:, kept].T / unit, lower=True)[0].T
        result *= unit
        return result

    return divide


def _many_cases(terms: Terms, left_out: Sequence[Array]) -> Divide:
    """With C = L Lᵀ, to leave out the points J is to project the columns J of L⁻¹ out of L⁻¹y."""
    factor = cholesky(terms.matrix().astype(float, copy=False))
    root = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    strips = [root.T[rows] for rows in left_out]
    inverses = [np.linalg.inv(strip @ strip.T) for strip in strips]

    def times_root(y: Array, transposed: bool) -> Array:
        columns = y.reshape(-1, len(root)).T
        return linalg.blas.dtrmm(1.0, root, columns, lower=True, trans_a=transposed).T.reshape(
            y.shape
        )

    def divide(y: Array) -> Array:
        white = times_root(y, transposed=False).repeat(len(left_out) // len(y), axis=0)
        for part, strip, inverse in zip(white, strips, inverses, strict=True):
            part -= part @ strip.T @ inverse @ strip
        result = times_root(white, transposed=True)
        for part, rows in zip(result, left_out, strict=True):
            part[:, rows] = 0
        return result

    return divide


def divider(terms: Terms, left_out: Sequence[Array]) -> Divide:
    """The cheapest way to C⁻¹y for these terms, with a case for each set of `left_out`."""
    if terms.sigma is None:
        return _without_sigma(terms, left_out)
    return _many_cases(terms, left_out) if len(left_out) > 1 else _one_case(terms, left_out[0])
