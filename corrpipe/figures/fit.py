"""A star's SYS/ML fit: the figure to publish, and the covariance that the fit used."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.gridspec import GridSpec
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import sparse

from corrpipe.core.arrays import Array, group_mean, members
from corrpipe.figures import style
from corrpipe.figures.checks import checked
from corrpipe.figures.data import visibilities
from corrpipe.figures.fitted_disc import curve_points
from corrpipe.figures.stored import star_fitted
from corrpipe.fitting.result import Fit
from corrpipe.fitting.sysml.offsets import FittedPoints
from corrpipe.store.reader import Store

SIZE_IN = (7.1, 5.6)  # the width of a journal's page
_MOST_UNBINNED = 400  # points of a star
_BINS = 80  # across the frequency axis
_MOST_MATRIX_POINTS = 600
Look = dict[str, Any]
_BAND: Look = {"color": style.GREY, "alpha": 0.35, "lw": 0}
_BARS: Look = {"lw": 0.6, "alpha": 0.55}
_PALE: Look = {"alpha": 0.22, "ms": 3, "mew": 0, "zorder": 1, "rasterized": True}


class Series(NamedTuple):
    """One instrument's points or bins, each (point,) and in V²."""

    frequency: Array  # in Mλ
    v2: Array
    error: Array  # with all that the fit allows for
    noise: Array
    residual: Array  # the data less the disc
    offset: Array


def series_of(fitted: FittedPoints, own: Array, n_bins: int = 0) -> Series:
    """The points of an index; or their means in `n_bins` equal bins of frequency."""
    frequency, offsets = fitted.points.frequency, fitted.offsets[own]
    position = np.ceil(n_bins * frequency[own] / frequency.max()) if n_bins else own
    code = np.unique(position, return_inverse=True)[1]
    # Weights from the noise alone would let one precise night speak for a whole bin.
    spread = group_mean(code, (offsets - group_mean(code, offsets)) ** 2)
    weight = 1 / (fitted.noise.diagonal()[own] + spread)
    weight /= np.bincount(code, weight)[code]
    mean = sparse.csr_array((weight, (code, own)), (code.max() + 1, len(frequency)))
    return Series(
        mean @ frequency / 1e6,
        mean @ fitted.v2,
        np.sqrt(fitted.data_covariance(mean).diagonal()),
        np.sqrt((mean @ fitted.noise @ mean.T).diagonal()),
        mean @ (fitted.v2 - fitted.disc_v2),
        mean @ fitted.offsets,
    )


def _three_panels(top: Axes) -> tuple[Axes, Axes]:
    """Shrink the axes to the top of their place, and put two more below."""
    place = top.get_subplotspec()
    if place is None:
        left, bottom, right, upper = top.get_position().extents
        place = GridSpec(1, 1, left=left, bottom=bottom, right=right, top=upper)[0]
    cells = place.subgridspec(3, 1, height_ratios=(3.2, 1, 1), hspace=0.05)
    top.set_subplotspec(cells[0])
    before, after = (top.figure.add_subplot(cells[k], sharex=top) for k in (1, 2))
    for ax in (top, before, after):
        ax.tick_params(which="both", direction="in", top=True, right=True)
        ax.tick_params(labelbottom=ax is after)
    return before, after


def _curves(ax: Axes, fitted: FittedPoints, own: Array, level: float, colour: str) -> float:
    """One instrument's disc in each band, and dashed at its `level`. Return the highest V²."""
    points, highest = fitted.points, 0.0
    band = fitted.source.band_of(points.wavelength_m[own] * 1e6)
    for rows in (own[index] for index in members(band)):
        point, frequency = curve_points(points, rows)
        # Each curve covers its own data, but the first begins at 0.
        nearest = points.frequency[rows].min()
        frequency = frequency[frequency >= 0.9 * nearest * (nearest > points.frequency.min())]
        x, (v2, error) = frequency / 1e6, fitted.curve(point, frequency)
        ax.fill_between(x, (v2 - error).clip(min=1e-12), v2 + error, zorder=1.5, **_BAND)
        ax.plot(x, v2, color=style.BLACK, lw=0.9, zorder=2.5, label="disc")
        if level:
            ax.plot(x, v2 * (1 + level), "--", color=colour, lw=0.9, zorder=2.4)
        highest = max(highest, v2.max())
    return highest


def _residuals(
    before: Axes, after: Axes, drawn: list[tuple[Series, Look]], in_sigmas: bool
) -> None:
    """On one scale: in V², or in units of the noise where V² spans several powers of ten."""
    sizes = []
    for series, look in drawn:
        x, unit = series.frequency, series.noise if in_sigmas else 1
        residual, offset = series.residual / unit, series.offset / unit
        if not in_sigmas:
            bars = _BARS | {"color": look["color"]}
            style.error_bars(before, x, residual, series.error, **bars)
            style.error_bars(after, x, residual - offset, series.noise, **bars)
        before.plot(x, residual, **look)
        before.plot(x, offset, "_", color=style.BLACK, ms=look["ms"], mew=0.6, zorder=2.5)
        after.plot(x, residual - offset, **look)
        sizes.append([np.abs(residual), series.noise / unit])
    size, noise = np.hstack(sizes)
    # The noisiest points must not flatten the rest.
    usual = np.median(noise)
    telling = max(size[noise <= 5 * usual].max(), 3 * usual)
    span = 1.15 * np.clip(size.max(), telling, 2 * telling)
    unit_label = " (σ)" if in_sigmas else ""
    for ax, label in ((before, "data − disc"), (after, "less offsets")):
        ax.axhline(0, color=style.BLACK, lw=0.6, zorder=1)
        ax.set_ylim(-span, span)
        ax.set_ylabel(label + unit_label, fontsize="small")
        ax.locator_params(axis="y", nbins=4)
    style.note_hidden(before, int((size > span).sum()))


