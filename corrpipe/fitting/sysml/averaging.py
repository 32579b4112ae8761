"""The average of the fit over the hidden variances."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from corrpipe.core.arrays import Array
from corrpipe.fitting.sysml.peak import Peak
from corrpipe.fitting.sysml.proposal import (
    CENTRES,
    ROUNDS,
    WIDTHS,
    Proposal,
    descending,
    normalised,
)
from corrpipe.fitting.sysml.reduced import Fits, SubspaceFit
from corrpipe.fitting.sysml.terms import NOISE, TERMS
from corrpipe.fitting.sysml.variances import log_likelihood_along

_ENOUGH_DRAWS, _FEWEST_DRAWS = 120, 20  # effective ones
_CHAINS = 64
_STRAIN_SIGMAS = 1.8
# A term stays at the peak if its uncertainty moves the variance by less than this share.
_LEAST_EFFECT = 0.01
_MOST_MODES = 160  # of one instrument
_FEW_POINTS = 100  # so few that any number of modes is cheap


def _variance_shares(peak: Peak) -> tuple[Array, Array]:
    """By component: its largest share of a fitted unknown's variance, and of its squared shift."""
    estimate = peak.estimate
    gains = estimate.gains.T / np.sqrt(
        estimate.covariance.diagonal()[: len(estimate.gains.T), None]
    )
    shares = np.max([gain @ estimate.within.products(gain) for gain in gains], axis=0)
    return shares.clip(min=0), ((gains @ estimate.explained) ** 2).max(axis=0)


def _worth_varying(peak: Peak, shares: Array, shifts: Array) -> Array:
    """The components whose uncertainty matters most for their number of modes.

    The others are well measured, as any term with many modes is, or have no bearing on the fit.
    """
    model, evidence = peak.estimate.linear.model, peak.evidence
    hidden, structure, ratio = model.hidden, model.structure, np.exp(CENTRES)
    known = (evidence.observed, evidence.expected, evidence.dominance)
    offset = np.log(evidence.variances[hidden]) - model.priors.centre[hidden]
    density = normalised(
        log_likelihood_along(ratio, *(values[hidden, None] for values in known))
        - ((offset[:, None] + CENTRES) / model.priors.width[hidden, None]) ** 2 / 2
        + np.log(WIDTHS)
    )
    effect = shares[hidden] * (density @ np.abs(ratio - 1)) + shifts[hidden] * (
        density @ CENTRES**2
    )
    points = np.bincount(structure.sharing.instrument)
    modes = np.bincount(structure.component, minlength=structure.n_components)
    modes[NOISE :: len(TERMS)] = points
    chosen, used = [], np.zeros(len(points))
    for k in descending((effect / modes[hidden]).clip(min=1e-300)):
        component, instrument = hidden[k], hidden[k] // len(TERMS)
        cheap = (
            used[instrument] + modes[component] <= _MOST_MODES or points[instrument] <= _FEW_POINTS
        )
        if effect[k] > _LEAST_EFFECT and cheap:
            chosen.append(component)
            used[instrument] += modes[component]
    return np.array(sorted(chosen), dtype=int)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A mixture of Gaussians in the fitted unknowns, one for each draw of the variances."""

    peak: Peak
    components: Array  # those that were varied
    log_ratios: Array  # (draw, component) to the variances at the peak
    weights: Array
    fits: Fits
    reduced: SubspaceFit
    n_chains: int = 0  # the draws are of so many Markov chains in turn, or else independent

    @functools.cached_property
    def mean(self) -> Array:
        return self.weights @ self.fits.mean

    @functools.cached_property
    def covariance(self) -> Array:
        """The mean covariance, plus the covariance of the means."""
        apart = self.fits.mean - self.mean
        return np.tensordot(self.weights, self.fits.covariance, 1) + apart.T * self.weights @ apart

    @functools.cached_property
    def variance_weights(self) -> Array:
        """Each draw's share of the fitted unknowns' variances."""
        squares = (
            self.fits.covariance.diagonal(axis1=1, axis2=2) + (self.fits.mean - self.mean) ** 2
        )
        return self.weights * (squares / self.covariance.diagonal()).mean(axis=1)

    @property
    def n_effective(self) -> float:
        """The number of independent draws that would give the variance as precisely."""
        if not self.n_chains:
            return float(min(w.sum() ** 2 / (w @ w) for w in (self.weights, self.variance_weights)))
        by_chain = self.variance_weights.reshape(-1, self.n_chains).sum(axis=0)
        return float(min(1 / max(self.n_chains * by_chain.var(), 1e-30), len(self.weights)))

    @property
    def converged(self) -> bool:
        return self.peak.converged and (
            not len(self.components) or self.n_effective >= _FEWEST_DRAWS
        )

    def chance_of_zero(self, unknown: int) -> float:
        """The two-sided tail of the posterior of one unknown beyond 0."""
        scores = self.fits.mean[:, unknown] / np.sqrt(self.fits.covariance[:, unknown, unknown])
        return 2 * float(min(self.weights @ special.ndtr(sign * scores) for sign in (1, -1)))

    def mean_variances(self, power: float = 0.0) -> Array:
        """Every component's ⟨σ²ᵖ⟩^(1/p): the geometric mean for a power of 0."""
        variances, power = self.peak.estimate.variances.copy(), max(power, 1e-6)
        variances[self.components] *= (self.weights @ np.exp(power * self.log_ratios)) ** (
            1 / power
        )
        return variances

    def typical_variances(self) -> Array:
        """Means of the power at which one fit has the posterior's variance of θ², or nearly."""
        powers, peak = np.linspace(0, 1, 6), self.peak.estimate.variances
        ratios = np.array([(self.mean_variances(p) / peak)[self.components] for p in powers])
        reached = np.log(self.reduced.fit(ratios).covariance[:, 0, 0])
        return self.mean_variances(float(np.interp(np.log(self.covariance[0, 0]), reached, powers)))


