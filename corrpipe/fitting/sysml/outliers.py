"""A star's wild points, and its pairs and observations that lost their fringes.

An offset with the pattern z has the score (zᵀPy)²/(zᵀPz): the square of its significance. An
outlier inflates the hidden variances and so hides itself. The worst candidate is therefore given a
free offset, the star is fitted again, and that offset is judged.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from corrpipe.core.arrays import Array
from corrpipe.fitting.result import FALSE_ALARM_RATE
from corrpipe.fitting.sysml.averaging import Posterior, average
from corrpipe.fitting.sysml.linear import Estimate, Model
from corrpipe.fitting.sysml.peak import find_peak

_LEAST_SCORE, _LEAST_SIGMAS = 6.0, 5.0
_SUSPECT_CHANCE = 0.05  # per star and kind, in the rough test that decides on a refit
_MOST_OUTLIERS = 6
_MOST_DOUBTFUL = 2  # suspects in a row that are not outliers, but may hide one
_LOST = -0.5  # an offset that no instrument's errors explain, however few the exposures
# The outliers matter if freeing them moves θ² by so many σ, or shrinks its error to this share.
_HARMLESS_SIGMAS, _HARMLESS_SHRINKING = 0.3, 0.87


@dataclass(frozen=True)
class Outlier:
    kind: str  # "point", "pair" or "observation"
    observations: list[int]  # several, where files share out the baselines of one exposure
    stations: str  # of its first point, as are the next two
    wavelength_m: float
    frequency: float
    offset_v2: float  # the mean, from the fit of the other points
    sigmas: float


class Outliers(NamedTuple):
    found: list[Outlier]
    matter: bool
    estimate: Estimate  # with a free offset for each


class _Candidate(NamedTuple):
    chance: float
    kind: str
    n_tests: int  # of its kind
    mask: Array


def offset_scores(estimate: Estimate, group: Array) -> Array:
    """The score of a relative offset of each group's points, for a (point,) code from 0."""
    v2 = estimate.linear.v2
    sums = sparse.csr_array((v2, (group, np.arange(len(v2)))))
    before = estimate.within.precisions(group, v2)
    precision = before - ((sums @ estimate.correction) ** 2).sum(axis=1)
    return (sums @ estimate.weighted_residual) ** 2 / np.maximum(precision, 1e-9 * before + 1e-30)


def _chance_among(sigmas: float, count: int) -> float:
    """The chance that the largest of `count` offsets reaches `sigmas`: a Bonferroni t test."""
    return float(2 * count * special.stdtr(max(count - 2, 1), -sigmas))


def rough_chance(square: float, count: int) -> float:
    """The chance that the largest of `count` scores reaches `square`.

    The variances are taken to have been fitted with that score included, so it is first converted
    to an externally studentised residual.
    """
    freedom = max(count - 2, 1)
    studentised = np.sqrt(square * freedom / max(freedom + 1 - square, 1e-3))
    return _chance_among(studentised, count)


def with_free_offset(estimate: Estimate, mask: Array) -> Posterior:
    """The star fitted again. The offset of the mask's points is its last unknown."""
    model = estimate.linear.model
    freed = replace(model, freed=(*model.freed, mask))
    return average(find_peak(freed, estimate.linear.about, estimate.variances))


def _kinds(model: Model) -> dict[str, tuple[Array, Array]]:
    """By kind: each point's group, and which groups to test.

    A group that is a whole baseline or night is left to those tests, and one that is just a finer
    group is tested as that.
    """
    sharing = model.structure.sharing

    def sizes(code: Array) -> Array:
        return np.bincount(code)[code]

    pair, observation = sizes(sharing.pair), sizes(sharing.observation)
    tested = {
        "point": (sharing.point, sizes(sharing.baseline) > 1),
        "pair": (sharing.pair, (pair > 1) & (pair < sizes(sharing.baseline))),
        "observation": (
            sharing.observation,
            (observation > pair) & (observation < sizes(sharing.night)),
        ),
    }
    kinds = {}
    for kind, (code, wanted) in tested.items():
        group = np.unique(code, return_inverse=True)[1]
        wanted = wanted & ~model.structure.points.has_systematics
        if wanted.any():
            kinds[kind] = group, np.bincount(group, wanted) > 0
    return kinds


def _worst(estimate: Estimate, kinds: dict[str, tuple[Array, Array]]) -> _Candidate | None:
    """Of each kind's group with the highest score, the least likely; None if none is suspect."""
    candidates = []
    for kind, (group, tested) in kinds.items():
        scores = offset_scores(estimate, group) * tested
        worst = int(scores.argmax())
        count = len(scores)
        chance = rough_chance(scores[worst], count)
        if scores[worst] > _LEAST_SCORE and chance < _SUSPECT_CHANCE:
            candidates.append(_Candidate(chance, kind, count, group == worst))
    return min(candidates, key=lambda candidate: candidate.chance, default=None)


def _judged(posterior: Posterior, candidate: _Candidate, unknown: int) -> Outlier | None:
    """The candidate as an outlier, if its freed offset, the fit's `unknown`, shows it is one."""
    offset = posterior.mean[unknown]
    sigmas = abs(offset) / np.sqrt(posterior.covariance[unknown, unknown])
    chance = _chance_among(sigmas, candidate.n_tests)
    if sigmas < _LEAST_SIGMAS or (chance > FALSE_ALARM_RATE / 3 and offset > _LOST):
        return None
    linear = posterior.peak.estimate.linear
    points = linear.model.structure.points[candidate.mask]
    return Outlier(
        candidate.kind,
        np.unique(points.observation).tolist(),
        str(points.stations[0]),
        float(points.wavelength_m[0]),
        float(points.frequency[0]),
        float(offset * linear.v2[candidate.mask].mean()),
        float(sigmas),
    )


def find_outliers(estimate: Estimate, squared_mas2: float, variance: float) -> Outliers:
    """The outliers, worst first, and whether freeing them changes the result.

    `estimate` is the fit that stands for the posterior, whose θ² and variance are given.
    """
    kinds = _kinds(estimate.linear.model)
    result = Outliers([], False, estimate)
    suspects: list[_Candidate] = []
    while len(suspects) < min(len(result.found) + _MOST_DOUBTFUL + 1, _MOST_OUTLIERS):
        candidate = _worst(estimate, kinds)
        if candidate is None:
            break
        suspects.append(candidate)
        posterior = with_free_offset(estimate, candidate.mask)
        estimate = posterior.peak.estimate
        # All are judged anew, since the last may have hidden the others, or taken their blame.
        judged = [_judged(posterior, own, k - len(suspects)) for k, own in enumerate(suspects)]
        found = [outlier for outlier in judged if outlier]
        if found:
            shift = estimate.linear.about.squared_mas2 + posterior.mean[0] - squared_mas2
            moved = shift**2 > _HARMLESS_SIGMAS**2 * posterior.covariance[0, 0]
            widened = posterior.covariance[0, 0] < _HARMLESS_SHRINKING**2 * variance
            result = Outliers(found, bool(moved or widened), estimate)
    return result
