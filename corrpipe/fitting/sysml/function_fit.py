"""A user's function, fitted to V² and closure phases under SYS/ML.

With the covariance of closure_model.py, and J the derivatives of the model μ in its parameters p,

    data − μ(p) = J δp + (shared errors) + (wavelength errors) + errors within nights.

Gauss–Newton steps in p alternate with Newton's steps in the hidden variances. At the peak, the
linear fit is averaged over the variances, as for a disc. Each column of J is for a step that
changes the model by a set amount, so no parameter's unit enters.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from corrpipe.calibration.noise_model import Visibilities
from corrpipe.core.arrays import Array, Sparse
from corrpipe.core.errors import UsageError
from corrpipe.data.points import Points
from corrpipe.fitting.sysml.averaging import Posterior, average
from corrpipe.fitting.sysml.closure_model import (
    CLOSURE_SUFFIX,
    STATED_ERROR,
    wavelength_errors,
    with_closure_phases,
)
from corrpipe.fitting.sysml.linear import Estimate, Linearised, Model
from corrpipe.fitting.sysml.peak import Peak, evidence_of
from corrpipe.fitting.sysml.priors import Systematics
from corrpipe.fitting.sysml.source_function import (
    FunctionError,
    SourceFunction,
    VisibilityFunction,
    values_text,
)
from corrpipe.fitting.sysml.terms import INDEX, TERMS, TRANSFER_LINE
from corrpipe.fitting.sysml.variances import GAIN_TOLERANCE, VarianceOptimiser
from corrpipe.sources.discs import UNIFORM_DISC

# Near a null, or when it is this noisy, a phase is neither linear in the model nor Gaussian.
LEAST_VISIBILITY, LARGEST_ERROR_DEG = 0.05, 30.0
_MODEL_STEP = 1e-4  # the change of the model over which a derivative is taken
_STRETCH_STEP = 1e-5
_NONLINEARITY = 0.2  # the second order's share of the first, in the longest step of a parameter
_DEGENERATE = 1e-6  # the least singular value of J, over the largest
_MOST_STEPS, _MOST_HALVINGS, _MOST_ROUNDS = 200, 20, 3
_READY_GAIN = 3.0
# Hidden errors beyond these are the model's fault, and no instrument's.
_MOST_V2_OFFSET, _MOST_CLOSURE_DEG = 0.25, 5.0


@dataclass(frozen=True)
class Parameters:
    """Those that are fitted, with their (parameter,) bounds; and the values of the others."""

    names: tuple[str, ...]
    lowest: Array
    highest: Array
    held: Mapping[str, float]

    def named(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True)) | dict(self.held)


def _wrapped(difference: Array, n_v2: int, period: float) -> Array:
    """With the closure phases' differences brought within half a `period` of 0."""
    phases = (difference[n_v2:] + period / 2) % period - period / 2
    return np.concatenate([difference[:n_v2], phases])


class _Slope(NamedTuple):
    column: Array  # the change of the model
    step: float  # of the parameter, that makes it
    linear_steps: float  # how many of them the model stays nearly linear for


@dataclass(frozen=True, eq=False)
class FunctionProblem:
    model: Model  # for its covariance alone
    source: SourceFunction
    parameters: Parameters
    wavelength_errors: Array
    nuisances: tuple[Array, ...] = ()  # the change of the model for +1σ in each further unknown
    level: Array | None = None  # to which relative errors are held, in place of the model

    def predict(self, values: Array, stretch: Array) -> Array:
        return self.source.predict(self.parameters.named(values), 1 + stretch)

    def change(self, after: Array, before: Array) -> Array:
        """A disc's closure phase jumps by 180° at a null, which is no part of a slope."""
        return _wrapped(after - before, self.source.n_v2, math.pi)

    def slope(self, values: Array, stretch: Array, centre: Array, k: int, step: float) -> _Slope:
        """In parameter `k`, from a guess of its `step`. `centre` is the prediction at `values`."""
        parameters = self.parameters
        for _ in range(_MOST_HALVINGS):
            above, below = values.copy(), values.copy()
            above[k] = min(values[k] + step, parameters.highest[k])
            below[k] = max(values[k] - step, parameters.lowest[k])
            try:
                rise = self.change(self.predict(above, stretch), centre)
                fall = self.change(self.predict(below, stretch), centre)
            except FunctionError:
                if step < 1e-3 * abs(values[k]):
                    raise
                step /= 30
                continue
            span = (above[k] - below[k]) / step
            column = (rise - fall) / span if span else 0 * rise
            size = np.abs(column).max() / _MODEL_STEP
            if 0.5 < size < 2:
                bend = np.linalg.norm(rise + fall) / 2 if span > 1.999 else 0.0
                linear_steps = _NONLINEARITY * np.linalg.norm(column) / max(float(bend), 1e-300)
                return _Slope(column, step, float(linear_steps))
            step /= np.clip(size, 1e-3, 1e3)
        raise UsageError(
            f"the data do not constrain '{parameters.names[k]}': it has no smooth effect on them "
            f"at {values_text(parameters.named(values))}; hold it, or start elsewhere"
        )


