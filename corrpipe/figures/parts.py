"""The parts of a star's data, each fitted alone: its nights, instruments, visits and half bands."""

import math
from collections.abc import Mapping

from matplotlib.axes import Axes

from corrpipe.figures import style
from corrpipe.figures.checks import checked
from corrpipe.figures.intervals import Interval, draw_intervals
from corrpipe.figures.stored import Row, star_rows
from corrpipe.store.reader import Store

MOST_LABELS = 48
_HEADINGS = {
    "instrument": "instruments",
    "night": "nights",
    "band": "halves of the band",
    "visit": "visits",
}


def _pull_label(row: Row) -> str:
    if math.isfinite(row["pull"]):
        return f"{row['pull']:+z.1f}σ".replace("-", "−") + ", flagged" * row["flagged"]
    return "" if row["status"] in ("ok", "unresolved") else "no fit"


def _night_rows(store: Store, target: str) -> list[Row]:
    rows = star_rows(store, "nights", target)
    return [row | {"split": "night", "part": row["night"]} for row in rows]


def split_rows(store: Store, target: str) -> dict[str, list[Row]]:
    """By heading, the parts of each split that has more than one."""
    rows = _night_rows(store, target) + star_rows(store, "splits", target)
    groups = {
        heading: [row for row in rows if row["split"] == split]
        for split, heading in _HEADINGS.items()
    }
    return {heading: own for heading, own in groups.items() if len(own) > 1}


def _draw(ax: Axes, groups: Mapping[str, list[Row]], star: Row) -> Axes:
    """A line for each part, under its group's heading unless that is empty."""
    rows = [row for own in groups.values() for row in own]
    several = len({row["instrument"] for row in rows}) > 1
    step = len(rows) // MOST_LABELS + 1
    edge = ax.get_yaxis_transform()
    intervals, labels, y = [], {}, 0
    for heading, own in groups.items():
        if heading:
            if y:
                ax.axhline(y - 0.5, color=style.GREY, lw=0.5)
            middle = y + step / 2 - 0.4
            ax.text(0.01, middle, heading, va="center", size="small", weight="bold", transform=edge)
            y += step
        for k, row in enumerate(own):
            colour = style.RED if row["flagged"] else style.BLACK
            intervals.append(Interval(row, y, colour))
            if row["flagged"] or k % step == 0:
                named = several and row["split"] != "instrument"
                labels[y] = style.plain(
                    f"{row['instrument']} " * named + row["part"].replace(" um", " µm")
                )
                pull = _pull_label(row)
                ax.text(1.02, y, pull, va="center", size="small", color=colour, transform=edge)
            y += 1
    draw_intervals(ax, intervals, star)
    ax.set_yticks(list(labels), list(labels.values()), fontsize="small")
    ax.set_ylim(y - 0.5, -0.5)
    ax.text(1.02, 1.01, "pull", va="bottom", size="small", weight="bold", transform=ax.transAxes)
    return ax


@checked
def nights(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """Each night's own SYS/ML diameter and its pull, over the band of the whole star's.

    Parameters
    ----------
    store : Store
        An open `Store`.
    target : str
        The star's name.
    ax : Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> ax = corrpipe.figures.nights(corrpipe.Store("store"), "SCI 01")
    """
    ax, rows = style.axes(ax), _night_rows(store, target)
    if not rows:
        return style.nothing(ax, "no SYS/ML fit")
    return _draw(ax, {"": rows}, star_rows(store, "stars", target)[0])


@checked
def splits(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """The SYS/ML diameter of each instrument, night, half of the band and visit, fitted alone.

    The grey band is the whole star's diameter. Beside each part is its pull against the other parts
    of its kind, and a flagged part is red. A triangle is an upper limit.

    Parameters
    ----------
    store : Store
        An open `Store`.
    target : str
        The star's name.
    ax : Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> ax = corrpipe.figures.splits(corrpipe.Store("store"), "SCI 01")
    """
    ax, groups = style.axes(ax), split_rows(store, target)
    if not groups:  # its one night is all that there is to show
        return nights(store, target, ax)
    return _draw(ax, groups, star_rows(store, "stars", target)[0])
