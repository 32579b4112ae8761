"""The known part of the SYS/ML covariance, kept free of the data's own noise.

Any weight that depends on a point's own fluctuation biases a fit (Peelle's puzzle). So the
calibration's errors are held as fractions, to be scaled by a model; scan errors are smoothed;
and a calibrator's weight does not follow the noise in its own T.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import linalg, sparse

from corrpipe.calibration.covariance import centred, single_covariance
from corrpipe.calibration.transfer import Neighbours, diameters_at, error_floors
from corrpipe.core.arrays import Array, Sparse, as_slice, group_codes, group_mean, members
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.data.setups import Calibrator, SetUp
from corrpipe.sources.bandpass import Bandpass
from corrpipe.sources.discs import UNIFORM_DISC, phase_squared

_SMOOTHING_SIGMAS = 3.0
_SAFE_SIGNAL_TO_NOISE = 5.0
_MOST_SHARED_MODES = 20
# Past this many points in an observation or in a star's set-up, the scan noise of different pairs
# is taken as independent. The hidden terms per telescope and observation take up the difference.
_MOST_OBSERVATION_POINTS, _MOST_SETUP_POINTS = 600, 1500


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """For a model μ, the covariance of `v2` is scan + (μ μᵀ) ∘ (transfer + modes modesᵀ)."""

    v2: Array  # (point,) calibrated with the unbiased weights
    scan: Sparse  # (point, point) the star's own noise, or what its file states
    transfer: Sparse  # (point, point) the calibrators' scan noise, relative
    modes: Array  # (point, mode) ΔV²/V² for +1σ in each calibrator's diameter, in their order

    def __getitem__(self, mask: Array) -> Self:
        return type(self)(
            self.v2[mask], self.scan[mask][:, mask], self.transfer[mask][:, mask], self.modes[mask]
        )


class Visibilities(NamedTuple):
    """All that SYS/ML needs of a star's data. `points.setup` indexes `setups`."""

    points: Points
    noise: NoiseModel
    setups: Sequence[SetUp]

    def only(self, mask: Array) -> "Visibilities":
        return Visibilities(self.points[mask], self.noise[mask], self.setups)


def _assemble(size: int, blocks: Sequence[tuple[Array, Array]]) -> Sparse:
    """A sparse matrix from dense blocks, each with the indices of its rows and columns."""
    if not blocks:
        return sparse.csr_array((size, size))
    rows = np.concatenate([index for index, _ in blocks])
    widths = np.concatenate([np.full(len(index), len(index)) for index, _ in blocks])
    columns = np.concatenate([np.tile(index.astype(np.int32), len(index)) for index, _ in blocks])
    values = np.concatenate([block.ravel() for _, block in blocks])
    if np.array_equal(rows, np.arange(size)) and len(values) < 2**31:
        starts = np.append(0, np.cumsum(widths)).astype(np.int32)
        return sparse.csr_array((values, columns, starts), shape=(size, size))
    return sparse.csr_array((values, (np.repeat(rows, widths), columns)), shape=(size, size))


def _on_grid(weights: Sparse, covariance: Sparse, places: Array) -> Array | None:
    """W Σ Wᵀ, if Σ is a full block per observation; `places` are (observation, channel) by column.

    A row of W has one channel c, so the entry (i, j) is the sum over o of Wᵢₒ Σₒ[cᵢ, cⱼ] Wⱼₒ.
    """
    o, c = (group_codes(labels) for labels in places.T)
    n_observations, n_channels = o.max() + 1, c.max() + 1
    i, j = (entries := covariance.tocoo()).coords
    sparser = 2 * entries.nnz < n_observations * n_channels**2
    if sparser or (o[i] != o[j]).any() or np.bincount(o * n_channels + c).max() > 1:
        return None
    blocks = np.zeros((n_channels, n_observations, n_channels))
    blocks[c[i], o[i], c[j]] = entries.data
    size, (row, column) = weights.shape[0], (entries := weights.tocoo()).coords
    by_observation, channel = np.zeros((n_observations, size)), np.zeros(size, dtype=int)
    by_observation[o[column], row], channel[row] = entries.data, c[column]
    product = np.empty((size, size))
    for rows in members(channel):
        carried = blocks[channel[rows[0]]].take(channel, axis=1) * by_observation
        product[rows] = by_observation[:, rows].T @ carried
    return product


