"""Figures of a star's diameter and of where its error comes from."""

import math
from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes

from corrpipe.data.points import UNKNOWN_STATIONS
from corrpipe.figures import style
from corrpipe.figures.checks import checked
from corrpipe.figures.intervals import Interval, draw_intervals, reference_band
from corrpipe.figures.stored import star_rows
from corrpipe.store.reader import Store

_JACKKNIFE_MODELS = ("VAR", "COV/BL", "SYS", "SYS/ML")
MOST_CASE_LABELS = 24
_MOST_BARS = 14
_LEAST_SHARE = 0.005


@checked
def error_models(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """The diameter under every error model (Figure 1 of the 2019 paper, left).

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
    >>> ax = corrpipe.figures.error_models(corrpipe.Store("store"), "SCI 01")
    """
    ax, rows = style.axes(ax), star_rows(store, "results", target)
    colours = [style.model_colour(row["error_model"]) for row in rows]
    draw_intervals(ax, list(map(Interval, rows, range(len(rows)), colours)), rows[-1])
    labels = [row["error_model"] + " (no fit)" * math.isnan(row["squared_mas2"]) for row in rows]
    ax.set_yticks(range(len(rows)), labels)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    return ax


@checked
def jackknife(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """The diameter without each baseline and calibrator, flags marked (Figure 1, right).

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
    >>> ax = corrpipe.figures.jackknife(corrpipe.Store("store"), "SCI 01")
    """
    ax, rows = style.axes(ax), star_rows(store, "jackknife", target)
    fitted = (row for row in rows if math.isfinite(row["squared_mas2"]))
    present = list(dict.fromkeys(row["error_model"] for row in fitted))
    if not present:
        return style.nothing(ax, "nothing can be left out")
    models = [name for name in _JACKKNIFE_MODELS if name in present] or present[-1:]
    cases = {row["left_out"]: row["flagged"] for row in rows}
    place = {label: y for y, label in enumerate(cases)}
    intervals = []
    for k, model in enumerate(models):
        colour, offset = style.model_colour(model), 0.17 * (k - (len(models) - 1) / 2)
        own = [row for row in rows if row["error_model"] == model]
        intervals += [Interval(row, place[row["left_out"]] + offset, colour) for row in own]
        ax.plot([], [], "o", color=colour, ms=4, label=model)
    draw_intervals(ax, intervals, star_rows(store, "results", target)[-1], marker_size=2.5)
    step = math.ceil(len(cases) / MOST_CASE_LABELS)
    shown = [label for label, flagged in cases.items() if flagged]
    taken = {place[label] + k for label in shown for k in range(1 - step, step)}
    shown += [label for label, y in place.items() if y % step == 0 and y not in taken]
    names = [
        "flagged: " * cases[label] + style.plain(label.removeprefix(f"{UNKNOWN_STATIONS} "))
        for label in shown
    ]
    ax.set_yticks([place[label] for label in shown], names, fontsize="x-small")
    for label in (label for label, flagged in cases.items() if flagged):
        ax.axhspan(place[label] - 0.5, place[label] + 0.5, color=style.RED, alpha=0.2, lw=0)
    ax.set(ylim=(len(cases) - 0.5, -0.5), ylabel="left out")
    style.legend_beside(ax)
    return ax


@checked
def bootstrap_distribution(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """The diameters fitted to each bootstrap.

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
    >>> ax = corrpipe.figures.bootstrap_distribution(corrpipe.Store("store"), "SCI 01")
    """
    ax, diameters = style.axes(ax), store.star(target).bootstrap_diameters()
    if not diameters:
        return style.nothing(ax, "no error model fitted the bootstraps")
    ends = np.percentile(np.concatenate(list(diameters.values())), [0.05, 99.95])
    bins = np.linspace(ends[0] - 1e-9, ends[1] + 1e-9, 61).tolist()
    for model, values in diameters.items():
        ax.stairs(*np.histogram(values, bins), color=style.model_colour(model), label=model)
    reference_band(ax, star_rows(store, "results", target)[-1])
    if ends[0] < 0:
        ax.set_xlabel("diameter (mas); negative where θ² < 0")
    ax.set_ylabel("bootstraps")
    style.legend_beside(ax)
    return ax


def _bars(ax: Axes, values: dict[str, float], label: str) -> Axes:
    """The largest shares, with the rest summed in a last bar."""
    ranked = sorted(values.items(), key=lambda item: -item[1])
    shown = min(sum(value >= _LEAST_SHARE for _, value in ranked), _MOST_BARS - 1)
    if len(ranked) > shown + 1:
        rest = ranked[shown:]
        ranked = [*ranked[:shown], (f"{len(rest)} others", sum(v for _, v in rest))]
    bars = ax.barh(range(len(ranked)), [100 * value for _, value in ranked], color=style.BLUE)
    ax.bar_label(bars, fmt="%.0f", padding=2, fontsize="small")
    ax.set_yticks(range(len(ranked)), [style.plain(name) for name, _ in ranked], fontsize="small")
    ax.set(xlabel=label, ylim=(len(ranked) - 0.4, -0.6))
    ax.margins(x=0.1)
    return ax


@checked
def error_budget(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """Each term's share of the SYS/ML variance.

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
    >>> ax = corrpipe.figures.error_budget(corrpipe.Store("store"), "SCI 01")
    """
    ax, rows = style.axes(ax), star_rows(store, "budget", target)
    if not rows:
        return style.nothing(ax, "no SYS/ML fit")
    return _bars(ax, {row["term"]: row["share"] for row in rows}, "share of the variance (%)")


@checked
def calibrator_weights(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """Each calibrator's share of the transfer function, averaged over the star's nights.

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
    >>> ax = corrpipe.figures.calibrator_weights(corrpipe.Store("store"), "SCI 01")
    """
    ax, rows = style.axes(ax), star_rows(store, "weights", target)
    if not rows:
        return style.nothing(ax, "the input was already calibrated")
    shares: dict[str, float] = defaultdict(float)
    total = sum(row["share"] for row in rows)
    for row in rows:
        shares[row["calibrator"]] += row["share"] / total
    return _bars(ax, dict(sorted(shares.items())), "share of the transfer function (%)")
