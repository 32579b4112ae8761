"""The posterior as one dense covariance, for other tools."""

import numpy as np
from scipy import linalg

from corrpipe.core.arrays import Array
from corrpipe.fitting.sysml.factorisation import Factorisation
from corrpipe.fitting.sysml.linear import Linearised, Model
from corrpipe.fitting.sysml.solution import Summary

_BEND_SIGMAS = 5.0


def plain_covariance(model: Model, summary: Summary) -> Array:
    """A matrix with which least squares of an unsmeared disc gives the posterior's θ² and error.

    It starts from C at the variances that stand for the average. With the gradient g and the
    residuals r at the posterior's θ², let a be the weights nearest to those of C that have aᵀg = 1
    and aᵀr = 0. Then (I − g aᵀ) C (I − a gᵀ) + variance·g gᵀ has exactly those weights.
    """
    linear, points = Linearised(model, summary.place), model.structure.points
    matrix = Factorisation(model.structure, linear.amplitudes, summary.variances).matrix().toarray()
    modes = linear.columns[:, 1:] / np.sqrt(linear.precision[1:])
    matrix += modes @ modes.T

    disc = model.source.at(points.wavelength_m, summary.place.values)
    x2 = model.scale * summary.squared_mas2
    gradient = model.scale * disc.slope(x2)
    # A wavelength error moves the points along a curve, which a linear mode alone would resist.
    step = 1e-3 / model.scale.max()
    bend = model.scale * (disc.slope(x2 + step * model.scale) - disc.slope(x2 - step * model.scale))
    bend *= _BEND_SIGMAS * summary.variance / (2 * step)
    matrix += np.outer(bend, bend)
    x = np.column_stack([gradient, model.structure.noise.v2 - disc.v2(x2)])
    weighted = linalg.cho_solve(linalg.cho_factor(matrix), x)
    gain = weighted @ np.linalg.lstsq(x.T @ weighted, [1.0, 0.0], rcond=1e-12)[0]
    gain /= gain @ gradient
    along = matrix @ gain
    along -= gradient * (gain @ along + summary.variance) / 2
    change = np.outer(gradient, along)
    matrix -= change
    matrix -= change.T
    return matrix
