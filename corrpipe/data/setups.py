"""Set-ups and calibrators, as the calibration sees them."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Interpolation:
    """τt, τα and ε of the calibrator weights (Lachaume et al. 2019, eq 3b)."""

    time_scale_h: float = 0.8
    angle_scale_deg: float = math.inf
    error_floor: float = 0.01


@dataclass(frozen=True)
class SetUp:
    """Stations, instrument settings and night; `key` is a digest of them."""

    key: str
    night: str
    interpolation: Interpolation = Interpolation()
    instrument: str = ""  # the family, whose nights share their priors and a wavelength error
    smearing: str = "none"  # how a channel averages: "power", "amplitude" or "none"

    @property
    def short_key(self) -> str:
        return self.key[:6]


@dataclass(frozen=True)
class Calibrator:
    """A star of known uniform-disc diameter; `key` is its name as names are matched.

    If its diameter depends on the band, `by_setup` has the diameter and error for each set-up of
    the star being calibrated. The errors are one and the same draw.
    """

    key: str
    diameter_mas: float
    error_mas: float
    by_setup: tuple[tuple[float, float], ...] = ()

    def in_setup(self, setup: int) -> "Calibrator":
        return Calibrator(self.key, *self.by_setup[setup]) if self.by_setup else self
