"""What grouping rows into observations needs, whether they are of scans or of exposures."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.data.names import differ_by_case, name_key
from corrpipe.data.observation import Measurements
from corrpipe.data.points import Points
from corrpipe.data.sky import may_be_one_star
from corrpipe.formats.oifits.rows import OifitsTable, Target


@dataclass(frozen=True, eq=False)
class Group:
    """One observation, before it is named and keyed. `table` is the first that it came from."""

    table: OifitsTable
    target: Target
    start_mjd: float
    duration_s: float
    v2: Measurements
    closure: Measurements


def points_of_grid(
    table: OifitsTable, labels: Array, mjd: Array, sides_m: Array, kept: Array
) -> Points:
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


def _is_one_star(first: Target, second: Target) -> bool:
    return (
        name_key(first.name) == name_key(second.name)
        and not differ_by_case(first.name, second.name)
        and may_be_one_star(first.position, second.position)
    )


def by_star(table: OifitsTable) -> Iterator[tuple[Target, Array]]:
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


def series_of(table: OifitsTable, target: Target) -> tuple[str, bytes, str]:
    """What V² and closure phases of one observation have in common."""
    return name_key(target.name), table.spectrum, table.arm
