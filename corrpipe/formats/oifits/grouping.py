"""From table rows to the points of each observation."""

import itertools
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from corrpipe.core.arrays import Array, members
from corrpipe.core.errors import DataError
from corrpipe.core.limits import MIN_SCANS
from corrpipe.core.notice import counted
from corrpipe.data.exposures import LONGEST_EXPOSURE_S, exposures_of
from corrpipe.data.names import differ_by_case, name_key
from corrpipe.data.observation import Measurements
from corrpipe.data.points import NO_POINTS, Points
from corrpipe.data.sky import DAY_S, may_be_one_star
from corrpipe.formats.oifits.headers import EXPOSURE_ROWS_KEYWORD
from corrpipe.formats.oifits.rows import OifitsTable, Target
from corrpipe.formats.units import is_error, is_impossible, is_placeholder

_SAME_SCAN_S = 5e-4
_GAP_STEPS, _LEAST_GAP_S = 10, 20.0
# Real exposures of PAVO have waited 21 minutes for their fringes, and lasted 29.
_LONGEST_WAIT_S = 1800.0
# So many scans with none missing look like a whole exposure.
_WHOLE_SCANS = 30
# Files merged over MATISSE's cycle of exposures date closure phases some nine minutes off.
_CLOSURE_SLACK_S = 3600.0
_LONGEST_BASELINE_M = 1e5

FLAGGED = "are flagged"
NO_ERROR = "have a NaN, zero or negative error"
NO_VALUE = "have no finite value, time, wavelength or baseline"
PLACEHOLDER = "are a number like −99, which stands for no value"
IMPOSSIBLE = "are far outside 0 to 1, by many times their error"
REJECTED = "were rejected by the code that bootstrapped them"
UNUSABLE = "are flagged or unusable"
ZERO_BASELINE = "have a zero baseline"
FEW_SCANS = f"have under {MIN_SCANS} good scans"
NO_SCATTER = "do not vary from scan to scan"
REPEATED = "repeat other rows of the file"
UNMATCHED = "belong to no V² observation"
_WHAT = {
    "OI_VIS2": ("V² point", "V² points"),
    "OI_T3": ("closure phase", "closure phases"),
    "OI_VIS2 scan": ("V² value of a single scan", "V² values of single scans"),
    "OI_T3 scan": ("closure phase of a single scan", "closure phases of single scans"),
    "OI_VIS2 bootstrap": ("single bootstrap of a V² point", "single bootstraps of V² points"),
    "OI_T3 bootstrap": (
        "single bootstrap of a closure phase",
        "single bootstraps of closure phases",
    ),
}
_SINGULAR = {"are": "is", "have": "has", "were": "was", "do": "does"}


def left_out(count: int, what: str, reason: str) -> str:
    """The message for one entry of `Losses`."""
    if count == 1:
        verb, rest = reason.split(" ", 1)
        rest = rest.replace("their", "its").replace("them", "it")
        reason = f"{_SINGULAR.get(verb, verb + 's')} {rest}"
    return f"left out {counted(count, *_WHAT[what])} that {reason}"


@dataclass(frozen=True, eq=False)
class Group:
    """One observation, before it is named and keyed. `table` is the first that it came from."""

    table: OifitsTable
    target: Target
    start_mjd: float
    duration_s: float
    v2: Measurements
    closure: Measurements


class Losses(Counter[tuple[str, str]]):
    """How many points of each table type were left out, and why."""

    def keep(self, table: OifitsTable, *reasons: tuple[str, Array]) -> Array:
        """The mask of what no reason hits; a point is counted under its first reason."""
        kept = np.ones(reasons[0][1].shape, dtype=bool)
        for reason, hit in reasons:
            self[table.hdu.name, reason] += int(np.count_nonzero(kept & hit))
            kept &= ~hit
        return kept


def _grid(table: OifitsTable, labels: Array, mjd: Array, sides_m: Array, kept: Array) -> Points:
    """The `kept` cells of a (row, channel) grid as points, without their values."""
    row, channel = np.nonzero(kept)
    sides = sides_m[row]
    second = sides[:, 1] if sides.shape[1] == 2 else np.full(len(row), complex(np.nan, np.nan))
    longest = np.maximum(np.abs(sides).max(axis=1), np.abs(sides.sum(axis=1)))
    return Points.build(
        len(row),
        stations=labels[row],
        channel=channel,
        mjd=mjd[row],
        u_m=sides[:, 0].real,
        v_m=sides[:, 0].imag,
        second_u_m=second.real,
        second_v_m=second.imag,
        wavelength_m=table.wavelength_m[channel],
        bandwidth_m=table.bandwidth_m[channel],
        frequency=longest / table.wavelength_m[channel],
    )


