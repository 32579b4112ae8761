"""Figures of a star's calibrated data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.figures import style
from corrpipe.figures.checks import checked
from corrpipe.figures.fitted_disc import FittedDisc
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.store.reader import Store

_CURVES = {"VAR": "--", "COV/BL": "-.", "SYS": ":", "SYS/ML": "-"}


def _fits(store: Store, target: str) -> Any:
    rows = style.rows_of(store, "results", target)
    return rows[style.is_fitted(rows)]


def _as_fitted(store: Store, target: str) -> Any:
    """The star's points, with the V² and errors that its leading error model was given."""
    points, fits = store.star(target).points(), _fits(store, target)
    if len(fits) and fits[-1]["error_model"] == DEFAULT_MODEL:
        points["v2"], points["v2_err"] = points["ml_v2"], points["ml_v2_err"]
    return points


@checked
def visibilities(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """V² against spatial frequency, with the fitted discs (Figure 4 of the 2019 paper).

    The points are those that SYS/ML fitted, if it is among the error models.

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
    >>> ax = corrpipe.figures.visibilities(corrpipe.Store("store"), "SCI 01")
    >>> ax.figure.savefig("visibilities.png")
    """
    ax, points, fits = style.axes(ax), _as_fitted(store, target), _fits(store, target)
    frequency, v2 = np.asarray(points["frequency"]), np.asarray(points["v2"])
    style.by_stations(
        ax, points["stations"], frequency / 1e6, v2, points["v2_err"], points["night"]
    )
    for row in [row for row in fits if row["error_model"] in _CURVES] or fits[-1:]:
        name = row["error_model"]
        line = _CURVES.get(name, "-")
        for k, (grid, curve) in enumerate(FittedDisc(store, row).curves()):
            label = None if k else name
            ax.plot(grid / 1e6, curve, line, color=style.model_colour(name), lw=1.1, label=label)
    # A few wild points with huge error bars must not flatten the rest.
    telling = v2[np.asarray(points["v2_err"]) <= max(0.2, 10 * np.median(points["v2_err"]))]
    margin = 0.08 * np.ptp([*telling, 1]) + np.median(points["v2_err"])
    if np.mean(np.abs(v2) < 0.03) > 0.25 and np.median(points["v2_err"]) < 0.005:
        ax.set_yscale("log")
        ax.set_ylim(max(np.abs(v2).min() / 2, 1e-6), 1.5)
    else:
        low, high = telling.min() - margin, max(telling.max(), 1) + margin
        ax.set_ylim(low, high)
        hidden = int(((v2 < low) | (v2 > high)).sum())
        if hidden:
            ax.set_title(
                f"off the scale: {hidden} of the noisiest points", loc="right", fontsize="small"
            )
    ax.set(xlim=(0, 1.04e-6 * frequency.max()), xlabel=style.FREQUENCY_LABEL, ylabel="$V^2$")
    style.legend_beside(ax)
    return ax


@checked
def residuals(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """The data less the default model's disc, in units of each point's error.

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
    >>> ax = corrpipe.figures.residuals(corrpipe.Store("store"), "SCI 01")
    """
    ax, points, fits = style.axes(ax), _as_fitted(store, target), _fits(store, target)
    if not len(fits):
        return style.nothing(ax, "no fit")
    frequency = np.asarray(points["frequency"])
    pulls = (points["v2"] - FittedDisc(store, fits[-1]).at_points()) / points["v2_err"]
    style.by_stations(ax, points["stations"], frequency / 1e6, pulls, nights=points["night"])
    ax.axhline(0, color=style.BLACK, lw=0.8)
    ax.set(xlim=(0, 1.04e-6 * frequency.max()), xlabel=style.FREQUENCY_LABEL)
    ax.set_ylabel(f"residual from\n{fits[-1]['error_model']} ($\\sigma$)")
    return ax


@checked
def correlation_matrix(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """The correlations of the calibrated V², before systematics, with the nights marked.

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
    >>> ax = corrpipe.figures.correlation_matrix(corrpipe.Store("store"), "SCI 01")
    """
    ax, star = style.axes(ax), store.star(target)
    nights = np.asarray(star.points()["night"])
    if len(nights) > MAX_DENSE_POINTS:
        return style.nothing(ax, f"over {MAX_DENSE_POINTS} points")
    matrix = star.covariance().astype(np.float32)
    error = np.sqrt(matrix.diagonal())
    image = ax.imshow(matrix / error / error[:, None], cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="correlation", shrink=0.8)
    dates, starts, counts = np.unique(nights, return_index=True, return_counts=True)
    for start in starts[1:]:
        ax.axhline(start - 0.5, color=style.BLACK, lw=0.5)
        ax.axvline(start - 0.5, color=style.BLACK, lw=0.5)
    step = len(dates) // 12 + 1
    ax.set_yticks((starts + counts / 2)[::step], dates[::step], fontsize="small")
    ax.set(xlabel="point", ylabel="night")
    return ax


@checked
def uv_coverage(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """Where the points lie in the uv plane; east is to the left.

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
    >>> ax = corrpipe.figures.uv_coverage(corrpipe.Store("store"), "SCI 01")
    """
    ax, points = style.axes(ax), store.star(target).points()
    u, v = (
        np.asarray(points[name]) / np.asarray(points["wavelength_m"]) / 1e6
        for name in ("u_m", "v_m")
    )
    if np.isnan(u + v).all():
        return style.nothing(ax, "the input gives no u and v")
    style.by_stations(ax, np.tile(points["stations"], 2), np.append(u, -u), np.append(v, -v))
    reach = 1.08 * np.nanmax(np.hypot(u, v))
    ax.set(xlim=(reach, -reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel=r"$u$ (M$\lambda$)", ylabel=r"$v$ (M$\lambda$)")
    style.legend_beside(ax)
    return ax


@checked
def closure_phases(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """Calibrated closure phases; a centred disc gives 0° or 180°.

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
    >>> ax = corrpipe.figures.closure_phases(corrpipe.Store("store"), "SCI 01")
    """
    ax, points = style.axes(ax), store.star(target).closure_phases()
    if not len(points):
        return style.nothing(ax, "no closure phases")
    # From −90° to 270°, so that neither 0° nor 180° lies on an edge.
    phase = (np.asarray(points["closure_phase"]) + 90) % 360 - 90
    style.by_stations(
        ax, points["stations"], points["frequency"] / 1e6, phase, points["closure_phase_err"]
    )
    for level in (0, 180) if phase.max() > 90 else (0,):
        ax.axhline(level, color=style.BLACK, lw=0.8)
    margin = 0.1 * np.ptp(phase) + np.median(points["closure_phase_err"])
    ax.set_ylim(min(phase.min(), 0) - margin, max(phase.max(), 0) + margin)
    ax.set(xlabel=r"longest side, $B/\lambda$ (M$\lambda$)", ylabel="closure phase (deg)")
    style.legend_beside(ax)
    return ax
