"""The SYS/ML covariance: dense blocks plus a few modes, never the whole matrix.

For a model μ and variances s of the hidden errors,

    C = known(μ) + Σₖ sₖ Kₖ(μ) = B + U Uᵀ,

where B is block diagonal and U holds the calibrators' modes. A block is a set-up; a large set-up
whose baselines are independent is split by baseline, and its own modes then join U.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from corrpipe.calibration.noise import NoiseModel
from corrpipe.core.arrays import Array, Sparse, as_slice, group_codes, group_mean, members
from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.data.points import Points
from corrpipe.fitting import cholesky
from corrpipe.fitting.result import NoFitError

# About one calibrator–star–calibrator sequence: the span over which an interpolation errs alike.
DRIFT_TIME_H = 0.3
_LEAST_DRIFT_MODE = 0.01
_WHOLE_SETUP_POINTS = 400


class Hidden(IntEnum):
    """The errors that bootstraps cannot see. All but the last three are fractions of μ."""

    BASELINE = 0  # σ_sys: one offset per baseline
    DRIFT = 1  # per baseline, shared by observations close in time
    PAIR = 2  # per station pair within an observation
    POINT = 3  # per point
    COMMON = 4  # as DRIFT, but the same on all baselines
    TILT = 5  # per baseline, a slope across the band: V² ∝ 1 + tilt·(λ̄/λ − 1)
    SCALE = 6  # a share more of the scan noise, as from autocorrelated scans
    FLOOR = 7  # per point and additive, for visibility nulls
    BIAS = 8  # per baseline and additive, likewise


_BY_ROW = (Hidden.BASELINE, Hidden.DRIFT, Hidden.PAIR)


@dataclass(frozen=True, eq=False)
class _Block:
    """Points that are correlated. A row is one station pair of one observation."""

    index: Array
    scan: Array
    transfer: Array
    row: Array  # (point,) ascending from 0
    rows: Sparse  # (row, point) 1 or 0
    kernels: Array  # (3, row, row) correlations of BASELINE, DRIFT and PAIR
    membership: Array  # (point, baseline) 1 or 0
    whole_setups: Array  # those with no point in another block


def _drift_kernel(mjd: Array) -> Array:
    """Correlation in time; points with no date are independent."""
    kernel = np.nan_to_num(np.exp(-((24 * (mjd[:, None] - mjd) / DRIFT_TIME_H) ** 2)))
    np.fill_diagonal(kernel, 1)
    return kernel


def _common_modes(points: Points) -> Array:
    """E with E Eᵀ the drift kernel within each set-up: (point, mode of its own set-up)."""
    modes = np.zeros((len(points), 0))
    for index in members(points.setup):
        _, first, which = np.unique(
            points.observation[index], return_index=True, return_inverse=True
        )
        if np.isfinite(points.mjd[index]).all():
            strengths, axes = np.linalg.eigh(_drift_kernel(points.mjd[index][first]))
            strong = strengths > _LEAST_DRIFT_MODE * strengths[-1]
            modes = np.pad(modes, ((0, 0), (0, max(strong.sum() - modes.shape[1], 0))))
            modes[index, : strong.sum()] = (axes[:, strong] * np.sqrt(strengths[strong]))[which]
    return modes


def _spread_out(modes: Array, setup: Array, setups: Array) -> Array:
    """Give each of `setups` its own columns for the (point, mode of its own set-up) `modes`."""
    spread = (setup[:, None] == setups)[:, :, None] * modes[:, None]
    return spread.reshape(len(modes), len(setups) * modes.shape[1])


def _joined(unit: Array, *matrices: Sparse) -> Array:
    """A label per point, shared by all the units that the matrices' entries tie together."""
    ends = []
    for matrix in matrices:
        first, second = np.repeat(unit, np.diff(matrix.indptr)), unit[matrix.indices]
        tied = (first != second) & (matrix.data != 0)
        ends.append([first[tied], second[tied]])
    first, second = np.hstack(ends)
    ties = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(unit.max() + 1,) * 2)
    return connected_components(ties, directed=False)[1][unit]


