"""What the figures share: colours, axes and labels."""

import itertools
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from corrpipe.core.arrays import Array
from corrpipe.core.notice import counted
from corrpipe.data.points import UNKNOWN_STATIONS

# Okabe and Ito's palette, which colour-blind readers can tell apart; its yellow is left out.
BLUE, ORANGE, GREEN, RED, PINK, SKY, BLACK = PALETTE = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#000000",
)
GREY = "#888888"
MARKERS = "os^Dv<>"
FAMILY_COLOURS = {"VAR": GREEN, "COV": ORANGE, "SYS": BLUE}
FREQUENCY_LABEL = "spatial frequency B/λ (Mλ)"
DIAMETER_LABEL = "diameter (mas)"
_MOST_LEGEND_ENTRIES = 16
_MOST_BLOCK_LABELS = 16


def axes(ax: Axes | None, size_in: tuple[float, float] | None = None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size_in, layout="constrained")[1]


def plain(text: str) -> str:
    """A user's text as a label: not mathematics, not hidden from a legend, and not too long."""
    short = text if len(text) <= 36 else f"{text[:35]}…"
    return (f" {short}" if short.startswith("_") else short).replace("$", r"\$")


def model_colour(model: str) -> str:
    return BLACK if model == "SYS/ML" else FAMILY_COLOURS.get(model[:3], GREY)


def nothing(ax: Axes, why: str) -> Axes:
    ax.text(0.5, 0.5, why, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def legend_beside(ax: Axes) -> None:
    count = len(ax.get_legend_handles_labels()[0])
    if 0 < count <= 3 * _MOST_LEGEND_ENTRIES:
        ax.legend(
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            fontsize="x-small",
            frameon=False,
            ncols=math.ceil(count / _MOST_LEGEND_ENTRIES),
            borderaxespad=0,
        )


def segments(ax: Axes, x: tuple[Any, Any], y: tuple[Any, Any], **look: Any) -> None:
    """Many straight lines, from their two ends. As one broken line, they are quick to draw."""
    ends = np.broadcast_arrays(*x, np.nan, *y, np.nan)
    ax.plot(np.column_stack(ends[:3]).ravel(), np.column_stack(ends[3:]).ravel(), **look)


def error_bars(ax: Axes, x: Array, y: Array, error: Array, **look: Any) -> None:
    segments(ax, (x, x), (y - error, y + error), solid_capstyle="butt", **look)


def shows_lobes(v2: Array, error: Array) -> bool:
    """Whether many points lie far enough down, and are precise enough, for a logarithmic axis."""
    faint = np.abs(v2) < 0.03
    return bool(faint.mean() > 0.25 and np.median(error[faint]) < 0.005)


def scale_v2(ax: Axes, v2: Array, error: Array, highest: float = 1.0) -> None:
    """A logarithmic axis if the outer lobes are measured, and else one that fits the points."""
    if shows_lobes(v2, error):
        low, high = max(np.maximum(v2, error / 10).min() / 2, 1e-6), 1.5
        ax.set_yscale("log")
    else:
        # A few wild points with huge error bars must not flatten the rest.
        telling = v2[error <= max(0.2, 10 * np.median(error))]
        margin = 0.08 * np.ptp([*telling, 1]) + np.median(error)
        low = telling.min() - margin
        high = max(telling.max() + margin, min(highest, 1.5) + margin / 3)
    ax.set_ylim(low, high)
    note_hidden(ax, int(((v2 < low) | (v2 > high)).sum()))


def note_hidden(ax: Axes, hidden: int) -> None:
    if hidden:
        note = f"{counted(hidden, 'point')} off the scale"
        ax.text(0.015, 0.04, note, color=GREY, size="x-small", transform=ax.transAxes)


def correlations(ax: Axes, covariance: Array, labels: Array, n_points: int) -> None:
    """A matrix that spans `n_points`. Its rows' `labels` name the blocks that have room for it."""
    error, size = np.sqrt(covariance.diagonal()), n_points / len(labels)
    image = ax.imshow(
        covariance / error / error[:, None],
        cmap="RdBu_r",
        vmin=-1,
        vmax=1,
        extent=(0, n_points, n_points, 0),
        interpolation_stage="data",
    )
    ax.figure.colorbar(image, ax=ax, label="correlation", ticks=(-1, -0.5, 0, 0.5, 1))
    starts = np.flatnonzero(labels[1:] != labels[:-1]) + 1
    ticks: dict[float, str] = {}
    for start, end in itertools.pairwise([0, *starts, len(labels)]):
        middle = size * (start + end) / 2
        if middle - max(ticks, default=-math.inf) >= n_points / _MOST_BLOCK_LABELS:
            ticks[middle] = plain(str(labels[start]))
    ax.set_yticks(list(ticks), list(ticks.values()), fontsize="small")
    segments(ax, (0, n_points), (size * starts,) * 2, color=BLACK, lw=0.4)
    segments(ax, (size * starts,) * 2, (0, n_points), color=BLACK, lw=0.4)
    ax.set_xlabel("point")


def by_stations(
    ax: Axes, stations: Any, x: Any, y: Any, error: Any = None, nights: Array | None = None
) -> None:
    """Points with a colour per station pair, and a marker per night if there are a few."""
    stations, x, y = (np.asarray(values) for values in (stations, x, y))
    pairs, dates = np.unique(stations), np.unique([] if nights is None else nights)
    by_night = 1 < len(dates) <= len(MARKERS)
    size = 3.5 if len(x) < 500 else 2.0
    for k, pair in enumerate(pairs):
        colour, own = PALETTE[k % len(PALETTE)], stations == pair
        if error is not None:
            error_bars(ax, x[own], y[own], np.asarray(error)[own], color=colour, lw=0.5, alpha=0.3)
        # The colours repeat after seven pairs, so the later ones are drawn hollow.
        style: dict[str, Any] = {"color": colour, "ls": "", "mew": 0.7}
        style |= {"mfc": "white"} if k // len(PALETTE) % 2 else {}
        shape = "o" if by_night else MARKERS[k // len(PALETTE) % len(MARKERS)]
        groups = [own & (np.asarray(nights) == date) for date in dates] if by_night else [own]
        for j, group in enumerate(groups):
            ax.plot(x[group], y[group], marker=MARKERS[j] if by_night else shape, ms=size, **style)
        label = "not stated" if pair == UNKNOWN_STATIONS else plain(str(pair))
        ax.plot([], [], marker=shape, ms=4, label=label, **style)
    for j, date in enumerate(dates if by_night else []):
        ax.plot([], [], marker=MARKERS[j], ms=4, color=GREY, ls="", label=str(date))
