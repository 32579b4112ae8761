"""The figures of fits in memory."""

from typing import TYPE_CHECKING

import numpy as np

from corrpipe.data.sky import wrap_deg

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

    from corrpipe.fitting.sysml.offsets import FittedPoints


def plot_star(target: str, fitted: "FittedPoints") -> "Figure":
    """What `figures.star_fit` draws, on a new figure."""
    from matplotlib import pyplot

    from corrpipe.figures.fit import SIZE_IN, draw_fit

    figure, ax = pyplot.subplots(figsize=SIZE_IN, layout="constrained")
    draw_fit(ax, fitted, target)
    return figure


def plot_fit(title: str, v2: "Table", closure: "Table | None" = None) -> "Figure":
    """A column of data and residuals for the V², and one for any closure phases."""
    from matplotlib import pyplot

    from corrpipe.figures import style

    panels = [(v2, "v2", "$V^2$")]
    if closure is not None and len(closure):
        panels.append((closure, "closure_phase", "closure phase (deg)"))
    figure, axes = pyplot.subplots(
        2,
        len(panels),
        sharex="col",
        squeeze=False,
        height_ratios=(3, 1),
        figsize=(7 * len(panels), 5),
        layout="constrained",
    )
    for (top, bottom), (table, name, label) in zip(axes.T, panels, strict=True):
        frequency, model = np.asarray(table["frequency"]) / 1e6, np.asarray(table["model"])
        error, residual = np.asarray(table[f"{name}_err"]), np.asarray(table[name]) - model
        if name == "closure_phase":
            # From −90° to 270°, so that neither 0° nor 180° lies on an edge.
            model, residual = (model + 90) % 360 - 90, wrap_deg(residual)
        style.by_stations(top, table["stations"], frequency, model + residual, error)
        top.plot(frequency, model, ".", color=style.BLACK, ms=1.5, label="model")
        style.legend_beside(top)
        style.by_stations(bottom, table["stations"], frequency, residual / error)
        bottom.axhline(0, color=style.BLACK, lw=0.8)
        top.set_ylabel(label)
        bottom.set(xlabel=style.FREQUENCY_LABEL, ylabel=r"residual ($\sigma$)")
    figure.suptitle(style.plain(title))
    return figure
