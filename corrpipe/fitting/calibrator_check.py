"""A calibrator measured as if it were a science star, against the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from corrpipe.calibration.binning import bin_channels
from corrpipe.calibration.closure import asymmetry, calibrate_closure
from corrpipe.calibration.noise import NoiseBuilder
from corrpipe.calibration.noise_model import Visibilities
from corrpipe.calibration.transfer import FAR_CLOSENESS, Neighbours, diameters_at
from corrpipe.data.sample import Sample
from corrpipe.data.setups import Calibrator, SetUp
from corrpipe.fitting.result import Fit, NoFitError
from corrpipe.fitting.sysml.linear import Model
from corrpipe.fitting.sysml.priors import Systematics
from corrpipe.fitting.sysml.solution import solve
from corrpipe.sources.discs import UNIFORM_DISC


@dataclass(frozen=True)
class CalibratorCheck:
    fit: Fit
    deviation_sigma: float = np.nan  # of θ² from the adopted value, counting both errors
    closure_rms_deg: float = np.nan
    closure_chance: float = 1.0


def _one_channel(sample: Sample, n_setups: int) -> Sample:
    return bin_channels(sample, np.full(n_setups, np.iinfo(np.int32).max))


def as_science_star(
    index: int, v2: Sample, calibrators: Sequence[Calibrator], setups: Sequence[SetUp]
) -> Visibilities:
    """Calibrator `index`, calibrated by the others in `v2`; no points if none is near.

    Only the points' errors are needed, not their bootstraps: with the channels averaged, the
    hidden errors take up what correlations remain.
    """
    v2 = _one_channel(v2, len(setups))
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


def check_calibrator(
    index: int,
    visibilities: Visibilities,
    closure: Sample,
    calibrators: Sequence[Calibrator],
    wavelength_error: float,
    systematics: Systematics,
) -> CalibratorCheck:
    """Fit calibrator `index` under SYS/ML, and test its closure phases against the others'."""
    own = closure.points.calibrator == index
    phases = calibrate_closure(closure[own], closure[~own], calibrators, visibilities.setups)
    rms_deg, chance = asymmetry(phases.points)
    result = CalibratorCheck(Fit(reason="no other calibrator is near"), np.nan, rms_deg, chance)
    if not len(visibilities.points):
        return result
    try:
        fit = solve(Model.of(visibilities, UNIFORM_DISC, wavelength_error, systematics)).fit()
    except NoFitError as error:
        return replace(result, fit=Fit(reason=str(error)))

    diameter, error_mas = calibrators[index].diameter_mas, calibrators[index].error_mas
    # θ² of a Gaussian θ has a long upper tail, so take its slope between the two values.
    slope = diameter + max(diameter, np.sqrt(max(fit.squared_mas2, 0)))
    deviation = (fit.squared_mas2 - diameter**2) / np.hypot(fit.squared_err_mas2, slope * error_mas)
    return replace(result, fit=fit, deviation_sigma=float(deviation))
