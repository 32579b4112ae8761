"""The posterior of the unknowns β, averaged over the hidden variances.

Let ρ be the variances over their values at the peak. Given ρ, β is Gaussian with a mean m(ρ) and a
covariance S(ρ), which subspace.py gives with the restricted likelihood L(ρ). For draws ρⱼ from the
density q of proposal.py, the posterior is a mixture of Gaussians:

    wⱼ ∝ L(ρⱼ) prior(ρⱼ)/q(ρⱼ),   m = Σⱼ wⱼ mⱼ,   S = Σⱼ wⱼ [Sⱼ + (mⱼ − m)(mⱼ − m)ᵀ].

ln ρ is (draw, component), the mⱼ are (draw, unknown), and the Sⱼ are (draw, unknown, unknown). Only
the components that affect the result are varied. If the weights stay too uneven, Metropolis chains
replace the draws. All random numbers are fixed, so the same data give the same result.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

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
from corrpipe.fitting.sysml.subspace import ConditionalFits, SubspaceFit
from corrpipe.fitting.sysml.terms import NOISE, TERMS
from corrpipe.fitting.sysml.variances import log_likelihood_along

_ENOUGH_DRAWS, _FEWEST_DRAWS = 120, 20  # effective ones
_CHAINS = 64
_STRAIN_SIGMAS = 1.8  # a peak this far above its prior's centre may not be the only one
# A term stays at the peak if its uncertainty moves the variance by less than this share.
_LEAST_EFFECT = 0.01
_MOST_MODES = 160  # of one instrument
_FEW_POINTS = 100  # so few that any number of modes is cheap


def _variance_shares(peak: Peak) -> tuple[Array, Array]:
    """How much each component bears on the fitted unknowns: two (component,) arrays.

    For an unknown of variance v and with the gains a = ∂unknown/∂V², aᵀCₖa/v is the component's
    share of that variance, and (aᵀCₖPy)²/v is the squared shift, in σ, that its fitted modes cause.
    Each is the largest over the unknowns.
    """
    estimate = peak.estimate
    gains = estimate.gains.T / np.sqrt(
        estimate.covariance.diagonal()[: len(estimate.gains.T), None]
    )
    shares = np.max([gain @ estimate.within.products(gain) for gain in gains], axis=0)
    return shares.clip(min=0), ((gains @ estimate.explained) ** 2).max(axis=0)


def _worth_varying(peak: Peak, shares: Array, shifts: Array) -> Array:
    """Choose the components to average over. The others stay at the peak, which saves time.

    A component's effect is the relative change of the result's variance that its own uncertainty
    would cause: share·⟨|ρ − 1|⟩ + shift·⟨ln²ρ⟩, over its posterior with the others at the peak. A
    draw's cost grows with the modes that are varied, so components are taken by descending effect
    per mode, up to _MOST_MODES for each instrument. Those left out are well measured, as any term
    with many modes is, or have no bearing on the fit.
    """
    model, evidence = peak.estimate.linear.model, peak.evidence
    hidden = model.hidden
    structure = model.structure
    ratio = np.exp(CENTRES)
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
    chosen = []
    used = np.zeros(len(points))
    for k in descending((effect / modes[hidden]).clip(min=1e-300)):
        component = hidden[k]
        instrument = hidden[k] // len(TERMS)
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
    fits: ConditionalFits
    reduced: SubspaceFit  # gives the fit at any other variances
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
        variances = self.peak.estimate.variances.copy()
        power = max(power, 1e-6)
        variances[self.components] *= (self.weights @ np.exp(power * self.log_ratios)) ** (
            1 / power
        )
        return variances

    def typical_variances(self) -> Array:
        """One set of variances whose single fit has nearly the posterior's variance of θ².

        They are the power means ⟨σ²ᵖ⟩^(1/p), with p interpolated between 0 and 1 to match that
        variance. The jackknives and the budget use them in place of the whole average.
        """
        powers = np.linspace(0, 1, 6)
        peak = self.peak.estimate.variances
        ratios = np.array([(self.mean_variances(p) / peak)[self.components] for p in powers])
        reached = np.log(self.reduced.fit(ratios).covariance[:, 0, 0])
        return self.mean_variances(float(np.interp(np.log(self.covariance[0, 0]), reached, powers)))


class _Draws(NamedTuple):
    """Draws of ln ρ, each with its fit. The first axis of every field runs over the draws."""

    log_ratios: Array
    log_posterior: Array
    log_likelihood: Array
    mean: Array
    covariance: Array

    @property
    def fits(self) -> ConditionalFits:
        return ConditionalFits(self.log_likelihood, self.mean, self.covariance)


def _concatenated(parts: list[_Draws]) -> _Draws:
    return _Draws(*(np.concatenate(field) for field in zip(*parts, strict=True)))


class _LogPosterior:
    """The log posterior of ln ρ, up to a constant. `centre` and `width` are its prior's."""

    def __init__(self, peak: Peak, components: Array, reduced: SubspaceFit) -> None:
        self._priors, self._components = peak.estimate.linear.model.priors, components
        self._reduced = reduced
        self.at_peak = np.log(peak.estimate.variances[components])
        self.centre = self._priors.centre[components] - self.at_peak
        self.width = self._priors.width[components]

    def __call__(self, draws: Array) -> _Draws:
        """Fit (draw, component) values. One beyond the prior's range is clipped to it."""
        priors = self._priors
        components = self._components
        values = self.at_peak + draws
        allowed = values.clip(priors.lowest[components], priors.highest[components])
        too_large = (values > allowed + 1e-9).any(axis=1)
        log_prior = priors.log_density(values, components) - 1e3 * too_large
        fits = self._reduced.fit(np.exp(allowed - self.at_peak))
        return _Draws(
            allowed - self.at_peak,
            log_prior + fits.log_likelihood,
            fits.log_likelihood,
            fits.mean,
            fits.covariance,
        )


