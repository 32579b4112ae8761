"""The figure of a star's nights, each fitted alone."""

import numpy as np
from matplotlib.axes import Axes

from corrpipe.figures import style
from corrpipe.figures.checks import checked
from corrpipe.store.reader import Store

_MOST_LABELS = 30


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
    ax, rows = style.axes(ax), style.rows_of(store, "nights", target)
    if not len(rows):
        return style.nothing(ax, "no SYS/ML fit")
    for y, row in enumerate(rows):
        colour = style.RED if row["flagged"] else style.BLACK
        if row["status"] == "ok":
            error = row["diameter_err_mas"]
            ax.errorbar(row["diameter_mas"], y, xerr=error, fmt="o", color=colour, lw=1, ms=4)
        elif row["status"] == "unresolved":
            ax.plot(row["upper_limit_mas"], y, "<", color=colour, ms=4)
    (star,) = style.rows_of(store, "stars", target)
    if star["status"] == "ok":
        value, error = star["diameter_mas"], star["diameter_err_mas"]
        ax.axvspan(value - error, value + error, color=style.GREY, alpha=0.18, lw=0)
    step = len(rows) // _MOST_LABELS + 1
    shown = [y for y, row in enumerate(rows) if row["flagged"] or y % step == 0]
    several = len(set(rows["instrument"])) > 1
    labels = [f"{r['instrument']} " * several + r["night"] for r in rows[shown]]
    ax.set_yticks(shown, list(map(style.plain, labels)), fontsize="small")
    pulls = [
        f"{row['pull']:+.1f}σ{', flagged' * bool(row['flagged'])}"
        if np.isfinite(row["pull"])
        else "no fit" * (not fitted)
        for row, fitted in zip(rows[shown], style.is_fitted(rows[shown]), strict=True)
    ]
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=style.DIAMETER_LABEL)
    ax.locator_params(axis="x", nbins=5)
    right = ax.secondary_yaxis("right")
    right.set_yticks(shown, pulls, fontsize="small")
    right.set_ylabel("pull against the other nights")
    return ax
