"""Calibration of closure phases, and the test for a centred disc.

A point's closure phase φ becomes

    φ − arg Σⱼ wⱼ sⱼ exp(iφⱼ),

over the calibrator points j of its triangle and channel. The weights w are those of transfer.py,
and s = ±1 is the sign of the calibrator's own bispectrum.

Its error is propagated from the errors of the observed phases. It comes from the calibrated
bootstraps only where that fails: where the calibrators' phases are too noisy for a first-order
expansion, or a file correlates them.

A centred disc has only 0° and 180°. With d the distance from the nearer, the mean of
d²/(f²σ² + SYSTEMATIC_DEG²) is tested as a reduced χ². The factor f, from 1 to 2, is by how much
neighbouring channels scatter beyond their stated errors σ.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from corrpipe.calibration.resample import spread
from corrpipe.calibration.transfer import ChannelBlocks, Neighbours, diameters_at, error_floors
from corrpipe.core.arrays import Array, Sparse, group_codes
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.data.setups import Calibrator, SetUp
from corrpipe.data.sky import phase_deg, wrap_deg
from corrpipe.sources.discs import UNIFORM_DISC, phase_squared

# Instruments leave closure-phase offsets of about this size after calibration.
SYSTEMATIC_DEG = 1.0
_MEANINGLESS_ERROR_DEG = 30.0
_MOST_SIGMAS = 4.0
_MOST_NOISE_FACTOR = 2.0  # more scatter than that may be a wide companion's fringe
# Up to this error in the calibrators' phases, the first order gives their mean's error within 1%.
_LINEAR_ERROR_DEG = 20.0


def _disc_sign(points: Points, calibrators: Sequence[Calibrator]) -> Array:
    """−1 where a calibrator's own closure phase is 180°, past a null."""
    diameter, _ = diameters_at(points, calibrators)
    first, second = points.u_m + 1j * points.v_m, points.second_u_m + 1j * points.second_v_m
    sides = np.abs([first, second, first + second]) / points.wavelength_m
    product = UNIFORM_DISC.visibility(phase_squared(sides) * diameter**2).prod(axis=0)
    return np.where(product < 0, -1.0, 1.0)


class _Offsets(NamedTuple):
    """The instrument's closure phase at each of a star's points."""

    neighbours: Neighbours
    weights: Sparse  # (star's point, calibrator point), with the signs s
    value_deg: Array
    error_deg: Array
    is_linear: Array  # whether that error holds


def _offsets(
    science: Sample, observed: Sample, calibrators: Sequence[Calibrator], setups: Sequence[SetUp]
) -> _Offsets:
    reference = observed.points
    neighbours = Neighbours.find(science.points, reference, setups)
    weights = neighbours.weights(
        np.maximum(np.radians(reference.error), error_floors(reference, setups))
    )
    signed = weights.multiply(_disc_sign(reference, calibrators)).tocsr()
    phasors = np.exp(1j * np.radians(reference.value))
    mean = signed @ phasors
    # ∂ arg(mean)/∂φⱼ = Re(wⱼ sⱼ exp(iφⱼ)/mean)
    entries = signed.tocoo()
    slopes = (entries.data * phasors[entries.col] / mean[entries.row]).real
    errors = reference.error[entries.col]
    variance = np.bincount(entries.row, (slopes * errors) ** 2, len(science))
    typical = weights @ reference.error**2
    is_linear = typical <= (_LINEAR_ERROR_DEG * np.abs(mean)) ** 2
    if science.links is not None or observed.links is not None:
        is_linear &= science.points.calibrated
    return _Offsets(neighbours, signed, np.degrees(np.angle(mean)), np.sqrt(variance), is_linear)


def needs_bootstraps(
    science: Sample, observed: Sample, calibrators: Sequence[Calibrator], setups: Sequence[SetUp]
) -> bool:
    """Whether `calibrate_closure` would take any error from the bootstraps, if it had them."""
    return not _offsets(science, observed, calibrators, setups).is_linear.all()


def _calibrated_deviations(science: Array, observed: Array, offsets: _Offsets) -> Array:
    """Each calibrated bootstrap less the data, from the cubes of the observed phases."""
    deviations = science.copy()
    for rows, columns, block in ChannelBlocks(offsets.neighbours).of(offsets.weights):
        phase = observed[columns] * np.float32(np.pi / 180)
        y = block @ np.sin(phase)
        x = block @ np.cos(phase, out=phase)
        # Only the turn from bootstrap 0 counts, and that is small.
        first = np.arctan2(y[:, :1], x[:, :1])
        sine = np.sin(first)
        cosine = np.cos(first)
        deviations[rows] -= phase_deg(x * cosine + y * sine, y * cosine - x * sine)
    for row in deviations:
        row[:] = wrap_deg(row - row[0])
    return deviations


def calibrate_closure(
    science: Sample, observed: Sample, calibrators: Sequence[Calibrator], setups: Sequence[SetUp]
) -> Sample:
    """Subtract the phase of the calibrators' weighted mean phasor, in every bootstrap, if any.

    Points that no calibrator reaches are left out.
    """
    points, offsets = science.points, _offsets(science, observed, calibrators, setups)
    value = wrap_deg(points.value - offsets.value_deg)
    error, cube = np.hypot(points.error, offsets.error_deg), science.cube
    if cube.shape[1]:
        cube = _calibrated_deviations(science.cube, observed.cube, offsets)
        error = np.where(offsets.is_linear, error, spread(cube))
        cube += value[:, None].astype(np.float32)
    calibrated = Sample(replace(points, value=value, error=error), cube, science.links)
    neighbours = offsets.neighbours
    return calibrated[points.calibrated | (neighbours.total(neighbours.closeness) > 0)]


def _noise_factor(points: Points, distance: Array) -> float:
    """From the second differences between a row's channels, in which a smooth signal cancels."""
    row = group_codes(points.observation, points.stations)
    in_one_row = row[:-2] == row[2:]
    if not in_one_row.any():
        return 1.0
    variance = np.convolve(points.error**2, [1, 4, 1], "valid").clip(min=1e-30)
    squares = (np.diff(distance, 2) ** 2 / variance)[in_one_row].clip(max=_MOST_SIGMAS**2)
    return float(np.sqrt(squares.mean()).clip(1, _MOST_NOISE_FACTOR))


def asymmetry(points: Points) -> tuple[float, float]:
    """The rms distance in degrees from 0° or 180°, and its chance for a centred disc.

    Each triangle of each set-up counts as one degree of freedom, however many points it has,
    so that the chance is not understated whatever their correlations.
    """
    points = points[points.error < _MEANINGLESS_ERROR_DEG]
    if not len(points):
        return np.nan, 1.0
    distance = wrap_deg(2 * points.value) / 2
    noise = _noise_factor(points, distance) * points.error
    squares = distance**2 / (noise**2 + SYSTEMATIC_DEG**2)
    # At a null the phase passes through every value, so a few stray points must not decide.
    mean_square = squares.clip(max=_MOST_SIGMAS**2).mean()
    freedom = points.baselines().max() + 1
    chance = special.chdtrc(freedom, freedom * mean_square)
    return float(np.sqrt(np.mean(distance**2))), float(chance)
