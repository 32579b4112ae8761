"""The covariance of scan noise, smoothed so that no weight follows a point's own fluctuation.

Observations are independent, and within one

    Cᵢⱼ = σᵢ σⱼ Rᵢⱼ.

σ is the bootstraps' error, less the scatter that a finite number of scans explains. R is the
bootstraps' correlation matrix, averaged over the observations of a *pool*: a set-up, or one station
pair of a large set-up. For p points and N scans in all, R is shrunk towards I by p/(p + N). The
result is a sparse (point, point) matrix.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from corrpipe.calibration.covariance import single_covariance
from corrpipe.core.arrays import Array, Sparse, as_slice, group_codes, group_mean, members
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample

SMOOTHING_SIGMAS = 3.0
# Past this many points in an observation or in a star's set-up, the scan noise of different pairs
# is taken as independent. The hidden terms per telescope and observation take up the difference.
_MOST_OBSERVATION_POINTS, _MOST_SETUP_POINTS = 600, 1500


def block_matrix(size: int, blocks: Sequence[tuple[Array, Array]]) -> Sparse:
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


def _smoothed_errors(points: Points) -> Array:
    """Bootstrap errors, less the scatter that a finite number of scans explains.

    In a set-up, log σ is a mean per pair and channel, plus an offset per observation, plus a
    rest. The last two are each moved towards 0 by 3 sampling errors, 3/√(2N), so that only a
    truly noisier observation loses weight.
    """
    log_error = np.log(points.error)
    limit = SMOOTHING_SIGMAS / np.sqrt(2 * points.n_scans)
    typical = group_mean(points.channels(), log_error)
    offset = group_mean(points.observation, log_error - typical)
    rest = log_error - typical - offset
    kept = sum(part - part.clip(-limit, limit) for part in (offset, rest))
    return np.exp(typical + kept) * np.sqrt(points.n_scans / (points.n_scans - 1))


def _pooled_correlation(sample: Sample, pool: Array, column: Array, observation: Array) -> Array:
    """R, averaged over a `pool` of points. Each has its `observation` and its `column` of R."""
    size = column.max() + 1
    observations = members(observation)
    total = np.zeros((size, size))
    for rows in observations:
        cube = sample.cube[as_slice(pool[rows])]
        products = single_covariance(cube - cube[:, :1]).astype(float)
        norm = np.sqrt(products.diagonal())
        total[np.ix_(column[rows], column[rows])] += products / np.outer(norm, norm)
    norm = np.sqrt(total.diagonal())
    # Shrinking keeps the matrix regular when there are fewer scans than points.
    scans = len(observations) * min(sample.points.n_scans[pool].mean(), sample.cube.shape[1])
    shrink = size / (size + scans)
    return (1 - shrink) * total / np.outer(norm, norm) + shrink * np.eye(size)


def large_setups(points: Points) -> Array:
    """The set-ups in which one dense block for all the pairs would cost too much."""
    large = np.bincount(points.setup)[points.setup] > _MOST_SETUP_POINTS
    large |= np.bincount(points.observation)[points.observation] > _MOST_OBSERVATION_POINTS
    return np.unique(points.setup[large])


def noise_pools(points: Points, large: Array) -> Array:
    """A code for the points whose noise may be correlated."""
    return group_codes(points.setup, np.where(np.isin(points.setup, large), points.stations, ""))


class ScanNoise:
    """The noise of some points, each multiplied by its `factor`.

    Its `covariance` has a block for each observation and pool, or is what the files state.
    """

    def __init__(self, sample: Sample, pools: Array, factor: Array | float = 1.0) -> None:
        points = sample.points
        resampled = (points.n_scans > 0) & ~points.calibrated & (sample.cube.shape[1] > 0)
        index = np.flatnonzero(resampled)
        self._correlations: list[Array] = []
        # A point's place among the correlations, which is −1 where the noise is stated.
        self._pool, self._column, self._observation = np.full((3, len(points)), -1)
        blocks = []
        for own in members(pools[index]):
            pool = index[own]
            column = group_codes(points.stations[pool], points.channel[pool])
            observation = group_codes(points.observation[pool])
            pooled = _pooled_correlation(sample, pool, column, observation)
            self._pool[pool] = len(self._correlations)
            self._column[pool], self._observation[pool] = column, observation
            self._correlations.append(pooled)
            for rows in members(observation):
                blocks.append((pool[rows], pooled[column[rows, None], column[rows]]))

        stated = sparse.diags_array(factor * ~resampled)
        self.covariance = sparse.csr_array(stated @ sample.stated_covariance() @ stated)
        self._error = np.zeros(len(points))
        if blocks:
            self._error[index] = _smoothed_errors(points[index])
            self._error *= factor
            scale = sparse.diags_array(self._error)
            self.covariance += scale @ block_matrix(len(points), blocks) @ scale

    def _within_a_pool(self, weights: Sparse) -> Array | None:
        """W C Wᵀ if all the points that W weighs share one R, or else None.

        A row i of W weighs one channel cᵢ, so with Bᵢₒ its weight times the error in observation o,
        the product is R[cᵢ, cⱼ] (B Bᵀ)ᵢⱼ.
        """
        point, size = weights.indices, weights.shape[0]
        pool = self._pool[point]
        if pool[0] < 0 or (pool != pool[0]).any():
            return None
        row = np.repeat(np.arange(size), np.diff(weights.indptr))
        observation = self._observation[point]
        width = observation.max() + 1
        b = np.bincount(row * width + observation, weights.data * self._error[point], size * width)
        b = b.reshape(size, width)
        column = np.zeros(size, dtype=int)
        column[row] = self._column[point]
        return self._correlations[pool[0]][column].take(column, axis=1) * (b @ b.T)

    def propagate(self, weights: Sparse, pools: Array) -> Sparse:
        """W C Wᵀ, for `weights` whose rows each lie in one of the `pools`."""
        blocks = []
        for rows in members(pools):
            part = weights[as_slice(rows)]
            if not part.nnz:
                continue
            block = self._within_a_pool(part)
            if block is None:
                return sparse.csr_array(weights @ self.covariance @ weights.T)
            blocks.append((rows, block))
        product = block_matrix(len(pools), blocks)
        product.eliminate_zeros()
        return product
