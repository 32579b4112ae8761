"""Every figure of the report, as a function that draws on matplotlib axes.

Each takes a `Store` first and an optional `ax`, and returns the axes.

Examples
--------
>>> from matplotlib import pyplot
>>> store = corrpipe.Store("store")
>>> figure, (top, bottom) = pyplot.subplots(2, sharex=True)
>>> top = corrpipe.figures.visibilities(store, "SCI 01", top)
>>> bottom = corrpipe.figures.residuals(store, "SCI 01", bottom)
"""

from corrpipe.figures.data import (
    closure_phases,
    correlation_matrix,
    residuals,
    uv_coverage,
    visibilities,
)
from corrpipe.figures.diameters import (
    bootstrap_distribution,
    calibrator_weights,
    error_budget,
    error_models,
    jackknife,
)
from corrpipe.figures.fit import fit_correlations, star_fit
from corrpipe.figures.night import transfer_function
from corrpipe.figures.parts import nights, splits
from corrpipe.figures.raw import fluxes, kappa_matrix, kept_scans, power_spectra, waterfall
from corrpipe.figures.shape import companion_map
from corrpipe.figures.survey import (
    diameter_comparison,
    model_offsets,
    precision,
    self_test,
    star_correlations,
)

__all__ = [
    "bootstrap_distribution",
    "calibrator_weights",
    "closure_phases",
    "companion_map",
    "correlation_matrix",
    "diameter_comparison",
    "error_budget",
    "error_models",
    "fit_correlations",
    "fluxes",
    "jackknife",
    "kappa_matrix",
    "kept_scans",
    "model_offsets",
    "nights",
    "power_spectra",
    "precision",
    "residuals",
    "self_test",
    "splits",
    "star_correlations",
    "star_fit",
    "transfer_function",
    "uv_coverage",
    "visibilities",
    "waterfall",
]
