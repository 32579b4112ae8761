"""Priors of the systematics from a whole survey (empirical Bayes), which one star cannot give.

First, one set of variances is fitted to all the stars together, which tells the terms apart. Then
each term is taken alone, about that fit. Its t = ln σ² is Gaussian from star to star, with an
unknown centre c and spread s. With Lᵢ(t) the likelihood of star i,

    p(c, s | stars) ∝ p(c, s) Πᵢ ∫ Lᵢ(t) N(t; c, s²) dt,

which is summed on a (spread, centre, t) grid. The learned prior is the distribution expected of one
more star, ∫ N(t; c, s²) p(c, s | stars) dc ds, given as a log-normal.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from corrpipe.calibration.band_means import BandMeans
from corrpipe.core.arrays import Array
from corrpipe.fitting.sysml.linear import Estimate, Linearised
from corrpipe.fitting.sysml.peak import MOST_STEPS, Peak, evidence_of
from corrpipe.fitting.sysml.priors import ByInstrument, LogPriors, Prior
from corrpipe.fitting.sysml.terms import INDEX, TERMS, TRANSFER_TERMS, WITH_PRIORS
from corrpipe.fitting.sysml.transfer_errors import CalibratorLikelihood
from corrpipe.fitting.sysml.variances import (
    GAIN_TOLERANCE,
    Evidence,
    VarianceOptimiser,
    log_likelihood_along,
)

Load = Callable[[], Linearised]  # so that a large survey need not be in memory at once

_LEAST_FACTOR = 1.25  # stars are never quite alike
_SPREADS, _GRID = 8, 321
# Calibrators are brighter, and may err less or more than science stars: by about this factor, or
# with the given chance in quite another way.
_CALIBRATOR_FACTOR, _CALIBRATORS_UNLIKE = 2.0, 0.3
# A calibrator's channels are averaged, which hides what these terms are.
_UNSEEN_ON_CALIBRATORS = ("point", "point_additive")
# A survey contradicts a prior if it wants a σ this far above or below it.
_SIGMAS_ABOVE, _SIGMAS_BELOW = 1.25, 2.5
_CLEAR = 10.0  # the log odds by which it must
_MOST_PER_STAR = 4.0  # of those log odds


class Measure(NamedTuple):
    """One star's likelihood of one term: the arguments of `log_likelihood_along` at `variance`."""

    instrument: str
    term: str
    variance: float
    observed: float
    expected: float
    dominance: float


