"""The SYS/ML covariance: dense blocks plus a few modes, never the whole matrix.

For a model μ and variances s of the hidden errors,

    C = known(μ) + Σₖ sₖ Kₖ(μ) = B + U Uᵀ,

where B is block diagonal (a block per set-up, or per baseline when nothing ties baselines
together) and U holds the calibrator, wavelength and common-drift modes.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from corrpipe.core.arrays import Array, group_codes, group_mean, members
from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.core.points import Points
from corrpipe.fitting.result import NoFitError
from corrpipe.fitting.solvers import inverse_cholesky
from corrpipe.science.noise import NoiseModel

# About one calibrator–star–calibrator sequence: the span over which an interpolation errs alike.
DRIFT_TIME_H = 0.3
_LEAST_DRIFT_MODE = 0.01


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
    starts: Array  # (row,) its first point
    kernels: Array  # (3, row, row) correlations of BASELINE, DRIFT and PAIR
    membership: Array  # (point, baseline) 1 or 0

    def by_row(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=0)


def _drift_kernel(mjd: Array) -> Array:
    """Correlation in time; points with no date are independent."""
    kernel = np.nan_to_num(np.exp(-((24 * (mjd[:, None] - mjd) / DRIFT_TIME_H) ** 2)))
    np.fill_diagonal(kernel, 1)
    return kernel


def _common_modes(points: Points) -> Array:
    """E with E Eᵀ the drift kernel within each set-up: (point, mode)."""
    columns = []
    for index in members(points.setup):
        _, first, which = np.unique(
            points.observation[index], return_index=True, return_inverse=True
        )
        if np.isfinite(points.mjd[index]).all():
            strengths, axes = np.linalg.eigh(_drift_kernel(points.mjd[index][first]))
            strong = strengths > _LEAST_DRIFT_MODE * strengths[-1]
            modes = np.zeros((len(points), strong.sum()))
            modes[index] = (axes[:, strong] * np.sqrt(strengths[strong]))[which]
            columns.append(modes)
    return np.hstack([np.empty((len(points), 0)), *columns])


class Structure:
    """Which points are correlated with which; it does not depend on the model."""

    def __init__(self, points: Points, noise: NoiseModel) -> None:
        self.points, self.noise = points, noise
        self.free = (~points.final).astype(float)
        self.common = _common_modes(points)
        self.setups = np.unique(points.setup)
        baseline = points.baselines()
        wavenumber = 1 / points.wavelength_m
        self.colour = np.nan_to_num(wavenumber / group_mean(baseline, wavenumber) - 1).round(12)
        self._n_baselines, size = baseline.max() + 1, len(points)
        first = np.unique(baseline, return_index=True)[1][baseline]
        ties = sparse.csr_array((np.ones(size), (np.arange(size), first)), shape=(size, size))
        labels = connected_components(ties + abs(noise.scan) + abs(noise.transfer), directed=False)
        rows = group_codes(points.observation, points.stations)
        self.blocks = [
            self._block(index[np.argsort(rows[index], kind="stable")], rows, baseline)
            for index in members(labels[1])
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
        distinct[Hidden.POINT] &= any(len(k.starts) < len(k.row) for k in self.blocks)
        several_pairs = self._n_baselines > len(self.setups)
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
        scan, transfer = (
            m[index][:, index].toarray() for m in (self.noise.scan, self.noise.transfer)
        )
        membership = (baseline[index, None] == np.unique(baseline[first])).astype(float)
        return _Block(index, scan, transfer, row, starts, kernels, membership)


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
        self.wavelength_modes = (wavelength_shift * structure.free)[:, None] * (
            structure.points.setup[:, None] == structure.setups
        )
        self._common = self._amplitude[:, None] * structure.common
        modes = [self.calibrator_modes, self.wavelength_modes]
        if hidden[Hidden.COMMON]:
            modes.append(np.sqrt(hidden[Hidden.COMMON]) * self._common)
        self._modes = np.hstack(modes)

        self._known, self._inverses = [], []
        self.log_determinant = 0.0
        for block in structure.blocks:
            level = model[block.index]
            self._known.append(block.scan + level[:, None] * block.transfer * level)
            root = inverse_cholesky(self._block_matrix(block, self._known[-1]))
            self.log_determinant -= 2 * np.log(root.diagonal()).sum()
            self._inverses.append(root.T @ root)
        # Woodbury: C⁻¹ = B⁻¹ − H Hᵀ.
        weighted = self._solve_blocks(self._modes)
        root = inverse_cholesky(np.eye(weighted.shape[1]) + self._modes.T @ weighted)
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
        for kind, pattern in self._per_baseline.items():
            if hidden[kind]:
                modes = np.sqrt(hidden[kind]) * pattern[block.index, None] * block.membership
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
            spread = (block.kernels @ block.by_row((amplitude * x)[index]))[:, block.row]
            result[index, : len(_BY_ROW)] = (amplitude[index] * spread).T
            result[index, Hidden.SCALE] = self._scalable(block, known) @ x[index]
            for kind, pattern in self._per_baseline.items():
                sums = (pattern * x)[index] @ block.membership
                result[index, kind] = pattern[index] * (block.membership @ sums)
        result[:, Hidden.POINT] = amplitude**2 * x
        result[:, Hidden.COMMON] = self._common @ (self._common.T @ x)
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
            rows = sparse.csr_array(
                (amplitude, np.arange(len(amplitude)), np.append(block.starts, len(amplitude)))
            )
            summed = rows @ np.ascontiguousarray((rows @ precision).T)
            traces[: len(_BY_ROW)] += block.kernels.reshape(len(_BY_ROW), -1) @ summed.ravel()
            common = self._common[block.index]
            common = common[:, common.any(axis=0)]
            traces[Hidden.COMMON] += np.vdot(common, inverse @ common)
        traces[Hidden.COMMON] -= ((self._correction.T @ self._common) ** 2).sum()
        return traces

    def dense(self) -> Array:
        """The whole matrix, for export."""
        matrix = self._modes @ self._modes.T
        for block, known in zip(self.structure.blocks, self._known, strict=True):
            matrix[np.ix_(block.index, block.index)] += self._block_matrix(block, known)
        return matrix
