"""Each of a star's nights fitted alone under SYS/ML, and tested against the others.

A night's fit holds the limb darkening at the whole star's, and has no scale error and no common
wavelength error: none of them can make one instrument's nights differ. Between instruments and
bands they can, and nights that share calibrators tend to agree, so the test takes all into account.
The nights' θ² have the covariance

    diag(own variances) + S Sᵀ,

where S, (night, cause), is the shift of each θ² for +1σ in each shared cause. With W its inverse
and P = W − W11ᵀW/1ᵀW1, the nights marked by a vector g of ones and zeros are offset from the rest
by the *pull* gᵀPθ²/√(gᵀPg), which is a unit Gaussian if all agree.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from corrpipe.core.arrays import Array
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.result import FALSE_ALARM_RATE, Fit, NoFitError
from corrpipe.fitting.sysml.default import model_of
from corrpipe.fitting.sysml.details import Details
from corrpipe.fitting.sysml.linear import Estimate
from corrpipe.fitting.sysml.solution import solve
from corrpipe.sources.darkening import LimbDarkening

# Keeps the covariance positive, should a night's error be all its calibrators'.
_LEAST_OWN_SHARE = 1e-3


@dataclass(frozen=True)
class NightFit:
    """A shift is the change of θ² in mas² for +1σ in a cause that nights may share.

    The calibrators' are part of the error of `fit`, and the others are not.
    """

    fit: Fit
    calibrator_shifts: list[float] = field(default_factory=list)
    other_shifts: dict[str, float] = field(default_factory=dict)


def _darkening_shifts(
    estimate: Estimate, source: LimbDarkening, whole: Details
) -> dict[str, float]:
    """The shifts of a night's θ² for +1σ in the limb darkening.

    There is one for each column of the Cholesky factor of the parameters' covariance in the whole
    star's fit, so they are independent. Each is a finite difference over 0.1σ.
    """
    if not whole.values:
        return {}
    linear = estimate.linear
    model, about = linear.model, linear.about
    x2 = model.scale * (about.squared_mas2 + about.stretch_mas2)
    shifts = {}
    for k, step in enumerate(np.linalg.cholesky(np.array(whole.covariance)[1:, 1:]).T):
        disc = source.at(model.structure.points.wavelength_m, whole.values + 0.1 * step)
        change = model.bandpass.v2(disc, x2) - linear.v2
        shifts[f"limb darkening {k}"] = -10 * float(estimate.gain @ change)
    return shifts


def fit_night(
    problem: Problem, kept: Array, source: LimbDarkening, whole: Details, squared_mas2: float
) -> NightFit:
    """The points of the mask `kept` alone, on the lobe of the whole star's `squared_mas2`."""
    try:
        with_all = replace(model_of(problem).only(kept), source=source.held(whole.values))
        model = with_all.without_instrument_errors()
        solution = solve(model, near=model.start(squared_mas2))
        fit = solution.fit()
        estimate = solution.reference
    except NoFitError as error:
        return NightFit(Fit(n_points=int(kept.sum()), reason=str(error)))
    structure, linear = model.structure, estimate.linear
    stretch = estimate.gain * linear.amplitudes[-1] * ~structure.points.has_systematics
    common = with_all.common_errors * np.bincount(structure.sharing.instrument, stretch)
    others = dict(zip(structure.sharing.instruments, common.tolist(), strict=True))
    noise = with_all.structure.noise
    relative_gain = estimate.gain * linear.v2
    for shared, shift in zip(noise.shared, relative_gain @ noise.modes, strict=True):
        if shared.scope == "instrument":
            others[f"{shared.term}, {shared.name}"] = float(shift)
    return NightFit(
        fit,
        (relative_gain @ structure.noise.modes).tolist(),
        others | _darkening_shifts(estimate, source, whole),
    )


def _offset_pulls(nights: Sequence[NightFit], groups: Array) -> Array:
    """The pull of each group of fitted nights against the rest. `groups` is (group, night)."""
    causes = sorted({cause for night in nights for cause in night.other_shifts})
    inside = np.array([night.calibrator_shifts for night in nights])
    outside = np.zeros((len(nights), len(causes)))
    for row, night in zip(outside, nights, strict=True):
        row[:] = [night.other_shifts.get(cause, 0.0) for cause in causes]
    variances = np.square([night.fit.squared_err_mas2 for night in nights])
    own = np.maximum(variances - (inside**2).sum(axis=1), _LEAST_OWN_SHARE * variances)
    weights = np.linalg.inv(np.diag(own) + inside @ inside.T + outside @ outside.T)
    sums = weights.sum(axis=1)
    rows = groups @ (weights - np.outer(sums, sums) / sums.sum())
    squared = np.array([night.fit.squared_mas2 for night in nights])
    return rows @ (squared - squared.mean()) / np.sqrt(np.vecdot(rows, groups))


def night_pulls(nights: Sequence[NightFit]) -> Array:
    """Each night's θ² less the others' best estimate of it, in σ; NaN if there is no test."""
    pulls = np.full(len(nights), np.nan)
    fitted = [not night.fit.reason for night in nights]
    nights = [night for night in nights if not night.fit.reason]
    if len(nights) > 1:
        pulls[fitted] = _offset_pulls(nights, np.eye(len(nights)))
    return pulls


def largest_pull(count: int) -> float:
    """The limit that the largest of `count` pulls passes for FALSE_ALARM_RATE of sound stars."""
    tests = count if count > 2 else 1  # two nights have one pull between them
    return float(-special.ndtri((1 - (1 - FALSE_ALARM_RATE) ** (1 / tests)) / 2))


def discordant_nights(nights: Sequence[NightFit]) -> list[int]:
    """The nights that disagree, the worst first.

    A bad night drags the others' pulls, so each is judged without those found before it. Of a last
    pair, either may be at fault.
    """
    left = [k for k, night in enumerate(nights) if not night.fit.reason]
    found: list[int] = []
    while len(left) > 1:
        pulls = np.abs(night_pulls([nights[k] for k in left]))
        if pulls.max() < largest_pull(len(left)):
            break
        if len(left) == 2:
            return found + left
        found.append(left.pop(int(pulls.argmax())))
    return found


def discordant_instruments(
    nights: Sequence[NightFit], instruments: Sequence[str]
) -> dict[str, float]:
    """The pull of the instrument whose nights together disagree most, if it passes the limit.

    Of two instruments, either may be at fault. With one night each, the nights' test is this one.
    """
    fitted = [k for k, night in enumerate(nights) if not night.fit.reason]
    names, codes = np.unique([instruments[k] for k in fitted], return_inverse=True)
    if not 1 < len(names) < len(fitted):
        return {}
    pulls = _offset_pulls([nights[k] for k in fitted], np.eye(len(names))[:, codes])
    if np.abs(pulls).max() < largest_pull(len(names)):
        return {}
    worst = range(2) if len(names) == 2 else [int(np.abs(pulls).argmax())]
    return {str(names[k]): float(pulls[k]) for k in worst}