class Structure:
    """Which points are correlated with which; it does not depend on the model."""

    def __init__(self, points: Points, noise: NoiseModel) -> None:
        self.points, self.noise = points, noise
        self.free = (~points.final).astype(float)
        self.common = _common_modes(points)
        self.setup_rows = members(points.setup)
        baseline = points.baselines()
        wavenumber = 1 / points.wavelength_m
        self.colour = np.nan_to_num(wavenumber / group_mean(baseline, wavenumber) - 1).round(12)
        self._n_baselines = baseline.max() + 1
        small = np.bincount(points.setup)[points.setup] <= _WHOLE_SETUP_POINTS
        unit = group_codes(points.setup, np.where(small, 0, baseline))
        labels = _joined(unit, noise.scan, noise.transfer)
        split = [rows[0] for rows in self.setup_rows if np.ptp(labels[rows])]
        self.split_setups = points.setup[split]
        rows = group_codes(points.observation, points.stations)
        self.blocks = [
            self._block(index[np.argsort(rows[index], kind="stable")], rows, baseline)
            for index in members(labels)
        ]

    @property
    def distinct(self) -> Array:
        """The hidden errors that these points can tell apart.

        With one observation, say, DRIFT and PAIR are the same matrix as BASELINE; the first stays.
        """

        def differ(a: Hidden, b: Hidden) -> bool:
            return not all(np.allclose(k.kernels[a], k.kernels[b]) for k in self.blocks)

        distinct = np.full(len(Hidden), self.free.any())
        distinct[Hidden.DRIFT] &= differ(Hidden.DRIFT, Hidden.BASELINE)
        distinct[Hidden.DRIFT] &= differ(Hidden.DRIFT, Hidden.PAIR)
        distinct[Hidden.PAIR] &= differ(Hidden.PAIR, Hidden.BASELINE)
        distinct[Hidden.POINT] &= any(k.rows.shape[0] < len(k.row) for k in self.blocks)
        several_pairs = self._n_baselines > len(self.setup_rows)
        distinct[Hidden.COMMON] &= several_pairs and self.common.any()
        distinct[Hidden.TILT] &= self.colour.any()
        return distinct

    def _block(self, index: Array, rows: Array, baseline: Array) -> _Block:
        if len(index) > MAX_DENSE_POINTS:
            raise NoFitError(
                f"{len(index)} points are correlated in one set-up (limit {MAX_DENSE_POINTS})"
            )
        _, starts, row = np.unique(rows[index], return_index=True, return_inverse=True)
        first = index[starts]
        same = baseline[first, None] == baseline[first]
        kernels = np.array([same, same * _drift_kernel(self.points.mjd[first]), np.eye(len(first))])
        own = as_slice(index)
        scan, transfer = (m[own][:, own].toarray() for m in (self.noise.scan, self.noise.transfer))
        membership = (baseline[index, None] == np.unique(baseline[first])).astype(float)
        whole = np.setdiff1d(self.points.setup[first], self.split_setups)
        sums = sparse.csr_array((np.ones(len(row)), np.arange(len(row)), [*starts, len(row)]))
        return _Block(index, scan, transfer, row, sums, kernels, membership, whole)


