"""Covariance matrices of bootstrap cubes."""

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.sample import Sample


def centred(cube: Array) -> Array:
    """The cube in float64, less each point's mean."""
    deviations = cube.astype(np.float64)
    deviations -= deviations.mean(axis=1, keepdims=True)
    return deviations


def sample_covariance(cube: Array) -> Array:
    """Eq 4c of Lachaume et al. 2019, for a (point, bootstrap) cube."""
    deviations = centred(cube)
    # NumPy sees the transpose and does a symmetric rank-k update, at half the cost.
    covariance = deviations @ deviations.T
    covariance /= cube.shape[1]
    return covariance


def covariance_of(sample: Sample) -> Array:
    """Σ: from the bootstraps, except that calibrated input keeps the covariance it states."""
    exact = sample.points.exact()
    if not exact.any():
        return sample_covariance(sample.cube)
    covariance = np.zeros((len(sample), len(sample)))
    covariance[np.ix_(exact, exact)] = sample[exact].stated_covariance().toarray()
    covariance[np.ix_(~exact, ~exact)] = sample_covariance(sample.cube[~exact])
    return covariance
