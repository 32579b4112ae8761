"""Diameters with their error bars, one above another."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from corrpipe.figures import style
from corrpipe.figures.stored import Row
from corrpipe.fitting.result import Fit

_LONGEST_BAR = 5  # times the median error; a longer one may run off the axis
_MOST_NOTES = 12


class Interval(NamedTuple):
    row: Row  # of a table of fits
    y: float
    colour: str


def reference_band(ax: Axes, row: Row) -> None:
    if row["status"] == "ok":
        value, error = row["diameter_mas"], row["diameter_err_mas"]
        ax.axvspan(value - error, value + error, color=style.GREY, alpha=0.18, lw=0)
    ax.set_xlabel(style.DIAMETER_LABEL)
    ax.locator_params(axis="x", nbins=5)


def _upper_limits(ax: Axes, intervals: Sequence[Interval], is_scaled: bool) -> None:
    """If the axis `is_scaled` already, a limit beyond it is drawn at its edge, with its value."""
    low, high = ax.get_xlim()
    edge = 0.02 * (high - low)
    for row, y, colour in intervals:
        limit = Fit(row["squared_mas2"], row["squared_err_mas2"]).upper_limit_mas
        if not is_scaled or low < limit < high:
            ax.plot(limit, y, "<", color=colour, ms=4)
            continue
        x, side = (low + edge, 1) if limit <= low else (high - edge, -1)
        ax.plot(x, y, "<", color=colour, mfc="white", ms=4)
        if len(intervals) <= _MOST_NOTES:
            align = "left" if side > 0 else "right"
            ax.text(x + side * edge, y, f"< {limit:.3g}", ha=align, va="center", size="x-small")


def draw_intervals(
    ax: Axes, intervals: Sequence[Interval], reference: Row, marker_size: float = 4
) -> None:
    """Over the band of the `reference` fit. The well measured diameters set the axis."""
    by_colour = defaultdict(list)
    for row, y, colour in intervals:
        if row["status"] == "ok":
            by_colour[colour].append((row["diameter_mas"], row["diameter_err_mas"], y))
    for colour, own in by_colour.items():
        x, error, y = np.array(own).T
        style.segments(ax, (x - error, x + error), (y, y), color=colour, lw=1)
        ax.plot(x, y, "o", color=colour, ms=marker_size)
    reference_band(ax, reference)
    if by_colour:
        x, error, _ = np.concatenate(list(by_colour.values())).T
        error = error.clip(max=_LONGEST_BAR * np.median(error))
        if reference["status"] == "ok":
            x = np.append(x, reference["diameter_mas"])
            error = np.append(error, reference["diameter_err_mas"])
        low, high = (x - error).min(), (x + error).max()
        ax.set_xlim(low - 0.08 * (high - low), high + 0.08 * (high - low))
    limits = [interval for interval in intervals if interval.row["status"] == "unresolved"]
    _upper_limits(ax, limits, bool(by_colour))