def _propagate(weights: Sparse, covariance: Sparse, pools: Array, places: Array) -> Sparse:
    """W Σ Wᵀ. Where calibrators correlate a whole pool, dense products are much faster."""
    blocks = []
    for rows in members(pools):
        part = weights[as_slice(rows)]
        if not part.nnz:
            continue
        used = as_slice(np.flatnonzero(np.bincount(part.indices)))
        block = _on_grid(part[:, used], covariance[used][:, used], places[used])
        if block is None:
            return sparse.csr_array(weights @ covariance @ weights.T)
        blocks.append((rows, block))
    product = _assemble(len(pools), blocks)
    product.eliminate_zeros()
    return product


def _smoothed_errors(points: Points) -> Array:
    """Bootstrap errors, less the scatter that a finite number of scans explains.

    In a set-up, log σ is a mean per pair and channel, plus an offset per observation, plus a
    rest. The last two are each moved towards 0 by 3 sampling errors, 3/√(2N), so that only a
    truly noisier observation loses weight.
    """
    log_error = np.log(points.error)
    limit = _SMOOTHING_SIGMAS / np.sqrt(2 * points.n_scans)
    typical = group_mean(points.channels(), log_error)
    offset = group_mean(points.observation, log_error - typical)
    rest = log_error - typical - offset
    kept = sum(part - part.clip(-limit, limit) for part in (offset, rest))
    return np.exp(typical + kept) * np.sqrt(points.n_scans / (points.n_scans - 1))


def _pooled_correlations(sample: Sample, pool: Array) -> list[tuple[Array, Array]]:
    """Each observation's block of one correlation matrix, averaged over the `pool` of points."""
    points = sample.points
    column = group_codes(points.stations[pool], points.channel[pool])
    size = column.max() + 1
    observations = members(points.observation[pool])
    total = np.zeros((size, size))
    for rows in observations:
        cube = sample.cube[as_slice(pool[rows])]
        products = single_covariance(cube - cube[:, :1]).astype(float)
        norm = np.sqrt(products.diagonal())
        total[np.ix_(column[rows], column[rows])] += products / np.outer(norm, norm)
    norm = np.sqrt(total.diagonal())
    # Shrinking keeps the matrix regular when there are fewer scans than points.
    scans = len(observations) * min(points.n_scans[pool].mean(), sample.cube.shape[1])
    shrink = size / (size + scans)
    pooled = (1 - shrink) * total / np.outer(norm, norm) + shrink * np.eye(size)
    return [(pool[rows], pooled[np.ix_(column[rows], column[rows])]) for rows in observations]


def _large_setups(points: Points) -> Array:
    """Those in which one dense block for all the pairs would cost too much."""
    large = np.bincount(points.setup)[points.setup] > _MOST_SETUP_POINTS
    large |= np.bincount(points.observation)[points.observation] > _MOST_OBSERVATION_POINTS
    return np.unique(points.setup[large])


def _pools(points: Points, large: Array) -> Array:
    """A code for the points whose noise may be correlated."""
    return group_codes(points.setup, np.where(np.isin(points.setup, large), points.stations, ""))


def scan_covariance(sample: Sample, pools: Array) -> Sparse:
    """The covariance of the points as observed: a block per observation and pool, or as stated."""
    points = sample.points
    resampled = (points.n_scans > 0) & ~points.calibrated
    if not resampled.any() or not sample.cube.shape[1]:
        return sample.stated_covariance()
    index = np.flatnonzero(resampled)
    blocks = [b for own in members(pools[index]) for b in _pooled_correlations(sample, index[own])]
    error = np.zeros(len(points))
    error[index] = _smoothed_errors(points[index])
    scale, stated = sparse.diags_array(error), sparse.diags_array((~resampled).astype(float))
    return sparse.csr_array(
        scale @ _assemble(len(points), blocks) @ scale
        + stated @ sample.stated_covariance() @ stated
    )


def _disc_moments(
    points: Points, calibrators: Sequence[Calibrator], setups: Sequence[SetUp]
) -> tuple[Array, Array]:
    """The mean of V²_disc over a calibrator's Gaussian diameter, and its signed relative spread."""
    nodes, weights = hermegauss(7)
    weights = weights / weights.sum()
    diameter, error = diameters_at(points, calibrators)
    bandpass, scale = Bandpass.of(points, setups), phase_squared(points.frequency)
    disc = np.column_stack(
        [bandpass.v2(UNIFORM_DISC, scale * (diameter + error * node) ** 2) for node in nodes]
    )
    mean = disc @ weights
    deviation = np.sqrt((disc - mean[:, None]) ** 2 @ weights)
    return mean, np.copysign(deviation, disc @ (weights * nodes)) / mean


