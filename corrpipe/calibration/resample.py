"""Bootstraps of observations (Lachaume et al. 2019, §3.1.1).

The result is a (point, bootstrap) cube whose column 0 is the data. If bootstrap b draws scan s
n[b, s] times, and the scans have the weights w, then

    V²[b] = Σₛ n[b, s] wₛ V²ₛ / Σₛ n[b, s] wₛ,   φ[b] = arg Σₛ n[b, s] bispectrumₛ.

All the points of an observation share the draws, which keeps their correlations. A file with no
scans gets Gaussian draws, value + error ∘ (L z), where L Lᵀ is its stated correlation matrix. A
file that brings its own bootstraps keeps them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from corrpipe.core.arrays import Array, Sparse, members
from corrpipe.core.errors import DataError
from corrpipe.core.keys import random_stream
from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.data.observation import Correlations, Measurements, Observation
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.data.sky import phase_deg, wrap_deg

# Scans behind bootstraps that came ready-made; only the smoothing of errors uses it.
_TYPICAL_SCANS = 100


@dataclass(frozen=True)
class Resampling:
    seed: int = 0
    bootstraps: int = 5000
    block_length: int = 1


def draw_scans(stream: str, n_scans: int, settings: Resampling) -> Array:
    """Scan indices, (bootstrap, scan); row 0 is the original order.

    Blocks of consecutive scans wrap around the end, so every scan is equally likely.
    """
    rng = random_stream(settings.seed, "scans", stream)
    length = settings.block_length
    if length > 1 and n_scans < 2 * length:
        raise DataError(f"block_length {length} is over half of an observation's {n_scans} scans")
    dtype = np.uint16 if n_scans < 2**15 else np.uint32
    draws = rng.integers(n_scans, size=(settings.bootstraps, -(-n_scans // length)), dtype=dtype)
    if length > 1:
        blocks = (draws[:, :, None] + np.arange(length, dtype=dtype)) % n_scans
        draws = blocks.reshape(len(draws), -1)[:, :n_scans]
    draws[0] = np.arange(n_scans)
    return draws


def count_draws(draws: Array) -> Array:
    """How often each bootstrap drew each scan, in float32: (bootstrap, scan)."""
    # A sparse matrix adds up repeated entries, at twice the speed of bincount.
    index = np.int32 if draws.size < 2**31 else np.int64
    starts = np.arange(0, draws.size + 1, draws.shape[1], dtype=index)
    ones = np.ones(draws.size, dtype=np.min_scalar_type(draws.shape[1]))  # small, to stay in cache
    counts = sparse.csr_array((ones, draws.ravel().astype(index), starts), draws.shape).toarray()
    return counts.astype(np.float32)


def bispectrum_terms(closure: Measurements) -> Array:
    """Each scan's share in the real, and then the imaginary, mean bispectra: (2·point, scan)."""
    assert closure.scans is not None
    # Turned so that the mean bispectrum is real: no phase then comes near ±180° by accident.
    turned = closure.scans * np.exp(-1j * np.radians(closure.points.value))
    turned /= np.abs(turned).max(axis=0)
    return (np.hstack([turned.real, turned.imag]).T / len(turned)).astype(np.float32, order="C")


