"""A user's function, fitted to V² and closure phases under SYS/ML.

The V² have the covariance of the disc's fit. Each instrument's closure phases join them as one
more instrument, in radians, with a noise factor and the CLOSURE_TERMS. A wavelength error stretches
both alike, so those errors are unknowns of their own, with unit priors:

    data − μ(p) = J δp + (shared errors) + (wavelength errors) + errors within nights.

Gauss–Newton steps in p alternate with Newton's steps in the hidden variances. At the peak, the
linear fit is averaged over the variances, as for a disc. Each column of J is for a step that
changes the model by a set amount, so no parameter's unit enters.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from corrpipe.calibration.noise_model import NoiseModel, Visibilities
from corrpipe.core.arrays import Array, Sparse
from corrpipe.core.errors import UsageError
from corrpipe.data.points import Points
from corrpipe.fitting.sysml.averaging import Posterior, average
from corrpipe.fitting.sysml.linear import Estimate, Linearised, Model
from corrpipe.fitting.sysml.peak import Peak, evidence_of
from corrpipe.fitting.sysml.priors import ByInstrument, Prior, Systematics
from corrpipe.fitting.sysml.source_function import (
    FunctionError,
    SourceFunction,
    VisibilityFunction,
    values_text,
)
from corrpipe.fitting.sysml.structure import Structure
from corrpipe.fitting.sysml.terms import CLOSURE_TERMS, INDEX, TERMS, TRANSFER_LINE
from corrpipe.fitting.sysml.variances import GAIN_TOLERANCE, VarianceOptimiser
from corrpipe.sources.discs import UNIFORM_DISC

CLOSURE_SUFFIX = " closure phases"
CLOSURE_MEDIAN_DEG = 0.3
# Near a null, or when it is this noisy, a phase is neither linear in the model nor Gaussian.
LEAST_VISIBILITY, LARGEST_ERROR_DEG = 0.05, 30.0
_MODEL_STEP = 1e-4  # the change of the model over which a derivative is taken
_STRETCH_STEP = 1e-5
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


def _joined(v2: Model, closure: Points, covariance_deg2: Sparse) -> Model:
    """The V² of a star's model, followed by closure phases in set-ups of their own."""
    points, noise, n_setups = v2.structure.points, v2.structure.noise, len(v2.setups)
    closure = replace(
        closure,
        setup=closure.setup + n_setups,
        observation=closure.observation + points.observation.max() + 1,
        has_systematics=np.zeros(len(closure), dtype=bool),
    )
    setups = [replace(setup, instrument=setup.instrument + CLOSURE_SUFFIX) for setup in v2.setups]
    none = sparse.csr_array((len(closure), len(closure)))

    def followed(matrix: Sparse | None, by: Sparse = none) -> Sparse | None:
        return None if matrix is None else sparse.csr_array(sparse.block_diag([matrix, by]))

    both = NoiseModel(
        v2=np.concatenate([noise.v2, np.radians(closure.value)]),
        scan=followed(noise.scan, covariance_deg2 * math.radians(1) ** 2),
        transfer=followed(noise.transfer),
        modes=np.pad(noise.modes, [(0, len(closure)), (0, 0)]),
        shared=noise.shared,
        interpolation=followed(noise.interpolation),
        faint_bias=followed(noise.faint_bias),
    )
    priors = []
    for instrument in {setup.instrument for setup in setups}:
        for term in (TERMS[INDEX[name]] for name in ("noise_factor", *CLOSURE_TERMS)):
            median = math.radians(CLOSURE_MEDIAN_DEG) if term.affects_closure else term.median
            priors.append(Prior(instrument, term.name, median, term.factor))
    systematics = replace(
        v2.systematics, wavelength_error=ByInstrument(0.0), priors=(*v2.systematics.priors, *priors)
    )
    structure = Structure(Points.join([points, closure]), both, [*v2.setups, *setups])
    return replace(v2, structure=structure, setups=[*v2.setups, *setups], systematics=systematics)


def _wavelength_errors(v2: Model, points: Points) -> Array:
    """The relative stretch of each of `points` for +1σ in each wavelength error: (point, error)."""
    own = v2.structure.points
    setup = points.setup % len(v2.setups)
    names = np.array([setup.instrument for setup in v2.setups])
    open_setups = np.unique(own.setup[~own.has_systematics])  # an export holds its own
    instruments = np.unique(names[open_setups])
    by_setup = (setup[:, None] == open_setups) * v2.systematics.wavelength_error.at(
        names[open_setups]
    )
    common = (names[setup, None] == instruments) & np.isin(setup, open_setups)[:, None]
    return np.hstack([by_setup, common * v2.systematics.wavelength_error_common.at(instruments)])


