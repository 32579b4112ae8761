"""Covariance matrices of bootstrap cubes (Lachaume et al. 2019, eq 4c).

For a (point, bootstrap) cube y with K bootstraps, and ȳ its mean over them,

    Σᵢⱼ = (1/K) Σₖ (yᵢₖ − ȳᵢ)(yⱼₖ − ȳⱼ).

Σ is (point, point), and is singular unless there are more bootstraps than points.
"""

import numpy as np
from scipy.linalg import blas, lapack

from corrpipe.core.arrays import Array
from corrpipe.data.sample import Sample

_SLICE = 512  # bootstraps or points at a time: few enough to stay in the processor's cache
_FEW_POINTS = 300  # whose Σ takes no time in float64
_LEAST_EIGENVALUE = 2e-4  # times √points; see `checked_single_covariance`


def centred(cube: Array) -> Array:
    """The cube in float64, less each point's mean."""
    return cube - cube.mean(axis=1, dtype=float, keepdims=True)


def sample_covariance(cube: Array) -> Array:
    """Eq 4c of Lachaume et al. 2019, for a (point, bootstrap) cube that is never copied whole."""
    size, count = cube.shape
    mean = cube.mean(axis=1, dtype=float, keepdims=True)
    total = np.zeros((size, size))
    for start in range(0, count if size else 0, _SLICE):
        deviations = cube[:, start : start + _SLICE] - mean
        # BLAS sees the transposes, and adds to our upper triangle in place.
        blas.dsyrk(1 / count, deviations.T, 1.0, total.T, trans=1, lower=1, overwrite_c=1)
    for start in range(0, size, _SLICE):
        rows = slice(start, start + _SLICE)
        total[rows, :start] = total[:start, rows].T
        total[rows, rows] += np.triu(total[rows, rows], 1).T
    return total


def single_covariance(deviations: Array) -> Array:
    """Eq 4c in float32, at half the cost, from each bootstrap's deviation from the data."""
    count = deviations.shape[1]
    mean = deviations @ np.full(count, 1 / count, dtype=np.float32)
    covariance = deviations @ deviations.T
    covariance /= count
    blas.sger(-1.0, mean, mean, a=covariance.T, overwrite_a=True)
    return covariance


def checked_single_covariance(deviations: Array) -> Array | None:
    """`single_covariance` as float64; None if rounding could move a fit, or would save no time.

    Rounding leaves errors δ ≈ 2·10⁻⁷ in the correlations of n points. If their least eigenvalue is
    λ, that moves a fit by at most about δ √n/λ of its σ, which is kept under 0.001.
    """
    size = len(deviations)
    if size <= _FEW_POINTS:
        return None
    covariance = single_covariance(deviations)
    # This has a Cholesky factor only if λ exceeds the share that is taken off the diagonal.
    shifted = covariance.copy()
    shifted[np.diag_indices(size)] *= 1 - _LEAST_EIGENVALUE * np.sqrt(size)
    _, failed = lapack.spotrf(shifted.T, overwrite_a=True, clean=False)
    # BLAS may round the two triangles differently.
    return None if failed else np.add(covariance, covariance.T, dtype=float) / 2


def covariance_of(sample: Sample, single: bool = False) -> Array:
    """Σ: from the bootstraps, except that calibrated input keeps the covariance it states.

    The result is float64. `single` allows sums in float32, for a matrix that no fit inverts.
    """
    exact = sample.points.exact()
    if single and not exact.any():
        return single_covariance(sample.cube - sample.cube[:, :1]).astype(float)
    if not exact.any():
        return sample_covariance(sample.cube)
    if exact.all():
        return sample.stated_covariance().toarray()
    covariance = np.zeros((len(sample), len(sample)))
    covariance[np.ix_(exact, exact)] = sample[exact].stated_covariance().toarray()
    covariance[np.ix_(~exact, ~exact)] = sample_covariance(sample.cube[~exact])
    return covariance
