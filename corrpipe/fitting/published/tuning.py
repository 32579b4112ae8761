"""Raising an error term until χ²r = 1.

The least χ² under C(s) = fixed + s·tuned falls as s grows. The root of χ²(s) = n − 1 is found by
rational interpolation through the best three trials, with bisection whenever that leaves the
bracket. All the cases are searched together.
"""

from collections.abc import Callable

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.fitting.published.expansion import Minimum, minimise

TYPICAL_STRENGTH = 0.02**2
# A relative error of 1000%, where no term can explain the data: points at V² = 0, say.
_MOST_STRENGTH = 100.0
_CHI2_TOLERANCE = 1e-3
_FIRST_STEP = 1.02


def _interpolated_root(trials: list[tuple[float, float]], first: float) -> float:
    """χ²(s) is close to a + b/(1 + cs): a ratio of linear functions through the best trials."""
    (s0, f0), *others = sorted(trials, key=lambda trial: abs(trial[1]))[:3]
    if len(others) == 2:
        (s1, f1), (s2, f2) = others
        denominator = (s1 - s0) * (f2 - f0) * f1 - (s2 - s0) * (f1 - f0) * f2
        return s0 + (s1 - s0) * (s2 - s0) * f0 * (f2 - f1) / denominator if denominator else np.nan
    if not others:
        return s0 * _FIRST_STEP ** np.sign(f0) or first
    ((s1, f1),) = others
    return s0 - f0 * (s1 - s0) / (f1 - f0) if f1 != f0 else np.nan


def _next_trial(trials: list[tuple[float, float]], first: float) -> float:
    """The next strength, from the (strength, χ² − freedom) pairs so far, within their bracket."""
    low = max((s for s, excess in trials if excess > 0), default=-np.inf)
    high = min((s for s, excess in trials if excess < 0), default=np.inf)
    guess = _interpolated_root(trials, first) if len(trials) % 8 else np.nan
    if low < guess < high:
        return min(max(guess, 0), _MOST_STRENGTH)
    if high == np.inf:
        return min(max(4 * low, TYPICAL_STRENGTH), _MOST_STRENGTH)
    if low < 0:
        return 0.0
    return float(np.sqrt(low * high)) if low else high / 4


def _has_converged(strength: float, excess: float) -> bool:
    at_bound = strength >= _MOST_STRENGTH if excess > 0 else strength == 0
    return at_bound or not abs(excess) > _CHI2_TOLERANCE


def tune(
    grams_at: Callable[[Array, Array], Array],
    freedom: Array,
    start: float = 0.0,
    first: float = TYPICAL_STRENGTH,
) -> tuple[Array, Array, Minimum]:
    """For each case, the variance s ≥ 0 at which the least χ² equals `freedom`.

    `grams_at(cases, s)` gives the Gram matrices of some cases' expansions. The search begins at
    `start`, and leaves 0 by trying `first`. s is 0 when χ²r ≤ 1 without it. The result is s, the
    Gram matrices there, and their fits.
    """
    strength = np.where(freedom > 0, start, 0.0)
    grams = grams_at(np.arange(len(strength)), strength)
    minimum = minimise(grams)
    trials: dict[int, list[tuple[float, float]]] = {int(c): [] for c in np.flatnonzero(freedom > 0)}
    for _ in range(100):
        latest = list(zip(strength.tolist(), (minimum.chi2 - freedom).tolist(), strict=True))
        for case in list(trials):
            if _has_converged(*latest[case]):
                del trials[case]
            else:
                trials[case].append(latest[case])
        if not trials:
            break
        cases = np.array(list(trials))
        strength[cases] = [_next_trial(tried, first) for tried in trials.values()]
        grams[cases] = grams_at(cases, strength[cases])
        minimum = minimise(grams)
    return strength, grams, minimum
