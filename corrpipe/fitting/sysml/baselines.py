"""Each baseline left out, and the test for bad ones.

At fixed variances, a fit needs only the Gram matrix G = [X, y]ᵀC⁻¹[X, y]. Nights are independent in
C, so G is a sum over nights, and leaving a baseline out changes only its own night's term. The n-th
baseline of every night is therefore left out in one factorisation, and the cost grows linearly with
the nights. Where the noise ties more points than a baseline has, it is cheaper to factorise only
once: with P = C⁻¹ and W = P [X, y], leaving out the points J takes W_Jᵀ (P_JJ)⁻¹ W_J from G.

A baseline is bad if a free relative offset of its points differs from 0; see outliers.py.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array, members
from corrpipe.fitting.result import FALSE_ALARM_RATE, Fit
from corrpipe.fitting.sysml.factorisation import Factorisation
from corrpipe.fitting.sysml.linear import Estimate, Linearised, Model
from corrpipe.fitting.sysml.outliers import offset_scores, rough_chance, with_free_offset
from corrpipe.fitting.sysml.solution import Summary

_MOST_OUTLIERS = 3
_LEAST_BASELINES = 4
# A baseline gets the exact test when a rough one gives it this chance per star.
_SUSPECT_CHANCE = 0.3


def _turns(model: Model) -> tuple[Array, Array]:
    """Each baseline's night, and its number within that night."""
    night = np.empty(model.baseline.max() + 1, dtype=int)
    night[model.baseline] = model.structure.night
    turn = np.empty_like(night)
    for own in members(night):
        turn[own] = np.arange(len(own))
    return night, turn


def _by_downdates(whole: Factorisation, x: Array, baseline: Array, turn: Array) -> Array:
    """xᵀC⁻¹x without each baseline, (baseline, column, column), from one factorisation."""
    weighted = whole.solve(x)
    points = members(baseline)
    grams = np.tile(x.T @ weighted, (len(points), 1, 1))
    for left_out in members(turn):
        units = np.zeros((len(x), max(len(points[k]) for k in left_out)))
        for k in left_out:
            units[points[k], np.arange(len(points[k]))] = 1
        inverse = whole.solve(units)
        for k in left_out:
            own = points[k]
            grams[k] -= weighted[own].T @ np.linalg.solve(inverse[own, : len(own)], weighted[own])
    return grams


def _by_refactorising(
    factorise: Callable[..., Factorisation], x: Array, model: Model, night: Array, turn: Array
) -> Array:
    """The same, from a factorisation for each turn."""
    nights = members(model.structure.night)

    def by_night(kept: Array | None) -> Array:
        used = x if kept is None else x * kept[:, None]
        weighted = factorise(kept).solve(used)
        return np.array([used[own].T @ weighted[own] for own in nights])

    whole = by_night(None)
    others = whole.sum(axis=0) - whole
    grams = np.empty((len(night), *whole.shape[1:]))
    for left_out in members(turn):
        parts = by_night(turn[model.baseline] != turn[left_out[0]])
        grams[left_out] = (others + parts)[night[left_out]]
    return grams


def without_baselines(model: Model, summary: Summary) -> list[Fit]:
    """A fit for each baseline left out, with the variances and linearisation of the whole."""
    linear = Linearised(model, summary.about)
    night, turn = _turns(model)
    x = np.column_stack([linear.columns, linear.data])
    factorise = functools.partial(
        Factorisation, model.structure, linear.amplitudes, summary.variances
    )
    sizes = np.bincount(model.baseline)
    if sizes.max() < np.bincount(model.structure.block).max():
        gram = _by_downdates(factorise(), x, model.baseline, turn)
    else:
        gram = _by_refactorising(factorise, x, model, night, turn)
    gram += np.diag([*linear.precision, 0])

    # The second right-hand side gives the covariance's first row, and so the variance of θ².
    unit = np.zeros((len(gram), x.shape[1] - 1))
    unit[:, 0] = 1
    right = np.stack([gram[:, :-1, -1], unit], axis=-1)
    unknowns, first_row = np.linalg.solve(gram[:, :-1, :-1], right).transpose(2, 0, 1)
    chi2 = gram[:, -1, -1] - np.vecdot(unknowns, gram[:, :-1, -1])
    squared = summary.about.squared_mas2 + unknowns[:, 0]
    cases = squared, first_row[:, 0], chi2, len(x) - sizes
    return [summary.moved(*case) for case in zip(*(c.tolist() for c in cases), strict=True)]


class BadBaseline(NamedTuple):
    baseline: int
    offset: float  # from the others' fit, as a fraction of V²


def find_bad_baselines(estimate: Estimate) -> list[BadBaseline]:
    """The baselines that are offset by more than the others' scatter allows, worst first.

    A bad baseline inflates σ_sys and so hides itself. The worst one is therefore given a free
    offset, and judged by that offset's posterior, with a Bonferroni correction. This is repeated
    for the next worst, so that two bad baselines cannot hide each other.
    """
    model = estimate.linear.model
    count = model.baseline.max() + 1
    suspects: list[BadBaseline] = []
    n_flagged = 0
    while len(suspects) < _MOST_OUTLIERS and count - len(suspects) >= _LEAST_BASELINES:
        scores = offset_scores(estimate, model.baseline)
        left = count - len(suspects)
        scores[[suspect.baseline for suspect in suspects]] = 0
        worst = int(scores.argmax())
        # The variances have grown to hold the worst, so it is compared with the other scores.
        square = scores[worst] / np.clip(scores.sum() / left, 0.3, 1)
        if rough_chance(square, left) > _SUSPECT_CHANCE:
            break
        posterior = with_free_offset(estimate, model.baseline == worst)
        suspects.append(BadBaseline(worst, float(posterior.mean[-1])))
        if count * posterior.chance_of_zero(-1) < FALSE_ALARM_RATE:
            n_flagged = len(suspects)
        estimate = posterior.peak.estimate
    return suspects[:n_flagged]
