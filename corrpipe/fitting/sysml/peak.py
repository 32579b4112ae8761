"""The peak of the posterior of the hidden variances, and the fit there.

Over t = ln σ² of the hidden components, it maximises

    ln prior(t) − (ln|C| + ln|A| + yᵀP y)/2,

the restricted likelihood of linear.py times the priors. Each iteration fits the unknowns, takes one
Newton step in t (variances.py), and moves the linearisation point towards the fit. It has converged
when the step would gain under GAIN_TOLERANCE and the linearisation no longer changes the fit.
"""

from dataclasses import dataclass

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.fitting.sysml.linear import Estimate, LinearisationPoint, Linearised, Model
from corrpipe.fitting.sysml.variances import GAIN_TOLERANCE, Evidence, VarianceOptimiser

MOST_STEPS = 60
_READY_GAIN = 3.0  # the linearisation waits until a step would gain less in the log posterior
# The relative change that still leaves a linearisation valid.
_ROUGH = 0.02  # in a jackknife
_FINE = 0.005  # in a whole fit
_EXACT = 1e-5  # in one that has no hidden variances
_LOWEST_X2 = -16.0


def evidence_of(estimate: Estimate) -> Evidence:
    """The derivatives of the restricted likelihood in ln σ², at the estimate's variances."""
    present = np.flatnonzero(estimate.linear.model.structure.present)
    parts = estimate.explained[:, present]
    size = len(estimate.variances)
    information = np.zeros((size, size))
    information[np.ix_(present, present)] = parts.T @ estimate.project(parts) / 2
    return Evidence(
        estimate.variances,
        (estimate.weighted_residual @ estimate.explained).clip(min=0),
        estimate.within.traces(estimate.correction).clip(min=0),
        information,
    )


@dataclass(frozen=True, eq=False)
class Peak:
    """The fit at the most probable variances, and the likelihood's derivatives there."""

    estimate: Estimate
    evidence: Evidence
    converged: bool

    @property
    def score(self) -> float:
        """The log of the posterior at its best θ², by which lobes are compared."""
        estimate, model = self.estimate, self.estimate.linear.model
        prior = model.priors.log_density(np.log(estimate.variances[model.hidden]), model.hidden)
        deviance = estimate.log_determinant + np.log(estimate.variance) + estimate.chi2
        # A fit that did not converge is judged where it stands, not where it would go.
        deviance += estimate.unknowns[0] ** 2 / estimate.variance
        return float(prior - deviance / 2)


class _Relinearisation:
    """Moves the linearisation: never by over half a radian of x, and less once it oscillates."""

    def __init__(self, linear: Linearised, tolerance: float) -> None:
        self._tolerance = tolerance
        self.linear = linear
        self._share = 1.0
        self._last = np.zeros(len(linear.v2))

    def update(self, estimate: Estimate) -> bool:
        """Move towards the estimate's fit; return whether the old linearisation was valid there."""
        old = self.linear
        goal = estimate.next_point()
        model = self.linear.model
        before, after = (model.scale * (p.squared_mas2 + p.stretch_mas2) for p in (old.about, goal))
        move = (after - before) / np.sqrt(np.abs(before)).clip(min=1)
        turned = -(move @ self._last) / max(self._last @ self._last, 1e-300)
        self._share = self._share / (1 + turned) if turned > 0.3 else min(1.0, 1.5 * self._share)
        share = min(self._share, 1 / max(np.abs(move).max(), 1e-300))
        if (before + share * (after - before)).min() < _LOWEST_X2:
            return False
        self.linear = Linearised(model, old.about.towards(goal, share))
        self._last = move
        new = self.linear
        change = max(
            (np.abs(new.v2 - old.v2) / (np.abs(old.v2) + 1e-3)).max(),
            np.abs(new.gradient - old.gradient).max() / np.abs(old.gradient).max(),
        )
        # What the fit would move by if it were linearised at the goal.
        error = abs(estimate.gain @ (new.data - old.data) / share + estimate.unknowns[0])
        return bool(change < self._tolerance * share and error**2 < 1e-4 * estimate.variance)


def refit(model: Model, about: LinearisationPoint, variances: Array) -> tuple[Estimate, bool]:
    """The fit for fixed variances, and whether it converged."""
    relinearisation = _Relinearisation(Linearised(model, about), _ROUGH)
    for _ in range(MOST_STEPS):
        estimate = Estimate(relinearisation.linear, variances)
        if relinearisation.update(estimate):
            return estimate, True
    return estimate, False


def find_peak(model: Model, about: LinearisationPoint, variances: Array | None = None) -> Peak:
    """The nearest peak, starting from `about`, and from `variances` or else the priors' medians."""
    relinearisation = _Relinearisation(
        Linearised(model, about), _FINE if len(model.hidden) else _EXACT
    )
    optimiser = VarianceOptimiser(model.priors, model.hidden, variances)
    ready = False
    for _ in range(MOST_STEPS):
        estimate = Estimate(relinearisation.linear, optimiser.variances)
        evidence = evidence_of(estimate)
        gain = optimiser.step(evidence)
        # With variances that are far off, the fit could leave for another valley.
        ready = ready or gain < _READY_GAIN
        if ready and relinearisation.update(estimate) and gain < GAIN_TOLERANCE:
            return Peak(estimate, evidence, converged=True)
    return Peak(estimate, evidence, converged=False)
