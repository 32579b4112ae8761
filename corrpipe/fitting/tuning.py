"""Raising an error term until χ²r = 1."""

from collections.abc import Callable

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.fitting.expansion import Minimum, minimise
from corrpipe.fitting.solvers import TYPICAL_STRENGTH

# A relative error of 1000%, where no term can explain the data: points at V² = 0, say.
_MOST_STRENGTH = 100.0
_CHI2_TOLERANCE = 1e-3


def _next_trial(trials: list[tuple[float, float]]) -> float:
    """The next strength, from the (strength, χ² − freedom) pairs so far.

    χ²(s) is close to a + b/(1 + cs), so a ratio of linear functions through the three best
    trials finds the root in a few steps. A bracket guards it.
    """
    low = max(s for s, excess in trials if excess > 0)
    high = min((s for s, excess in trials if excess < 0), default=np.inf)
    guess = np.nan
    if len(trials) > 2 and len(trials) % 8:
        (s0, f0), (s1, f1), (s2, f2) = sorted(trials, key=lambda trial: abs(trial[1]))[:3]
        denominator = (s1 - s0) * (f2 - f0) * f1 - (s2 - s0) * (f1 - f0) * f2
        if denominator:
            guess = s0 + (s1 - s0) * (s2 - s0) * f0 * (f2 - f1) / denominator
    if low < guess < high:
        return min(guess, _MOST_STRENGTH)
    if high == np.inf:
        return min(4 * low, _MOST_STRENGTH)
    return float(np.sqrt(low * high)) if low else high / 4


def tune(gram: Callable[[int, float], Array], freedom: Array) -> tuple[Array, Minimum]:
    """For each case, the variance s ≥ 0 at which the least χ² equals `freedom`, and that fit.

    `gram(case, s)` is the Gram matrix of the case's expansion. s is 0 when χ²r ≤ 1 without it.
    """
    strength = np.zeros(len(freedom))
    grams = np.array([gram(case, 0.0) for case in range(len(freedom))])
    minimum = minimise(grams)
    excess = minimum.chi2 - freedom
    trials = {int(c): [(0.0, excess[c])] for c in np.flatnonzero((excess > 0) & (freedom > 0))}
    for _ in range(100):
        if not trials:
            break
        for case, tried in trials.items():
            strength[case] = _next_trial(tried) if len(tried) > 1 else TYPICAL_STRENGTH
            grams[case] = gram(case, strength[case])
        minimum = minimise(grams)
        excess = minimum.chi2 - freedom
        trials = {
            case: [*tried, (strength[case], excess[case])]
            for case, tried in trials.items()
            if abs(excess[case]) > _CHI2_TOLERANCE
            and (strength[case] < _MOST_STRENGTH or excess[case] < 0)
        }
    return strength, minimum
