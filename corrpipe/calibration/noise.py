"""The known part of the SYS/ML covariance, kept free of the data's own noise.

Any weight that depends on a point's own fluctuation biases a fit (Peelle's puzzle). So the
calibration's errors are held as fractions, to be scaled by a model; scan errors are smoothed;
and a calibrator's weight does not follow the noise in its own T.

With W these *unbiased* weights, (star's point, calibrator point), and R = diag(1/WT) W, the fields
of the `NoiseModel` are

    transfer = R cov(T) Rᵀ
    v2       = f ∘ raw V²,   f = 1/(WT ∘ (1 + diag transfer))
    scan     = (f fᵀ) ∘ cov(raw V²)
    modes    = R (T ∘ Δ ln V²_disc),   a column for +1σ in each calibrator's diameter.

The two covariances on the right are those of scan_noise.py.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import linalg, sparse

from corrpipe.calibration.band_means import Interpolator, band_means, rows_of
from corrpipe.calibration.covariance import centred
from corrpipe.calibration.noise_model import SUPPLIED_BOOTSTRAPS, NoiseModel, SharedError
from corrpipe.calibration.scan_noise import (
    SMOOTHING_SIGMAS,
    ScanNoise,
    block_matrix,
    large_setups,
    noise_pools,
)
from corrpipe.calibration.transfer import Neighbours, diameters_at, error_floors
from corrpipe.core.arrays import Array, Sparse, group_mean, members
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.data.setups import Calibrator, SetUp
from corrpipe.sources.bandpass import Bandpass
from corrpipe.sources.discs import UNIFORM_DISC, phase_squared

_SAFE_SIGNAL_TO_NOISE = 5.0
_MOST_SHARED_MODES = 20


def _disc_moments(
    points: Points, calibrators: Sequence[Calibrator], setups: Sequence[SetUp]
) -> tuple[Array, Array]:
    """The mean of V²_disc over a calibrator's Gaussian diameter, and its signed relative spread."""
    nodes, weights = hermegauss(7)
    weights = weights / weights.sum()
    diameter, error = diameters_at(points, calibrators)
    bandpass = Bandpass.of(points, setups)
    scale = phase_squared(points.frequency)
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
    points = sample.points[index]
    size = len(sample)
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
    return sparse.diags_array(additive), block_matrix(size, blocks), modes


class MeasuredTransfer:
    """T on the calibrators' points, and the errors by which SYS/ML weights them."""

    def __init__(
        self,
        observed: Sample,
        calibrators: Sequence[Calibrator],
        setups: Sequence[SetUp],
        large_setups: Array,
    ) -> None:
        self.points, self.calibrators = observed.points, calibrators
        points = observed.points
        disc, self.disc_spread = _disc_moments(points, calibrators, setups)
        self.value = points.value / disc
        self.noise = ScanNoise(observed, noise_pools(points, large_setups), 1 / disc)
        self.covariance = self.noise.covariance
        self.means, self.row = band_means(points, self.value, self.covariance, self.disc_spread)

        # Errors are relative to the night's mean T, or to the point's own where it truly differs.
        noise = np.sqrt(self.covariance.diagonal())
        typical = group_mean(points.channels(), self.value)
        limit = SMOOTHING_SIGMAS * noise
        level = np.abs(typical.clip(self.value - limit, self.value + limit))
        with np.errstate(divide="ignore"):
            relative = np.hypot(noise / level, self.disc_spread).clip(max=1e6)
        self.weight_error = np.maximum(relative, error_floors(points, setups))


def _applied_calibrators(
    points: Points, applied: Mapping[int, Sequence[Calibrator]], setups: Sequence[SetUp]
) -> list[tuple[SharedError, Array]]:
    """The modes of the calibrators that the pipeline of a calibrated file has `applied`.

    Their weights and baselines are unknown, so they are taken as equal, and as the star's own.
    """
    observations = defaultdict(list)
    for observation, calibrators in applied.items():
        observations[tuple(calibrators)].append(observation)
    modes = []
    for calibrators, numbers in observations.items():
        own = np.isin(points.observation, numbers) & points.exact() & ~points.has_systematics
        as_calibrator = replace(points[own], calibrator=np.zeros(own.sum(), dtype=int))
        if not own.any():
            continue
        for calibrator in calibrators:
            mode = np.zeros(len(points))
            mode[own] = _disc_moments(as_calibrator, [calibrator], setups)[1] / len(calibrators)
            modes.append((SharedError.of_calibrator(calibrator), mode))
    return modes


