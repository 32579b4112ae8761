"""The posterior as one dense (point, point) covariance, for tools that do plain least squares.

Start from C at the variances that stand for the average, plus the errors that nights share. With
the gradient g and the residuals r at the posterior's θ², let a be the weights nearest to those of C
that have aᵀg = 1 and aᵀr = 0. Then

    (I − g aᵀ) C (I − a gᵀ) + v g gᵀ

has exactly those weights, so a fit with it returns the posterior's θ² and its variance v.
"""

import numpy as np
from scipy import linalg

from corrpipe.calibration.binning import Bins
from corrpipe.core.arrays import Array
from corrpipe.fitting.sysml.factorisation import Factorisation
from corrpipe.fitting.sysml.linear import Linearised, Model
from corrpipe.fitting.sysml.solution import Summary
from corrpipe.sources.discs import phase_squared

_BEND_SIGMAS = 5.0


def plain_covariance(model: Model, summary: Summary, bins: Bins | None = None) -> Array:
    """A matrix with which least squares of an unsmeared disc gives the posterior's θ² and error.

    With `bins`, it is the matrix of their means.
    """
    linear = Linearised(model, summary.about)
    points, mean = bins or Bins.of(model.structure.points, 1)
    factorised = Factorisation(model.structure, linear.amplitudes, summary.variances)
    matrix = factorised.matrix(mean).toarray()
    scale = phase_squared(points.frequency)
    modes = mean @ linear.columns[:, 1:] / np.sqrt(linear.precision[1:])
    matrix += modes @ modes.T

    disc = model.source.at(points.wavelength_m, summary.about.values)
    x2 = scale * summary.squared_mas2
    gradient = scale * disc.slope(x2)
    # A wavelength error moves the points along a curve, which a linear mode alone would resist.
    step = 1e-3 / scale.max()
    bend = scale * (disc.slope(x2 + step * scale) - disc.slope(x2 - step * scale))
    bend *= _BEND_SIGMAS * summary.variance / (2 * step)
    matrix += np.outer(bend, bend)
    x = np.column_stack([gradient, mean @ model.structure.noise.v2 - disc.v2(x2)])
    weighted = linalg.cho_solve(linalg.cho_factor(matrix), x)
    gain = weighted @ np.linalg.lstsq(x.T @ weighted, [1.0, 0.0], rcond=1e-12)[0]
    gain /= gain @ gradient
    along = matrix @ gain
    along -= gradient * (gain @ along + summary.variance) / 2
    change = np.outer(gradient, along)
    matrix -= change
    matrix -= change.T
    return matrix
