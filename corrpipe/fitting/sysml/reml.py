"""SYS/ML: a fit whose covariance scales with the model, and whose hidden errors are estimated
by restricted maximum likelihood (REML).

With the residuals r, the gradient g = ∂μ/∂θ², Φ = 1/(gᵀC⁻¹g) and P = C⁻¹ − Φ C⁻¹g gᵀC⁻¹, the
log-likelihood of the hidden variances is −(ln det C − ln Φ + rᵀPr)/2. Its gradient is
(rᵀP Kₖ P r − tr P Kₖ)/2, and its curvature is taken as the average information
rᵀP Kⱼ P Kₖ P r/2.
"""

import contextlib
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from corrpipe.core.arrays import Array
from corrpipe.fitting.published.expansion import Expansion, minimise, widening
from corrpipe.fitting.result import Fit, NoFitError
from corrpipe.fitting.sysml.structure import Covariance, Hidden, Structure
from corrpipe.sources.discs import SourceModel, phase_squared

_ONE_SIGMA = float(special.ndtr(1.0))
_LIKELIHOOD_TOLERANCE = 1e-4
_SHIFT_TOLERANCE = 1e-3  # in σ
_MOST_ITERATIONS = 50
_MOST_COMMON_DRIFT = 0.15
_LEAST_FREEDOM = 2.0
# An additive error can be told from a relative one only if the model falls this low.
_NEAR_NULL = 0.1


def _bounded_step(information: Array, score: Array, lowest: Array) -> Array:
    """The Newton step that maximises scoreᵀd − dᵀ·information·d/2 with d ≥ lowest."""
    unit = np.sqrt(information.diagonal()).clip(min=1e-150)
    matrix = information / np.outer(unit, unit) + 1e-6 * np.eye(len(unit))
    score, lowest = score / unit, lowest * unit
    step, held = np.zeros(len(unit)), (lowest == 0) & (score <= 0)
    for _ in range(10 * len(unit)):
        goal = np.where(held, lowest, 0)
        goal[~held] = np.linalg.solve(matrix[~held][:, ~held], (score - matrix @ goal)[~held])
        crossing = np.flatnonzero(goal < lowest)
        if len(crossing):
            shares = (lowest - step)[crossing] / (goal - step)[crossing]
            step += shares.min() * (goal - step)
            held[crossing[shares.argmin()]] = True
            continue
        step, pull = goal, (score - matrix @ goal) * held
        if pull.max() <= 1e-12:
            break
        held[pull.argmax()] = False
    return step / unit


