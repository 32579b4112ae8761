"""Limb darkening that the data themselves decide: fitted, or from a grid at the measured Teff.

SYS/ML fits a source's parameters together with θ². The published models cannot, so they hold each
fitted parameter at SYS/ML's posterior mean.

A grid's coefficients u depend on Teff, which depends on θ through the bolometric flux F. The loop

    u → θ by SYS/ML → Teff = (4F/σθ²)^¼ → u

is therefore iterated to its fixed point, until Teff changes by under 1 K.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from corrpipe.core.errors import DataError
from corrpipe.data.measured import Measured
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.result import Fit, NoFitError
from corrpipe.fitting.sysml.default import model_of, solution_of
from corrpipe.fitting.sysml.solution import solve
from corrpipe.sources.darkening import LimbDarkening
from corrpipe.sources.discs import UNIFORM_DISC
from corrpipe.sources.grid import GridDarkening, OutsideGridError

# A round shrinks the change of Teff about fifty times, and 1 K moves a diameter by under 10⁻⁵.
_MOST_ROUNDS = 10
_CLOSE_K = 1.0


@dataclass(frozen=True)
class AdoptedDarkening:
    """A star's final limb darkening.

    SYS/ML fits the `source`, and the published models hold its parameters at the values `held`.
    """

    source: LimbDarkening
    held: tuple[float, ...] = ()
    lacks_teff: bool = False  # the grid was to follow the measured Teff, but the star is unresolved


def _iterate_temperature(
    source: GridDarkening, problem_with: Callable[[LimbDarkening], Problem]
) -> tuple[Problem, LimbDarkening, bool]:
    """Iterate to the fixed point; return its problem, its source, and whether θ is unresolved."""
    used_k = math.nan
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        plain = LimbDarkening(source.bands, source.shared)
        problem = problem_with(plain)
        fit = solution_of(problem).fit()
        if fit.status != "ok":
            break
        teff = source.measured_teff(Measured(fit.diameter_mas, fit.diameter_err_mas))
        inside_k = source.nearest_teff_k(teff.value)
        # Where one grid takes over from another, Teff may step to and fro within its error.
        if abs(inside_k - used_k) < (_CLOSE_K if rounds_left else teff.error):
            source.at_temperature(teff)  # refuses a star that ends outside the grids
            break
        source = source.at_temperature(Measured(inside_k, teff.error))
        used_k = inside_k
    else:
        raise DataError(
            f"its Teff and limb darkening do not converge, near {used_k:.0f} K; give values"
        )
    if source.impossibility():
        raise DataError(source.impossibility())
    return problem, plain, fit.status != "ok"


def adopt_darkening(
    source: LimbDarkening, problem_with: Callable[[LimbDarkening], Problem]
) -> tuple[Problem, AdoptedDarkening]:
    """Decide a star's limb darkening; return the problem to fit, and what was decided.

    `problem_with` makes the star's problem for any source. SYS/ML is solved here if the
    coefficients depend on its result.
    """
    try:
        if isinstance(source, GridDarkening):
            problem, source, lacks_teff = _iterate_temperature(source, problem_with)
        else:
            problem = problem_with(source)
            lacks_teff = False
        problem.held = tuple(
            float(solution_of(problem).values[k]) if parameter.fitted else parameter.value
            for k, parameter in enumerate(source.parameters)
        )
    except NoFitError as error:
        raise DataError(f"its limb darkening needs SYS/ML, which has no fit: {error}") from None
    except OutsideGridError as error:
        raise DataError(f"its measured {error}; check its bolometric flux") from None
    return problem, AdoptedDarkening(source, problem.held, lacks_teff)


def uniform_disc_fit(problem: Problem, darkening: AdoptedDarkening) -> Fit:
    """The SYS/ML fit of the same data as a uniform disc, on the lobe of the darkened fit."""
    try:
        darkened = solution_of(problem)
        if darkening.source.is_uniform:
            return darkened.fit()
        model = replace(model_of(problem), source=UNIFORM_DISC)
        # Near x = 0, V = 1 + x² V′, so this θ² gives the same first lobe.
        at_zero = np.zeros(len(problem.points))
        slope = darkening.source.at(problem.points.wavelength_m, darkened.values).slope(at_zero)
        shrink = float(np.mean(slope / UNIFORM_DISC.slope(at_zero)))
        return solve(model, near=model.start(shrink * darkened.fit().squared_mas2)).fit()
    except NoFitError as error:
        return Fit(reason=str(error))
