"""Figures of a star's diameter and of where its error comes from."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from corrpipe.figures import style
from corrpipe.figures.checks import checked
from corrpipe.fitting.result import Fit
from corrpipe.store.reader import Store

_JACKKNIFE_MODELS = ("VAR", "COV/BL", "SYS", "SYS/ML")
_MOST_LABELS = 45
_MOST_NIGHTS = 30
_MOST_BARS = 14


def _diameter(ax: Axes, row: Any, y: float, colour: str, **keywords: Any) -> None:
    """A diameter with its error bar, or an arrow for an upper limit."""
    fit = Fit(row["squared_mas2"], row["squared_err_mas2"])
    if row["status"] == "ok":
        ax.errorbar(
            fit.diameter_mas, y, xerr=fit.diameter_err_mas, fmt="o", color=colour, lw=1, **keywords
        )
    elif row["status"] == "unresolved":
        ax.plot(fit.upper_limit_mas, y, "<", color=colour, **keywords)


def _reference_band(ax: Axes, results: Any) -> None:
    row = results[-1]
    if row["status"] == "ok":
        value, error = row["diameter_mas"], row["diameter_err_mas"]
        ax.axvspan(value - error, value + error, color=style.GREY, alpha=0.18, lw=0)
    ax.set_xlabel(style.DIAMETER_LABEL)
    ax.locator_params(axis="x", nbins=5)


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
    ax, rows = style.axes(ax), style.rows_of(store, "results", target)
    for y, row in enumerate(rows):
        _diameter(ax, row, y, style.model_colour(row["error_model"]), ms=4)
    labels = [
        f"{r['error_model']}{'' if fitted else ' (no fit)'}"
        for r, fitted in zip(rows, style.is_fitted(rows), strict=True)
    ]
    ax.set_yticks(range(len(rows)), labels)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    _reference_band(ax, rows)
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
    ax, rows = style.axes(ax), style.rows_of(store, "jackknife", target)
    if not len(rows):
        return style.nothing(ax, "nothing can be left out")
    present = list(dict.fromkeys(rows["error_model"]))
    models = [name for name in _JACKKNIFE_MODELS if name in present] or present[-1:]
    cases = dict(zip(rows["left_out"], rows["flagged"], strict=True))
    place = {label: y for y, label in enumerate(cases)}
    for k, model in enumerate(models):
        colour, offset = style.model_colour(model), 0.17 * (k - (len(models) - 1) / 2)
        for row in rows[rows["error_model"] == model]:
            _diameter(ax, row, place[row["left_out"]] + offset, colour, ms=2.5)
        ax.plot([], [], "o", color=colour, ms=4, label=model)
    step = len(cases) // _MOST_LABELS + 1
    shown = [label for label, flagged in cases.items() if flagged or place[label] % step == 0]
    names = [("flagged: " if cases[label] else "") + style.plain(label) for label in shown]
    ax.set_yticks([place[label] for label in shown], names, fontsize="x-small")
    for label in (label for label, flagged in cases.items() if flagged):
        ax.axhspan(place[label] - 0.5, place[label] + 0.5, color=style.RED, alpha=0.2, lw=0)
    ax.set(ylim=(len(cases) - 0.5, -0.5), ylabel="left out")
    _reference_band(ax, style.rows_of(store, "results", target))
    style.legend_beside(ax)
    return ax


def _pull_label(row: Any) -> str:
    if not np.isfinite(row["pull"]):
        return "" if style.is_fitted(row) else "no fit"
    return f"{row['pull']:+.1f}σ" + (", flagged" if row["flagged"] else "")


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
    step = len(rows) // _MOST_NIGHTS + 1
    shown = [y for y, row in enumerate(rows) if row["flagged"] or y % step == 0]
    several = len(set(rows["instrument"])) > 1
    labels = [f"{r['instrument']} {r['night']}" if several else r["night"] for r in rows[shown]]
    ax.set_yticks(shown, list(map(style.plain, labels)), fontsize="small")
    pulls = [_pull_label(row) for row in rows[shown]]
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=style.DIAMETER_LABEL)
    ax.locator_params(axis="x", nbins=5)
    right = ax.secondary_yaxis("right")
    right.set_yticks(shown, pulls, fontsize="small")
    right.set_ylabel("pull against the other nights")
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
        ax.hist(values, bins, histtype="step", color=style.model_colour(model), label=model)
    _reference_band(ax, style.rows_of(store, "results", target))
    if ends[0] < 0:
        ax.set_xlabel(r"diameter (mas); negative where $\theta^2 < 0$")
    ax.set_ylabel("bootstraps")
    style.legend_beside(ax)
    return ax


def _bars(ax: Axes, values: dict[str, float], label: str) -> Axes:
    """The largest shares, with the rest summed in a last bar."""
    ranked = sorted(values.items(), key=lambda item: -item[1])
    if len(ranked) > _MOST_BARS:
        rest = ranked[_MOST_BARS - 1 :]
        ranked = [*ranked[: _MOST_BARS - 1], (f"{len(rest)} others", sum(v for _, v in rest))]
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
    ax, rows = style.axes(ax), style.rows_of(store, "budget", target)
    if not len(rows):
        return style.nothing(ax, "no SYS/ML fit")
    return _bars(ax, dict(rows.iterrows("term", "share")), "share of the variance (%)")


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
    ax, rows = style.axes(ax), style.rows_of(store, "weights", target)
    if not len(rows):
        return style.nothing(ax, "the input was already calibrated")
    shares = {
        name: rows["share"][rows["calibrator"] == name].sum() / rows["share"].sum()
        for name in set(rows["calibrator"])
    }
    return _bars(ax, dict(sorted(shares.items())), "share of the transfer function (%)")