@dataclass(frozen=True, eq=False)
class Estimate:
    """The least-squares θ² for one covariance, and what REML needs at that point."""

    covariance: Covariance
    squared_mas2: float
    chi2: float
    gradient: Array  # g
    weighted_gradient: Array  # C⁻¹g
    weighted_residual: Array  # C⁻¹r, which is P r at the minimum

    @functools.cached_property
    def formal_variance(self) -> float:
        """Φ."""
        return float(1 / (self.gradient @ self.weighted_gradient))

    @property
    def gain(self) -> Array:
        """∂θ²/∂V²: how the fit answers to each point."""
        return self.formal_variance * self.weighted_gradient

    @property
    def log_likelihood(self) -> float:
        return -(self.covariance.log_determinant - np.log(self.formal_variance) + self.chi2) / 2

    def project(self, x: Array) -> Array:
        """P x, for (point, column) x."""
        return self.covariance.solve(x) - np.outer(self.gain, self.weighted_gradient @ x)

    @functools.cached_property
    def _residual_products(self) -> Array:
        return self.covariance.hidden_products(self.weighted_residual)

    @functools.cached_property
    def information(self) -> Array:
        return self._residual_products.T @ self.project(self._residual_products) / 2

    def observed_and_expected(self) -> tuple[Array, Array]:
        """rᵀP Kₖ P r and its expectation, tr P Kₖ."""
        absorbed = self.gain @ self.covariance.hidden_products(self.weighted_gradient)
        expected = self.covariance.hidden_traces() - absorbed
        return self.weighted_residual @ self._residual_products, expected

    @functools.cached_property
    def hidden_covariance(self) -> Array:
        """The uncertainty of the hidden variances; those estimated as 0 are held there."""
        active = np.ix_(self.covariance.hidden > 0, self.covariance.hidden > 0)
        unit = np.sqrt(self.information[active].diagonal()).clip(min=1e-150)
        result = np.zeros_like(self.information)
        scale = np.outer(unit, unit)
        result[active] = np.linalg.pinv(self.information[active] / scale, rcond=1e-4) / scale
        return result

    def freedom(self, variance: float, sensitivity: Array) -> float:
        """Satterthwaite's degrees of freedom of a variance, given ∂variance/∂sₖ."""
        uncertainty = sensitivity @ self.hidden_covariance @ sensitivity
        return max(2 * variance**2 / uncertainty, _LEAST_FREEDOM) if uncertainty > 0 else np.inf

    @functools.cached_property
    def variance(self) -> float:
        """Φ, widened because the hidden variances are estimates.

        Kenward and Roger's term allows for weights that are not the best ones, and Student's t
        makes ±1σ a 68% interval.
        """
        products = self.covariance.hidden_products(self.gain)
        widened = self.formal_variance + 2 * np.vdot(
            self.hidden_covariance, products.T @ self.project(products)
        ).clip(0, self.formal_variance / 2)
        freedom = min(self.freedom(self.formal_variance, self.gain @ products), 1e9)
        return float(widened * special.stdtrit(freedom, _ONE_SIGMA) ** 2)

    def fit(self) -> Fit:
        n = len(self.gradient)
        return Fit(
            self.squared_mas2,
            float(np.sqrt(self.variance)),
            self.chi2 / (n - 1) if n > 1 else np.nan,
            n,
            float(np.sqrt(self.covariance.hidden[Hidden.BASELINE])),
        )


class Guess(NamedTuple):
    """Where the iteration starts."""

    squared_mas2: float
    hidden: Array


