"""Where one exposure's scans end and the next begin, as opposed to a loss of the fringes."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array, members
from corrpipe.core.limits import MIN_SCANS
from corrpipe.data.exposures import LONGEST_EXPOSURE_S
from corrpipe.data.sky import DAY_S
from corrpipe.formats.oifits.grouping import by_star
from corrpipe.formats.oifits.headers import EXPOSURE_ROWS_KEYWORD
from corrpipe.formats.oifits.rows import OifitsTable, Target

_SAME_SCAN_S = 5e-4
_GAP_STEPS, _LEAST_GAP_S = 10, 20.0
# Real exposures of PAVO have waited 21 minutes for their fringes, and lasted 29.
_LONGEST_WAIT_S = 1800.0
# So many scans with none missing look like a whole exposure.
_WHOLE_SCANS = 30


def scan_numbers(mjd: Array) -> tuple[Array, Array]:
    """For ascending times: each one's scan, and each scan's time."""
    new = np.concatenate([[True], (mjd[1:] - mjd[:-1]) * DAY_S > _SAME_SCAN_S])
    return new.cumsum() - 1, mjd[new]


class _Burst(NamedTuple):
    """One star's scans between two long gaps."""

    rows: Array
    times: Array  # (scan,) MJD
    unbroken: bool  # no scan is missing
    uv: dict[int, complex]  # of each station pair's first row
    uv_varies: bool

    @classmethod
    def of(cls, table: OifitsTable, rows: Array, step_s: float) -> "_Burst":
        times = scan_numbers(table.mjd[rows])[1]
        uv = np.nan_to_num(table.sides_m[rows, 0])
        labels, first, pair = np.unique(table.label[rows], return_index=True, return_inverse=True)
        return cls(
            rows,
            times,
            bool((np.diff(times) * DAY_S < 1.5 * step_s).all()),
            dict(zip(labels.tolist(), uv[first].tolist(), strict=True)),
            bool((uv != uv[first][pair]).any()),
        )


def _is_dropout(before: _Burst, after: _Burst, one_exposure: bool, uv_by_scan: bool) -> bool:
    """Whether the fringes were lost between two bursts, rather than another exposure begun.

    `one_exposure` is the table's own claim. Unless it has (u, v) by scan, each exposure has one.
    """
    shared = before.uv.keys() & after.uv.keys()
    same_uv = all(before.uv[pair] == after.uv[pair] for pair in shared)
    if not shared or not (uv_by_scan or same_uv):
        return False
    counts = len(before.times), len(after.times)
    short, unbroken = min(counts) < _WHOLE_SCANS, before.unbroken and after.unbroken
    like_exposures = unbroken and (not short or counts[0] == counts[1] >= MIN_SCANS)
    if (after.times[0] - before.times[-1]) * DAY_S > LONGEST_EXPOSURE_S:
        return (one_exposure or same_uv) and not like_exposures
    if same_uv:
        return one_exposure or short or not unbroken
    return one_exposure or (short and not like_exposures)


def _join_bursts(table: OifitsTable, rows: Array, bursts: Sequence[_Burst]) -> Iterator[Array]:
    """The rows of each exposure, from the bursts of one star, whose rows are `rows`."""
    one_exposure = table.hdu.number(EXPOSURE_ROWS_KEYWORD) == len(table.mjd)
    uv_by_scan = any(burst.uv_varies for burst in bursts)
    others_mjd = np.sort(np.delete(table.mjd, rows))
    exposure = [bursts[0]]
    for before, after in itertools.pairwise(bursts):
        first, last = np.searchsorted(others_mjd, [before.times[-1], after.times[0]])
        in_time = (after.times[0] - exposure[0].times[0]) * DAY_S <= _LONGEST_WAIT_S
        if not (first == last and in_time and _is_dropout(before, after, one_exposure, uv_by_scan)):
            yield np.concatenate([burst.rows for burst in exposure])
            exposure = []
        exposure.append(after)
    yield np.concatenate([burst.rows for burst in exposure])


def exposure_runs(table: OifitsTable) -> Iterator[tuple[Target, Array]]:
    """Each star's rows, cut at the long gaps that part two exposures."""
    for target, rows in by_star(table):
        steps_s = np.diff(table.mjd[rows]) * DAY_S
        if not (steps_s > _LEAST_GAP_S).any():
            yield target, rows
            continue
        step_s = float(np.median(steps_s[steps_s > _SAME_SCAN_S]))
        gaps = np.flatnonzero(steps_s > max(_LEAST_GAP_S, _GAP_STEPS * step_s))
        bursts = [_Burst.of(table, own, step_s) for own in np.split(rows, gaps + 1)]
        for exposure in _join_bursts(table, rows, bursts):
            yield target, exposure


def most_scans(table: OifitsTable) -> int:
    """The number of scans in the table's longest observation."""
    return max(
        (len(scan_numbers(table.mjd[rows])[1]) for _, rows in exposure_runs(table)), default=0
    )


def looks_like_scans(table: OifitsTable) -> bool:
    """Whether one station pair of a star has many rows, only seconds apart."""
    for _, rows in itertools.chain(by_star(table), exposure_runs(table)):
        for pair in members(table.label[rows]):
            times = scan_numbers(table.mjd[rows[pair]])[1]
            if len(times) >= 2 * MIN_SCANS and np.median(np.diff(times)) * DAY_S < 5:
                return True
    return False
