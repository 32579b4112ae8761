"""Whether the data reject a star's limb darkening, as they do when a resolved star is given none.

Darkening lowers the lobes past the first null. A fit with too little of it can only blame its
baselines, so this test comes before the others, which then use the darkening that fits.

Each band that reaches past the null gets a power law I = μ^α with α free. The given law is compared
with it through the α that gives a second lobe of the same height.
"""

from dataclasses import dataclass, replace

import numpy as np

from corrpipe.fitting.problem import Problem
from corrpipe.fitting.result import Fit, NoFitError
from corrpipe.fitting.sysml.default import SUMMARY, solution_of
from corrpipe.fitting.sysml.misfit import SECOND_LOBE_X
from corrpipe.fitting.sysml.solution import Solution, Summary, solve
from corrpipe.sources.darkening import Band, LimbDarkening
from corrpipe.sources.discs import Disc, SourceModel

_SIGMAS = 3.0
# A change of 0.05 in α moves a diameter by 0.6%. Laws and grids of one star differ by more.
_LEAST_CHANGE, _LEAST_SHARE = 0.05, 0.5
_SECOND_LOBE_X2 = np.linspace(SECOND_LOBE_X, 7.5, 61)[None] ** 2
_POWERS = np.linspace(2, 0, 21)
_STORED = "SYS/ML with free darkening"


@dataclass(frozen=True)
class FreeDarkening:
    """The power law that fits: its `source`, and the `values` and `errors` of its parameters."""

    source: LimbDarkening
    values: list[float]
    errors: list[float]
    fit: Fit


def _equivalent_power(disc: SourceModel) -> float:
    heights = [Disc("power", (float(power),)).v2(_SECOND_LOBE_X2).max() for power in _POWERS]
    return float(np.interp(disc.v2(_SECOND_LOBE_X2).max(), heights, _POWERS))


def better_darkening(
    given: Solution, source: LimbDarkening
) -> tuple[FreeDarkening, Summary] | None:
    """The darkening that fits, if the data reject the `source` of a solution and it is a disc."""
    if not given.misfit.lobe_level or any(parameter.fitted for parameter in source.parameters):
        return None
    model, held = given.linear.model, source.held(given.values)
    wavelength_m = model.structure.points.wavelength_m
    band_of = held.band_of(1e6 * wavelength_m)
    beyond = model.scale * given.squared_mas2 > SECOND_LOBE_X**2
    bands, given_powers = list(held.bands), []
    for k in np.unique(band_of[beyond]).tolist():
        bands[k] = Band.of("power", [None], range_um=bands[k].range_um)
        given_powers.append(_equivalent_power(held.at(wavelength_m[band_of == k][:1])))
    freed = LimbDarkening(tuple(bands))
    trial = replace(model, source=freed)
    try:
        # A fit that is far off may also be on the wrong lobe.
        free = solve(trial, None if given.fit().cautions else trial.start(given.squared_mas2))
    except NoFitError:
        return None
    errors = np.sqrt(free.covariance.diagonal()[1:])
    least = np.maximum(_SIGMAS * errors, _LEAST_CHANGE + _LEAST_SHARE * np.array(given_powers))
    rejected = (np.abs(free.values - given_powers) > least) & (free.values > -_LEAST_CHANGE)
    # Where hidden errors explain the lobes as well, an extreme α is no better a guess.
    more_probable = free.posterior.peak.score > given.posterior.peak.score
    if not (rejected.any() and more_probable) or free.misfit.is_no_disc:
        return None
    return FreeDarkening(freed, free.values.tolist(), errors.tolist(), free.fit()), free.summary


def free_darkening_of(problem: Problem, source: LimbDarkening) -> FreeDarkening | None:
    """As `better_darkening`, for a problem, which keeps the solution for the later checks."""
    found = better_darkening(solution_of(problem), source)
    if found is None:
        return None
    free, summary = found
    problem.solutions[_STORED] = summary.to_array()
    return free


def _with_source(problem: Problem, source: LimbDarkening) -> Problem:
    return Problem(problem.data, source, problem.systematics)


def with_free_darkening(problem: Problem, free: FreeDarkening) -> Problem:
    """The same data with that darkening, solved already."""
    other = problem.shared(_with_source, free.source)
    other.held = tuple(free.values)
    other.solutions[SUMMARY] = problem.solutions[_STORED]
    return other
