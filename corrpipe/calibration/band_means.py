"""Each exposure's mean over the band, by baseline: all that the transfer function's errors need.

The errors of the air and the instrument are much the same in every channel. They are therefore
learned, and bad exposures are found, from one *row* for each baseline of each exposure.

With T̄ the night's mean T in each channel of a baseline, and v its mean variance, a row has

    level = Σ w T,   noise² = wᵀ cov(T) w,   w = (T̄/v)/Σ(T̄²/v),

summed over its channels. The level is thus the least-squares factor on the mean spectrum.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from corrpipe.core.arrays import Array, Sparse, group_codes, group_mean
from corrpipe.data.points import Points


@dataclass(frozen=True, eq=False)
class BandMeans:
    """Columns with an entry for each row."""

    setup: Array
    stations: Array
    mjd: Array
    calibrator: Array  # its index, or −1 for the science star
    level: Array  # T, over its baseline's mean of the night
    noise: Array  # the scan error of `level`
    diameter_shift: Array  # Δ ln V² of a calibrator's disc, for +1σ in its diameter

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(**{name: column[rows] for name, column in vars(self).items()})

    def followed_by(self, other: Self) -> Self:
        columns = {name: np.append(own, vars(other)[name]) for name, own in vars(self).items()}
        return type(self)(**columns)

    def baselines(self) -> Array:
        return group_codes(self.setup, self.stations)


def rows_of(points: Points) -> tuple[BandMeans, Array]:
    """The rows with nothing measured, as the science star's are; and each point's row."""
    row = group_codes(points.observation, points.stations)
    first = points[np.unique(row, return_index=True)[1]]
    ones = np.ones(len(first))
    zeros = np.zeros(len(first))
    means = BandMeans(first.setup, first.stations, first.mjd, first.calibrator, ones, zeros, zeros)
    return means, row


def weighted_sums(row: Array, weight: Array, covariance: Sparse) -> tuple[Sparse, Array]:
    """The (row, point) matrix that adds up each row's points, and the errors of those sums."""
    shape = row.max(initial=-1) + 1, len(row)
    sums = sparse.csr_array((weight, (row, np.arange(len(row)))), shape)
    return sums, np.sqrt((sums @ covariance).multiply(sums).sum(axis=1))


def band_means(
    points: Points, transfer: Array, covariance: Sparse, diameter_shifts: Array
) -> tuple[BandMeans, Array]:
    """The rows of the calibrators' `transfer` function, and each point's row.

    A channel is weighted by its mean variance, so no weight follows a point's own fluctuation.
    """
    rows, row = rows_of(points)
    channel = points.channels()
    spectrum = group_mean(channel, transfer)
    weight = spectrum / group_mean(channel, covariance.diagonal()).clip(min=1e-30)
    weight /= np.bincount(row, weight * spectrum)[row].clip(min=1e-30)
    mean, noise = weighted_sums(row, weight, covariance)
    shift = mean @ (spectrum * diameter_shifts)
    return replace(rows, level=mean @ transfer, noise=noise, diameter_shift=shift), row


@dataclass(frozen=True, eq=False)
class Interpolator:
    """How a star's transfer function was interpolated from its calibrators, row by row."""

    means: BandMeans  # the star's rows, then its calibrators'
    weights: Sparse  # (row, row) of the calibrators in each of the star's rows; they add up to 1
    row: Array  # (point,) of the star

    def __getitem__(self, mask: Array) -> Self:
        """For some of the star's points."""
        return replace(self, row=self.row[mask])

    def calibrator_rows(self) -> Array:
        """The calibrators' rows that have a weight: not those that a jackknife has left out."""
        return np.flatnonzero(np.bincount(self.weights.indices))
