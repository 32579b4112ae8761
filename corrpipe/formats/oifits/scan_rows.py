"""Observations from tables that have one row for each scan and station pair."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.core.limits import MIN_SCANS
from corrpipe.data.observation import Measurements
from corrpipe.data.points import NO_POINTS
from corrpipe.data.sky import DAY_S
from corrpipe.formats.oifits.grouping import Group, by_star, points_of_grid, series_of
from corrpipe.formats.oifits.losses import (
    FEW_SCANS,
    NO_SCATTER,
    NO_VALUE,
    UNMATCHED,
    Losses,
    defects,
)
from corrpipe.formats.oifits.rows import OifitsTable
from corrpipe.formats.oifits.scan_gaps import exposure_runs, scan_numbers


def _scans(
    table: OifitsTable, rows: Array, scan: Array, times: Array, losses: Losses
) -> Measurements:
    """Arrange rows as (scan, point), and take the mean that is bootstrap 0."""
    is_triangle = table.hdu.name == "OI_T3"
    used_labels = np.bincount(table.label[rows], minlength=len(table.labels)) > 0
    present, label = used_labels.nonzero()[0], (used_labels.cumsum() - 1)[table.label[rows]]
    flagged, no_value, placeholder, zero = (hit.take(rows, axis=0) for _, hit in defects(table))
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
    points = points_of_grid(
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
    scan, own_times = scan_numbers(mjd[inside])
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
        for target, rows in by_star(table):
            triangles[series_of(table, target)].append(
                (table, rows, np.zeros(len(rows), dtype=bool))
            )
    groups = []
    for table in v2:
        losses["OI_VIS2 scan", NO_VALUE] += int(np.isnan(table.mjd).sum()) * table.value.shape[1]
        for target, rows in exposure_runs(table):
            scan, times = scan_numbers(table.mjd[rows])
            visibilities = _scans(table, rows, scan, times, losses)
            if not len(visibilities.points):
                continue
            step_days = statistics.median(np.diff(times).tolist())
            phases = Measurements(NO_POINTS, np.empty((len(times), 0), dtype=complex))
            matches = [
                (*_match_scans(other.mjd[its_rows], times, step_days), other, its_rows, taken)
                for other, its_rows, taken in triangles[series_of(table, target)]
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
