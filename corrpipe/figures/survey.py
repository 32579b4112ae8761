"""Figures across all the stars of a survey."""

from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from corrpipe.core.arrays import Array
from corrpipe.data.sky import MAS_RAD
from corrpipe.figures import style
from corrpipe.figures.checks import checked
from corrpipe.figures.stored import Row
from corrpipe.store.reader import Store, rows_of, star_internals

_COMPARED = {"VAR/PROP": "s", "COV": "^", "SYS": "D"}
_MOST_NAMES = 25
_LARGEST_PULL = 10


def _by_model(store: Store) -> dict[str, list[Row]]:
    """Each model's rows, in the same order of stars; the headline model is last."""
    models = defaultdict(list)
    for row in rows_of(store, "results"):
        models[row["error_model"]].append(row)
    return models


def _column(rows: list[Row], name: str) -> Array:
    return np.array([row[name] for row in rows], dtype=float)


@checked
def model_offsets(store: Store, ax: Axes | None = None) -> Axes:
    """How far each published model lies from SYS/ML, per star (Figure 2 of the 2019 paper).

    Parameters
    ----------
    store : Store
        An open `Store`.
    ax : Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> ax = corrpipe.figures.model_offsets(corrpipe.Store("store"))
    """
    ax = style.axes(ax)
    models = {name: rows for name, rows in _by_model(store).items() if name != "SYS/ML"}
    if not models:
        return style.nothing(ax, "no published model was fitted")
    for y, (name, rows) in enumerate(models.items()):
        spread = np.linspace(-0.25, 0.25, len(rows) + 2)[1:-1]
        offsets = _column(rows, "offset_sigma")
        ax.plot(offsets, y + spread, "o", ms=3, color=style.model_colour(name))
    ax.axvspan(-2, 2, color=style.GREY, alpha=0.18, lw=0)
    if max(map(abs, ax.get_xlim())) > 15:
        ax.set_xscale("symlog", linthresh=2)
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.set_yticks(range(len(models)), list(models))
    ax.set(ylim=(len(models) - 0.5, -0.5), xlabel="offset from SYS/ML (σ of SYS/ML)")
    return ax


@checked
def diameter_comparison(store: Store, ax: Axes | None = None) -> Axes:
    """Published models' diameters against the default's (Figure 2, right).

    Parameters
    ----------
    store : Store
        An open `Store`.
    ax : Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> ax = corrpipe.figures.diameter_comparison(corrpipe.Store("store"))
    """
    ax, models = style.axes(ax), _by_model(store)
    shown = [name for name in _COMPARED if name in list(models)[:-1]]
    if not shown:
        return style.nothing(ax, "no models to compare")
    reference, rows = list(models.items())[-1]
    x = _column(rows, "diameter_mas")
    ax.errorbar(
        x,
        0 * x,
        100 * _column(rows, "diameter_err_mas") / x,
        fmt="none",
        color=style.GREY,
        lw=4,
        alpha=0.4,
        label=f"{reference} error",
    )
    for name in shown:
        offset = 100 * (_column(models[name], "diameter_mas") / x - 1)
        ax.plot(x, offset, _COMPARED[name], ms=4, color=style.model_colour(name), label=name)
    ax.axhline(0, color=style.BLACK, lw=0.8)
    ax.set(xlabel=f"{reference} {style.DIAMETER_LABEL}", ylabel=f"difference from {reference} (%)")
    style.legend_beside(ax)
    return ax


@checked
def precision(store: Store, ax: Axes | None = None) -> Axes:
    """Relative error against the resolution factor θ/(λ/B) (Figure 3 of the 2019 paper).

    Parameters
    ----------
    store : Store
        An open `Store`.
    ax : Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> ax = corrpipe.figures.precision(corrpipe.Store("store"))
    """
    ax, models = style.axes(ax), _by_model(store)
    for name in [name for name in ("VAR", "SYS", "SYS/ML") if name in models] or list(models)[-1:]:
        rows = [row for row in models[name] if row["status"] == "ok"]
        longest = [
            star_internals(store.star(row["target"]))[0]["calibrate"].record["longest_frequency"]
            for row in rows
        ]
        diameter = _column(rows, "diameter_mas")
        error = 100 * _column(rows, "diameter_err_mas") / diameter
        if len(rows):
            ax.loglog(
                diameter * MAS_RAD * longest,
                error,
                _COMPARED.get(name, "o"),
                ms=4,
                color=style.model_colour(name),
                label=name,
            )
    if not ax.lines:
        return style.nothing(ax, "no resolved star")
    low, high = ax.get_xlim()
    ax.set_xlim(low / 1.4, high * 1.4)
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        axis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if high > 12 * low else (1, 1.5, 2, 3, 4, 5, 7))
        )
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    ax.set(xlabel="resolution factor θ B/λ, on the longest baseline", ylabel="relative error (%)")
    style.legend_beside(ax)
    return ax


@checked
def star_correlations(store: Store, ax: Axes | None = None) -> Axes:
    """Correlations between the stars' SYS/ML diameters, from shared calibrators and set-ups.

    Parameters
    ----------
    store : Store
        An open `Store`.
    ax : Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> ax = corrpipe.figures.star_correlations(corrpipe.Store("store"))
    """
    ax, (names, covariance) = style.axes(ax), store.diameter_covariance()
    if len(names) < 2:
        return style.nothing(ax, "fewer than two resolved stars")
    error = np.sqrt(covariance.diagonal())
    image = ax.imshow(covariance / np.outer(error, error), cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="correlation", shrink=0.8)
    ticks = range(0, len(names), len(names) // _MOST_NAMES + 1)
    labels = [style.plain(names[k]) for k in ticks]
    ax.set_xticks(ticks, labels, rotation=90, fontsize="x-small")
    ax.set_yticks(ticks, labels, fontsize="x-small")
    return ax


@checked
def self_test(store: Store, ax: Axes | None = None) -> Axes:
    """The pulls of the calibrators, each fitted as a science star, against a unit Gaussian.

    Parameters
    ----------
    store : Store
        An open `Store`.
    ax : Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> ax = corrpipe.figures.self_test(corrpipe.Store("store"))
    """
    ax, pulls = style.axes(ax), _column(rows_of(store, "self_test"), "pull")
    pulls = pulls[np.isfinite(pulls)]
    if not len(pulls):
        return style.nothing(ax, "no calibrator was tested")
    reach = min(max(4, np.ceil(np.abs(pulls).max())), _LARGEST_PULL)
    width = 1.0 if len(pulls) < 50 else 0.5
    edges = np.arange(-reach - width / 2, reach + width, width)
    counts = np.histogram(pulls.clip(-reach, reach), edges)[0]
    ax.stairs(counts, edges, fill=True, color=style.SKY, label="calibrators")
    x = np.linspace(edges[0], edges[-1], 200)
    expected = len(pulls) * width * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    ax.plot(x, expected, color=style.BLACK, lw=1, label="if the errors hold")
    beyond = f"; the end bins hold all beyond ±{reach:g}" * bool(np.abs(pulls).max() > reach)
    ax.set(xlabel=f"fitted less adopted diameter (σ){beyond}", ylabel="tests")
    ax.locator_params(axis="y", integer=True)
    ax.legend(frameon=False, fontsize="small", loc="upper right")
    return ax
