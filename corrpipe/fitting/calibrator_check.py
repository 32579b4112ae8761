"""A calibrator measured as if it were a science star, against the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from corrpipe.calibration.binning import bin_channels
from corrpipe.calibration.closure import asymmetry, calibrate_closure
from corrpipe.calibration.noise import NoiseBuilder
from corrpipe.calibration.transfer import FAR_CLOSENESS, Neighbours
from corrpipe.data.sample import Sample
from corrpipe.data.setups import Calibrator, SetUp
from corrpipe.fitting.result import Fit, NoFitError
from corrpipe.fitting.search import global_search
from corrpipe.fitting.sysml.reml import Likelihood
from corrpipe.fitting.sysml.structure import Structure
from corrpipe.sources.discs import UNIFORM_DISC, phase_squared


@dataclass(frozen=True)
class CalibratorCheck:
    fit: Fit
    deviation_sigma: float = np.nan  # of θ² from the adopted value, counting both errors
    closure_rms_deg: float = np.nan
    closure_chance: float = 1.0


def _one_channel(sample: Sample, n_setups: int) -> Sample:
    return bin_channels(sample, np.full(n_setups, np.iinfo(np.int32).max))


def check_calibrator(
    index: int,
    v2: Sample,
    closure: Sample,
    calibrators: Sequence[Calibrator],
    setups: Sequence[SetUp],
    wavelength_error: float,
) -> CalibratorCheck:
    """Fit calibrator `index` under SYS/ML, calibrated by the others in `v2`.

    Only the points' errors are needed, not their bootstraps: with the channels averaged, the
    hidden errors take up what correlations remain.
    """
    own = closure.points.calibrator == index
    phases = calibrate_closure(closure[own], closure[~own], calibrators, setups)
    rms_deg, chance = asymmetry(phases.points)
    result = CalibratorCheck(Fit(reason="no other calibrator is near"), np.nan, rms_deg, chance)

    v2 = _one_channel(v2, len(setups))
    own = v2.points.calibrator == index
    star, others = v2[own], v2[~own]
    neighbours = Neighbours.find(star.points, others.points, setups)
    noise = NoiseBuilder(star, others, calibrators, setups).build(neighbours)
    # Far from every other calibrator, a point tests only the drift.
    kept = np.isfinite(noise.v2) & (neighbours.total(neighbours.closeness) > FAR_CLOSENESS)
    if not kept.any():
        return result
    points, noise = star.points[kept], noise[kept]
    variances = noise.scan.diagonal() + noise.v2**2 * noise.transfer.diagonal()
    start = global_search(UNIFORM_DISC, phase_squared(points.frequency), noise.v2, variances)
    try:
        structure = Structure(points, noise)
        fit = (
            Likelihood(structure, UNIFORM_DISC, wavelength_error, start.squared_mas2)
            .maximise()
            .fit()
        )
    except NoFitError as error:
        return replace(result, fit=Fit(reason=str(error)))

    diameter, error_mas = calibrators[index].diameter_mas, calibrators[index].error_mas
    # θ² of a Gaussian θ has a long upper tail, so take its slope between the two values.
    slope = diameter + max(diameter, np.sqrt(max(fit.squared_mas2, 0)))
    deviation = (fit.squared_mas2 - diameter**2) / np.hypot(fit.squared_err_mas2, slope * error_mas)
    return replace(result, fit=fit, deviation_sigma=float(deviation))
