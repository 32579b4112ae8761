"""Which rows were taken together. Only times and stations decide, since every format has them."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.data.sky import DAY_S

# One exposure's rows may carry different times, each the middle of its own good frames.
LONGEST_EXPOSURE_S = 300.0
_SAME_TIME_S = 0.05


def exposures_of(mjd: Array, pairs: Sequence[Hashable]) -> list[list[int]]:
    """The rows of each exposure of one star and spectrum, in time order; `mjd` must ascend.

    Rows of one time are an exposure, or several if a station pair repeats. Neighbours that share
    no pair are then joined, the closest first, while they span no more than five minutes.
    """
    seconds = (mjd - mjd[:1]) * DAY_S
    instant = np.cumsum(np.diff(seconds, prepend=0) > _SAME_TIME_S).tolist()
    seen: Counter[tuple[int, Hashable]] = Counter()
    layers: dict[tuple[int, int], list[int]] = {}
    for row, (time, pair) in enumerate(zip(instant, pairs, strict=True)):
        repeat = seen[time, pair]
        layers.setdefault((time, repeat), []).append(row)
        seen[time, pair] += 1
    groups = [layers[key] for key in sorted(layers)]
    # Rounded, so that the last bits of a date never break a tie.
    gaps = np.diff([seconds[rows[0]] for rows in groups]).round(1)
    # A run of joined groups is kept at its first; `first` and `last` are right at its two ends.
    first, last = list(range(len(groups))), list(range(len(groups)))
    for gap in np.argsort(gaps, kind="stable")[: np.count_nonzero(gaps <= LONGEST_EXPOSURE_S)]:
        start = first[gap]
        end = last[gap + 1]
        rows = groups[start] + groups[gap + 1]
        short = seconds[max(rows)] - seconds[min(rows)] <= LONGEST_EXPOSURE_S + _SAME_TIME_S
        if short and len({pairs[row] for row in rows}) == len(rows):
            groups[start] = rows
            groups[gap + 1] = []
            first[end], last[start] = start, end
    return [rows for rows in groups if rows]
