"""The choice of lobe, by the posterior of SYS/ML itself.

V² oscillates with x = π θ B/λ, so the posterior can have a peak in θ for each lobe. Stated errors
often shrink with V², so that in a plain χ² a few points near a null decide. Searches of χ² with the
variances σ² + (share·V²)² + floor² therefore only propose diameters. The peak is found from each,
and peaks are compared by `Peak.score`, the log of the posterior. Those within _EQUAL of the best
are equals, and those within _RIVAL are reported as rivals.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from corrpipe.fitting.result import NoFitError
from corrpipe.fitting.search import local_minima
from corrpipe.fitting.sysml.linear import Model
from corrpipe.fitting.sysml.peak import Peak, find_peak

# Errors are floored at a share of V² and at a constant, for each search.
_FLOORS = ((0.0, 0.0), (0.05, 0.01), (0.3, 0.002))
_MOST_SEARCHED_POINTS = 600
_BEST_OF_A_SEARCH = 3
_SAME_X = 0.4  # on the longest baseline, where a lobe is π wide
# Differences in the log of the posterior.
_EQUAL, _RIVAL = 1.5, 4.5


class Lobes(NamedTuple):
    chosen: Peak
    rivals_mas2: tuple[float, ...]  # of other diameters that fit about as well


def _x(model: Model, squared_mas2: float) -> float:
    """x on the longest baseline, with the sign of θ²."""
    return float(np.sign(squared_mas2) * np.sqrt(abs(squared_mas2) * model.scale.max()))


def _candidates(model: Model) -> list[float]:
    """Distinct values of θ² in mas² to start from: the best minima of each search of χ²."""
    points, noise = model.structure.points, model.structure.noise
    stride = math.ceil(len(points) / _MOST_SEARCHED_POINTS)
    searched = np.argsort(-model.scale, kind="stable")[::stride]
    v2 = noise.v2[searched]
    disc = model.source.at(points.wavelength_m[searched])
    stated = noise.scan.diagonal()[searched] + v2**2 * noise.transfer.diagonal()[searched]
    found: list[float] = []
    for share, floor in _FLOORS:
        variances = stated + (share * v2) ** 2 + floor**2
        minima = local_minima(disc, model.scale[searched], v2, variances, rounds=2)
        good = [squared for chi2, squared in minima if chi2 < 2 * minima[0][0] + 4 * _RIVAL]
        for squared in (*good[:_BEST_OF_A_SEARCH], min(good)):
            if all(abs(_x(model, squared) - _x(model, other)) > _SAME_X for other in found):
                found.append(squared)
    return found


def _as_exported(peaks: list[Peak]) -> Peak:
    """The first peak with an acceptable χ², or else the best, for data with no hidden variances.

    An exported covariance was scaled for one disc, and may suit a larger one even better. The
    `peaks` are by ascending diameter.
    """

    def fits(peak: Peak) -> bool:
        size = len(peak.estimate.gain)
        return peak.converged and peak.estimate.chi2 < size + 4 * np.sqrt(2 * size)

    return next(filter(fits, peaks), max(peaks, key=lambda peak: peak.score))


def choose_lobe(model: Model) -> Lobes:
    """The best peak; among equals, that of the smallest diameter."""
    exported = not len(model.hidden)
    starts = _candidates(model)
    if exported:
        starts.append(0.0)
    peaks = []
    for squared in starts:
        with contextlib.suppress(NoFitError):
            peaks.append(find_peak(model, model.start(squared)))
    if not peaks:
        raise NoFitError("the covariance matrix is singular")
    best = max(peak.score for peak in peaks)
    peaks.sort(key=lambda peak: peak.estimate.squared_mas2)
    if exported:
        return Lobes(_as_exported(peaks), ())
    distinct: list[Peak] = []
    contenders = [peak for peak in peaks if peak.score > best - _RIVAL]
    for peak in contenders:
        last = distinct[-1].estimate if distinct else None
        if (
            last is None
            or (peak.estimate.squared_mas2 - last.squared_mas2) ** 2 > 4 * last.variance
        ):
            distinct.append(peak)
        elif peak.score > distinct[-1].score + 0.1:
            distinct[-1] = peak
    chosen = next(peak for peak in distinct if peak.score > best - _EQUAL)
    return Lobes(chosen, tuple(p.estimate.squared_mas2 for p in distinct if p is not chosen))
