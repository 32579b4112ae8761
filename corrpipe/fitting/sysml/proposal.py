"""The density from which importance sampling draws the hidden variances.

A draw is a (component,) vector of ln ρ, where ρ is a variance over its value at the peak. The
components are split into sets of which the data see only a weighted sum. For each set, the log of
that sum is drawn from a histogram, and the ratios within it from their prior. The first histograms
are the prior times `log_likelihood_along`, widened.

Each later round r draws its nᵣ values from histograms qᵣ that the weights so far have shaped. All
draws are weighted against the mixture Σᵣ nᵣ qᵣ (adaptive multiple importance sampling). The uniform
numbers are fixed Latin hypercubes, so the same data always give the same result.
"""

import functools

import numpy as np
from scipy import special

from corrpipe.core.arrays import Array
from corrpipe.fitting.sysml.peak import Peak
from corrpipe.fitting.sysml.variances import log_likelihood_along

ROUNDS = (256, 256, 512, 1024, 2048)
_ALIKE = 0.85  # the correlation at which the data see only the sum of two terms
_UNSEEN = 1e-5  # a term with less information, as its root, has only rounding for correlations
# Cells in ln σ² about the peak: fine enough for a sharp posterior, and wide enough for a prior.
_EDGES = 0.4 * np.sinh(np.linspace(-4.5, 4.5, 91))
CENTRES, WIDTHS = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES)


@functools.lru_cache(maxsize=64)
def _hypercube(number: int, dimensions: int) -> Array:
    """Round `number`'s (dimension, draw) uniform numbers."""
    size = ROUNDS[number]
    order = np.random.PCG64(number).random_raw((dimensions, size)).argsort(axis=1)
    return (order + (0.5 + 0.382 * number) % 1) / size


def normalised(log_weights: Array) -> Array:
    """Weights that add up to 1 along the last axis, from their logs."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def descending(values: Array) -> Array:
    """The order of positive values. Those that differ only by rounding keep their own order."""
    return np.argsort(-np.log(values).round(3), kind="stable")


def _alike(information: Array, strength: Array) -> list[Array]:
    """Split the terms into sets that the data can hardly tell apart.

    The order decides which draws a term gets, so it must not depend on rounding.
    """
    left = descending(strength)
    sets = []
    while len(left):
        near = information[left[0], left] > _ALIKE * strength[left[0]] * strength[left]
        near &= (strength[left[0]] > 0.1) & (strength[left] > _UNSEEN)
        near[0] = True
        sets.append(np.sort(left[near]))
        left = left[~near]
    return sorted(sets, key=min)


class Proposal:
    """Draws of ln ρ. Among alike terms, the sum has a histogram, and the ratios their prior."""

    def __init__(self, peak: Peak, components: Array, information: Array, shares: Array) -> None:
        priors, evidence = peak.estimate.linear.model.priors, peak.evidence
        self._centre = priors.centre[components] - np.log(evidence.variances[components])
        strength = np.sqrt(information.diagonal().clip(min=_UNSEEN**2))
        self._width = priors.width[components]
        self._sets = _alike(information, strength)
        self._parts = [strength[terms] / strength[terms].sum() for terms in self._sets]
        ratio = np.exp(CENTRES)
        histograms = []
        for terms, parts in zip(self._sets, self._parts, strict=True):
            own = components[terms]
            expected = np.maximum(evidence.expected[own].sum(), _UNSEEN)
            dominance = np.clip(2 * information[terms][:, terms].sum() / expected, 1e-12, 1 - 1e-9)
            likelihood = log_likelihood_along(
                ratio, evidence.observed[own].sum(), expected, dominance
            )
            centre = np.log(parts @ np.exp(self._centre[terms]))
            prior = -(((CENTRES - centre) / (parts @ self._width[terms])) ** 2) / 2
            top = np.log(parts @ (np.exp(priors.highest[own]) / evidence.variances[own]))
            prior[_EDGES[:-1] > top] -= 30
            # Other terms can stand in for this one, so the likelihood is taken at half strength.
            density = normalised(np.log(WIDTHS) + prior + likelihood / 2)
            density += normalised(np.log(WIDTHS) + prior + likelihood)
            # The mean variance is decided in the upper tail.
            growth = 1 + shares[own].sum() * ((ratio - 1) / (1 + dominance * (ratio - 1))).clip(0)
            histograms.append(density / 4 + density * growth / (density @ growth) / 2)
        self._histograms = [np.array(histograms)]
        self._cells = np.empty((len(self._sets), 0), dtype=int)

    def draw(self) -> tuple[Array, Array]:
        """The next round's (draw, term) values, and the log density of their ratios."""
        number = len(self._histograms) - 1
        uniform = iter(_hypercube(number, 2 * len(self._centre)))
        draws = np.empty((ROUNDS[number], len(self._centre)))
        log_density = 0.0
        cells = []
        for terms, parts, histogram in zip(
            self._sets, self._parts, self._histograms[-1], strict=True
        ):
            total = np.interp(next(uniform), np.append(0, histogram.cumsum()), _EDGES)
            cells.append(np.searchsorted(_EDGES[1:-1], total))
            if len(terms) == 1:
                draws[:, terms[0]] = total
                continue
            centre = self._centre[terms]
            width = self._width[terms]
            # A sum far above its prior is mostly one term's doing, which spreads the ratios.
            width = width * min(np.sqrt(1 + 0.3 * ((centre / width).clip(max=0) ** 2).sum()), 2)
            normal = special.ndtri([next(uniform) for _ in terms]).T
            values = centre + width * normal
            draws[:, terms] = values + (total - np.log(np.exp(values) @ parts))[:, None]
            common = (normal @ (1 / width)) ** 2 / (width**-2).sum()
            log_density = log_density - ((normal**2).sum(axis=1) - common) / 2
        self._cells = np.hstack([self._cells, cells])
        return draws, log_density + np.zeros(len(draws))

    def log_density(self) -> Array:
        """Of the sums of all the draws so far, under the mixture of all the rounds."""
        rounds = [
            np.log(size) + np.log(np.take_along_axis(histogram / WIDTHS, self._cells, 1)).sum(0)
            for size, histogram in zip(ROUNDS, self._histograms, strict=False)
        ]
        return np.logaddexp.reduce(rounds, axis=0)

    def adapt(self, weights: Array) -> None:
        """Add a round's histograms, from the weights of all the draws so far."""
        # A few lucky draws must not decide.
        weights = weights.clip(max=np.sort(weights[weights > 0])[-12:][0])
        histograms = np.array([np.bincount(c, weights, len(CENTRES)) for c in self._cells])
        apart = np.arange(len(CENTRES))
        smooth = histograms @ np.exp(-(((apart[:, None] - apart) / 2.5) ** 2) / 2)
        smooth /= smooth.sum(axis=1, keepdims=True)
        self._histograms.append(0.8 * smooth + 0.2 * self._histograms[0])