class LinearisedFunction(Linearised):
    """The linear system of this module, about some `values` and each point's `stretch`.

    `v2` holds the whole prediction, closure phases included. The first unknowns are the
    parameters' changes in units of their `steps`.
    """

    def __init__(
        self, problem: FunctionProblem, values: Array, stretch: Array, steps: Array | None = None
    ) -> None:
        if steps is None:
            steps = 1e-5 * np.where(values, abs(values), 1)
        self.model, self.problem = problem.model, problem
        self.values, self.stretch = values, stretch
        noise, n_v2 = self.model.structure.noise, problem.source.n_v2
        self.v2 = problem.predict(values, stretch)
        slopes = [problem.slope(values, stretch, self.v2, k, step) for k, step in enumerate(steps)]
        self.steps = np.array([slope.step for slope in slopes])
        self.linear_steps = np.array([slope.linear_steps for slope in slopes])
        longer = problem.predict(values, stretch + _STRETCH_STEP)
        shorter = problem.predict(values, stretch - _STRETCH_STEP)
        by_stretch = problem.change(longer, shorter) / (2 * _STRETCH_STEP)

        level = np.where(np.arange(len(self.v2)) < n_v2, self.v2.clip(max=1), 1.0)
        level = level if problem.level is None else problem.level
        additive = np.ones(len(level))
        additive[n_v2:] = np.radians(problem.source.points.error[n_v2:]) / STATED_ERROR
        self.amplitudes = np.array([level, additive, by_stretch])
        self.residual = _wrapped(noise.v2 - self.v2, n_v2, 2 * math.pi)
        self.data = self.residual + by_stretch * stretch
        self.n_fitted = len(values)
        self.columns = np.column_stack(
            [
                *(slope.column for slope in slopes),
                *problem.nuisances,
                level[:, None] * noise.modes,
                by_stretch[:, None] * problem.wavelength_errors,
            ]
        )
        self.precision = (np.arange(self.columns.shape[1]) >= self.n_fitted).astype(float)
        self._refuse_degenerate()

    def _refuse_degenerate(self) -> None:
        jacobian = self.columns[:, : self.n_fitted]
        jacobian = jacobian / np.linalg.norm(jacobian, axis=0)
        powers, axes = np.linalg.eigh(jacobian.T @ jacobian)
        if powers[0] < _DEGENERATE**2 * powers[-1]:
            parameters = self.problem.parameters
            tied = [
                f"'{n}'" for n, x in zip(parameters.names, axes[:, 0], strict=True) if x**2 > 1e-4
            ]
            raise UsageError(
                f"the data do not constrain {' and '.join(tied)} apart from each other at "
                f"{values_text(parameters.named(self.values))}; hold one of them"
            )

    def within_bounds(
        self, mean: Array, covariance: Array, most_steps: Array | float = np.inf
    ) -> tuple[Array, Array]:
        """The likeliest unknowns of a Gaussian that respect the bounds, and which are at one.

        No parameter moves by more than its `most_steps`.
        """
        parameters, n = self.problem.parameters, self.n_fitted
        low = np.maximum((parameters.lowest - self.values) / self.steps, -most_steps)
        high = np.minimum((parameters.highest - self.values) / self.steps, most_steps)
        best, at_bound = mean, np.zeros(n, dtype=bool)
        for _ in range(n):
            beyond = ((best[:n] < low) | (best[:n] > high)) & ~at_bound
            if not beyond.any():
                break
            at_bound |= beyond
            held = np.flatnonzero(at_bound)
            excess = mean[held] - best[:n].clip(low, high)[held]
            best = mean - covariance[:, held] @ np.linalg.solve(covariance[held][:, held], excess)
        return best, at_bound

    def values_after(self, unknowns: Array) -> Array:
        parameters = self.problem.parameters
        values = self.values + self.steps * unknowns[: self.n_fitted]
        return values.clip(parameters.lowest, parameters.highest)

    def predicted_move(self, unknowns: Array, stretch: Array) -> Array:
        """The change of the model on the way to other unknowns and another stretch."""
        by_values = self.columns[:, : self.n_fitted] @ unknowns[: self.n_fitted]
        return by_values + self.amplitudes[2] * (stretch - self.stretch)

    def moved(self, unknowns: Array, stretch: Array, share: float) -> "LinearisedFunction":
        """By up to that `share` of the way, as far as the model stays nearly linear."""
        problem, expected = self.problem, self.predicted_move(unknowns, stretch)
        weight = 1 / (self.model.structure.noise.scan.diagonal() + 0.01**2)
        for _ in range(_MOST_HALVINGS):
            values = self.values_after(share * unknowns)
            between = self.stretch + share * (stretch - self.stretch)
            try:
                error = problem.change(problem.predict(values, between), self.v2) - share * expected
            except FunctionError:  # the step has left the function's domain
                error = np.full(len(weight), np.inf)
            if weight @ error**2 <= 0.1 * weight @ (share * expected) ** 2 + 1e-12:
                break
            share /= 2
        return LinearisedFunction(problem, values, between, self.steps)