def _phase_deviations(terms: Array, counts: Array) -> Array:
    means = terms @ counts.T
    return phase_deg(means[: len(means) // 2], means[len(means) // 2 :])


def _v2_deviations(v2: Measurements, counts: Array) -> Array:
    """The sums run over deviations, which float32 holds to a part in 10⁷ of the error."""
    assert v2.scans is not None
    residual = v2.scans - v2.points.value
    terms = residual if v2.weights is None else np.hstack([residual * v2.weights, v2.weights])
    means = (terms.T / len(terms)).astype(np.float32) @ counts.T
    if v2.weights is None:
        return means
    deviation, total = np.split(means, 2)
    return np.divide(deviation, total, out=np.zeros_like(deviation), where=total != 0)


def _stated_links(
    parts: Sequence[Measurements], tables: Mapping[str, Correlations]
) -> Sparse | None:
    """The OI_CORR coefficients between the points of `parts`, or None if there are none."""
    sizes = [len(part.points) for part in parts]
    total = sum(sizes)
    links = sparse.csr_array((total, total))
    for name in {part.correlation for part in parts} & tables.keys():
        indices = []
        for part, size in zip(parts, sizes, strict=True):
            if part.correlation == name and part.correlation_index is not None:
                indices.append(part.correlation_index)
            else:
                indices.append(np.zeros(size, dtype=int))
        index = np.concatenate(indices)
        # A negative index marks a triangle that was turned over, which flips its correlations.
        order = np.argsort(np.abs(index))
        table = tables[name]
        i, j = (
            order[np.searchsorted(np.abs(index), end, sorter=order).clip(max=total - 1)]
            for end in (table.i, table.j)
        )
        held = (np.abs(index[i]) == table.i) & (np.abs(index[j]) == table.j)
        coefficient = table.coefficient * np.sign(index[i]) * np.sign(index[j])
        upper = sparse.csr_array((coefficient[held], (i[held], j[held])), shape=links.shape)
        links = links + upper + upper.T
    return links if links.nnz else None


def _correlate(noise: Array, links: Sparse) -> None:
    """Give unit Gaussian draws, (point, bootstrap), the correlations I + links in place."""
    for group in members(connected_components(links, directed=False)[1]):
        if len(group) > MAX_DENSE_POINTS:
            raise DataError(f"OI_CORR ties {len(group)} points; the limit is {MAX_DENSE_POINTS}")
        if len(group) == 1:
            continue
        matrix = links[group][:, group].toarray() + np.eye(len(group))
        try:
            root = linalg.cholesky(matrix, lower=True)
        except linalg.LinAlgError:
            # Closure phases of four telescopes are redundant, so singular is legitimate.
            variances, axes = linalg.eigh(matrix)
            if variances[0] < -1e-5 * variances[-1]:
                raise DataError("OI_CORR is not a positive semi-definite matrix") from None
            root = axes * np.sqrt(variances.clip(min=0))
        noise[group] = root.astype(np.float32) @ noise[group]


def _gaussian_cube(
    points: Points,
    sizes: Sequence[int],
    streams: Sequence[tuple[str, str]],
    links: Sparse | None,
    settings: Resampling,
) -> Array:
    """Each of the `streams` serves as many consecutive points as `sizes` says."""
    noise = np.empty((len(points), settings.bootstraps), dtype=np.float32)
    for rows, stream in zip(np.split(noise, np.cumsum(sizes)[:-1]), streams, strict=True):
        random_stream(settings.seed, *stream).standard_normal(dtype=np.float32, out=rows)
    if links is not None:
        _correlate(noise, links)
    noise[:, 0] = 0
    noise *= points.error[:, None].astype(np.float32)
    noise += points.value[:, None].astype(np.float32)
    return noise


def _gaussian(
    observations: Sequence[Observation],
    observable: str,
    tables: Mapping[str, Correlations],
    settings: Resampling,
) -> Sample:
    parts = [getattr(o, observable) for o in observations]
    points = Points.join([part.points for part in parts])
    links = _stated_links(parts, tables) if len(points) else None
    sizes, streams = [len(p.points) for p in parts], [(observable, o.stream) for o in observations]
    return Sample(points, _gaussian_cube(points, sizes, streams, links, settings), links)


def spread(deviations: Array) -> Array:
    """The standard deviation of each row of small deviations (eq 1b)."""
    ones = np.ones(deviations.shape[1], deviations.dtype)
    mean = np.vecdot(deviations, ones).astype(float) / deviations.shape[1]
    square = np.vecdot(deviations, deviations).astype(float) / deviations.shape[1]
    return np.sqrt((square - mean**2).clip(min=0))


def _from_deviations(points: Points, deviations: Array) -> Sample:
    deviations[:, 0] = 0
    error = spread(deviations)
    deviations += points.value[:, None].astype(np.float32)
    return Sample(replace(points, error=error), deviations)


def _ready_made(part: Measurements, count: int, is_phase: bool) -> Sample:
    bootstraps = np.empty((0, count)) if part.bootstraps is None else part.bootstraps
    deviations = bootstraps - part.points.value[:, None]
    points = replace(part.points, n_scans=np.full(len(part.points), _TYPICAL_SCANS))
    return _from_deviations(
        points, (wrap_deg(deviations) if is_phase else deviations).astype(np.float32)
    )


def _without_cube(sample: Sample) -> Sample:
    return replace(sample, cube=np.empty((len(sample), 0), np.float32))


def resample(
    observations: Sequence[Observation],
    tables: Mapping[str, Correlations],
    settings: Resampling,
    is_lean: bool = False,
) -> tuple[Sample, Sample]:
    """The V² and closure-phase bootstraps of observations of one file, end to end.

    A bootstrap's closure phase lies within 180° of the data's, so it may pass ±180°. If
    `is_lean`, closure phases that can be drawn again get their errors, but a cube with no columns.
    """
    if observations[0].v2.scans is None and observations[0].v2.bootstraps is None:
        # Even one draw shows whether OI_CORR is valid, so the same files fail under lean.
        of_phases = replace(settings, bootstraps=1) if is_lean else settings
        closure = _gaussian(observations, "closure", tables, of_phases)
        v2 = _gaussian(observations, "v2", tables, settings)
        return v2, _without_cube(closure) if is_lean else closure
    visibilities, closures = [], []
    for o in observations:
        if o.v2.scans is None:
            visibilities.append(_ready_made(o.v2, o.info.n_bootstraps, is_phase=False))
            closures.append(_ready_made(o.closure, o.info.n_bootstraps, is_phase=True))
        else:
            counts = count_draws(draw_scans(o.stream, len(o.v2.scans), settings))
            phases = _phase_deviations(bispectrum_terms(o.closure), counts)
            visibilities.append(_from_deviations(o.v2.points, _v2_deviations(o.v2, counts)))
            closure = _from_deviations(o.closure.points, phases)
            closures.append(_without_cube(closure) if is_lean else closure)
    return Sample.join(visibilities), Sample.join(closures)


def redraw_scan_phases(points: Points, terms: Array, stream: str, settings: Resampling) -> Array:
    """The closure-phase cube that `resample` gave an observation, from its `bispectrum_terms`."""
    counts = count_draws(draw_scans(stream, terms.shape[1], settings))
    return _from_deviations(points, _phase_deviations(terms, counts)).cube


def redraw_gaussian_phases(
    points: Points, streams: Sequence[str], links: Sparse | None, settings: Resampling
) -> Array:
    """The closure-phase cube that `resample` gave observations without scans, numbered from 0."""
    sizes = np.bincount(points.observation, minlength=len(streams)).tolist()
    return _gaussian_cube(points, sizes, [("closure", s) for s in streams], links, settings)


def autocorrelation(v2: Measurements) -> tuple[float, float]:
    """The correlation of consecutive scans, averaged over the points, and its error.

    For independent scans each point's estimate has the mean −1/N and the variance 1/N, and
    two points' estimates are correlated by the square of the points' own correlation.
    """
    if v2.scans is None:
        return 0.0, np.inf
    residual = v2.scans - v2.points.value
    if v2.weights is not None:
        residual = residual * v2.weights
    residual = residual / np.linalg.norm(residual, axis=0)
    n_scans, n_points = residual.shape
    lagged = np.vdot(residual[1:], residual[:-1]) / n_points + 1 / n_scans
    products = residual.T @ residual if n_points < n_scans else residual @ residual.T
    return float(lagged), float(np.linalg.norm(products) / n_points / np.sqrt(n_scans))
