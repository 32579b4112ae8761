"""What the level of the V² alone says, before any model: no fringes, or a resolved source."""

import numpy as np
from scipy import sparse, special

from corrpipe.calibration.noise_model import NoiseModel
from corrpipe.core.arrays import Array

NO_FRINGES = "no fringes"
_SIGMAS = 3.0
_FRINGELESS_V2 = 0.5  # a higher mean that is lost in its noise is merely a poor measurement
_RESOLVED_V2 = 0.75  # calibration errors do not bring a point source this low


def _means(noise: NoiseModel, group: Array) -> tuple[Array, Array]:
    """Each group's weighted mean V², and its error from the noise, for a (point,) code from 0."""
    weight = 1 / noise.scan.diagonal().clip(min=1e-30)
    share = weight / np.bincount(group, weight)[group]
    mean = sparse.csr_array((share, (group, np.arange(len(group)))))
    return mean @ noise.v2, np.sqrt((mean @ noise.scan @ mean.T).diagonal().clip(min=1e-300))


def _overall(noise: NoiseModel) -> tuple[float, float]:
    (mean,), (error,) = _means(noise, np.zeros(len(noise.v2), dtype=int))
    return float(mean), float(error)


def lacks_fringes(noise: NoiseModel, baseline: Array) -> bool:
    """Whether V² is above 0 neither on average nor on any one baseline."""
    mean, error = _overall(noise)
    if mean > min(_SIGMAS * error, _FRINGELESS_V2):
        return False
    means, errors = _means(noise, baseline)
    return bool(len(means) * special.ndtr(-(means / errors).max()) > special.ndtr(-_SIGMAS))


def is_plainly_resolved(noise: NoiseModel) -> bool:
    mean, error = _overall(noise)
    return mean + _SIGMAS * error < _RESOLVED_V2
