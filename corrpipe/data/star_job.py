"""Which observations calibrate a star, and how: all that decides its calibration."""

from dataclasses import dataclass
from typing import NamedTuple

from corrpipe.data.setups import Calibrator, SetUp


class Member(NamedTuple):
    """An observation as one star's calibration uses it."""

    key: str
    setup: int
    calibrator: int  # −1 for the star itself
    calibrated: bool
    without_pairs: tuple[str, ...] = ()
    without_um: tuple[tuple[float, float], ...] = ()  # after the scale
    largest_v2_error: float | None = None
    wavelength_scale: float = 1.0
    # The calibrators of an observation that came calibrated, in its band, sorted by key.
    calibrated_with: tuple[Calibrator, ...] = ()


@dataclass(frozen=True)
class StarJob:
    """A star's observations and its calibrators', in order of set-up and time."""

    star: str
    setups: tuple[SetUp, ...]
    bin_channels: tuple[int, ...]  # per set-up
    calibrators: tuple[Calibrator, ...]
    members: tuple[Member, ...]
    seed: int
    bin_above_points: int
