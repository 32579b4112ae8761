"""A simulated night as an instrument's pipeline would hand it over: calibrated, and no more."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.data.scans import Scans
from corrpipe.sources.discs import UNIFORM_DISC, phase_squared


class CalibratedObservation(NamedTuple):
    scans: Scans
    length_m: Array  # (pair,)
    v2: Array  # (pair, channel)
    error: Array  # of the star's and the calibrators' scan noise, without their diameters'
    calibrators: tuple[str, str]


def _length_m(scans: Scans) -> Array:
    return np.hypot(np.asarray(scans.u_m).mean(axis=0), np.asarray(scans.v_m).mean(axis=0))


def _mean_and_variance(scans: Scans) -> tuple[Array, Array]:
    v2 = np.asarray(scans.v2)
    return v2.mean(axis=0), v2.var(axis=0, ddof=1) / len(v2)


def calibrate_night(
    observations: Sequence[Scans], diameters_mas: Mapping[str, float]
) -> Iterator[CalibratedObservation]:
    """Divide each science observation by the mean T of the pointings before and after it."""
    pointings = [list(own) for _, own in itertools.groupby(observations, lambda o: o.target)]
    for before, science, after in zip(pointings, pointings[1:], pointings[2:], strict=False):
        if science[0].target in diameters_mas:
            continue
        transfers, variances = [], []
        for scans in before + after:
            frequency = np.divide.outer(_length_m(scans), scans.wavelength_m)
            disc = UNIFORM_DISC.v2(phase_squared(frequency) * diameters_mas[scans.target] ** 2)
            mean, variance = _mean_and_variance(scans)
            transfers.append(mean / disc)
            variances.append(variance / disc**2)
        transfer = np.mean(transfers, axis=0)
        transfer_variance = np.mean(variances, axis=0) / len(variances)
        for scans in science:
            mean, variance = _mean_and_variance(scans)
            v2 = mean / transfer
            error = np.sqrt(variance + v2**2 * transfer_variance) / transfer
            names = before[0].target, after[0].target
            yield CalibratedObservation(scans, _length_m(scans), v2, error, names)