@dataclass(frozen=True, eq=False)
class _Problem:
    model: Model  # for its covariance alone
    source: SourceFunction
    parameters: Parameters
    wavelength_errors: Array

    def predict(self, values: Array, stretch: Array) -> Array:
        return self.source.predict(self.parameters.named(values), 1 + stretch)

    def change(self, after: Array, before: Array) -> Array:
        """A disc's closure phase jumps by 180° at a null, which is no part of a slope."""
        return _wrapped(after - before, self.source.n_v2, math.pi)

    def slope(self, values: Array, stretch: Array, k: int, step: float) -> tuple[Array, float]:
        """The change of the model for a step in parameter `k`, and that step, from a guess."""
        parameters = self.parameters
        for _ in range(_MOST_HALVINGS):
            above, below = values.copy(), values.copy()
            above[k] = min(values[k] + step, parameters.highest[k])
            below[k] = max(values[k] - step, parameters.lowest[k])
            try:
                change = self.change(self.predict(above, stretch), self.predict(below, stretch))
            except FunctionError:
                if step < 1e-3 * abs(values[k]):
                    raise
                step /= 30
                continue
            column = change * step / (above[k] - below[k]) if above[k] > below[k] else 0 * change
            size = np.abs(column).max() / _MODEL_STEP
            if 0.5 < size < 2:
                return column, step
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

    def __init__(self, problem: _Problem, values: Array, stretch: Array, steps: Array) -> None:
        self.model, self.problem = problem.model, problem
        self.values, self.stretch = values, stretch
        noise, n_v2 = self.model.structure.noise, problem.source.n_v2
        self.v2 = problem.predict(values, stretch)
        slopes = [problem.slope(values, stretch, k, step) for k, step in enumerate(steps)]
        self.steps = np.array([step for _, step in slopes])
        longer = problem.predict(values, stretch + _STRETCH_STEP)
        shorter = problem.predict(values, stretch - _STRETCH_STEP)
        by_stretch = problem.change(longer, shorter) / (2 * _STRETCH_STEP)

        level = np.where(np.arange(len(self.v2)) < n_v2, self.v2.clip(max=1), 1.0)
        self.amplitudes = np.array([level, np.ones(len(level)), by_stretch])
        self.residual = _wrapped(noise.v2 - self.v2, n_v2, 2 * math.pi)
        self.data = self.residual + by_stretch * stretch
        self.n_fitted = len(values)
        self.columns = np.column_stack(
            [
                *(column for column, _ in slopes),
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

    def within_bounds(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """The likeliest unknowns of a Gaussian that respect the bounds, and which are at one."""
        parameters, n = self.problem.parameters, self.n_fitted
        low = (parameters.lowest - self.values) / self.steps
        high = (parameters.highest - self.values) / self.steps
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


def _find_peak(problem: _Problem, start: Array) -> tuple[Peak, LinearisedFunction]:
    model, stretch = problem.model, np.zeros(len(problem.source.points))
    linear = LinearisedFunction(problem, start, stretch, 1e-5 * np.where(start, abs(start), 1))
    optimiser = VarianceOptimiser(model.priors, model.hidden)
    ready, share, last_move = False, 1.0, np.zeros(len(stretch))
    for step in range(_MOST_STEPS + 1):
        estimate = Estimate(linear, optimiser.variances)
        evidence = evidence_of(estimate)
        gain = optimiser.step(evidence)
        unknowns = linear.within_bounds(estimate.unknowns, estimate.covariance)[0]
        first_wavelength = len(unknowns) - problem.wavelength_errors.shape[1]
        stretch = problem.wavelength_errors @ unknowns[first_wavelength:]
        stretch += estimate.hidden_stretches()
        move, n = linear.predicted_move(unknowns, stretch), linear.n_fitted
        close = (unknowns[:n] ** 2 < 1e-4 * estimate.covariance.diagonal()[:n]).all()
        close &= (np.abs(move) < 0.005 * (linear.amplitudes[0] + 1e-3)).all()
        converged = bool(close and gain < GAIN_TOLERANCE)
        if converged or step == _MOST_STEPS:
            break
        # With variances that are far off, the fit could leave for another valley.
        ready = ready or gain < _READY_GAIN
        if ready:
            turned = -float(move @ last_move) / max(float(last_move @ last_move), 1e-300)
            share = share / (1 + min(turned, 3)) if turned > 0.3 else min(1.0, 1.5 * share)
            linear, last_move = linear.moved(unknowns, stretch, share), move
    return Peak(estimate, evidence, converged), linear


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
        estimate, model, n = self.posterior.peak.estimate, self.linear.model, self.linear.n_fitted
        covariance = estimate.covariance[:n, :n]
        short = estimate.unknowns[:n]  # of the linear fit's best, if a bound stopped it
        deviance = estimate.log_determinant + np.linalg.slogdet(covariance)[1] + estimate.chi2
        deviance += short @ np.linalg.solve(covariance, short)
        prior = model.priors.log_density(np.log(estimate.variances[model.hidden]), model.hidden)
        return float(prior - deviance / 2)

    def is_poor(self) -> bool:
        """Whether the hidden terms had to grow beyond what instruments have."""
        structure = self.linear.model.structure
        variances = self.posterior.peak.estimate.variances * structure.present
        offsets = [INDEX[name] for name in ("night", "baseline", "pair", "point")]
        sizes = np.sqrt(variances.reshape(-1, len(TERMS))[:, offsets].sum(axis=1))
        is_closure = np.char.endswith(structure.sharing.instruments, CLOSURE_SUFFIX)
        limits = np.where(is_closure, math.radians(_MOST_CLOSURE_DEG), _MOST_V2_OFFSET)
        return bool((sizes > limits).any())

    def shares(self) -> list[dict[str, float]]:
        """For each parameter, its variance split over the terms, at their mean sizes."""
        estimate = Estimate(self.linear, self.posterior.mean_variances(0.5))
        structure, n = self.linear.model.structure, self.linear.n_fitted
        lines = [
            f"{term.budget_line}, closure phases"
            if name.endswith(CLOSURE_SUFFIX)
            else term.budget_line
            for name in structure.sharing.instruments
            for term in TERMS
        ]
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
        model = _joined(v2, closure[used], closure_covariance_deg2[used][:, used])
        points = model.structure.points
        source = SourceFunction(function, points, model.setups, reach)
        problem = _Problem(model, source, parameters, _wavelength_errors(v2, points))
        peak, linear = _find_peak(problem, values)
        values = linear.values
    return FunctionSolution(average(peak), linear, used)
