"""Why a point is left out, and how many are."""

from collections import Counter
from typing import Any

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.limits import MIN_SCANS
from corrpipe.core.notice import counted
from corrpipe.formats.oifits.rows import OifitsTable
from corrpipe.formats.units import is_placeholder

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


class Losses(Counter[tuple[str, str]]):
    """How many points of each table type were left out, and why."""

    def keep(self, table: OifitsTable, *reasons: tuple[str, Array]) -> Array:
        """The mask of what no reason hits; a point is counted under its first reason."""
        kept = np.ones(reasons[0][1].shape, dtype=bool)
        for reason, hit in reasons:
            self[table.hdu.name, reason] += int(np.count_nonzero(kept & hit))
            kept &= ~hit
        return kept


def defects(table: OifitsTable) -> list[tuple[str, Array]]:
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