def _defects(table: OifitsTable) -> list[tuple[str, Array]]:
    """Why each (row, channel) is unusable, whatever its error."""
    placed = np.isfinite(table.mjd) & (np.abs(table.sides_m) < _LONGEST_BASELINE_M).all(axis=1)
    finite = np.isfinite(table.value) & placed[:, None] & (table.wavelength_m > 0)
    zero: Any = ~table.sides_m.any(axis=1) & (table.hdu.name == "OI_VIS2")
    placeholder = (
        is_placeholder(table.value) if table.hdu.name == "OI_VIS2" else np.abs(table.value) > 1e4
    )
    return [
        (FLAGGED, table.flagged),
        (NO_VALUE, ~finite),
        (PLACEHOLDER, placeholder),
        (ZERO_BASELINE, zero[:, None]),
    ]


def _is_one_star(first: Target, second: Target) -> bool:
    return (
        name_key(first.name) == name_key(second.name)
        and not differ_by_case(first.name, second.name)
        and may_be_one_star(first.position, second.position)
    )


def _by_star(table: OifitsTable) -> Iterator[tuple[Target, Array]]:
    """Each star's dated rows in time order, even if it has several IDs."""
    firsts, by_name = [], defaultdict[str, list[int]](list)
    for number, target in enumerate(table.targets):
        alike = by_name[name_key(target.name)]
        first = next((k for k in alike if _is_one_star(table.targets[k], target)), number)
        firsts.append(first)
        alike += [number] * (first == number)
    star = np.array(firsts)[table.target]
    for first in sorted(set(firsts)):
        (rows,) = ((star == first) & np.isfinite(table.mjd)).nonzero()
        if len(rows):
            yield table.targets[first], rows[table.mjd[rows].argsort(kind="stable")]


def _series(table: OifitsTable, target: Target) -> tuple[str, bytes, str]:
    return name_key(target.name), table.spectrum, table.arm


class _RowRef(NamedTuple):
    mjd: float
    label: str
    table: OifitsTable
    usable: Array  # (channel,)
    row: int
    target: Target


def _usable(table: OifitsTable, calibrated: bool, losses: Losses) -> Array:
    """The (row, channel) mask of points to keep."""
    reasons = _defects(table)
    bootstraps = table.bootstraps
    if bootstraps is not None:
        reasons += [(REJECTED, bootstraps.rejected)]
        usable = losses.keep(table, *reasons, (NO_ERROR, ~(np.ptp(bootstraps.values, axis=2) > 0)))
        losses[table.hdu.name + " bootstrap", UNUSABLE] += int(bootstraps.n_lost[usable].sum())
        return usable
    reasons += [(NO_ERROR, ~is_error(table.error))]
    if table.hdu.name == "OI_VIS2":
        # How pndrs writes a baseline that it rejected.
        reasons += [(PLACEHOLDER, (table.value == 1) & (table.error >= 100))]
        reasons += [(IMPOSSIBLE, is_impossible(table.value, table.error))] if calibrated else []
    return losses.keep(table, *reasons)


def _usable_rows(
    tables: Sequence[OifitsTable], calibrated: bool, losses: Losses
) -> dict[tuple, list[_RowRef]]:
    series: dict[tuple, list[_RowRef]] = defaultdict(list)
    for table in tables:
        usable = _usable(table, calibrated, losses)
        for target, rows in _by_star(table):
            series[_series(table, target)] += [
                _RowRef(table.mjd[r], table.labels[table.label[r]], table, usable[r], r, target)
                for r in rows
                if usable[r].any()
            ]
    return {key: sorted(refs, key=lambda ref: ref.mjd) for key, refs in series.items() if refs}


def _exposure(refs: list[_RowRef]) -> Measurements:
    if not refs:
        return Measurements(NO_POINTS)
    refs = sorted(refs, key=lambda ref: ref.label)
    table, usable = refs[0].table, np.array([ref.usable for ref in refs])

    def stacked(name: str) -> Array:
        return np.array([getattr(ref.table, name)[ref.row] for ref in refs])

    labels = np.array([ref.label for ref in refs])
    bootstraps = [r.table.bootstraps.values[r.row] for r in refs if r.table.bootstraps is not None]
    points = _grid(table, labels, stacked("mjd"), stacked("sides_m"), usable)
    return Measurements(
        replace(points, value=stacked("value")[usable], error=stacked("error")[usable]),
        bootstraps=np.array(bootstraps)[usable] if bootstraps else None,
        correlation=table.hdu.text("CORRNAME"),
        correlation_index=stacked("correlation_index")[usable],
    )


def _span_s(ref: _RowRef) -> float:
    return float(np.clip(ref.table.duration_s[ref.row], 1, LONGEST_EXPOSURE_S))


