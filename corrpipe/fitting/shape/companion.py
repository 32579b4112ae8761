"""The search for a companion in V² and closure phases together.

Let y be the data less the single star, P their inverse covariance with that star's own unknowns
projected out, and t the template of a place (field.py). A companion there has the flux ratio and
significance

    f = tᵀPy / tᵀPt,   z = tᵀPy / √(tᵀPt).

tᵀPy is mapped over the whole field. tᵀPt changes slowly, so it is computed only along a spiral and
at the map's best peaks. But the hidden variances have grown to absorb any companion, which makes z
and f too small. So they are fitted again with the template, and if that comes near the threshold,
with a full binary. The significance is then √(2 Δ ln posterior), against the single star.
"""

import contextlib
import copy
import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from corrpipe.core.arrays import Array
from corrpipe.core.errors import UsageError
from corrpipe.data.points import Points
from corrpipe.data.sky import MAS_RAD
from corrpipe.fitting.result import FALSE_ALARM_RATE, NoFitError
from corrpipe.fitting.shape.field import Field, sides_of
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
from corrpipe.fitting.sysml.peak import MOST_STEPS, Peak, evidence_of
from corrpipe.fitting.sysml.source_function import SourceFunction
from corrpipe.fitting.sysml.terms import TERMS
from corrpipe.fitting.sysml.variances import VarianceOptimiser
from corrpipe.sources.discs import phase_squared

# Fainter than this, a companion changes V² by under 0.4%, and instruments' errors can mimic it.
LEAST_FLUX = 0.002
_LEAST_VISIBILITY = 0.1  # on each side of a triangle, whose template is divided by it
# Variances that are fitted, and not known, give about this many times a Gaussian's false alarms.
_EXCESS_ALARMS = 3.0
_SPIRAL_PLACES, _PEAKS, _MOST_REFITS = 80, 48, 4
_GAIN_TOLERANCE = 0.2  # in twice the log of the posterior, against a threshold of about 25
_REFIT_MARGIN_SIGMAS = 0.5
_CONTENDER = 0.85  # the share of the best z from which another peak is fitted too
_RIVAL = 4.5  # in the log of the posterior
_LIMIT_QUANTILE = 0.9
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
        if optimiser.step(evidence_of(estimate)) < _GAIN_TOLERANCE:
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
    def place(self) -> complex:
        return complex(*self.linear.values[2:])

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


class Candidate(NamedTuple):
    """The best place's significance; and its fit, if that shows a companion."""

    sigma: float
    binary: Binary | None = None
    rivals: tuple[complex, ...] = ()  # other places that fit about as well


def _usable(closure: Points, star: SingleStar) -> Points:
    sides, point = sides_of(closure)
    visibility = star.visibility(sides.real, sides.imag, closure.wavelength_m[point])
    strong = np.abs(visibility).reshape(3, -1).min(axis=0) > _LEAST_VISIBILITY
    return closure[strong & (closure.error < LARGEST_ERROR_DEG)]


def _vertex(below: Array, centre: Array, above: Array) -> Array:
    """Of the parabola through three samples about a maximum, in steps from the centre."""
    return (above - below) / (2 * (2 * centre - below - above).clip(min=1e-12))