def _by_chains(start: Posterior, target: _LogPosterior) -> Posterior:
    """Metropolis chains from fixed random numbers, for a posterior with several peaks.

    A step redraws one term from its prior, or moves two at random, or lets two trade their sizes.
    """
    rng = np.random.default_rng(0)
    size = len(start.components)
    chain = np.arange(_CHAINS)
    tempered = np.sqrt(start.weights).cumsum()
    state = target(start.log_ratios[tempered.searchsorted((chain + 0.5) / _CHAINS * tempered[-1])])
    kept = []
    steps = 150 + 15 * size
    for step in range(steps):
        now = state.log_ratios
        one, other = rng.integers(size, size=(2, _CHAINS))
        trial = now.copy()
        normal = rng.normal(size=(3, _CHAINS))
        odds = np.zeros(_CHAINS)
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
            trial[chain, one] = now[chain, other] + apart
            trial[chain, other] = now[chain, one] - apart
        tried = target(trial)
        taken = np.log(rng.random(_CHAINS)) < tried.log_posterior - state.log_posterior + odds
        fields = [np.where(taken, new.T, old.T).T for new, old in zip(tried, state, strict=True)]
        state = _Draws(*fields)
        if step > steps // 3 and step % 5 == 0:
            kept.append(state)
    chains = _concatenated(kept)
    draws = chains.log_ratios
    weights = np.full(len(draws), 1 / len(draws))
    return Posterior(
        start.peak, start.components, draws, weights, chains.fits, start.reduced, _CHAINS
    )


def average(peak: Peak) -> Posterior:
    """The posterior, by importance sampling about the peak, or else by Markov chains."""
    shares, shifts = _variance_shares(peak)
    components = _worth_varying(peak, shares, shifts)
    reduced = SubspaceFit(peak.estimate, components)
    draws = np.zeros((1, 0))
    if not len(components):
        return Posterior(peak, components, draws, np.ones(1), reduced.fit(draws), reduced)
    target = _LogPosterior(peak, components, reduced)
    proposal = Proposal(peak, components, reduced.information(), shares)
    # Data that strain a prior can often be explained by another term instead: a second peak.
    strained = (target.centre < -_STRAIN_SIGMAS * target.width).any()
    rounds, log_weights = [], []
    for number in range(len(ROUNDS)):
        draws, log_density = proposal.draw()
        latest = target(draws)
        rounds.append(latest)
        log_weights.append(latest.log_posterior - log_density)
        so_far = _concatenated(rounds)
        weights = normalised(np.concatenate(log_weights) - proposal.log_density())
        posterior = Posterior(peak, components, so_far.log_ratios, weights, so_far.fits, reduced)
        if strained and reduced.size <= _FEW_POINTS:
            break
        if posterior.n_effective >= _ENOUGH_DRAWS:
            return posterior
        if number > 1 and posterior.n_effective < _FEWEST_DRAWS:
            break
        proposal.adapt(weights + posterior.variance_weights)
    return _by_chains(posterior, target)
