"""A star's two checks, and the choice between them.

A companion can mimic flattening, and flattening a close companion. So when the V² call for an
ellipse and the search finds a companion, the two are compared by the log of their posteriors. The
binary is charged z²/2 at the search's threshold z, for the places that it could choose from.
If it wins, the flattening is measured again beside it. Otherwise the ellipse is searched instead.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.data.points import Points
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.result import FALSE_ALARM_RATE, Fit, NoFitError
from corrpipe.fitting.shape.binary import SingleStar
from corrpipe.fitting.shape.companion import WHOLE, Candidate, Search
from corrpipe.fitting.shape.flattening import Ellipse, Elongation
from corrpipe.fitting.sysml.averaging import average
from corrpipe.fitting.sysml.default import model_of, summary_of
from corrpipe.fitting.sysml.function_fit import is_poor, log_posterior
from corrpipe.fitting.sysml.peak import find_peak

_FEWEST_BASELINES = 3
_MOST_LIMIT = 0.3  # of the flux ratio, beyond which the first order says nothing
_NOT_ASKED = "not in shape_checks"


@dataclass(frozen=True)
class Companion:
    """Its offset from the primary and their flux ratio, from the fit of a binary."""

    east_mas: float
    north_mas: float
    flux: float
    east_err_mas: float
    north_err_mas: float
    flux_err: float
    primary_mas: float  # NaN if it is unresolved
    primary_err_mas: float
    converged: bool
    rivals_mas: list[tuple[float, float]]  # other places that fit about as well
    residual_rms: float  # of the map beside it: 1, if the errors are as modelled
    seen_in: str  # the instrument and night, unless it is seen in all the data together


@dataclass(frozen=True)
class CompanionSearch:
    untested: str = ""  # why, if it was not
    sigma: float = math.nan  # of the best place
    threshold_sigma: float = math.nan
    inner_mas: float = math.nan
    outer_mas: float = math.nan
    n_closure_phases: int = 0
    flux_limit: float = math.nan  # if none is found
    found: Companion | None = None


@dataclass(frozen=True)
class Flattening:
    untested: str = ""
    axis_ratio: float = math.nan  # major over minor
    axis_ratio_err: float = math.nan
    position_angle_deg: float = math.nan  # of the major axis, from north through east
    position_angle_err_deg: float = math.nan
    found: bool = False


@dataclass(frozen=True)
class Shape:
    companion: CompanionSearch
    flattening: Flattening

    def only(self, checks: Collection[str]) -> "Shape":
        """With the results of some of "companion" and "flattening"."""
        return Shape(
            self.companion if "companion" in checks else CompanionSearch(_NOT_ASKED),
            self.flattening if "flattening" in checks else Flattening(_NOT_ASKED),
        )

    @property
    def cautions(self) -> tuple[str, ...]:
        found = {"companion": self.companion.found, "not_round": self.flattening.found}
        return tuple(word for word, applies in found.items() if applies)


class SearchMap(NamedTuple):
    axis_mas: Array  # of east and of north
    significance: Array  # (east, north)


class Checked(NamedTuple):
    shape: Shape
    map: SearchMap | None = None

    @classmethod
    def untested(cls, why: str) -> "Checked":
        return cls(Shape(CompanionSearch(why), Flattening(why)))


def _has_direction(points: Points) -> Array:
    return np.isfinite((points.u_m + points.v_m) / points.wavelength_m) & (points.frequency > 0)


def _where_directed(star: SingleStar) -> SingleStar:
    """The fit of the points that give u and v, if there are enough of them."""
    model, known = star.model, _has_direction(star.model.structure.points)
    if not known.any():
        raise NoFitError("its data give no u and v")
    if len(np.unique(model.structure.sharing.stations[known])) < _FEWEST_BASELINES:
        raise NoFitError(f"it has fewer than {_FEWEST_BASELINES} baselines")
    if known.all():
        return star
    about = star.about._replace(stretch_mas2=star.about.stretch_mas2[known])
    return SingleStar.at(find_peak(model.only(known), about))


def _fit_ellipse(star: SingleStar, rate: float) -> tuple[SingleStar, Elongation]:
    points = star.model.structure.points
    model = replace(star.model, source=Ellipse(star.model.source, points.u_m, points.v_m))
    about = star.about._replace(values=np.append(star.about.values, [0.0, 0.0]))
    peak = find_peak(model, about, star.variances)
    own = slice(len(about.values) - 1, len(about.values) + 1)
    elongation = Elongation(peak.estimate.unknowns[own], peak.estimate.covariance[own, own])
    if elongation.is_significant(rate):
        # The peak's variances alone overstate what a few baselines show.
        posterior = average(peak)
        elongation = Elongation(posterior.mean[own], posterior.covariance[own, own])
    return SingleStar.at(peak), elongation


def _flattening(elongation: Elongation, rate: float) -> Flattening:
    if not (elongation.is_measured or elongation.is_significant(rate)):
        return Flattening("it is not resolved well enough in all directions")
    return Flattening(
        "",
        elongation.axis_ratio,
        elongation.axis_ratio_err,
        elongation.position_angle_deg,
        elongation.position_angle_err_deg,
        elongation.is_significant(rate),
    )


def _companion(search: Search, candidate: Candidate) -> CompanionSearch:
    area, binary = search.field, candidate.binary
    result = CompanionSearch(
        "",
        candidate.sigma,
        float(search.thresholds[candidate.part]),
        area.inner_mas,
        area.outer_mas,
        search.n_closure_phases,
    )
    if binary is None:
        if search.flux_limit() > _MOST_LIMIT:
            raise NoFitError("its data are too few or too noisy")
        return replace(result, flux_limit=search.flux_limit())
    if candidate.part == WHOLE and is_poor(binary.estimate):
        raise NoFitError("neither one star nor a binary fits its data")
    squared, flux, east, north = binary.values.tolist()
    squared_err, flux_err, east_err, north_err = binary.errors.tolist()
    primary = Fit(squared, squared_err)
    found = Companion(
        east,
        north,
        flux,
        east_err,
        north_err,
        flux_err,
        primary.diameter_mas,
        primary.diameter_err_mas,
        binary.converged,
        [(place.real, place.imag) for place in candidate.rivals],
        candidate.residual_rms,
        search.labels[candidate.part],
    )
    return replace(result, found=found)


def _search(
    star: SingleStar, ellipse: SingleStar | None, closure: Points, rate: float
) -> tuple[Search, Candidate, Elongation | None]:
    """Around the round star, or the `ellipse` that the V² call for if that explains them better.

    Also return the elongation beside the round star's companion, if it has one.
    """
    # The same closure phases for both, so that their posteriors compare.
    closure = closure[star.usable(closure) & (ellipse or star).usable(closure)]
    search = Search(star, closure, rate)
    candidate = search.best()
    if ellipse:
        flattened = Search(ellipse, closure, rate)
        needed = log_posterior(flattened.fit.single) + search.thresholds[candidate.part] ** 2 / 2
        if candidate.binary is None or candidate.binary.log_posterior < needed:
            return flattened, flattened.best(), None
    return search, candidate, candidate.binary.elongation() if candidate.binary else None


def check_shape(star: SingleStar, closure: Points, rate: float = FALSE_ALARM_RATE) -> Checked:
    """Both checks, since each needs the other. `closure` has the calibrated closure phases.

    Each may raise a false alarm on that `rate` of sound stars.
    """
    try:
        star = _where_directed(star)
        ellipse, elongation = _fit_ellipse(star, rate)
    except NoFitError as error:
        return Checked.untested(str(error))
    closure = closure[_has_direction(closure) & closure.is_closure()]
    flattening, search_map = _flattening(elongation, rate), None
    if flattening.found and ellipse.is_no_disc():
        flattening = Flattening("no ellipse fits its data")
    try:
        search, candidate, beside = _search(
            star, ellipse if flattening.found else None, closure, rate
        )
        companion = _companion(search, candidate)
        search_map = SearchMap(search.field.axis_mas, search.significance(candidate.part))
        if beside:
            flattening = _flattening(beside, rate)
    except NoFitError as error:
        companion = CompanionSearch(str(error))
    return Checked(Shape(companion, flattening), search_map)


def check_star(problem: Problem, closure: Points) -> Checked:
    """`check_shape` for a star that has a fit under SYS/ML."""
    summary = summary_of(problem)
    return check_shape(SingleStar(model_of(problem), summary.about, summary.variances), closure)
