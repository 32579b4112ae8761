"""The choice of lobe, by the likelihood of SYS/ML itself.

Stated errors often shrink with V², so that in a plain χ² a few points near a null decide. Several
searches therefore only propose diameters.
"""

import contextlib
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
    return float(np.sign(squared_mas2) * np.sqrt(abs(squared_mas2) * model.scale.max()))


def _candidates(model: Model) -> list[float]:
    points, noise = model.structure.points, model.structure.noise
    some = np.argsort(-model.scale, kind="stable")[:: -(-len(points) // _MOST_SEARCHED_POINTS)]
    v2, disc = noise.v2[some], model.source.at(points.wavelength_m[some])
    stated = noise.scan.diagonal()[some] + v2**2 * noise.transfer.diagonal()[some]
    found: list[float] = []
    for share, floor in _FLOORS:
        variances = stated + (share * v2) ** 2 + floor**2
        minima = local_minima(disc, model.scale[some], v2, variances, rounds=2)
        good = [squared for chi2, squared in minima if chi2 < 2 * minima[0][0] + 4 * _RIVAL]
        for squared in (*good[:_BEST_OF_A_SEARCH], min(good)):
            if all(abs(_x(model, squared) - _x(model, other)) > _SAME_X for other in found):
                found.append(squared)
    return found


def _as_exported(peaks: list[Peak]) -> Peak:
    """An exported covariance was scaled for one disc, and may suit a larger one even better."""

    def fits(peak: Peak) -> bool:
        size = len(peak.estimate.gain)
        return peak.converged and peak.estimate.chi2 < size + 4 * np.sqrt(2 * size)

    return next(filter(fits, peaks), max(peaks, key=lambda peak: peak.score))


def choose_lobe(model: Model) -> Lobes:
    """The best peak; among equals, that of the smallest diameter."""
    peaks, exported = [], not len(model.hidden)
    for squared in _candidates(model) + [0.0] * exported:
        with contextlib.suppress(NoFitError):
            peaks.append(find_peak(model, model.start(squared)))
    if not peaks:
        raise NoFitError("the covariance matrix is singular")
    best = max(peak.score for peak in peaks)
    peaks.sort(key=lambda peak: peak.estimate.squared_mas2)
    if exported:
        return Lobes(_as_exported(peaks), ())
    distinct: list[Peak] = []
    for peak in (peak for peak in peaks if peak.score > best - _RIVAL):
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
