"""Figures of a star's calibrated data."""

import math

import numpy as np
from matplotlib.axes import Axes

from corrpipe.core.arrays import Array
from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.figures import style
from corrpipe.figures.checks import checked
from corrpipe.figures.fitted_disc import FittedDisc
from corrpipe.figures.stored import Row, star_group, star_rows, star_visibilities
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.store.reader import Store
from corrpipe.store.stars import read_closure_points

_CURVES = {"VAR": "--", "COV/BL": "-.", "SYS": ":", "SYS/ML": "-"}


def _fits(store: Store, target: str) -> list[Row]:
    rows = star_rows(store, "results", target)
    return [row for row in rows if math.isfinite(row["squared_mas2"])]


def _as_fitted(store: Store, target: str) -> tuple[Array, Array]:
    """The V² and errors that the star's leading error model was given."""
    fits = _fits(store, target)
    if fits and fits[-1]["error_model"] == DEFAULT_MODEL:
        noise = star_visibilities(store, target).noise
        return noise.v2, noise.errors()
    group = star_group(store, target)
    return group.read("v2"), group.read("v2_err")


def _nights(store: Store, target: str) -> Array:
    points, _, setups = star_visibilities(store, target)
    return np.array([setup.night for setup in setups])[points.setup]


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
    ax, points, fits = style.axes(ax), star_visibilities(store, target).points, _fits(store, target)
    frequency, (v2, error) = points.frequency, _as_fitted(store, target)
    style.by_stations(ax, points.stations, frequency / 1e6, v2, error, _nights(store, target))
    for row in [row for row in fits if row["error_model"] in _CURVES] or fits[-1:]:
        name = row["error_model"]
        line = _CURVES.get(name, "-")
        for k, (grid, curve) in enumerate(FittedDisc(store, row).curves()):
            label = None if k else name
            ax.plot(grid / 1e6, curve, line, color=style.model_colour(name), lw=1.1, label=label)
    style.scale_v2(ax, v2, error)
    ax.set(xlim=(0, 1.04e-6 * frequency.max()), xlabel=style.FREQUENCY_LABEL, ylabel="V²")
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
    ax, points, fits = style.axes(ax), star_visibilities(store, target).points, _fits(store, target)
    if not fits:
        return style.nothing(ax, "no fit")
    frequency, (v2, error) = points.frequency, _as_fitted(store, target)
    pulls = (v2 - FittedDisc(store, fits[-1]).at_points()) / error
    style.by_stations(ax, points.stations, frequency / 1e6, pulls, nights=_nights(store, target))
    ax.axhline(0, color=style.BLACK, lw=0.8)
    ax.set(xlim=(0, 1.04e-6 * frequency.max()), xlabel=style.FREQUENCY_LABEL)
    ax.set_ylabel(f"residual from\n{fits[-1]['error_model']} (σ)")
    return ax


@checked
def correlation_matrix(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """The correlations of the calibrated V², before systematics, with the nights marked.

    It is diagonal for files that state only errors. `fit_correlations` adds the systematics.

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
    ax, nights = style.axes(ax), _nights(store, target)
    if len(nights) > MAX_DENSE_POINTS:
        return style.nothing(ax, f"over {MAX_DENSE_POINTS} points")
    matrix = store.star(target).covariance().astype(np.float32)
    style.correlations(ax, matrix, nights, len(nights))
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
    ax, points = style.axes(ax), star_visibilities(store, target).points
    u, v = (metres / points.wavelength_m / 1e6 for metres in (points.u_m, points.v_m))
    if np.isnan(u + v).all():
        return style.nothing(ax, "the input gives no u and v")
    style.by_stations(ax, np.tile(points.stations, 2), np.append(u, -u), np.append(v, -v))
    reach = 1.08 * np.nanmax(np.hypot(u, v))
    ax.set(xlim=(reach, -reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel="u (Mλ)", ylabel="v (Mλ)")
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
    ax, points = style.axes(ax), read_closure_points(star_group(store, target))
    if not len(points):
        return style.nothing(ax, "no closure phases")
    # From −90° to 270°, so that neither 0° nor 180° lies on an edge.
    phase = (points.value + 90) % 360 - 90
    style.by_stations(ax, points.stations, points.frequency / 1e6, phase, points.error)
    for level in (0, 180) if phase.max() > 90 else (0,):
        ax.axhline(level, color=style.BLACK, lw=0.8)
    margin = 0.1 * np.ptp(phase) + np.median(points.error)
    ax.set_ylim(min(phase.min(), 0) - margin, max(phase.max(), 0) + margin)
    ax.set(xlabel="longest side, B/λ (Mλ)", ylabel="closure phase (deg)")
    style.legend_beside(ax)
    return ax