class Covariance:
    """C for one model and one set of hidden variances, factorised.

    `wavelength_shift` is each point's change for +1σ in its set-up's wavelength scale.
    """

    def __init__(
        self, structure: Structure, model: Array, wavelength_shift: Array, hidden: Array
    ) -> None:
        self.structure, self.model, self.hidden = structure, model, hidden
        self._amplitude = model * structure.free
        self._per_baseline = {
            Hidden.TILT: self._amplitude * structure.colour,
            Hidden.BIAS: structure.free,
        }
        self.calibrator_modes = model[:, None] * structure.noise.modes
        self.wavelength_shift = wavelength_shift * structure.free
        self._common = self._amplitude[:, None] * structure.common
        self._setup_modes = self.wavelength_shift[:, None]
        if hidden[Hidden.COMMON]:
            drift = np.sqrt(hidden[Hidden.COMMON]) * self._common
            self._setup_modes = np.hstack([self._setup_modes, drift])
        split = _spread_out(self._setup_modes, structure.points.setup, structure.split_setups)
        self._modes = np.hstack([self.calibrator_modes, split])

        self._known, self._inverses = [], []
        self.log_determinant = 0.0
        for block in structure.blocks:
            level = model[block.index]
            self._known.append(block.scan + level[:, None] * block.transfer * level)
            inverse, log_determinant = cholesky.inverse(self._block_matrix(block, self._known[-1]))
            self.log_determinant += log_determinant
            self._inverses.append(inverse)
        # Woodbury: C⁻¹ = B⁻¹ − H Hᵀ.
        weighted = self._solve_blocks(self._modes)
        root = np.eye(weighted.shape[1]) + self._modes.T @ weighted
        root = cholesky.inverse_cholesky(root) if len(root) else root
        self.log_determinant -= 2 * np.log(root.diagonal()).sum()
        self._correction = weighted @ root.T

    def _scalable(self, block: _Block, known: Array) -> Array:
        free = self.structure.free[block.index]
        return known if free.all() else free[:, None] * known * free

    def _block_matrix(self, block: _Block, known: Array) -> Array:
        hidden, amplitude = self.hidden, self._amplitude[block.index]
        kernel = np.tensordot(hidden[: len(_BY_ROW)], block.kernels, 1)
        matrix = kernel.take(block.row, axis=1).take(block.row, axis=0)
        matrix *= amplitude[:, None]
        matrix *= amplitude
        matrix += known
        setup = self.structure.points.setup[block.index]
        modes = np.hstack(
            [_spread_out(self._setup_modes[block.index], setup, block.whole_setups)]
            + [
                np.sqrt(hidden[kind]) * pattern[block.index, None] * block.membership
                for kind, pattern in self._per_baseline.items()
                if hidden[kind]
            ]
        )
        matrix += modes @ modes.T
        if hidden[Hidden.SCALE]:
            matrix += hidden[Hidden.SCALE] * self._scalable(block, known)
        matrix.flat[:: len(matrix) + 1] += (
            hidden[Hidden.POINT] * amplitude**2
            + hidden[Hidden.FLOOR] * self.structure.free[block.index]
        )
        return matrix

    def _solve_blocks(self, x: Array) -> Array:
        result = np.empty_like(x)
        for block, inverse in zip(self.structure.blocks, self._inverses, strict=True):
            result[block.index] = inverse @ x[block.index]
        return result

    def solve(self, x: Array) -> Array:
        """C⁻¹x."""
        return self._solve_blocks(x) - self._correction @ (self._correction.T @ x)

    def precision(self, points: Array) -> Array:
        """C⁻¹[points, points], for ascending points of one baseline."""
        for block, inverse in zip(self.structure.blocks, self._inverses, strict=True):
            local = np.flatnonzero(np.isin(block.index, points))
            if len(local):
                local = local[np.argsort(block.index[local])]
                correction = self._correction[points]
                return inverse[np.ix_(local, local)] - correction @ correction.T
        raise IndexError("no such points")

    def hidden_products(self, x: Array) -> Array:
        """Kₖ x for every hidden error: (point, k)."""
        amplitude = self._amplitude
        result = np.empty((len(x), len(Hidden)))
        for block, known in zip(self.structure.blocks, self._known, strict=True):
            index = block.index
            spread = (block.kernels @ (block.rows @ (amplitude * x)[index]))[:, block.row]
            result[index, : len(_BY_ROW)] = (amplitude[index] * spread).T
            result[index, Hidden.SCALE] = self._scalable(block, known) @ x[index]
            for kind, pattern in self._per_baseline.items():
                sums = (pattern * x)[index] @ block.membership
                result[index, kind] = pattern[index] * (block.membership @ sums)
        result[:, Hidden.POINT] = amplitude**2 * x
        for rows in self.structure.setup_rows:
            result[rows, Hidden.COMMON] = self._common[rows] @ (x[rows] @ self._common[rows])
        result[:, Hidden.FLOOR] = self.structure.free * x
        return result

    def hidden_traces(self) -> Array:
        """tr(C⁻¹Kₖ) for every hidden error."""
        traces = np.zeros(len(Hidden))
        for block, known, inverse in zip(
            self.structure.blocks, self._known, self._inverses, strict=True
        ):
            amplitude, correction = self._amplitude[block.index], self._correction[block.index]
            precision = correction @ correction.T
            np.subtract(inverse, precision, out=precision)
            traces[Hidden.SCALE] += np.vdot(precision, self._scalable(block, known))
            traces[Hidden.POINT] += precision.diagonal() @ amplitude**2
            traces[Hidden.FLOOR] += precision.diagonal() @ self.structure.free[block.index]
            for kind, pattern in self._per_baseline.items():
                modes = pattern[block.index, None] * block.membership
                traces[kind] += np.vdot(modes, precision @ modes)
            precision *= amplitude[:, None]
            summed = block.rows @ (amplitude[:, None] * (block.rows @ precision).T)
            traces[: len(_BY_ROW)] += block.kernels.reshape(len(_BY_ROW), -1) @ summed.ravel()
            setup = self.structure.points.setup[block.index]
            common = _spread_out(self._common[block.index], setup, np.unique(setup))
            traces[Hidden.COMMON] += np.vdot(common, inverse @ common)
        for own in self.structure.setup_rows:
            traces[Hidden.COMMON] -= ((self._correction[own].T @ self._common[own]) ** 2).sum()
        return traces

    def dense(self) -> Array:
        """The whole matrix, for export."""
        matrix = self._modes @ self._modes.T
        for block, known in zip(self.structure.blocks, self._known, strict=True):
            matrix[np.ix_(block.index, block.index)] += self._block_matrix(block, known)
        return matrix
