"""The rows of an OI_VIS2 or OI_T3 table, in the standard's units and in a fixed order."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.data.sky import Position, Site
from corrpipe.formats import units
from corrpipe.formats.fits import Hdu
from corrpipe.formats.oifits import pboot

# The values, their errors and their weights.
COLUMNS = {
    "OI_VIS2": ("VIS2DATA", "VIS2ERR", "NS_VIS2NORM"),
    "OI_T3": ("T3PHI", "T3PHIERR", "T3AMP"),
}


class Target(NamedTuple):
    name: str
    ra_deg: float
    dec_deg: float

    @property
    def position(self) -> Position:
        return Position(self.ra_deg, self.dec_deg)


@dataclass(frozen=True, eq=False)
class OifitsTable:
    """A data table, with stations in alphabetical order and wavelengths ascending.

    Arrays are (row,) or (row, channel).
    """

    hdu: Hdu
    channels: Array  # their order in the file
    sign: Array  # (row, 1): −1 where a triangle was turned over
    insname: str
    arm: str
    array: str
    site: Site | None
    stated_xyz_m: tuple[float, float, float] | None
    wavelength_m: Array
    bandwidth_m: Array
    targets: list[Target]
    target: Array  # index into `targets`
    labels: list[str]
    label: Array  # index into `labels`, which are sorted
    mjd: Array
    is_timed: bool  # whether the file gives each exposure's time of day
    sides_m: Array  # (row, 1 or 2): u + iv
    value: Array  # V², or degrees
    flagged: Array
    weight: Array | None  # NS_VIS2NORM, or T3AMP
    spectrum: bytes  # equal for a file's tables that have the same channels
    repeats: int  # runs of the same channels, as a pboot file has them, or 0
    bootstraps: pboot.Bootstraps | None

    # Scans need none of the following.

    @functools.cached_property
    def error(self) -> Array:
        return errors_of(self.hdu, self.channels)

    @functools.cached_property
    def duration_s(self) -> Array:
        seconds = np.nan_to_num(self.hdu.scalars("INT_TIME", 0)).clip(min=0)
        # Older pndrs wrote milliseconds.
        return np.where(seconds > 3600, seconds / 1000, seconds).clip(max=3600)

    @functools.cached_property
    def correlation_index(self) -> Array:
        """1-based, 0 for none, negative where the sign was flipped."""
        first = self.hdu.scalars(f"CORRINDX_{COLUMNS[self.hdu.name][0]}", 0)
        first = np.nan_to_num(first).clip(0, 2**31).astype(int)[:, None]
        return self.sign * np.where(first > 0, first + self.channels, 0)


def per_channel(table: Hdu, column: str, channels: Array, default: float) -> Array:
    """A column that may be absent, or hold one value for all channels."""
    if column not in table:
        return np.full((table.rows, len(channels)), default)
    values = table.numbers(column)
    return values.take(channels if values.shape[1] > 1 else 0 * channels, axis=1)


def unit_scale(table: Hdu, column: str, to: str) -> float:
    """What turns a column into the standard's unit, `to`: 1 unless TUNIT states another."""
    scale = units.factor(table.column(column).unit, to) if column in table else math.nan
    return scale if math.isfinite(scale) else 1.0


def value_scale(table: Hdu) -> float:
    if table.name == "OI_VIS2":
        return unit_scale(table, "VIS2DATA", "")
    scale = unit_scale(table, "T3PHI", "deg")
    # A phase of several turns shows that TUNIT is wrong, and the standard's degrees are meant.
    return 1.0 if scale != 1 and (np.abs(table.numbers("T3PHI")) * scale > 361).any() else scale


def errors_of(table: Hdu, channels: Array) -> Array:
    """In the unit of their values, unless they state their own."""
    column, scale = COLUMNS[table.name][1], value_scale(table)
    if table.name == "OI_VIS2" and column in table and table.column(column).unit:
        scale = unit_scale(table, column, "")
    return scale * per_channel(table, column, channels, math.nan)