def _with_modes(noise: NoiseModel, more: Sequence[tuple[SharedError, Array]]) -> NoiseModel:
    """The noise with `more` modes. A calibrator has one, however many files or bands it served."""
    shared, modes = list(noise.shared), list(noise.modes.T)
    for error, mode in more:
        names = [other.name for other in shared]
        if error.name in names:
            modes[names.index(error.name)] = modes[names.index(error.name)] + mode
        else:
            shared.append(error)
            modes.append(mode)
    return replace(noise, modes=np.column_stack(modes), shared=tuple(shared)) if more else noise


class NoiseBuilder:
    """Builds the noise model of a star, with any of its calibrator points.

    `applied` has the calibrators of each observation that came calibrated, where they are known.
    """

    def __init__(
        self,
        science: Sample,
        observed: Sample,
        calibrators: Sequence[Calibrator],
        setups: Sequence[SetUp],
        applied: Mapping[int, Sequence[Calibrator]] | None = None,
    ) -> None:
        points = science.points
        large = large_setups(science.points)
        self._science = science
        self._pools = noise_pools(points, large)
        self._scan = ScanNoise(science, self._pools).covariance
        self._applied = _applied_calibrators(points, applied or {}, setups)
        self.measured = measured = MeasuredTransfer(observed, calibrators, setups, large)
        own = observed.points.calibrator[:, None] == np.arange(len(calibrators))
        self._shifts = own * (measured.value * measured.disc_spread)[:, None]
        means, self._row = rows_of(points)
        self._means = means.followed_by(measured.means)

    def weights(self, neighbours: Neighbours) -> Sparse:
        """The unbiased weights: (star's point, calibrator point)."""
        return neighbours.weights(self.measured.weight_error)

    def _interpolator(self, weights: Sparse) -> Interpolator | None:
        """The `weights` between points, summed into weights between the rows of band means."""
        if not weights.nnz:
            return None
        entries = weights.tocoo()
        size = len(self._means.level)
        rows = self._row[entries.row]
        first_calibrator_row = self._row.max() + 1
        columns = first_calibrator_row + self.measured.row[entries.col]
        shares = entries.data / np.bincount(rows, entries.data)[rows]
        by_row = sparse.csr_array((shares, (rows, columns)), (size, size))
        return Interpolator(self._means, by_row, self._row)

    def reaches(self, neighbours: Neighbours) -> Array:
        """The points at which the transfer function is positive under the unbiased weights."""
        return self.weights(neighbours) @ self.measured.value > 0

    def build(self, neighbours: Neighbours) -> NoiseModel:
        """The model for all the star's points; `v2` is NaN where calibration fails."""
        points, measured = self._science.points, self.measured
        weights = self.weights(neighbours)
        transfer = np.where(points.calibrated, 1.0, weights @ measured.value)
        inverse = np.divide(1, transfer, out=np.zeros(len(points)), where=transfer > 0)
        relative = weights.copy()
        relative.data *= np.repeat(inverse, np.diff(weights.indptr))
        from_calibrators = measured.noise.propagate(relative, self._pools)
        # The mean of 1/T over its noise is (1 + σ²)/T.
        inverse /= 1 + from_calibrators.diagonal()
        modes = relative @ self._shifts
        shared = tuple(map(SharedError.of_calibrator, measured.calibrators))

        ready = points.calibrated & (points.n_scans > 0)
        scale = sparse.diags_array(inverse * ~ready)
        scan = sparse.csr_array(scale @ self._scan @ scale)
        if ready.any():
            additive, blocks, unnamed = _from_calibrated_bootstraps(
                self._science, np.flatnonzero(ready)
            )
            scan, from_calibrators = scan + additive, from_calibrators + blocks
            modes = np.hstack([modes, unnamed])
            shared += (SUPPLIED_BOOTSTRAPS,) * unnamed.shape[1]
        v2 = np.where(transfer > 0, points.value * inverse, np.nan)
        # In the order that the store returns, so that sums over them are the same to the bit.
        scan.sort_indices()
        from_calibrators.sort_indices()
        noise = NoiseModel(v2, scan, from_calibrators, modes, shared, self._interpolator(weights))
        return _with_modes(noise, self._applied)