def find_function_peak(
    linear: LinearisedFunction,
    variances: Array | None = None,
    most_steps: int = _MOST_STEPS,
    tolerance: float = GAIN_TOLERANCE,
) -> tuple[Peak, LinearisedFunction]:
    """The nearest peak, from `linear`, and from `variances` or else the priors' medians.

    It has converged when a step would move no parameter by `tolerance` of its error, and gain less
    than that in the log of the posterior.
    """
    problem, model = linear.problem, linear.model
    optimiser = VarianceOptimiser(model.priors, model.hidden, variances)
    ready, share, last_move = False, 1.0, np.zeros(len(linear.v2))
    for step in range(most_steps + 1):
        estimate = Estimate(linear, optimiser.variances)
        evidence = evidence_of(estimate)
        gain = optimiser.step(evidence)
        unknowns = linear.within_bounds(
            estimate.unknowns, estimate.covariance, linear.linear_steps
        )[0]
        first_wavelength = len(unknowns) - problem.wavelength_errors.shape[1]
        stretch = problem.wavelength_errors @ unknowns[first_wavelength:]
        stretch += estimate.hidden_stretches()
        move, n = linear.predicted_move(unknowns, stretch), linear.n_fitted
        close = (np.abs(unknowns[:n]) < 0.99 * linear.linear_steps).all()
        close &= (unknowns[:n] ** 2 < tolerance**2 * estimate.covariance.diagonal()[:n]).all()
        close &= (np.abs(move) < 0.005 * (linear.amplitudes[0] + 1e-3)).all()
        converged = bool(close and gain < tolerance)
        if converged or step == most_steps:
            break
        # With variances that are far off, the fit could leave for another valley.
        ready = ready or gain < _READY_GAIN
        if ready:
            turned = -float(move @ last_move) / max(float(last_move @ last_move), 1e-300)
            share = share / (1 + min(turned, 3)) if turned > 0.3 else min(1.0, 1.5 * share)
            linear, last_move = linear.moved(unknowns, stretch, share), move
    return Peak(estimate, evidence, converged), linear


def log_posterior(estimate: Estimate) -> float:
    """At the best values of the unknowns that have no prior, up to a constant of the data."""
    model, free = estimate.linear.model, estimate.linear.precision == 0
    deviance = estimate.log_determinant + estimate.chi2
    deviance += np.linalg.slogdet(estimate.covariance[free][:, free])[1]
    prior = model.priors.log_density(np.log(estimate.variances[model.hidden]), model.hidden)
    return float(prior - deviance / 2)


def log_posterior_here(estimate: Estimate) -> float:
    """The same where the function was linearised, which a bound may have kept from the best."""
    n = estimate.linear.n_fitted
    short = estimate.unknowns[:n]
    loss = short @ np.linalg.solve(estimate.covariance[:n, :n], short) / 2
    return log_posterior(estimate) - float(loss)


