"""One star, and the same star with a companion, fitted to V² and closure phases under SYS/ML.

The binary's visibility is (V + f exp(−2πi u·r))/(1 + f), where V is the primary's, and the
companion is a point of flux ratio f at r. Both fits have the same points and the same priors, so
their posteriors compare. The primary's limb darkening and flattening stay free to first order.

The closure phases' covariance is built from their errors alone. What they share across channels
and exposures is left to their hidden terms.
"""

import copy
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from corrpipe.core.arrays import Array
from corrpipe.data.points import Points
from corrpipe.data.sky import MAS_RAD
from corrpipe.fitting.shape.field import sides_of
from corrpipe.fitting.shape.flattening import PRIOR_ELONGATION, Ellipse, Elongation, harmonics
from corrpipe.fitting.sysml.closure_model import wavelength_errors, with_closure_phases
from corrpipe.fitting.sysml.function_fit import (
    LARGEST_ERROR_DEG,
    FunctionProblem,
    LinearisedFunction,
    Parameters,
    find_function_peak,
    log_posterior,
    log_posterior_here,
)
from corrpipe.fitting.sysml.linear import Estimate, LinearisationPoint, Linearised, Model
from corrpipe.fitting.sysml.misfit import Misfit
from corrpipe.fitting.sysml.peak import MOST_STEPS, Peak, evidence_of
from corrpipe.fitting.sysml.source_function import SourceFunction
from corrpipe.fitting.sysml.terms import INDEX, TERMS
from corrpipe.fitting.sysml.variances import VarianceOptimiser
from corrpipe.sources.discs import phase_squared

_LEAST_VISIBILITY = 0.1  # on each side of a triangle, whose template is divided by it
# In a parameter's σ, and in twice the log of the posterior, whose threshold is about 25.
_TOLERANCE = 0.2
_MOST_BINARY_STEPS = 30
_STRAIN_SIGMAS = 1.3
_OF_SINGLE_POINTS = [INDEX[name] for name in ("noise_factor", "point", "point_additive")]
_SINGLE = Parameters(("squared_mas2",), np.array([-np.inf]), np.array([np.inf]), {"flux": 0.0})
_BINARY = Parameters(
    ("squared_mas2", "flux", "east_mas", "north_mas"),
    np.array([-np.inf, 1e-5, -np.inf, -np.inf]),
    np.array([np.inf, 1.0, np.inf, np.inf]),
    {},
)


@dataclass(frozen=True, eq=False)
class SingleStar:
    """A fit of the V² as one disc, round or not, with its hidden `variances`."""

    model: Model
    about: LinearisationPoint
    variances: Array

    @classmethod
    def at(cls, peak: Peak) -> "SingleStar":
        linear = peak.estimate.linear
        return cls(linear.model, linear.about, peak.estimate.variances)

    def is_no_disc(self) -> bool:
        return Misfit.of(Estimate(Linearised(self.model, self.about), self.variances)).is_no_disc

    def usable(self, closure: Points) -> Array:
        """A mask of the closure phases that can show a faint companion of this star.

        One that is nearer the opposite of the disc's shows instead that a null lies elsewhere.
        """
        if not len(closure):
            return np.zeros(0, dtype=bool)
        sides, point = sides_of(closure)
        star = self.visibility(sides.real, sides.imag, closure.wavelength_m[point]).reshape(3, -1)
        same_sign = star.prod(axis=0) * np.cos(np.radians(closure.value)) > 0
        strong = np.abs(star).min(axis=0) > _LEAST_VISIBILITY
        return strong & same_sign & (closure.error < LARGEST_ERROR_DEG)

    @functools.cached_property
    def _wavelengths_m(self) -> Array:
        return np.unique(self.model.structure.points.wavelength_m)

    def visibility(
        self,
        u: Array,
        v: Array,
        wavelength_m: Array,
        squared_mas2: float | None = None,
        flux: float = 0.0,
        east_mas: float = 0.0,
        north_mas: float = 0.0,
    ) -> Array:
        """Of this star, or with another θ² and a point-like companion."""
        source = self.model.source
        if isinstance(source, Ellipse):
            source = replace(source, u=u, v=v)
        # The edge of a channel may lie outside the bands of the limb darkening; a V² does not.
        known = self._wavelengths_m
        nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, wavelength_m)]
        squared_mas2 = self.about.squared_mas2 if squared_mas2 is None else squared_mas2
        x2 = phase_squared(np.sqrt(u**2 + v**2)) * squared_mas2
        star = source.at(nearest, self.about.values).visibility(x2)
        if not flux:
            return star
        fringe = np.exp(-2j * np.pi * MAS_RAD * (u * east_mas + v * north_mas))
        return (star + flux * fringe) / (1 + flux)


def _fit_variances(linear: Linearised, variances: Array) -> Estimate:
    """The fit at the nearest peak in the hidden variances, with the linearisation held."""
    optimiser = VarianceOptimiser(linear.model.priors, linear.model.hidden, variances)
    for _ in range(MOST_STEPS):
        estimate = Estimate(linear, optimiser.variances)
        if optimiser.step(evidence_of(estimate)) < _TOLERANCE:
            break
    return estimate


def _with_unknowns(linear: Linearised, columns: Array, precision: float) -> Linearised:
    """With further unknowns after all the others."""
    extended = copy.copy(linear)
    extended.columns = np.hstack([linear.columns, columns])
    extended.precision = np.append(linear.precision, np.full(columns.shape[1], precision))
    return extended


