"""What the figures share: colours, axes and labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from corrpipe.core.arrays import Array
from corrpipe.store.reader import Store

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
FREQUENCY_LABEL = r"spatial frequency $B/\lambda$ (M$\lambda$)"
DIAMETER_LABEL = "diameter (mas)"
_MOST_LEGEND_ENTRIES = 21


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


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
    if 0 < count <= 2 * _MOST_LEGEND_ENTRIES:
        ax.legend(
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            fontsize="x-small",
            frameon=False,
            ncols=2 if count > _MOST_LEGEND_ENTRIES else 1,
            borderaxespad=0,
        )


def rows_of(store: Store, table: str, target: str) -> Any:
    rows = store.table(table)
    return rows[rows["target"] == store.star(target).name]


def is_fitted(rows: Any) -> Array:
    return np.isfinite(np.asarray(rows["squared_mas2"]))


def by_stations(
    ax: Axes, stations: Any, x: Any, y: Any, error: Any = None, nights: Sequence[str] | None = None
) -> None:
    """Points with a colour per station pair, and a marker per night if there are a few."""
    stations, x, y = (np.asarray(values) for values in (stations, x, y))
    pairs, dates = np.unique(stations), np.unique([] if nights is None else nights)
    by_night = 1 < len(dates) <= len(MARKERS)
    size = 3.5 if len(x) < 500 else 2.0
    for k, pair in enumerate(pairs):
        colour, own = PALETTE[k % len(PALETTE)], stations == pair
        if error is not None:
            spread = np.asarray(error)[own]
            ax.vlines(x[own], y[own] - spread, y[own] + spread, colour, lw=0.5, alpha=0.3)
        # The colours repeat after seven pairs, so the later ones are drawn hollow.
        style: dict[str, Any] = {"color": colour, "ls": "", "mew": 0.7}
        style |= {"mfc": "white"} if k // len(PALETTE) % 2 else {}
        shape = "o" if by_night else MARKERS[k // len(PALETTE) % len(MARKERS)]
        groups = [own & (np.asarray(nights) == date) for date in dates] if by_night else [own]
        for j, group in enumerate(groups):
            ax.plot(x[group], y[group], marker=MARKERS[j] if by_night else shape, ms=size, **style)
        ax.plot([], [], marker=shape, ms=4, label=plain(str(pair)), **style)
    for j, date in enumerate(dates if by_night else []):
        ax.plot([], [], marker=MARKERS[j], ms=4, color=GREY, ls="", label=str(date))