def is_poor(estimate: Estimate) -> bool:
    """Whether the hidden terms had to grow beyond what instruments have."""
    structure = estimate.linear.model.structure
    variances = estimate.variances * structure.present
    offsets = [INDEX[name] for name in ("night", "telescope_night", "baseline", "pair", "point")]
    sizes = np.sqrt(variances.reshape(-1, len(TERMS))[:, offsets].sum(axis=1))
    is_closure = np.char.endswith(structure.sharing.instruments, CLOSURE_SUFFIX)
    limits = np.where(is_closure, math.radians(_MOST_CLOSURE_DEG), _MOST_V2_OFFSET)
    return bool((sizes > limits).any())


@dataclass(frozen=True, eq=False)
class FunctionSolution:
    """The posterior of the parameters. `used` marks the closure phases that were fitted."""

    posterior: Posterior
    linear: LinearisedFunction
    used: Array

    def values(self) -> tuple[Array, Array]:
        """The posterior mean within the bounds, and which parameters a bound holds back."""
        best, at_bound = self.linear.within_bounds(self.posterior.mean, self.posterior.covariance)
        return self.linear.values_after(best), at_bound

    def covariance(self) -> Array:
        return self.posterior.covariance * np.outer(self.linear.steps, self.linear.steps)

    def log_posterior(self) -> float:
        """At the peak, up to a constant that depends on the data alone."""
        return log_posterior_here(self.posterior.peak.estimate)

    def shares(self) -> list[dict[str, float]]:
        """For each parameter, its variance split over the terms, at their mean sizes."""
        estimate = Estimate(self.linear, self.posterior.mean_variances(0.5))
        structure, n = self.linear.model.structure, self.linear.n_fitted
        lines = []
        for instrument in structure.sharing.instruments:
            is_closure = instrument.endswith(CLOSURE_SUFFIX)
            lines += ["closure phases" if is_closure else term.budget_line for term in TERMS]
        lines += [TRANSFER_LINE, *(error.term for error in structure.noise.shared)]
        lines += ["wavelength"] * self.linear.problem.wavelength_errors.shape[1]
        result = []
        for k, gain in enumerate(estimate.gains.T):
            within, fixed = gain @ estimate.within.products(gain), estimate.within.fixed_times(gain)
            parts = [*within, gain @ fixed, *(gain @ self.linear.columns[:, n:]) ** 2]
            shares: dict[str, float] = defaultdict(float)
            for line, part in zip(lines, parts, strict=True):
                shares[line] += part / estimate.covariance[k, k]
            # An exported covariance belongs to no term.
            shares["stated covariance"] = 1 - sum(shares.values())
            result.append({line: float(share) for line, share in shares.items() if share > 1e-6})
        return result


def fit_function(
    visibilities: Visibilities,
    closure: Points,
    closure_covariance_deg2: Sparse,
    systematics: Systematics,
    function: VisibilityFunction,
    parameters: Parameters,
    start: Array,
) -> FunctionSolution:
    """Fit from `start`, to the nearest peak.

    Which triangles are near a null, and how finely a channel must be sampled, depend on the
    parameters. So the fit is repeated if either has changed at its end.
    """
    v2 = Model.of(visibilities, UNIFORM_DISC, systematics)
    every = SourceFunction(function, Points.join([visibilities.points, closure]), v2.setups)
    if every.lacks_directions and not every.is_round(parameters.named(start)):
        raise UsageError("the data give no u and v, so only a round source can be fitted to them")
    values, used, reach = start, np.zeros(0, dtype=bool), 0.0
    for _ in range(_MOST_ROUNDS):
        named = parameters.named(values)
        usable = (every.weakest_sides(named) > LEAST_VISIBILITY) & (
            closure.error < LARGEST_ERROR_DEG
        )
        needed = every.reach_needed(named)
        if needed <= reach and (usable != used).sum() <= 0.02 * len(used):
            break
        used, reach = usable, max(reach, needed)
        model = with_closure_phases(v2, closure[used], closure_covariance_deg2[used][:, used])
        points = model.structure.points
        source = SourceFunction(function, points, model.setups, reach)
        problem = FunctionProblem(model, source, parameters, wavelength_errors(v2, points))
        peak, linear = find_function_peak(
            LinearisedFunction(problem, values, np.zeros(len(points)))
        )
        values = linear.values
    return FunctionSolution(average(peak), linear, used)
