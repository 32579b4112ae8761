"""Newton's method for variance components, in ln σ², under log-normal priors.

With Cₖ a component's part of the covariance C, and P the inverse of C with the unknowns projected
out, the restricted log-likelihood (REML) has the gradient

    ∂ ln L/∂ ln σₖ² = (observed − expected)/2,   observed = yᵀP Cₖ P y,   expected = tr P Cₖ.

Its curvature is taken as the average information yᵀP Cⱼ P Cₖ P y/2, and the priors add their own.
The *gain* of a step is its product with the gradient of the log posterior.
"""

from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.fitting.sysml.priors import LogPriors

GAIN_TOLERANCE = 0.01  # in the log of the posterior
_LONGEST_STEP = 3.0  # in ln σ²


class Evidence(NamedTuple):
    """The REML likelihood's derivatives at (component,) `variances`; not a marginal likelihood."""

    variances: Array
    observed: Array  # yᵀP Cₖ P y
    expected: Array  # tr P Cₖ
    information: Array  # (term, term), in ln σ²

    @property
    def dominance(self) -> Array:
        """The share of the total variance along a component's modes that is its own.

        It is near 1 where they stand far above all other errors, and near 0 where they are lost in
        them.
        """
        share = 2 * self.information.diagonal() / self.observed.clip(min=1e-300)
        return share.clip(1e-12, 1 - 1e-9)


def log_likelihood_along(ratio: Array, observed: Array, expected: Array, dominance: Array) -> Array:
    """The change of the log-likelihood as one variance is multiplied by `ratio`.

    With g = dominance·(ratio − 1), it is

        [observed·(ratio − 1)/(1 + g) − (expected/dominance)·ln(1 + g)]/2.

    That is exact for equally well measured modes, of which there are then expected/dominance.
    """
    growth = dominance * (ratio - 1)
    return (observed * (ratio - 1) / (1 + growth) - expected / dominance * np.log1p(growth)) / 2


def _newton_step(
    evidence: Evidence, priors: LogPriors, hidden: Array, limits: Array
) -> tuple[Array, float]:
    """The change of ln σ² for the hidden terms, each within its limit, and what it should gain."""
    now = np.log(evidence.variances[hidden])
    precision = priors.width[hidden] ** -2.0
    score = (evidence.observed - evidence.expected)[hidden] / 2
    slope = score - precision * (now - priors.centre[hidden])
    curvature = evidence.information[np.ix_(hidden, hidden)] + np.diag(
        precision + (-score).clip(min=0)
    )
    low = np.maximum(priors.lowest[hidden] - now, -limits)
    high = np.minimum(priors.highest[hidden] - now, limits)
    step, held = np.zeros(len(hidden)), np.zeros(len(hidden), dtype=bool)
    while not held.all():
        pull = slope - curvature[:, held] @ step[held]
        step[~held] = np.linalg.solve(curvature[~held][:, ~held], pull[~held])
        beyond = (step < low) | (step > high)
        if not beyond.any():
            break
        step = step.clip(low, high)
        held = held | beyond
    return step, float(abs(slope @ step))


class VarianceOptimiser:
    """Takes Newton's steps in the `hidden` variances, and shortens those that overshoot."""

    def __init__(self, priors: LogPriors, hidden: Array, variances: Array | None = None) -> None:
        self.variances = np.exp(priors.centre) if variances is None else variances
        self._priors, self._hidden = priors, hidden
        self._limits = np.full(len(hidden), _LONGEST_STEP)
        self._last = np.zeros(len(hidden))

    def step(self, evidence: Evidence) -> float:
        """Move `variances` on from those of the evidence; return what that should gain."""
        step, gain = _newton_step(evidence, self._priors, self._hidden, self._limits)
        overshot = step * self._last < -0.5 * self._last**2
        limits = np.where(overshot, np.abs(self._last) / 2, 1.5 * self._limits)
        self._limits = limits.clip(1e-3, _LONGEST_STEP)
        self._last = step.clip(-self._limits, self._limits)
        self.variances = self.variances.copy()
        self.variances[self._hidden] *= np.exp(self._last)
        return gain
