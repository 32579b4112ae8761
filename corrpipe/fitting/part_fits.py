"""Parts of a star's data, each fitted alone under SYS/ML with hidden variances of its own.

A part's fit holds the limb darkening at the whole star's. Unless the part is a whole instrument, it
has no scale error and no common wavelength error, so that its error is what is its own. Those
causes still move unlike parts differently, so their shifts are kept for agreement.py.

A fit is nearly linear in the data, with the gains a = ∂θ²/∂V². Parts of one night share most of
their hidden errors: under the whole star's covariance C within nights, two covary by aᵀC a′.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.fitting.agreement import PartFit, judge
from corrpipe.fitting.free_darkening import FreeDarkening
from corrpipe.fitting.result import Fit, NoFitError
from corrpipe.fitting.splits import BAND, INSTRUMENT, NIGHT, SPLITS, VISIT, Part
from corrpipe.fitting.sysml.details import Details
from corrpipe.fitting.sysml.factorisation import Factorisation
from corrpipe.fitting.sysml.linear import Estimate, Linearised, Model
from corrpipe.fitting.sysml.solution import Summary, solve
from corrpipe.sources.darkening import LimbDarkening

# A sound star's diameter may differ by so much in each half of a band, relative to the whole: its
# limb darkening changes with the wavelength, and no law follows that exactly.
_CHROMATIC_ERROR = 0.005


@dataclass(frozen=True)
class JudgedPart:
    part: Part
    fit: Fit
    pull: float  # NaN if it has nothing to be compared with
    flagged: bool


@dataclass(frozen=True, eq=False)
class WholeStar:
    """The fit of all the points, from which the parts start."""

    model: Model
    summary: Summary
    fit: Fit
    details: Details
    source: LimbDarkening
    free_darkening: FreeDarkening | None


def _darkening_shifts(estimate: Estimate, whole: WholeStar) -> dict[str, float]:
    """The shifts of a part's θ² for +1σ in the limb darkening.

    There is one for each column of the Cholesky factor of the parameters' covariance in the whole
    star's fit, so they are independent. Each is a finite difference over 0.1σ. If the data reject
    the darkening, the whole step to the one that fits is a further 1σ.
    """
    linear, details = estimate.linear, whole.details
    model, about = linear.model, linear.about
    wavelength_m = model.structure.points.wavelength_m
    x2 = model.scale * (about.squared_mas2 + about.stretch_mas2)
    shifts = {}
    for k, step in enumerate(np.linalg.cholesky(np.array(details.covariance)[1:, 1:]).T):
        disc = whole.source.at(wavelength_m, details.values + 0.1 * step)
        change = model.bandpass.v2(disc, x2) - linear.v2
        shifts[f"limb darkening {k}"] = -10 * float(estimate.gain @ change)
    free = whole.free_darkening
    if free:
        disc = free.source.at(wavelength_m, free.values)
        change = model.bandpass.v2(disc, model.scale * free.fit.squared_mas2) - linear.v2
        # This is the θ² that the part would give for the darkened star, free of noise.
        noiseless = about.squared_mas2 + float(estimate.gain @ change)
        shifts["rejected limb darkening"] = noiseless - whole.fit.squared_mas2
    return shifts


def _instrument_shifts(estimate: Estimate, with_all: Model) -> dict[str, float]:
    """The shifts for the errors that `with_all` has, and that the estimate's model lacks."""
    structure, linear = with_all.structure, estimate.linear
    stretch = estimate.gain * linear.amplitudes[-1] * ~structure.points.has_systematics
    common = with_all.common_errors * np.bincount(structure.sharing.instrument, stretch)
    shifts = dict(zip(structure.sharing.instruments, common.tolist(), strict=True))
    noise = structure.noise
    for shared, shift in zip(noise.shared, estimate.gain * linear.v2 @ noise.modes, strict=True):
        if shared.scope == "instrument":
            shifts[f"{shared.term}, {shared.name}"] = float(shift)
    return shifts


def _first_guess(whole: WholeStar, model: Model) -> Array:
    """The whole star's variances, for the instruments of a part's model."""
    instruments = whole.model.structure.sharing.instruments
    rows = [instruments.index(name) for name in model.structure.sharing.instruments]
    return whole.summary.variances.reshape(len(instruments), -1)[rows].ravel()


def fit_part(whole: WholeStar, part: Part, kept: Array) -> tuple[PartFit, Array]:
    """The points of the mask `kept` alone, on the whole star's lobe; and the fit's gains."""
    gains, details = np.zeros(len(kept)), whole.details
    if kept.all() and len(whole.model.structure.sharing.instruments) == 1 and not details.values:
        # An only night is the whole star, whose instrument's errors just add to the rest.
        variance = whole.fit.squared_err_mas2**2 - details.budget.instrument_variance
        return PartFit(replace(whole.fit, squared_err_mas2=math.sqrt(max(variance, 0)))), gains
    try:
        with_all = replace(whole.model.only(kept), source=whole.source.held(details.values))
        model = with_all if part.split == INSTRUMENT else with_all.without_instrument_errors()
        # A night is fitted as if it were alone; the smaller parts are too weak to start from the
        # priors, and could converge on variances that the others rule out.
        guess = None if part.split == NIGHT else _first_guess(whole, model)
        solution = solve(model, model.start(whole.fit.squared_mas2), guess)
        fit, estimate = solution.fit(), solution.reference
    except NoFitError as error:
        return PartFit(Fit(n_points=int(kept.sum()), reason=str(error))), gains
    gains[kept] = estimate.gain
    inner = estimate.gain * estimate.linear.v2 @ model.structure.noise.modes
    outer = _darkening_shifts(estimate, whole)
    if part.split != INSTRUMENT:
        outer |= _instrument_shifts(estimate, with_all)
    if part.split == BAND:
        outer[f"half {part.name}"] = 2 * _CHROMATIC_ERROR * whole.fit.squared_mas2
    return PartFit(fit, inner.tolist(), outer), gains


def _correlation(whole: WholeStar, gains: Array) -> Array:
    """Between the parts' θ², from the errors within nights. `gains` is (part, point)."""
    amplitudes = Linearised(whole.model, whole.summary.about).amplitudes
    within = Factorisation(whole.model.structure, amplitudes, whole.summary.variances)
    loads = np.array([within.loads(gain) for gain in gains])
    measured = np.array([within.fixed_times(gain) for gain in gains])
    covariance = loads @ loads.T + gains @ (within.noise_times(gains.T) + measured.T)
    errors = np.sqrt(covariance.diagonal()).clip(min=1e-150)
    return covariance / np.outer(errors, errors)


def judged(
    parts: Sequence[Part], fits: Sequence[PartFit], correlation: Array | None = None
) -> list[JudgedPart]:
    pulls, flagged = judge(fits, [part.family for part in parts], correlation)
    return [
        JudgedPart(part, own.fit, float(pulls[k]), bool(flagged[k]))
        for k, (part, own) in enumerate(zip(parts, fits, strict=True))
    ]


def check_split(whole: WholeStar, split: str) -> list[JudgedPart]:
    """Split the star in one of the ways of SPLITS, fit each part, and compare them."""
    parts = SPLITS[split](whole.model)
    if not parts:
        return []
    fits, gains = zip(*(fit_part(whole, *item) for item in parts.items()), strict=True)
    share_nights = split in (VISIT, BAND)
    return judged(list(parts), fits, _correlation(whole, np.array(gains)) if share_nights else None)