class Likelihood:
    """SYS/ML for one set of points, starting from the θ² of an uncorrelated fit."""

    def __init__(
        self, structure: Structure, source: SourceModel, wavelength_error: float, start_mas2: float
    ) -> None:
        self.structure, self.source, self.start_mas2 = structure, source, start_mas2
        self.wavelength_error = wavelength_error
        self.scale = phase_squared(structure.points.frequency)
        self._expansions: dict[int, Expansion] = {}

    def expansion(self, level: int) -> Expansion:
        if level not in self._expansions:
            self._expansions[level] = Expansion(
                self.source, self.scale, self.structure.noise.v2, self.start_mas2, level
            )
        return self._expansions[level]

    def _model(self, squared_mas2: float) -> tuple[Array, Array]:
        x2 = self.scale * squared_mas2
        return self.source.v2(x2), self.scale * self.source.slope(x2)

    def estimate(self, scaled_at_mas2: float, hidden: Array) -> Estimate:
        """Fit θ² with the covariance scaled by the model at `scaled_at_mas2`."""
        model, gradient = self._model(scaled_at_mas2)
        shift = 2 * self.wavelength_error * scaled_at_mas2 * gradient
        covariance = Covariance(self.structure, model, shift, hidden)

        def attempt(level: int) -> float:
            x = self.expansion(level).residuals
            minimum = minimise((x.T @ covariance.solve(x))[None]).check_range()
            return float(self.expansion(level).squared_mas2(minimum.z[0]))

        squared = widening(attempt)
        model, gradient = self._model(squared)
        residual = self.structure.noise.v2 - model
        weighted = covariance.solve(np.column_stack([gradient, residual]))
        return Estimate(
            covariance, squared, float(residual @ weighted[:, 1]), gradient, *weighted.T
        )

    def _first_guess(self) -> Array:
        """Share out the scatter about the starting fit that the known noise does not explain."""
        noise, model = self.structure.noise, self._model(self.start_mas2)[0]
        known = noise.scan.diagonal() + model**2 * noise.transfer.diagonal()
        excess = max(np.mean((noise.v2 - model) ** 2 - known), 0.1 * np.median(known))
        hidden = np.full(len(Hidden), excess / np.mean(model**2) / 5)
        hidden[Hidden.SCALE] = 0.1
        hidden[[Hidden.FLOOR, Hidden.BIAS]] = 0.01 * known.min() + 1e-12
        return hidden

    def maximise(self, guess: Guess | None = None) -> Estimate:
        """Update the model and the hidden variances in turn until both settle.

        If the star is no disc, they may never settle, or a huge common drift may explain all its
        signal away. The covariance then stays scaled by the uncorrelated fit and has no such
        drift, so that the misfit shows as σ_sys.
        """
        with contextlib.suppress(NoFitError):
            estimate = self._iterate(guess, cautious=False)
            if estimate.covariance.hidden[Hidden.COMMON] < _MOST_COMMON_DRIFT**2:
                return estimate
        return self._iterate(None, cautious=True)

    def _iterate(self, guess: Guess | None, cautious: bool) -> Estimate:
        scaled_at, hidden = guess or Guess(self.start_mas2, self._first_guess())
        active = self.structure.distinct & (len(self.scale) > 1)
        active[[Hidden.FLOOR, Hidden.BIAS]] &= (
            cautious or self._model(self.start_mas2)[0].min() < _NEAR_NULL
        )
        active[Hidden.COMMON] &= not cautious
        hidden = hidden * active
        current = self.estimate(scaled_at, hidden)
        damping = 1.0
        for iteration in range(_MOST_ITERATIONS * (4 if cautious else 1)):
            observed, expected = current.observed_and_expected()
            score, step = (observed - expected) / 2, np.zeros(len(Hidden))
            if active.any():
                information = current.information[np.ix_(active, active)]
                step[active] = _bounded_step(information, score[active], -hidden[active])
            shift = 0.0 if cautious else current.squared_mas2 - scaled_at
            settled = shift**2 < _SHIFT_TOLERANCE**2 * current.formal_variance
            if settled and damping * score @ step < _LIKELIHOOD_TOLERANCE:
                return current
            if guess is None and iteration < 2:
                # Far from the answer, scaling each variance by observed/expected is safer.
                step = hidden * ((observed / expected.clip(min=1e-300)).clip(0.02, 50) - 1)
            scaled_at += shift * (1 if iteration < 10 else 0.5)
            # A first few steps of under 1σ can do no harm, and checking costs a factorisation.
            trusted = guess is not None and iteration < 3 and score @ step < 1
            hidden, current, damping = self._advance(current, scaled_at, step, damping, trusted)
        raise NoFitError("the likelihood of the hidden errors did not converge")

    def _advance(
        self, current: Estimate, scaled_at: float, step: Array, damping: float, trusted: bool
    ) -> tuple[Array, Estimate, float]:
        """Take as much of the step as raises the likelihood; return the share to try next."""
        start = current.covariance.hidden
        reference = None
        for _ in range(12):
            hidden = start + damping * step
            hidden[hidden < 1e-9 * start] = 0
            try:
                trial = self.estimate(scaled_at, hidden)
            except NoFitError:
                damping /= 3
                continue
            if not trusted and reference is None and trial.log_likelihood < current.log_likelihood:
                # The model moved as well, so compare under the new one before blaming the step.
                reference = self.estimate(scaled_at, start)
            if reference is None or trial.log_likelihood >= reference.log_likelihood - 1e-9:
                return hidden, trial, min(1.0, 2 * damping)
            damping /= 3
        return start, self.estimate(scaled_at, start), damping