def _correlation(ref: _RowRef) -> str:
    return ref.table.hdu.text("CORRNAME")


def _exposures(refs: list[_RowRef]) -> list[list[_RowRef]]:
    """An observation has one OI_CORR table at most."""
    found = []
    for name in sorted({_correlation(ref) for ref in refs}):
        own = [ref for ref in refs if _correlation(ref) == name]
        rows = exposures_of(np.array([ref.mjd for ref in own]), [ref.label for ref in own])
        found += [[own[k] for k in exposure] for exposure in rows]
    return sorted(found, key=lambda exposure: exposure[0].mjd)


def _match_phases(refs: list[_RowRef], times: Array, losses: Losses) -> list[list[_RowRef]]:
    """Closure phases by exposure: each joins the nearest that lacks its triangle, else the nearest.

    Those that are closest to an exposure choose first.
    """
    phases: list[list[_RowRef]] = [[] for _ in times]
    after = np.searchsorted(times, [ref.mjd for ref in refs])
    # A few exposures either way are enough, and keep a long series from costing its square.
    nearby = [np.arange(max(at - 16, 0), min(at + 16, len(times))) for at in after]
    apart_s = [
        np.abs(times[near] - ref.mjd) * DAY_S for near, ref in zip(nearby, refs, strict=True)
    ]
    for k in np.argsort([apart.min() for apart in apart_s], kind="stable"):
        ref, order = refs[k], np.argsort(apart_s[k], kind="stable")
        homes = [phases[i] for i in nearby[k][order][apart_s[k][order] < _CLOSURE_SLACK_S]]
        homes = [home for home in homes if not home or _correlation(home[0]) == _correlation(ref)]
        if not homes:
            losses["OI_T3", UNMATCHED] += int(ref.usable.sum())
        elif not any(_is_copy(ref, other) for other in homes[0]):
            free = (home for home in homes if all(other.label != ref.label for other in home))
            next(free, homes[0]).append(ref)
        else:
            losses["OI_T3", REPEATED] += int(ref.usable.sum())
    return phases


def _is_copy(a: _RowRef, b: _RowRef) -> bool:
    return (a.label, a.mjd) == (b.label, b.mjd) and np.array_equal(
        a.table.value[a.row], b.table.value[b.row], equal_nan=True
    )


def group_exposures(
    v2: Sequence[OifitsTable], closure: Sequence[OifitsTable], calibrated: bool, losses: Losses
) -> list[Group]:
    """Rows of one star at one time, each station pair at most once, are an observation."""
    triangles = _usable_rows(closure, calibrated, losses)
    groups = []
    for series, refs in _usable_rows(v2, calibrated, losses).items():
        exposures = _exposures(refs)
        times = np.maximum.accumulate([np.mean([ref.mjd for ref in e]) for e in exposures])
        phases = _match_phases(triangles.pop(series, []), times, losses)
        groups += [
            Group(e[0].table, e[0].target, e[0].mjd, _span_s(e[0]), _exposure(e), _exposure(p))
            for e, p in zip(exposures, phases, strict=True)
        ]
    losses["OI_T3", UNMATCHED] += sum(int(r.usable.sum()) for rs in triangles.values() for r in rs)
    return groups


def _scan_numbers(mjd: Array) -> tuple[Array, Array]:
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
        times = _scan_numbers(table.mjd[rows])[1]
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


def _runs(table: OifitsTable) -> Iterator[tuple[Target, Array]]:
    """Each star's rows, cut at the long gaps that part two exposures."""
    for target, rows in _by_star(table):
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
    return max((len(_scan_numbers(table.mjd[rows])[1]) for _, rows in _runs(table)), default=0)


def looks_like_scans(table: OifitsTable) -> bool:
    """Whether one station pair of a star has many rows, only seconds apart."""
    for _, rows in itertools.chain(_by_star(table), _runs(table)):
        for pair in members(table.label[rows]):
            times = _scan_numbers(table.mjd[rows[pair]])[1]
            if len(times) >= 2 * MIN_SCANS and np.median(np.diff(times)) * DAY_S < 5:
                return True
    return False


