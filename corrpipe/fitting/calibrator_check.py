"""A calibrator measured as if it were a science star, against the others.

Its V² is calibrated by the other calibrators, and fitted with a uniform disc under SYS/ML. With the
fit θ̂² ± s and the adopted diameter θ ± σ, its pull is

    (θ̂² − θ²)/√(s² + (θ + max(θ, θ̂))² σ²).

The pull of all its data tests the adopted diameter. Those of single nights should be unit
Gaussians, and so test the errors that SYS/ML gives. Its closure phases test for a companion.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from corrpipe.calibration.binning import bin_channels
from corrpipe.calibration.closure import asymmetry, calibrate_closure
from corrpipe.calibration.noise import MeasuredTransfer, NoiseBuilder
from corrpipe.calibration.noise_model import Visibilities
from corrpipe.calibration.suspects import Suspect, find_suspects
from corrpipe.calibration.transfer import FAR_CLOSENESS, Neighbours, diameters_at
from corrpipe.core.arrays import Array, members
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.data.setups import Calibrator, SetUp
from corrpipe.fitting.result import Fit, NoFitError
from corrpipe.fitting.sysml.linear import Model
from corrpipe.fitting.sysml.priors import Systematics
from corrpipe.fitting.sysml.solution import solve
from corrpipe.sources.discs import UNIFORM_DISC

_MOST_CHANNELS = 32


@dataclass(frozen=True)
class NightTest:
    """The calibrator on one night of one instrument: a row of the self-test."""

    night: str
    instrument: str
    fit: Fit
    adopted_mas2: float
    pull: float


@dataclass(frozen=True)
class CalibratorCheck:
    fit: Fit
    deviation_sigma: float = np.nan  # of θ² from the adopted value, counting both errors
    closure_rms_deg: float = np.nan
    closure_chance: float = 1.0
    nights: list[NightTest] = field(default_factory=list)
    lost_exposures: list[Suspect] = field(default_factory=list)  # no fit here includes them


def needs_spectrum(points: Points, n_setups: int) -> Array:
    """A mask of the set-ups that have one baseline and several channels.

    There, much of a diameter comes from the slope across the band, so channels must not be
    averaged.
    """
    first = np.unique(points.baselines(), return_index=True)[1]
    lone = np.bincount(points.setup[first], minlength=n_setups) == 1
    return lone & (np.bincount(points.setup, points.channel, n_setups) > 0)


def find_sound_points(
    index: int, v2: Sample, calibrators: Sequence[Calibrator], setups: Sequence[SetUp]
) -> tuple[Array, list[Suspect]]:
    """A mask of the points by which to judge calibrator `index`; and all the lost exposures.

    A lost exposure says nothing of a diameter, and would have a sound star blamed.
    """
    points = v2.points
    sound = np.ones(len(points), dtype=bool)
    lost = []
    for suspect, own in find_suspects(MeasuredTransfer(v2, calibrators, setups, np.empty(0))):
        # A star's own null measures its diameter well.
        sound[own] = suspect.cause == "near_null" and points.calibrator[own[0]] == index
        if suspect.cause == "outlier":
            lost.append(suspect)
    return sound, lost


def as_science_star(
    index: int,
    v2: Sample,
    calibrators: Sequence[Calibrator],
    setups: Sequence[SetUp],
    spectral: Array | bool = False,
) -> Visibilities:
    """Calibrator `index`, calibrated by the others in `v2`; no points if none is near.

    Channels are averaged, except in the set-ups that are `spectral`. The averages need no
    bootstraps: the hidden errors take up what correlations remain.
    """
    channels = np.ones(len(setups), dtype=int)
    np.maximum.at(channels, v2.points.setup, v2.points.channel + 1)
    v2 = bin_channels(v2, np.where(spectral, -(-channels // _MOST_CHANNELS), channels))
    own = v2.points.calibrator == index
    star, others = v2[own], v2[~own]
    neighbours = Neighbours.find(star.points, others.points, setups)
    noise = NoiseBuilder(star, others, calibrators, setups).build(neighbours)
    # Far from every other calibrator, a point tests only the drift.
    kept = np.isfinite(noise.v2) & (neighbours.total(neighbours.closeness) > FAR_CLOSENESS)
    # Its diameter may differ by band; all are fitted as the one that the catalogue leads with.
    ratio = diameters_at(star.points, calibrators)[0] / (calibrators[index].diameter_mas or np.nan)
    points = replace(star.points, frequency=star.points.frequency * np.nan_to_num(ratio, nan=1))
    return Visibilities(points, noise, setups).only(kept)


def _fit(model: Model, near_mas2: float | None = None) -> Fit:
    try:
        return solve(model, None if near_mas2 is None else model.start(near_mas2)).fit()
    except NoFitError as error:
        return Fit(reason=str(error))


def _pull(fit: Fit, calibrator: Calibrator) -> float:
    """The fitted θ² less the adopted one, over both their errors."""
    diameter = calibrator.diameter_mas
    # θ² of a Gaussian θ has a long upper tail, so take its slope between the two values.
    slope = diameter + max(diameter, np.sqrt(max(fit.squared_mas2, 0)))
    error_mas2 = np.hypot(fit.squared_err_mas2, slope * calibrator.error_mas)
    return float((fit.squared_mas2 - diameter**2) / error_mas2)


def _night_tests(model: Model, calibrator: Calibrator) -> list[NightTest]:
    night = model.structure.sharing.night
    adopted_mas2 = calibrator.diameter_mas**2
    tests = []
    for own in members(night):
        setup = model.setups[model.structure.points.setup[own[0]]]
        fit = _fit(model.only(night == night[own[0]]), adopted_mas2)
        pull = _pull(fit, calibrator)
        tests.append(NightTest(setup.night, setup.instrument, fit, adopted_mas2, pull))
    return tests


def check_calibrator(
    index: int,
    visibilities: Visibilities,
    with_spectra: Visibilities | None,
    closure: Sample,
    calibrators: Sequence[Calibrator],
    systematics: Systematics,
) -> CalibratorCheck:
    """Fit calibrator `index` under SYS/ML, whole and by night, and test its closure phases.

    The whole fit tests the level of its V², by which it calibrates. The nights test the errors of
    a science star, so they use the data `with_spectra`, where those matter.
    """
    own = closure.points.calibrator == index
    phases = calibrate_closure(closure[own], closure[~own], calibrators, visibilities.setups)
    rms_deg, chance = asymmetry(phases.points)
    if not len(visibilities.points):
        return CalibratorCheck(Fit(reason="no other calibrator is near"), np.nan, rms_deg, chance)
    try:
        model = Model.of(visibilities, UNIFORM_DISC, systematics)
        by_night = Model.of(with_spectra, UNIFORM_DISC, systematics) if with_spectra else model
    except NoFitError as error:
        return CalibratorCheck(Fit(reason=str(error)), np.nan, rms_deg, chance)
    fit = _fit(model)
    calibrator = calibrators[index]
    nights = _night_tests(by_night, calibrator)
    return CalibratorCheck(fit, _pull(fit, calibrator), rms_deg, chance, nights)
