"""The terms of the SYS/ML covariance. A row of TERMS is all that a term needs.

A term is a sum of independent modes of one variance σ². A mode is the product of a pattern p over
one group of points and an amplitude a that follows the model μ, never the data:

    Cᵢⱼ = σ² aᵢ aⱼ Σₘ pᵢₘ pⱼₘ,   a = μ, 1 or ∂μ/∂ln θ.

For example, "baseline" has a = μ, and p = 1 on the points of each baseline: a relative offset of
rms σ, independent from one baseline to the next. sharing.py defines the groups.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.fitting.sysml.sharing import SIDE_SIGNS, Sharing

# For each of a term's patterns: the mode that each point has it in, and its value there.
Modes = list[tuple[Array, Array | float]]


class Amplitude(IntEnum):
    RELATIVE = 0  # μ
    ADDITIVE = 1  # 1
    STRETCH = 2  # ∂μ/∂ln θ: an error of wavelength


@dataclass(frozen=True)
class Term:
    """σ has a log-normal prior about `median`, whose one sigma is a `factor`.

    The prior ends at `most`, beyond which no instrument that is worth calibrating errs.
    """

    name: str
    budget_line: str
    modes: Callable[[Sharing], Modes]
    median: float
    factor: float = 3.5
    amplitude: Amplitude = Amplitude.RELATIVE
    most: float = 0.5


def _no_modes(_: Sharing) -> Modes:
    return []


def _offset(group: str) -> Callable[[Sharing], Modes]:
    return lambda s: [(getattr(s, group), 1.0)]


def _per_telescope(group: str) -> Callable[[Sharing], Modes]:
    return lambda s: [(getattr(s, group) * (s.telescopes.max() + 1) + t, 1.0) for t in s.telescopes]


def _tilt(group: str) -> Callable[[Sharing], Modes]:
    return lambda s: [(getattr(s, group), s.band_position)]


def _curves(group: str) -> Callable[[Sharing], Modes]:
    """The second and third Legendre polynomials across the band."""

    def modes(s: Sharing) -> Modes:
        code = 2 * getattr(s, group)
        x = s.band_position
        return [(code, (1.5 * x**2 - 0.5) * (s.half_band > 0)), (code + 1, 2.5 * x**3 - 1.5 * x)]

    return modes


def _drift(s: Sharing) -> Modes:
    return [(s.by_stations(s.pointing), 1.0)]


def _spacing(s: Sharing) -> Modes:
    """A stretch of each set-up's wavenumbers about the centre of its band."""
    return [(s.setup, s.band_position * s.half_band)]


_NIGHT = "night systematics"
_TELESCOPE = "telescope systematics"
_BASELINE = "baseline systematics"
_DRIFT = "transfer-function drift"
_SCATTER = "extra scatter"
_SHAPES = "shapes across the band"

TERMS = (
    # It has no modes: it multiplies the noise that the bootstraps or the files give.
    Term("noise_factor", "scan noise", _no_modes, 1.0, 1.8, most=1000),
    Term("night", _NIGHT, _offset("night"), 0.012),
    Term("telescope_night", _TELESCOPE, _per_telescope("night"), 0.012),
    Term("baseline", _BASELINE, _offset("baseline"), 0.02),
    Term("common_drift", _DRIFT, _offset("pointing"), 0.005),
    Term("drift", _DRIFT, _drift, 0.005),
    Term("observation", _SCATTER, _offset("observation"), 0.012),
    Term("telescope_observation", _TELESCOPE, _per_telescope("observation"), 0.008),
    Term("pair", _SCATTER, _offset("pair"), 0.015),
    Term("point", _SCATTER, _offset("point"), 0.004),
    Term("baseline_tilt", _SHAPES, _tilt("baseline"), 0.008),
    Term("pair_tilt", _SHAPES, _tilt("pair"), 0.008),
    Term("baseline_curves", _SHAPES, _curves("baseline"), 0.003),
    Term("pair_curves", _SHAPES, _curves("pair"), 0.003),
    Term("channel_spacing", "channel spacing", _spacing, 0.01, 3.5, Amplitude.STRETCH, 0.15),
    # A baseline's length, or its own wavelengths. Without it, the spacing of the nulls on different
    # baselines passes for a measure of the limb darkening.
    Term("baseline_stretch", _BASELINE, _offset("baseline"), 0.001, 3.5, Amplitude.STRETCH, 0.02),
    Term("baseline_additive", _BASELINE, _offset("baseline"), 3e-4, 7.0, Amplitude.ADDITIVE, 0.05),
    Term("pair_additive", _SCATTER, _offset("pair"), 1e-4, 7.0, Amplitude.ADDITIVE, 0.05),
    Term("point_additive", _SCATTER, _offset("point"), 1e-4, 7.0, Amplitude.ADDITIVE, 0.05),
    # The data cannot tell this from the diameter, so the catalogue gives its σ.
    Term("wavelength", "wavelength", _offset("setup"), np.nan, 1.0, Amplitude.STRETCH),
)
INDEX = {term.name: k for k, term in enumerate(TERMS)}
NOISE, WAVELENGTH = INDEX["noise_factor"], INDEX["wavelength"]
HIDDEN = tuple(term for term in TERMS if term.factor > 1)

# The errors of the transfer function, which each night's calibrators measure. Their kernels are in
# transfer_errors.py, so they have no modes here.
TRANSFER_LINE = "transfer function, from calibrators"
TRANSFER_TERMS = (
    Term("transfer_drift", TRANSFER_LINE, _no_modes, 0.02),
    Term("transfer_star", TRANSFER_LINE, _no_modes, 0.025),
    Term("transfer_scatter", TRANSFER_LINE, _no_modes, 0.02),
    Term("transfer_faint", TRANSFER_LINE, _no_modes, 0.01),
)
WITH_PRIORS = {term.name: term for term in (*HIDDEN, *TRANSFER_TERMS)}


def _per_side(group: str) -> Callable[[Sharing], Modes]:
    """A baseline's error of phase, which enters all its triangles with their signs."""

    def modes(s: Sharing) -> Modes:
        code = getattr(s, group) * (s.sides.max() + 1)
        return [(code + side, sign) for side, sign in zip(s.sides, SIDE_SIGNS, strict=True)]

    return modes


def _ripples(group: str) -> Callable[[Sharing], Modes]:
    """An offset of each triangle in each channel, or in each tenth of the band if it has more."""

    def modes(s: Sharing) -> Modes:
        piece = np.rint(4.5 * (s.band_position + 1)).astype(int)
        return [(s.by_stations(10 * getattr(s, group) + piece), 1.0)]

    return modes


# Closure phases count as an instrument of their own, and use these of its terms, in radians. A
# "baseline" is then a triangle, and what the telescopes share, the triangles' sides do.
CLOSURE_MODES = {
    name: TERMS[INDEX[name]].modes
    for name in (
        "baseline",
        "baseline_tilt",
        "drift",
        "pair",
        "pair_tilt",
        "point",
        "point_additive",
    )
} | {
    "telescope_night": _per_side("night"),
    "telescope_observation": _per_side("observation"),
    # The calibrators' noise is the same in all the exposures that they calibrate.
    "baseline_curves": _ripples("setup"),
    "pair_curves": _ripples("pointing"),
}
