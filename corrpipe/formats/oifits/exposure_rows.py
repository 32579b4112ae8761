"""Observations from tables that have one row for each exposure and station pair."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.data.exposures import LONGEST_EXPOSURE_S, exposures_of
from corrpipe.data.observation import Measurements
from corrpipe.data.points import NO_POINTS
from corrpipe.data.sky import DAY_S
from corrpipe.formats.oifits.grouping import Group, by_star, points_of_grid, series_of
from corrpipe.formats.oifits.losses import (
    IMPOSSIBLE,
    NO_ERROR,
    PLACEHOLDER,
    REJECTED,
    REPEATED,
    UNMATCHED,
    UNUSABLE,
    Losses,
    defects,
)
from corrpipe.formats.oifits.rows import OifitsTable, Target
from corrpipe.formats.units import is_error, is_impossible

# Files merged over MATISSE's cycle of exposures date closure phases some nine minutes off.
_CLOSURE_SLACK_S = 3600.0


class _RowRef(NamedTuple):
    mjd: float
    label: str
    table: OifitsTable
    usable: Array  # (channel,)
    row: int
    target: Target


def _usable(table: OifitsTable, calibrated: bool, losses: Losses) -> Array:
    """The (row, channel) mask of points to keep."""
    reasons = defects(table)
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
        for target, rows in by_star(table):
            series[series_of(table, target)] += [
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
    points = points_of_grid(table, labels, stacked("mjd"), stacked("sides_m"), usable)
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