def _measures(linear: Linearised, evidence: Evidence) -> list[Measure]:
    instruments = linear.model.structure.sharing.instruments
    columns = [evidence.variances, evidence.observed, evidence.expected, evidence.dominance]
    values = np.column_stack(columns).tolist()
    return [
        Measure(instruments[k // len(TERMS)], TERMS[k % len(TERMS)].name, *values[k])
        for k in linear.model.hidden
    ]


def measures_at(peak: Peak) -> list[Measure]:
    return _measures(peak.estimate.linear, peak.evidence)


def _by_term(measures: Iterable[Measure]) -> dict[tuple[str, str], list[Measure]]:
    found = defaultdict(list)
    for measure in measures:
        found[measure.instrument, measure.term].append(measure)
    return found


def _curves(measures: Sequence[Measure], grid: Array) -> Array:
    """Each star's log-likelihood over a grid of ln σ²: (star, grid)."""
    table = np.array([(m.variance, m.observed, m.expected, m.dominance) for m in measures])
    variance, observed, expected, dominance = table.T[..., None]
    return log_likelihood_along(np.exp(grid) / variance, observed, expected, dominance)


def _pooled_measures(
    stars: Sequence[Load], instruments: list[str], wavelength_error: ByInstrument
) -> list[Measure]:
    """The stars' measures at the one set of variances that suits them all best."""
    priors = LogPriors.of(instruments, (), wavelength_errors=wavelength_error.at(instruments))
    optimiser = VarianceOptimiser(priors, np.flatnonzero(priors.width))
    size = len(priors.width)
    for _ in range(MOST_STEPS):
        total = Evidence(
            optimiser.variances, np.zeros(size), np.zeros(size), np.zeros((size, size))
        )
        measures = []
        for load in stars:
            linear = load()
            own = np.searchsorted(instruments, linear.model.structure.sharing.instruments)
            own = (len(TERMS) * own[:, None] + np.arange(len(TERMS))).ravel()
            evidence = evidence_of(Estimate(linear, optimiser.variances[own]))
            total.observed[own] += evidence.observed
            total.expected[own] += evidence.expected
            total.information[np.ix_(own, own)] += evidence.information
            measures += _measures(linear, evidence)
        if optimiser.step(total) < 20 * GAIN_TOLERANCE:
            break
    return measures


def _gaussians(grid: Array, widths: Array) -> Array:
    """Gaussians on the grid, as (width, centre, value), each adding up to 1 over the values."""
    density = np.exp(-(((grid[:, None] - grid) / widths[:, None, None]) ** 2) / 2)
    return density / density.sum(axis=-1, keepdims=True)


def _learn_term(
    instrument: str, name: str, stars: Sequence[Measure], calibrators: Sequence[Measure]
) -> Prior:
    """One term's prior. The calibrators inform p(c, s) loosely, and the science stars update it."""
    term = WITH_PRIORS[name]
    centre, width = 2 * np.log([term.median, term.factor])
    grid = np.linspace(centre - 5 * width, min(centre + 5 * width, 2 * np.log(term.most)), _GRID)
    spreads = np.geomspace(2 * np.log(_LEAST_FACTOR), 0.9 * width, _SPREADS)
    kernels = _gaussians(grid, spreads)
    # With no data, a spread and the uncertainty of its centre add up to the default prior.
    doubt = np.sqrt(width**2 - spreads**2)[:, None]
    default = np.exp(-(((grid - centre) / doubt) ** 2) / 2) / doubt

    def updated(weights: Array, measures: Sequence[Measure]) -> Array:
        """The probability of each (spread, centre)."""
        log_weights = np.log(weights.clip(min=1e-300))
        for start in range(0, len(measures), 500):
            likelihoods = special.softmax(_curves(measures[start : start + 500], grid), axis=1)
            log_weights += np.log((kernels @ likelihoods.T).clip(min=1e-300)).sum(axis=-1)
        return special.softmax(log_weights)

    weights = default / default.sum()
    if calibrators and name not in _UNSEEN_ON_CALIBRATORS:
        blur = _gaussians(grid, 2 * np.log([_CALIBRATOR_FACTOR]))[0]
        alike = updated(weights, calibrators) @ blur
        weights = _CALIBRATORS_UNLIKE * weights + (1 - _CALIBRATORS_UNLIKE) * alike
    expected = np.einsum("sc,scv->v", updated(weights, stars), kernels)
    # The log-normal with the same mean ln σ², and the same mean σ.
    mean = expected @ grid
    spread = np.sqrt(8 * (np.log(expected @ np.exp((grid - mean) / 2))))
    return Prior(instrument, name, float(np.exp(mean / 2)), float(np.exp(spread / 2)))


def learn_priors(
    stars: Sequence[Load],
    calibrators: Sequence[Load],
    instruments: Iterable[str],
    wavelength_error: ByInstrument,
) -> list[Prior]:
    """A prior for each term that the data of the `instruments` hold."""
    names = sorted(instruments)
    science = _by_term(_pooled_measures(stars, names, wavelength_error))
    reference = _by_term(_pooled_measures(calibrators, names, wavelength_error))
    keys = sorted({*science, *reference}, key=lambda key: (key[0], INDEX[key[1]]))
    return [_learn_term(*key, science[key], reference[key]) for key in keys]


def learn_transfer_priors(instrument: str, setups: Sequence[BandMeans]) -> list[Prior]:
    """The priors of TRANSFER_TERMS, from the calibrators of each of an instrument's set-ups."""
    likelihoods = [CalibratorLikelihood(means) for means in setups]
    optimiser = VarianceOptimiser(
        LogPriors.of([instrument], (), TRANSFER_TERMS), np.arange(len(TRANSFER_TERMS))
    )
    for _ in range(MOST_STEPS):
        each = [likelihood.evidence(optimiser.variances) for likelihood in likelihoods]
        total = Evidence(
            optimiser.variances,
            np.sum([own.observed for own in each], axis=0),
            np.sum([own.expected for own in each], axis=0),
            np.sum([own.information for own in each], axis=0),
        )
        if optimiser.step(total) < 20 * GAIN_TOLERANCE:
            break
    values = np.array([(own.variances, own.observed, own.expected, own.dominance) for own in each])
    priors = []
    for k, term in enumerate(TRANSFER_TERMS):
        measures = [Measure(instrument, term.name, *own) for own in values[..., k].tolist()]
        priors.append(_learn_term(instrument, term.name, measures, []))
    return priors


class Contradiction(NamedTuple):
    prior: Prior
    sigma: float  # that the survey wants


def contradictions(measures: Iterable[Measure], priors: Sequence[Prior]) -> list[Contradiction]:
    """The priors that the stars' own fits clearly reject.

    The log odds of a σ beyond an edge of the prior, against the edge itself, are summed over the
    stars. Each star's part is capped, so it takes three stars or more.
    """
    found = []
    for (instrument, name), own in sorted(_by_term(measures).items()):
        used = LogPriors.of([instrument], priors)
        centre, width, lowest, highest = (values[INDEX[name]] for values in used)
        grid = np.linspace(lowest, highest, _GRID)
        edges = [centre + _SIGMAS_ABOVE * width, centre - _SIGMAS_BELOW * width]
        curves, at_edges = _curves(own, grid), _curves(own, np.array(edges))
        # The defaults are meant to be generous, so errors far below them are no news.
        is_default = np.isclose(centre, 2 * np.log(TERMS[INDEX[name]].median))
        sides = grid > edges[0], (grid < edges[1]) & ~is_default
        for at_edge, beyond in zip(at_edges.T, sides, strict=True):
            odds = (curves - at_edge[:, None]).clip(max=_MOST_PER_STAR).sum(axis=0)
            if (odds[beyond] > _CLEAR).any():
                prior = Prior(instrument, name, *np.exp([centre / 2, width / 2]).tolist())
                sigma = np.exp(grid[curves.sum(axis=0).argmax()] / 2)
                found.append(Contradiction(prior, float(sigma)))
    return found
