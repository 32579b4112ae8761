"""Factors of covariance matrices, refused where rounding would decide a fit."""

from scipy import linalg

from corrpipe.core.arrays import Array
from corrpipe.fitting.result import NoFitError

# A point that the others predict to this share of its variance holds only rounding noise.
_LEAST_PIVOT = 1e-11


def cholesky(matrix: Array, least_pivot: float = _LEAST_PIVOT) -> Array:
    """The lower factor, overwriting the symmetric `matrix`."""
    diagonal = matrix.diagonal().copy()
    # The transpose is the same matrix in Fortran order, which LAPACK need not copy.
    potrf = linalg.get_lapack_funcs("potrf", (matrix,))
    factor, failed = potrf(matrix.T, lower=True, overwrite_a=True)
    if failed or not (factor.diagonal() ** 2 > least_pivot * diagonal).all():
        raise NoFitError("the covariance matrix is singular")
    return factor
