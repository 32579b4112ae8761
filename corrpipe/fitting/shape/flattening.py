"""An elliptical disc. Along a baseline at the position angle ψ it looks like a round one of

    θ²(ψ) = θ² (1 + 2 x₁ cos 2ψ + 2 x₂ sin 2ψ).

The *elongation* x = (x₁, x₂) has a Gaussian prior about 0. The major axis lies at the position
angle arg(x₁ + i x₂)/2, and its ratio to the minor one is √((1 + 2|x|)/(1 − 2|x|)), or about
1 + 2|x|. With C the posterior covariance of x, a round star gives xᵀC⁻¹x as a χ² of two degrees.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.sources.discs import Parameter, Source, SourceModel

PRIOR_ELONGATION = 0.1
# Errors of the baselines' lengths and wavelengths give round stars up to about 1%.
LEAST_AXIS_RATIO = 1.02
_MOST_ELONGATION = 0.33  # of each component, so that θ²(ψ) stays positive
_PARAMETERS = tuple(
    Parameter(name, 0.0, PRIOR_ELONGATION, -_MOST_ELONGATION, _MOST_ELONGATION, True)
    for name in ("elongation along north", "elongation along north-east")
)


def harmonics(u: Array, v: Array) -> Array:
    """2 cos 2ψ and 2 sin 2ψ, with ψ from north through east: (2, point)."""
    angle = 2 * np.arctan2(u, v)
    return 2 * np.array([np.cos(angle), np.sin(angle)])


@dataclass(frozen=True, eq=False)
class _Stretched:
    """A disc whose θ² has a `factor` of its own on each point."""

    disc: SourceModel
    factor: Array

    def _factor(self, x2: Array) -> Array:
        return self.factor.reshape(-1, *[1] * (x2.ndim - 1))

    def visibility(self, x2: Array) -> Array:
        return self.disc.visibility(self._factor(x2) * x2)

    def visibility_slope(self, x2: Array) -> Array:
        return self._factor(x2) * self.disc.visibility_slope(self._factor(x2) * x2)

    def v2(self, x2: Array) -> Array:
        return self.visibility(x2) ** 2

    def slope(self, x2: Array) -> Array:
        return 2 * self.visibility(x2) * self.visibility_slope(x2)


@dataclass(frozen=True, eq=False)
class Ellipse:
    """The `Source` of a flattened `disc`, for baselines (u, v). Its last parameters are x."""

    disc: Source
    u: Array
    v: Array

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*self.disc.parameters, *_PARAMETERS)

    def at(self, wavelength_m: Array, values: Sequence[float] | Array | None = None) -> SourceModel:
        if values is None:
            return self.disc.at(wavelength_m)
        factor = 1 + np.asarray(values[-2:]) @ harmonics(self.u, self.v)
        return _Stretched(self.disc.at(wavelength_m, values[:-2]), factor)


class Elongation(NamedTuple):
    """The posterior of x."""

    mean: Array
    covariance: Array

    @property
    def chi2(self) -> float:
        return float(self.mean @ np.linalg.solve(self.covariance, self.mean))

    @property
    def _contrast(self) -> float:
        """2|x|, which is (major² − minor²)/(major² + minor²)."""
        return min(2 * math.hypot(*self.mean), 0.99)

    @property
    def axis_ratio(self) -> float:
        return math.sqrt((1 + self._contrast) / (1 - self._contrast))

    def _error_towards(self, angle: float) -> float:
        unit = np.array([math.cos(angle), math.sin(angle)])
        return math.sqrt(unit @ self.covariance @ unit)

    @property
    def axis_ratio_err(self) -> float:
        error = self._error_towards(2 * math.radians(self.position_angle_deg))
        return 2 * error * self.axis_ratio / (1 - self._contrast**2)

    @property
    def position_angle_deg(self) -> float:
        return math.degrees(math.atan2(self.mean[1], self.mean[0]) / 2) % 180

    @property
    def position_angle_err_deg(self) -> float:
        across = self._error_towards(2 * math.radians(self.position_angle_deg) + math.pi / 2)
        return min(math.degrees(across / max(self._contrast, 1e-12)), 90.0)

    def is_significant(self, rate: float) -> bool:
        """Whether under this share of round stars would show as much, and it matters."""
        # If one direction of x is all but free, so is the axis ratio, and χ² rests on the other.
        known = self.is_measured or self.axis_ratio - 1 > 3 * self.axis_ratio_err
        return known and self.chi2 > -2 * math.log(rate) and self.axis_ratio > LEAST_AXIS_RATIO

    @property
    def is_measured(self) -> bool:
        """Whether the data at least halve the prior's width, whichever way the star may lie."""
        return bool(np.linalg.eigvalsh(self.covariance)[-1] < (PRIOR_ELONGATION / 2) ** 2)
