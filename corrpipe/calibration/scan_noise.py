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


def _on_grid(weights: Sparse, covariance: Sparse, labels: Array) -> Array | None:
    """W Σ Wᵀ if Σ is a full block per observation, or else None.

    `labels` has the observation and the channel of each column of W. A row of W has one channel c,
    so the entry (i, j) is the sum over o of Wᵢₒ Σₒ[cᵢ, cⱼ] Wⱼₒ.
    """
    o, c = (group_codes(column) for column in labels.T)
    n_observations, n_channels = o.max() + 1, c.max() + 1
    entries = covariance.tocoo()
    i, j = entries.coords
    sparser = 2 * entries.nnz < n_observations * n_channels**2
    if sparser or (o[i] != o[j]).any() or np.bincount(o * n_channels + c).max() > 1:
        return None
    blocks = np.zeros((n_channels, n_observations, n_channels))
    blocks[c[i], o[i], c[j]] = entries.data
    size = weights.shape[0]
    entries = weights.tocoo()
    row, column = entries.coords
    by_observation, channel = np.zeros((n_observations, size)), np.zeros(size, dtype=int)
    by_observation[o[column], row] = entries.data
    channel[row] = c[column]
    product = np.empty((size, size))
    for rows in members(channel):
        carried = blocks[channel[rows[0]]].take(channel, axis=1) * by_observation
        product[rows] = by_observation[:, rows].T @ carried
    return product


def propagate(weights: Sparse, covariance: Sparse, pools: Array, labels: Array) -> Sparse:
    """W Σ Wᵀ. Where calibrators correlate a whole pool, dense products are much faster."""
    blocks = []
    for rows in members(pools):
        part = weights[as_slice(rows)]
        if not part.nnz:
            continue
        used = as_slice(np.flatnonzero(np.bincount(part.indices)))
        block = _on_grid(part[:, used], covariance[used][:, used], labels[used])
        if block is None:
            return sparse.csr_array(weights @ covariance @ weights.T)
        blocks.append((rows, block))
    product = block_matrix(len(pools), blocks)
    product.eliminate_zeros()
    return product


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


def large_setups(points: Points) -> Array:
    """The set-ups in which one dense block for all the pairs would cost too much."""
    large = np.bincount(points.setup)[points.setup] > _MOST_SETUP_POINTS
    large |= np.bincount(points.observation)[points.observation] > _MOST_OBSERVATION_POINTS
    return np.unique(points.setup[large])


def noise_pools(points: Points, large: Array) -> Array:
    """A code for the points whose noise may be correlated."""
    return group_codes(points.setup, np.where(np.isin(points.setup, large), points.stations, ""))


def scan_covariance(sample: Sample, pools: Array) -> Sparse:
    """The covariance of the points as observed: a block per observation and pool, or as stated."""
    points = sample.points
    resampled = (points.n_scans > 0) & ~points.calibrated
    if not resampled.any() or not sample.cube.shape[1]:
        return sample.stated_covariance()
    index = np.flatnonzero(resampled)
    blocks = []
    for own in members(pools[index]):
        blocks += _pooled_correlations(sample, index[own])
    error = np.zeros(len(points))
    error[index] = _smoothed_errors(points[index])
    scale, stated = sparse.diags_array(error), sparse.diags_array((~resampled).astype(float))
    return sparse.csr_array(
        scale @ block_matrix(len(points), blocks) @ scale
        + stated @ sample.stated_covariance() @ stated
    )