class Search:
    """Around a `star`, with the closure phases that are not near its nulls.

    `rate` is the share of single stars that may pass the threshold, and `single` is the fit with no
    companion. The closure phases' covariance is built from their errors alone; what they share
    across channels and exposures is left to their hidden terms.
    """

    def __init__(self, star: SingleStar, closure: Points, rate: float = FALSE_ALARM_RATE) -> None:
        self.star = star
        self.closure = _usable(closure, star) if len(closure) else closure
        noise = sparse.csr_array(sparse.diags_array(self.closure.error**2))
        model = with_closure_phases(star.model, self.closure, noise)
        points, about = model.structure.points, star.about
        radius_mas = math.sqrt(max(about.squared_mas2, 0)) / 2
        self.field = Field(points, model.setups, star.visibility, radius_mas)

        if self.field.outer_mas < self.field.inner_mas + self.field.fringe_mas:
            raise NoFitError("its channels are too wide to see beyond its disc")
        self.threshold_sigma = self.field.threshold_sigma(rate / _EXCESS_ALARMS)

        disc, padding = Linearised(star.model, about), (0, len(self.closure))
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
        model, own = self._problem.model, self.star.model
        variances = np.exp(model.priors.centre)
        instruments = model.structure.sharing.instruments
        rows = np.array([instruments.index(name) for name in own.structure.sharing.instruments])
        instrument, term = np.divmod(own.hidden, len(TERMS))
        variances[len(TERMS) * rows[instrument] + term] = self.star.variances[own.hidden]
        return _fit_variances(self._linear, variances)

    def flux_and_error(self, places: Array, estimate: Estimate | None = None) -> Array:
        """f and its error to first order, under the single star's variances: (2, place)."""
        estimate, templates = estimate or self.single, self.field.templates(places)
        information = np.vecdot(templates, estimate.project(templates), axis=0).clip(min=1e-12)
        return np.array([estimate.weighted_residual @ templates / information, information**-0.5])

    @functools.cached_property
    def _spiral_errors(self) -> Array:
        return self.flux_and_error(self.field.spiral(_SPIRAL_PLACES))[1]

    def flux_limit(self) -> float:
        """The flux that would be found more often than not, at nine separations in ten."""
        error = float(np.quantile(self._spiral_errors, _LIMIT_QUANTILE))
        return max(self.threshold_sigma * error, LEAST_FLUX) + error

    @functools.cached_property
    def significance(self) -> Array:
        """z with tᵀPt as a function of the separation alone: (east, north), NaN off the field."""
        field = self.field
        places = field.axis_mas[:, None] + 1j * field.axis_mas
        padded = np.pad(self._spiral_errors**-2, 2, mode="edge")
        information = np.convolve(padded, np.full(5, 0.2), mode="valid")
        typical = np.interp(np.abs(places), np.abs(field.spiral(_SPIRAL_PLACES)), information)
        z = field.overlaps(self.single.weighted_residual) / np.sqrt(typical)
        return np.where(field.holds(places), z, np.nan)

    def peaks(self) -> Array:
        """The places of the map's highest maxima, between its grid's points."""
        z, axis = self.significance, self.field.axis_mas
        centre = z[1:-1, 1:-1]
        around = [z[:-2, 1:-1], z[2:, 1:-1], z[1:-1, :-2], z[1:-1, 2:]]
        i, j = np.nonzero(np.isfinite(centre) & ~np.any([n > centre for n in around], axis=0))
        highest = np.argsort(-centre[i, j], kind="stable")[:_PEAKS]
        i, j = i[highest], j[highest]
        west, east, south, north = (neighbour[i, j] for neighbour in around)
        shifts = np.nan_to_num(
            [_vertex(west, centre[i, j], east), _vertex(south, centre[i, j], north)]
        )
        return axis[i + 1] + 1j * axis[j + 1] + self.field.step_mas * (shifts[0] + 1j * shifts[1])

    def _sigma(self, log_posterior_of_binary: float) -> float:
        return math.sqrt(2 * max(log_posterior_of_binary - log_posterior(self.single), 0))

    def _fit_binary(self, place: complex, flux: float, variances: Array) -> Binary:
        model = self._problem.model
        # Sub-channels for half of the fringe's phase still average it to 10⁻⁴ of the flux.
        reach = max(math.pi * abs(place) / self.field.fringe_mas, self._problem.source.reach)
        source = SourceFunction(self.star.visibility, model.structure.points, model.setups, reach)
        problem = replace(self._problem, source=source, parameters=_BINARY)
        start = [self.star.about.squared_mas2, np.clip(flux, 1e-4, 0.5), place.real, place.imag]
        linear = LinearisedFunction(problem, np.array(start), self._linear.stretch)
        peak, linear = find_function_peak(linear, variances, MOST_STEPS)
        return Binary(peak.estimate, linear, peak.converged)

    def best(self) -> Candidate:
        places, threshold = self.peaks(), self.threshold_sigma
        z = np.divide(*self.flux_and_error(places))
        if z.max() <= 0:
            return Candidate(0.0)
        template = self.field.templates(places[[z.argmax()]])
        freed = _fit_variances(_with_unknowns(self._linear, template, 0.0), self.single.variances)
        sigma = self._sigma(log_posterior(freed))
        if sigma < threshold - _REFIT_MARGIN_SIGMAS:
            return Candidate(sigma)

        # The variances that no longer hold the companion tell it better from its aliases.
        flux, error = self.flux_and_error(places, Estimate(self._linear, freed.variances))
        z, fits = flux / error, []
        for k in np.argsort(-z, kind="stable")[:_MOST_REFITS]:
            if z[k] > _CONTENDER * z.max():
                with contextlib.suppress(UsageError, NoFitError):
                    fits.append(self._fit_binary(places[k], flux[k], freed.variances))
        if not fits:
            raise NoFitError(f"no binary can be fitted to its peak of {sigma:.1f}σ")
        best, *others = sorted(fits, key=lambda fit: -fit.log_posterior)
        sigma = self._sigma(best.log_posterior)
        if sigma < threshold or best.linear.values[1] < LEAST_FLUX:
            return Candidate(sigma)
        rivals = [fit.place for fit in others if fit.log_posterior > best.log_posterior - _RIVAL]
        distinct = [place for place in rivals if abs(place - best.place) > self.field.step_mas]
        return Candidate(sigma, best, tuple(distinct))