class _Target:
    """The posterior of (draw, component) values of ln ρ."""

    def __init__(self, peak: Peak, components: Array, reduced: SubspaceFit) -> None:
        self._priors, self._components = peak.estimate.linear.model.priors, components
        self._reduced, self.at_peak = reduced, np.log(peak.estimate.variances[components])
        self.centre = self._priors.centre[components] - self.at_peak
        self.width = self._priors.width[components]

    def __call__(self, draws: Array) -> tuple[Array, ...]:
        """The draws as they were evaluated, their log posterior, and the fields of their fits."""
        priors, components, values = self._priors, self._components, self.at_peak + draws
        allowed = values.clip(priors.lowest[components], priors.highest[components])
        log_prior = priors.log_density(values, components) - 1e3 * (values > allowed + 1e-9).any(
            axis=1
        )
        fits = self._reduced.fit(np.exp(allowed - self.at_peak))
        return allowed - self.at_peak, log_prior + fits.log_likelihood, *fits


def _by_chains(start: Posterior, target: _Target) -> Posterior:
    """Metropolis chains from fixed random numbers, for a posterior with several peaks.

    A step redraws one term from its prior, or moves two at random, or lets two trade their sizes.
    """
    rng, size, chain = np.random.default_rng(0), len(start.components), np.arange(_CHAINS)
    tempered = np.sqrt(start.weights).cumsum()
    state = target(start.log_ratios[tempered.searchsorted((chain + 0.5) / _CHAINS * tempered[-1])])
    kept, steps = [], 150 + 15 * size
    for step in range(steps):
        now, (one, other) = state[0], rng.integers(size, size=(2, _CHAINS))
        trial, normal, odds = now.copy(), rng.normal(size=(3, _CHAINS)), np.zeros(_CHAINS)
        if step % 5 < 2:
            trial[chain, one] = target.centre[one] + target.width[one] * normal[0]
            was = (now[chain, one] - target.centre[one]) / target.width[one]
            odds = (normal[0] ** 2 - was**2) / 2
        elif step % 5 < 4:
            trial[chain, one] += np.exp(0.7 * normal[2]) * normal[0]
            trial[chain, other] += np.exp(0.7 * normal[2]) * normal[1]
        else:
            apart = target.at_peak[other] - target.at_peak[one] + 0.5 * normal[0]
            apart *= one != other
            trial[chain, one], trial[chain, other] = (
                now[chain, other] + apart,
                now[chain, one] - apart,
            )
        tried = target(trial)
        taken = np.log(rng.random(_CHAINS)) < tried[1] - state[1] + odds
        state = tuple(
            np.where(taken, new.T, old.T).T for new, old in zip(tried, state, strict=True)
        )
        if step > steps // 3 and step % 5 == 0:
            kept.append(state)
    draws, _, *fits = map(np.concatenate, zip(*kept, strict=True))
    weights = np.full(len(draws), 1 / len(draws))
    return Posterior(
        start.peak, start.components, draws, weights, Fits(*fits), start.reduced, _CHAINS
    )


def average(peak: Peak) -> Posterior:
    """By importance draws about the peak; if their weights stay too uneven, by Markov chains."""
    shares, shifts = _variance_shares(peak)
    components = _worth_varying(peak, shares, shifts)
    reduced, draws = SubspaceFit(peak.estimate, components), np.zeros((1, 0))
    if not len(components):
        return Posterior(peak, components, draws, np.ones(1), reduced.fit(draws), reduced)
    target, proposal = (
        _Target(peak, components, reduced),
        Proposal(peak, components, reduced.information(), shares),
    )
    # Data that strain a prior can often be explained by another term instead: a second peak.
    strained = (target.centre < -_STRAIN_SIGMAS * target.width).any()
    rounds = []
    for number in range(len(ROUNDS)):
        draws, log_density = proposal.draw()
        draws, log_posterior, *fits = target(draws)
        rounds.append((draws, log_posterior - log_density, *fits))
        draws, log_weights, *fits = map(np.concatenate, zip(*rounds, strict=True))
        weights = normalised(log_weights - proposal.log_density())
        posterior = Posterior(peak, components, draws, weights, Fits(*fits), reduced)
        if strained and reduced.size <= _FEW_POINTS:
            break
        if posterior.n_effective >= _ENOUGH_DRAWS:
            return posterior
        if number > 1 and posterior.n_effective < _FEWEST_DRAWS:
            break
        proposal.adapt(weights + posterior.variance_weights)
    return _by_chains(posterior, target)
