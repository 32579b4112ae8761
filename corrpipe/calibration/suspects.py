"""Calibrator exposures that may spoil a calibration. They are named, and never removed.

One baseline of one exposure is suspect for one of three causes:

- "near_null": x = π (θ + σ) B/λ is above 3, where T is a ratio of small numbers.
- "outlier": ln(level/usual) is beyond 5 robust σ of its set-up, and beyond the scan noise. The
  level is that of band_means.py, and the usual one is the median over the nearest visits.
- "negative": T ≤ 0, and lies over 3σ below its channel's mean.

A lost exposure drags a mean and inflates a variance, so it is judged by medians.
"""

import statistics
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from corrpipe.calibration.band_means import BandMeans
from corrpipe.calibration.noise import MeasuredTransfer
from corrpipe.calibration.transfer import diameters_at
from corrpipe.core.arrays import Array, Sparse, group_mean, members
from corrpipe.sources.discs import phase_squared

_NEAR_NULL_X = 3.0  # where V² of a disc is 0.05; the null is at 3.83
_VISIT_GAP_H = 0.1
_NEAREST_VISITS = 9
_VISITS_TO_JUDGE_HIGH = 5  # with fewer, a high exposure may be the only sound one
_SIGMAS = 5.0
# In ln T: no smaller departure is named, and a loss of 40% is named however bad the night.
_LEAST_DEPARTURE, _SURE_LOSS = 0.2, 0.5
_FRINGELESS = 0.1

Cause = Literal["outlier", "negative", "near_null"]


@dataclass(frozen=True)
class Suspect:
    """One baseline of one calibrator exposure."""

    cause: Cause
    observation: int
    stations: str
    ratio: float  # of its transfer function to that of the exposures around it
    share: float = 0.0  # the largest part that it has in the T of one of a star's points


def _usual_levels(means: BandMeans) -> tuple[Array, Array]:
    """By row: the median level of the nearest visits on its baseline, and how many there are."""
    usual, count = np.empty((2, len(means.level)))
    for rows in members(means.baselines()):
        rows = rows[np.argsort(means.mjd[rows], kind="stable")]
        hours = 24 * means.mjd[rows]
        star = means.calibrator[rows]
        starts = np.flatnonzero((np.diff(hours) > _VISIT_GAP_H) | (np.diff(star) != 0)) + 1
        visits = np.split(means.level[rows], starts)
        levels = np.array([statistics.median(visit.tolist()) for visit in visits])
        apart = np.abs(hours[:, None] - hours[np.append(0, starts)])
        nearest = np.argsort(apart, axis=1, kind="stable")[:, :_NEAREST_VISITS]
        usual[rows] = np.median(levels[nearest], axis=1)
        count[rows] = len(levels)
    return usual.clip(min=1e-30), count


def _outliers(means: BandMeans, frequency: Array) -> tuple[Array, Array]:
    """By row: whether it departs from the exposures around it, and its ratio to them."""
    usual, visits = _usual_levels(means)
    ratio = means.level / usual
    departure = np.log(ratio.clip(min=1e-3))
    scatter = np.empty(len(ratio))
    for rows in members(means.setup):
        scatter[rows] = 1.48 * np.median(np.abs(departure[rows]))
    limit = np.maximum(_SIGMAS * scatter, _LEAST_DEPARTURE)
    low = departure < -np.minimum(limit, _SURE_LOSS)
    high = (departure > limit) & (visits >= _VISITS_TO_JUDGE_HIGH)
    found = (low | high) & (np.abs(means.level - usual) > _SIGMAS * means.noise)
    # A wrong diameter would show in all the star's exposures on baselines as long or longer.
    for k in np.flatnonzero(found & (ratio > _FRINGELESS)):
        alike = (means.calibrator == means.calibrator[k]) & (means.setup == means.setup[k])
        alike &= frequency > 0.9 * frequency[k]
        found[k] = (departure[alike] / departure[k] < 0.5).any()
    return found, ratio


def find_suspects(transfer: MeasuredTransfer) -> list[tuple[Suspect, Array]]:
    """Each suspect, with the indices of its points that are in doubt."""
    points = transfer.points
    row = transfer.row
    means = transfer.means
    if not len(points):
        return []
    diameter, error = diameters_at(points, transfer.calibrators)
    near_null = phase_squared(points.frequency) * (diameter + error) ** 2 > _NEAR_NULL_X**2
    judged = np.flatnonzero(np.bincount(row, near_null) == 0)
    frequency = np.bincount(row, points.frequency) / np.bincount(row)
    outlier = np.zeros(len(frequency), dtype=bool)
    ratio = np.ones(len(frequency))
    outlier[judged], ratio[judged] = _outliers(means[judged], frequency[judged])
    # A value below 0 that its noise explains is averaged in rightly.
    deficit = np.abs(group_mean(points.channels(), transfer.value)) - transfer.value
    negative = (transfer.value <= 0) & (deficit > 3 * np.sqrt(transfer.covariance.diagonal()))

    causes: dict[Cause, Array] = {
        "near_null": near_null,
        "outlier": outlier[row],
        "negative": negative & ~near_null & ~outlier[row],
    }
    suspects = []
    for cause, mask in causes.items():
        for number in np.unique(row[mask]):
            own = np.flatnonzero(mask & (row == number))
            observation = int(points.observation[own[0]])
            stations = str(points.stations[own[0]])
            suspects.append((Suspect(cause, observation, stations, float(ratio[number])), own))
    return suspects


def weighed_suspects(transfer: MeasuredTransfer, weights: Sparse) -> list[Suspect]:
    """The suspects, each with its share under the (star's point, calibrator point) `weights`."""
    interpolated = np.abs(weights @ transfer.value).clip(min=1e-30)
    suspects = []
    for suspect, own in find_suspects(transfer):
        part = weights[:, own]
        # A wild T counts for more than its weight.
        share = np.maximum(part.sum(axis=1), part @ np.abs(transfer.value[own]) / interpolated)
        suspects.append(replace(suspect, share=float(share.max())))
    return suspects