def _scans(
    table: OifitsTable, rows: Array, scan: Array, times: Array, losses: Losses
) -> Measurements:
    """Arrange rows as (scan, point), and take the mean that is bootstrap 0."""
    is_triangle = table.hdu.name == "OI_T3"
    used_labels = np.bincount(table.label[rows], minlength=len(table.labels)) > 0
    present, label = used_labels.nonzero()[0], (used_labels.cumsum() - 1)[table.label[rows]]
    flagged, no_value, placeholder, zero = (hit.take(rows, axis=0) for _, hit in _defects(table))
    good = ~(flagged | no_value | placeholder | zero)
    values, weight = table.value.take(rows, axis=0), np.ones(good.shape)
    if is_triangle:
        amplitude = weight if table.weight is None else table.weight.take(rows, axis=0)
        amplitude = amplitude if (amplitude > 0).any() else weight
        good &= np.abs(amplitude) < 1e100
        values = np.where(good, amplitude, 0) * np.exp(1j * np.radians(np.where(good, values, 0)))
    elif table.weight is not None:
        weight = table.weight.take(rows, axis=0)
        good &= (np.abs(weight) < 1e100) & (weight != 0)
    values = np.where(good, values, 0)

    shape = len(times), len(present), good.shape[1]
    if shape[0] * shape[1] > 100 * len(rows) + 10_000:
        raise DataError(f"{table.hdu}: the rows of one scan do not share their time")
    cells, weights = np.zeros(shape, dtype=values.dtype), np.zeros(shape)
    cells[scan, label], weights[scan, label] = values, np.where(good, weight, 0)
    if (cells[scan, label] != values).any():
        raise DataError(f"{table.hdu}: two different rows have the same stations and time")
    n_scans, total = np.count_nonzero(weights, axis=0), weights.sum(axis=0)
    mean = (cells * weights).sum(axis=0) / np.where(total > 0, total, 1)
    varies = ((np.abs(cells - mean) > 1e-12 * np.abs(mean)) & (weights != 0)).any(axis=0)
    kept = losses.keep(
        table, (FEW_SCANS, n_scans < MIN_SCANS), (NO_VALUE, total <= 0), (NO_SCATTER, ~varies)
    )
    if not good.all():
        losses[table.hdu.name + " scan", NO_VALUE] += int((~good & ~flagged & kept[label]).sum())

    used = good.any(axis=1)
    share = (label[used] == np.arange(len(present))[:, None]).astype(float)
    share /= share.sum(axis=1, keepdims=True).clip(min=1)
    points = _grid(
        table,
        np.array(table.labels)[present],
        np.full(len(present), times.mean()),
        share @ table.sides_m[rows[used]],
        kept,
    )
    value = np.degrees(np.angle(mean[kept])) if is_triangle else mean[kept]
    weights = weights[:, kept]
    return Measurements(
        replace(points, value=value, n_scans=n_scans[kept]),
        cells[:, kept],
        None if is_triangle or (weights == 1).all() else weights / weights.mean(axis=0),
    )


def _match_scans(mjd: Array, times: Array, step_days: float) -> tuple[Array, Array]:
    """Which of the ascending closure-phase times belong to these scans, and to which one."""
    inside = np.flatnonzero((mjd > times[0] - 3 * step_days) & (mjd < times[-1] + 3 * step_days))
    if not len(inside):
        return inside, inside
    scan, own_times = _scan_numbers(mjd[inside])
    if len(own_times) == len(times):
        return inside, scan
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, mjd[inside])
    close = np.abs(mjd[inside] - times[nearest]) < step_days / 2
    return inside[close], nearest[close]


def group_scans(
    v2: Sequence[OifitsTable], closure: Sequence[OifitsTable], losses: Losses
) -> list[Group]:
    """One table's rows for one star are an observation, until another exposure begins."""
    triangles = defaultdict(list)
    for table in closure:
        for target, rows in _by_star(table):
            triangles[_series(table, target)].append((table, rows, np.zeros(len(rows), dtype=bool)))
    groups = []
    for table in v2:
        losses["OI_VIS2 scan", NO_VALUE] += int(np.isnan(table.mjd).sum()) * table.value.shape[1]
        for target, rows in _runs(table):
            scan, times = _scan_numbers(table.mjd[rows])
            visibilities = _scans(table, rows, scan, times, losses)
            if not len(visibilities.points):
                continue
            step_days = statistics.median(np.diff(times).tolist())
            phases = Measurements(NO_POINTS, np.empty((len(times), 0), dtype=complex))
            matches = [
                (*_match_scans(other.mjd[its_rows], times, step_days), other, its_rows, taken)
                for other, its_rows, taken in triangles[_series(table, target)]
            ]
            if matches:
                found, its_scan, other, its_rows, taken = max(matches, key=lambda m: len(m[0]))
                if len(found):
                    taken[found] = True
                    phases = _scans(other, its_rows[found], its_scan, times, losses)
            span_s = float(np.ptp(times)) * DAY_S
            groups.append(Group(table, target, times[0], span_s, visibilities, phases))
    losses["OI_T3 scan", UNMATCHED] += sum(
        int((~table.flagged[rows[~taken]]).sum())
        for candidates in triangles.values()
        for table, rows, taken in candidates
    )
    return groups