class Binary(NamedTuple):
    """The full fit from one peak of the map. Its parameters are θ², f, east and north."""

    estimate: Estimate
    linear: LinearisedFunction
    converged: bool

    @property
    def log_posterior(self) -> float:
        return log_posterior_here(self.estimate)

    @property
    def values(self) -> Array:
        if not self.converged:
            return self.linear.values
        return self.linear.values_after(self.estimate.unknowns)

    @property
    def flux(self) -> float:
        return float(self.values[1])

    @property
    def place(self) -> complex:
        return complex(*self.values[2:])

    @property
    def errors(self) -> Array:
        return self.linear.steps * np.sqrt(self.estimate.covariance.diagonal()[:4])

    def elongation(self) -> Elongation:
        """Of a primary that was taken as round, to first order."""
        linear, points = self.linear, self.linear.model.structure.points
        by_log_squared = linear.values[0] * linear.columns[:, 0] / linear.steps[0]
        columns = harmonics(points.u_m, points.v_m) * by_log_squared * ~points.is_closure()
        extended = _with_unknowns(linear, columns.T, PRIOR_ELONGATION**-2)
        estimate = _fit_variances(extended, self.estimate.variances)
        return Elongation(estimate.unknowns[-2:], estimate.covariance[-2:, -2:])


class _SeenInPart(SourceFunction):
    """A binary whose companion is only in the points of the mask `seen`."""

    seen: Array

    def predict(self, values: Mapping[str, float], scale: Array | complex = 1.0) -> Array:
        binary = super().predict(values, scale)
        if self.seen.all():
            return binary
        return np.where(self.seen, binary, super().predict({**values, "flux": 0.0}, scale))


class JointFit:
    """The V² of a `star` and some closure phases. `single` is their fit with no companion."""

    def __init__(self, star: SingleStar, closure: Points) -> None:
        self.star = star
        noise = sparse.csr_array(sparse.diags_array(closure.error**2))
        self.model = model = with_closure_phases(star.model, closure, noise)
        points, about = model.structure.points, star.about
        disc, padding = Linearised(star.model, about), (0, len(closure))
        self._problem = FunctionProblem(
            model,
            SourceFunction(star.visibility, points, model.setups),
            _SINGLE,
            wavelength_errors(star.model, points),
            tuple(
                np.pad(disc.columns[:, k] * parameter.error, padding)
                for k, parameter in enumerate(star.model.source.parameters, 1)
            ),
        )
        stretch = np.pad(about.stretch_mas2 / (2 * about.squared_mas2 or 1), padding)
        self._linear = LinearisedFunction(self._problem, np.array([about.squared_mas2]), stretch)

    @functools.cached_property
    def single(self) -> Estimate:
        """The V² start from the variances of their own fit."""
        own, variances = self.star.model, np.exp(self.model.priors.centre)
        instruments = self.model.structure.sharing.instruments
        rows = np.array([instruments.index(name) for name in own.structure.sharing.instruments])
        instrument, term = np.divmod(own.hidden, len(TERMS))
        variances[len(TERMS) * rows[instrument] + term] = self.star.variances[own.hidden]
        return _fit_variances(self._linear, variances)

    def _shared(self) -> Array:
        """The hidden components that several points share."""
        hidden = self.model.hidden
        return hidden[~np.isin(hidden % len(TERMS), _OF_SINGLE_POINTS)]

    def is_strained(self) -> bool:
        """Whether a shared error had to grow far beyond its prior."""
        priors, shared = self.model.priors, self._shared()
        above = np.log(self.single.variances[shared]) - priors.centre[shared]
        return bool((above > _STRAIN_SIGMAS * priors.width[shared]).any())

    def usual_variances(self) -> Array:
        """Those of the single star, with no shared error above its prior's median."""
        variances, shared = self.single.variances.copy(), self._shared()
        variances[shared] = np.minimum(variances[shared], np.exp(self.model.priors.centre[shared]))
        return variances

    def single_at(self, variances: Array) -> Estimate:
        return Estimate(self._linear, variances)

    def with_template(self, template: Array) -> Estimate:
        """The fit with any multiple of a (point,) `template`, and the variances fitted again."""
        extended = _with_unknowns(self._linear, template[:, None], 0.0)
        return _fit_variances(extended, self.single.variances)

    def sigma(self, log_posterior_of_other: float) -> float:
        """The significance of another fit against the single star."""
        return math.sqrt(2 * max(log_posterior_of_other - log_posterior(self.single), 0))

    def binary(
        self, place: complex, flux: float, variances: Array, seen: Array, is_faint: bool
    ) -> Binary:
        """The fit from this start, of a companion that is `seen` in a mask of the points.

        If it `is_faint`, the relative errors stay in proportion to the single star's V². Otherwise
        their size, summed over many points, would weigh as much as the companion's fringe.
        """
        points = self.model.structure.points
        # Sub-channels for half of the fringe's phase still average it to 10⁻⁴ of the flux.
        reach = math.pi * MAS_RAD * abs(place) * self.star.model.structure.points.frequency.max()
        source = _SeenInPart(
            self.star.visibility, points, self.model.setups, max(reach, self._problem.source.reach)
        )
        source.seen = seen
        level = self._linear.amplitudes[0] if is_faint else None
        problem = replace(self._problem, source=source, parameters=_BINARY, level=level)
        start = [self.star.about.squared_mas2, np.clip(flux, 1e-4, 0.5), place.real, place.imag]
        linear = LinearisedFunction(problem, np.array(start), self._linear.stretch)
        peak, linear = find_function_peak(linear, variances, _MOST_BINARY_STEPS, _TOLERANCE)
        return Binary(peak.estimate, linear, peak.converged)
