"""Factors and inverses of covariance matrices, refused where rounding would decide a fit."""

import numpy as np
from scipy import linalg

from corrpipe.core.arrays import Array
from corrpipe.fitting.result import NoFitError

# A point that the others predict to this share of its variance holds only rounding noise.
_LEAST_PIVOT = 1e-11
_SMALL_TRIANGLE = 80


def cholesky(matrix: Array, least_pivot: float = _LEAST_PIVOT) -> Array:
    """The lower factor, overwriting the symmetric `matrix`."""
    diagonal = matrix.diagonal().copy()
    # The transpose is the same matrix in Fortran order, which LAPACK need not copy.
    potrf = linalg.get_lapack_funcs("potrf", (matrix,))
    factor, failed = potrf(matrix.T, lower=True, overwrite_a=True)
    if failed or not (factor.diagonal() ** 2 > least_pivot * diagonal).all():
        raise NoFitError("the covariance matrix is singular")
    return factor


def _invert_triangle(lower: Array) -> None:
    """In place and by halves, which takes half as long as OpenBLAS's own routine."""
    if len(lower) <= _SMALL_TRIANGLE:
        lower[:] = linalg.get_lapack_funcs("trtri", (lower,))(lower, lower=True)[0]
        return
    half = len(lower) // 2
    first, across, second = lower[:half, :half], lower[half:, :half], lower[half:, half:]
    _invert_triangle(first)
    _invert_triangle(second)
    trmm = linalg.get_blas_funcs("trmm", (lower,))
    product = trmm(-1.0, first, across, side=1, lower=True)
    across[:] = trmm(1.0, second, product, lower=True, overwrite_b=True)


def inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹ with L Lᵀ = `matrix`, which is overwritten."""
    factor = cholesky(matrix)
    _invert_triangle(factor)
    return factor


def inverse(matrix: Array) -> tuple[Array, float]:
    """The inverse of `matrix`, which is overwritten, and the log of its determinant."""
    root = inverse_cholesky(matrix)
    log_determinant = -2 * float(np.log(root.diagonal()).sum())
    lower = linalg.get_lapack_funcs("lauum", (root,))(root, lower=True, overwrite_c=True)[0]
    whole = np.add(lower.T, lower, order="C")
    np.fill_diagonal(whole, lower.diagonal())
    return whole, log_determinant