def _from_calibrated_bootstraps(sample: Sample, index: Array) -> tuple[Sparse, Sparse, Array]:
    """Scan, transfer and mode terms of bootstraps that came already calibrated.

    Their calibrators are unknown. The strongest principal components stand for them across
    set-ups, and the rest is a block per set-up. All of it scales with the model, except on
    points too near 0 to divide by.
    """
    points, size = sample.points[index], len(sample)
    safe = points.value > _SAFE_SIGNAL_TO_NOISE * points.error
    relative_error = points.error / np.where(safe, points.value, np.inf)
    standard = centred(sample.cube[index]) / points.error[:, None] / np.sqrt(sample.cube.shape[1])
    axes, strengths, directions = linalg.svd(standard, full_matrices=False)
    noise_edge = 1 + np.sqrt(len(points) / sample.cube.shape[1])
    count = min(int((strengths > noise_edge).sum()), _MOST_SHARED_MODES)
    shared = axes[:, :count] * strengths[:count]
    rest = standard - shared @ directions[:count]
    blocks = []
    for rows in members(points.setup):
        block = rest[rows] @ rest[rows].T
        shrink = len(rows) / (len(rows) + sample.cube.shape[1])
        block = (1 - shrink) * block + np.diag(shrink * block.diagonal() + 1e-6)
        blocks.append((index[rows], block * np.outer(relative_error[rows], relative_error[rows])))
    modes, additive = np.zeros((size, count)), np.zeros(size)
    modes[index] = shared * relative_error[:, None]
    additive[index] = np.where(safe, 0, points.error**2)
    return sparse.diags_array(additive), _assemble(size, blocks), modes


class NoiseBuilder:
    """Builds the noise model of a star, with any of its calibrator points."""

    def __init__(
        self,
        science: Sample,
        observed: Sample,
        calibrators: Sequence[Calibrator],
        setups: Sequence[SetUp],
    ) -> None:
        large = _large_setups(science.points)
        self._science, self._pools = science, _pools(science.points, large)
        self._scan = scan_covariance(science, self._pools)
        disc, disc_spread = _disc_moments(observed.points, calibrators, setups)
        self._measured = observed.points.value / disc
        own = observed.points.calibrator[:, None] == np.arange(len(calibrators))
        self._shifts = own * (self._measured * disc_spread)[:, None]
        scale = sparse.diags_array(1 / disc)
        covariance = scan_covariance(observed, _pools(observed.points, large))
        self._covariance = sparse.csr_array(scale @ covariance @ scale)

        # Errors are relative to the night's mean T, or to the point's own where it truly differs.
        points, noise = observed.points, np.sqrt(self._covariance.diagonal())
        channel = points.channels()
        self._places = np.column_stack([points.observation, channel])
        typical, limit = group_mean(channel, self._measured), _SMOOTHING_SIGMAS * noise
        level = np.abs(typical.clip(self._measured - limit, self._measured + limit))
        with np.errstate(divide="ignore"):
            relative = np.hypot(noise / level, disc_spread).clip(max=1e6)
        self._weight_error = np.maximum(relative, error_floors(points, setups))

    def build(self, neighbours: Neighbours) -> NoiseModel:
        """The model for all the star's points; `v2` is NaN where calibration fails."""
        points = self._science.points
        weights = neighbours.weights(self._weight_error)
        transfer = np.where(points.calibrated, 1.0, weights @ self._measured)
        inverse = np.divide(1, transfer, out=np.zeros(len(points)), where=transfer > 0)
        relative = sparse.diags_array(inverse) @ weights
        shared = _propagate(relative, self._covariance, self._pools, self._places)
        # The mean of 1/T over its noise is (1 + σ²)/T.
        inverse /= 1 + shared.diagonal()
        modes = relative @ self._shifts

        ready = points.calibrated & (points.n_scans > 0)
        scale = sparse.diags_array(inverse * ~ready)
        scan = scale @ self._scan @ scale
        if ready.any():
            additive, blocks, unnamed = _from_calibrated_bootstraps(
                self._science, np.flatnonzero(ready)
            )
            scan, shared, modes = scan + additive, shared + blocks, np.hstack([modes, unnamed])
        v2 = np.where(transfer > 0, points.value * inverse, np.nan)
        # In the order that the store returns, so that sums over them are the same to the bit.
        scan, shared = (sparse.csr_array(matrix).sorted_indices() for matrix in (scan, shared))
        return NoiseModel(v2, scan, shared, modes)
