"""Covariance matrices of bootstrap cubes."""

import numpy as np
from scipy.linalg import blas

from corrpipe.core.arrays import Array
from corrpipe.data.sample import Sample


def centred(cube: Array) -> Array:
    """The cube in float64, less each point's mean."""
    deviations = np.empty(cube.shape)
    # A row at a time stays in the processor's cache.
    for row, values in zip(deviations, cube, strict=True):
        row[:] = values
        row -= row.sum() / len(row)
    return deviations


def sample_covariance(cube: Array) -> Array:
    """Eq 4c of Lachaume et al. 2019, for a (point, bootstrap) cube."""
    deviations = centred(cube)
    # NumPy sees the transpose and does a symmetric rank-k update, at half the cost.
    covariance = deviations @ deviations.T
    covariance /= cube.shape[1]
    return covariance


def single_covariance(deviations: Array) -> Array:
    """Eq 4c in float32, at half the cost, from each bootstrap's deviation from the data."""
    count = deviations.shape[1]
    mean = deviations @ np.full(count, 1 / count, dtype=np.float32)
    covariance = deviations @ deviations.T
    covariance /= count
    blas.sger(-1.0, mean, mean, a=covariance.T, overwrite_a=True)
    return covariance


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
