"""A star's SYS/ML fit: the figure to publish, and the covariance that the fit used."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.gridspec import GridSpec
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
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
_MOST_UNBINNED = 400  # points of a star; half as many if their noise is over _NOISY_V2
_NOISY_V2 = 0.02
_BINS = 80  # across the frequency axis
_MOST_MATRIX_POINTS = 600
Look = dict[str, Any]
_BAND: Look = {"color": style.GREY, "alpha": 0.35, "lw": 0}
_BARS: Look = {"lw": 0.6, "alpha": 0.55}
_PALE: Look = {"alpha": 0.28, "ms": 3, "mew": 0, "zorder": 1, "rasterized": True}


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
    # A round number well inside the panel, so that the labels of neighbours never meet.
    ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, 0.8 * span)
    tick = max(value for value in ticks if value <= 0.8 * span)
    unit_label = " (σ)" if in_sigmas else ""
    for ax, label in ((before, "data − disc"), (after, "after offsets")):
        ax.axhline(0, color=style.BLACK, lw=0.6, zorder=1)
        ax.set_ylim(-span, span)
        ax.set_ylabel(label + unit_label, fontsize="small")
        ax.set_yticks([-tick, 0, tick])
    style.note_hidden(before, int((size > span).sum()))


def _result(fit: Fit) -> str:
    if fit.status == "ok":
        decimals = max(1 - math.floor(math.log10(fit.diameter_err_mas)), 0)
        return f"= {fit.diameter_mas:.{decimals}f} ± {fit.diameter_err_mas:.{decimals}f} mas"
    return f"< {fit.upper_limit_mas:.2f} mas" if fit.status == "unresolved" else ""


def _points(ax: Axes, fitted: FittedPoints, own: Array, look: Look) -> tuple[Series, bool]:
    """Draw one instrument's V². Return what was drawn, and whether it is binned."""
    is_noisy = np.median(fitted.noise.diagonal()) > _NOISY_V2**2
    most = _MOST_UNBINNED // 2 if is_noisy else _MOST_UNBINNED
    is_binned = len(fitted.points) > most and len(own) > _BINS
    series, colour = series_of(fitted, own, _BINS * is_binned), look["color"]
    if is_binned:
        ax.plot(fitted.points.frequency[own] / 1e6, fitted.v2[own], ".", color=colour, **_PALE)
    style.error_bars(ax, series.frequency, series.v2, series.error, color=colour, **_BARS)
    ax.plot(series.frequency, series.v2, **look)
    return series, is_binned


def draw_fit(top: Axes, fitted: FittedPoints, target: str) -> Axes:
    """`star_fit`, for a fit in memory."""
    before, after = _three_panels(top)
    names, instrument = np.unique(fitted.instrument, return_inverse=True)
    legend: list[tuple[Any, str]] = []
    drawn, groups = [], members(instrument)
    for k, own in enumerate(groups):
        look: Look = {"color": style.PALETTE[k % 6], "marker": style.MARKERS[k % 7], "ls": ""}
        look |= {"ms": 3.6, "mew": 0}
        series, is_binned = _points(top, fitted, own, look)
        label = style.plain(str(names[k]) or "data") + ", binned" * is_binned
        legend.append((Line2D([], [], **look), label))
        drawn.append((series, look))
    v2, error = np.hstack([(series.v2, series.error) for series, _ in drawn])
    has_lobes = style.shows_lobes(v2, error)

    legend.append(((Patch(**_BAND), Line2D([], [], color=style.BLACK, lw=0.9)), "disc, ±1σ"))
    highest = 0.0
    for own, (series, look) in zip(groups, drawn, strict=True):
        # One factor cannot stand for the offsets on several lobes.
        level = 0.0 if has_lobes else fitted.level(own)
        if level > -1 and abs(level) * np.median(series.v2) > 2 * np.median(series.noise):
            dashed = Line2D([], [], color=look["color"], ls="--", lw=0.9)
            legend.append((dashed, f"disc × {1 + level:.3f}"))
        else:
            level = 0.0
        highest = max(highest, _curves(top, fitted, own, level, look["color"]))
    style.scale_v2(top, v2, error, highest)
    _residuals(before, after, drawn, in_sigmas=has_lobes)

    after.set(xlabel=style.FREQUENCY_LABEL, xlim=(0, 1.04e-6 * fitted.points.frequency.max()))
    top.set(xlabel=style.FREQUENCY_LABEL, ylabel="$V^2$")
    top.xaxis.label.set_visible(False)  # the panels share the bottom one's
    legend.append((Line2D([], [], color=style.BLACK, marker="_", ls="", ms=5), "fitted offsets"))
    top.legend(*zip(*legend, strict=True), loc="best", frameon=False, fontsize="small")
    symbol = "UD" if fitted.source.is_uniform else "LD"
    result = _result(fitted.fit)
    top.set_title(
        style.plain(target.replace("_", " ")), loc="left", fontsize="medium", fontweight="bold"
    )
    text = rf"$\theta_\mathrm{{{symbol}}}$ {result}" if result else fitted.fit.status
    top.set_title(text, loc="right", fontsize="medium")
    return top


@checked
def star_fit(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """The figure to publish: a star's V² by instrument, its SYS/ML disc, and the residuals.

    The top panel has the V² that were fitted, binned in spatial frequency if there are hundreds,
    and the disc with its 1σ band. A dashed curve is the disc at an instrument's mean fitted offset,
    where that stands out of the noise. The middle panel has the data less the disc, with a dash at
    each fitted offset, and the bottom one has what those offsets leave. Error bars hold all the
    errors that the fit allows for, except in the bottom panel, where they are the noise alone. If
    the outer lobes are measured, V² is logarithmic and the residuals are in units of the noise. A
    star with no SYS/ML fit gets `visibilities` instead.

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
    # The blocks are named by the first of these that tells the points apart.
    labels = next((by for by in (instrument, night) if len(set(by)) > 1), points.stations)
    chosen = sparse.eye_array(len(points), format="csr")[rows]
    style.correlations(ax, fitted.data_covariance(chosen), labels[rows], len(points))
    return ax