def _result(fit: Fit) -> str:
    if fit.status == "ok":
        decimals = max(1 - math.floor(math.log10(fit.diameter_err_mas)), 0)
        return f"= {fit.diameter_mas:.{decimals}f} ± {fit.diameter_err_mas:.{decimals}f} mas"
    return f"< {fit.upper_limit_mas:.2f} mas" if fit.status == "unresolved" else ""


def draw_fit(top: Axes, fitted: FittedPoints, target: str) -> Axes:
    """`star_fit`, for a fit in memory."""
    before, after = _three_panels(top)
    frequency = fitted.points.frequency / 1e6
    names, instrument = np.unique(fitted.instrument, return_inverse=True)
    legend: list[tuple[Any, str]] = []
    drawn, levels, highest = [], [], 0.0
    for k, own in enumerate(members(instrument)):
        is_binned = len(frequency) > _MOST_UNBINNED and len(own) > _BINS
        series, colour = series_of(fitted, own, _BINS * is_binned), style.PALETTE[k % 6]
        look: Look = {"color": colour, "marker": style.MARKERS[k % 7], "ls": "", "mew": 0}
        look["ms"] = 4 if len(series.v2) <= 2 * _BINS and len(names) < 3 else 3.2
        if is_binned:
            top.plot(frequency[own], fitted.v2[own], ".", color=colour, **_PALE)
        style.error_bars(top, series.frequency, series.v2, series.error, color=colour, **_BARS)
        label = style.plain(str(names[k]) or "data") + ", binned" * is_binned
        legend.append((top.plot(series.frequency, series.v2, **look)[0], label))
        drawn.append((series, look))
        level = fitted.level(own)
        if abs(level) * np.median(series.v2) > 2 * np.median(series.noise) and level > -1:
            levels.append((colour, level))
        else:
            level = 0
        highest = max(highest, _curves(top, fitted, own, level, colour))

    v2, error = np.hstack([(series.v2, series.error) for series, _ in drawn])
    style.scale_v2(top, v2, error, highest)
    _residuals(before, after, drawn, in_sigmas=top.get_yscale() == "log")
    after.set(xlabel=style.FREQUENCY_LABEL, xlim=(0, 1.04 * frequency.max()))
    top.set(xlabel=style.FREQUENCY_LABEL, ylabel="$V^2$")
    top.xaxis.label.set_visible(False)  # the panels share the bottom one's

    legend.append(((Patch(**_BAND), Line2D([], [], color=style.BLACK, lw=0.9)), "disc, ±1σ"))
    for colour, level in levels:
        legend.append((Line2D([], [], color=colour, ls="--", lw=0.9), f"disc × {1 + level:.3f}"))
    legend.append((Line2D([], [], color=style.BLACK, marker="_", ls="", ms=5), "fitted offsets"))
    top.legend(*zip(*legend, strict=True), loc="best", frameon=False, fontsize="small")
    symbol = "UD" if fitted.source.is_uniform else "LD"
    result = _result(fitted.fit)
    top.set_title(style.plain(target), loc="left", fontsize="medium", fontweight="bold")
    text = rf"$\theta_\mathrm{{{symbol}}}$ {result}" if result else fitted.fit.status
    top.set_title(text, loc="right", fontsize="medium")
    return top


@checked
def star_fit(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """The figure to publish: a star's V² by instrument, its SYS/ML disc, and the residuals.

    The top panel has the V² that were fitted, and the disc with its 1σ band. A star of over 400
    points is binned in spatial frequency. A dashed curve is the disc at an instrument's mean fitted
    offset, where that stands out of the noise. The middle panel has the data less the disc, with a
    dash at each fitted offset, and the bottom one has what those offsets leave. Error bars hold all
    the errors that the fit allows for, except in the bottom panel, where they are the noise alone.
    A star with no SYS/ML fit gets `visibilities` instead.

    Parameters
    ----------
    store : Store
        An open `Store`.
    target : str
        The star's name.
    ax : Axes, optional
        Where to draw; by default, on a new figure. The three panels share its place.

    Returns
    -------
    Axes
        The top panel. The other two are the last of its figure's ``axes``.

    Examples
    --------
    >>> ax = corrpipe.figures.star_fit(corrpipe.Store("store"), "SCI 01")
    >>> ax.figure.savefig("sci01.pdf")
    """
    fitted, ax = star_fitted(store, target), style.axes(ax, SIZE_IN)
    if fitted is None:
        return visibilities(store, target, ax)
    return draw_fit(ax, fitted, store.star(target).name)


@checked
def fit_correlations(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """The correlations between a star's V² in the covariance that SYS/ML used.

    The points are in order of instrument, night, baseline and time. Of over 600 points, an evenly
    spaced sample is shown.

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
    >>> ax = corrpipe.figures.fit_correlations(corrpipe.Store("store"), "SCI 01")
    """
    ax, fitted = style.axes(ax), star_fitted(store, target)
    if fitted is None:
        return style.nothing(ax, "no SYS/ML fit")
    points, instrument = fitted.points, fitted.instrument
    night = np.array([setup.night for setup in fitted.model.setups])[points.setup]
    order = np.lexsort((points.stations, night, instrument))
    rows = order[:: math.ceil(len(order) / _MOST_MATRIX_POINTS)]
    labels = instrument if len(set(instrument)) > 1 else night
    chosen = sparse.eye_array(len(points), format="csr")[rows]
    style.correlations(ax, fitted.data_covariance(chosen), labels[rows], len(points))
    return ax
