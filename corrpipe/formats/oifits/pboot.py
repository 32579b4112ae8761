"""The bootstraps of the 2019 paper's code, without those that it marks as unusable."""

from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.data.sky import wrap_deg
from corrpipe.formats.units import is_impossible, is_placeholder

# A rejected baseline has V² = 1 ± 100, which calibration rescales, and which is never flagged.
_USELESS_V2_ERROR, _USELESS_PHASE_ERROR_DEG = 10.0, 360.0
# With more of its bootstraps lost, a point's correlations would come out over a tenth too weak.
_MOST_LOST = 0.2


class Bootstraps(NamedTuple):
    values: Array  # (row, channel, bootstrap)
    rejected: Array  # (row, channel): the data, or too many bootstraps, are unusable
    n_lost: Array  # (row, channel): bootstraps left out


def repeats(wavelength_m: Array) -> int:
    """How many times the same channels follow each other; 0 unless three times or more."""
    distinct = len(set(wavelength_m.tolist()))
    runs = len(wavelength_m) // distinct
    tiled = runs > 2 and np.array_equal(wavelength_m, np.tile(wavelength_m[:distinct], runs))
    return runs if tiled else 0


def usable_bootstraps(values: Array, errors: Array, flagged: Array, is_phase: bool) -> Bootstraps:
    """Leave out unusable bootstraps of (row, channel, bootstrap) arrays, keeping their places.

    Bootstraps of different points are paired by their place. So a lost one takes the mean of the
    others, whose deviations grow by √(N/N_good): the variance is that of the good ones alone.
    """
    bad = flagged | ~np.isfinite(values)
    bad |= errors >= (_USELESS_PHASE_ERROR_DEG if is_phase else _USELESS_V2_ERROR)
    if not is_phase:
        bad |= is_placeholder(values) | is_impossible(values, np.nan_to_num(errors))
    n_lost = bad.sum(axis=2)
    rejected = bad[..., 0] | (n_lost > _MOST_LOST * values.shape[2])
    mended = (n_lost > 0) & ~rejected
    if mended.any():
        values, good = values.copy(), ~bad[mended][:, 1:]
        data = values[mended][:, :1]
        deviations = np.where(good, values[mended][:, 1:] - data, 0)
        deviations = wrap_deg(deviations) if is_phase else deviations
        share = good.mean(axis=1, keepdims=True)
        mean = deviations.mean(axis=1, keepdims=True) / share
        values[mended, 1:] = data + mean + good * (deviations - mean) / np.sqrt(share)
    return Bootstraps(values, rejected, n_lost)
