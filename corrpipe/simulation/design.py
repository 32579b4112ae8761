"""The options of a simulated survey. The command line reads them, so this imports little."""

from dataclasses import dataclass, field, fields
from typing import Any

from corrpipe.core.errors import UsageError

SCAN_S = 0.8
_READOUT_S, _SLEW_S = 30.0, 150.0
_NIGHT_H = 14.0


def _option(default: float, meaning: str, least: float = 0, most: float = 100_000) -> Any:
    return field(default=default, metadata={"meaning": meaning, "range": (least, most)})


@dataclass(frozen=True, kw_only=True)
class Design:
    """The size of a survey and its errors, which are fractions unless a unit is named."""

    seed: int = _option(0, "seed of everything random", most=2**63)
    stars: int = _option(4, "science stars", 1)
    nights: int = _option(3, "nights per star", 1, 1000)
    stars_per_night: int = _option(4, "stars that share their nights, and some calibrators", 1)
    pointings: int = _option(2, "pointings per star and night, each between two calibrators", 1)
    observations: int = _option(3, "observations per pointing", 1)
    scans: int = _option(100, "scans per observation", 10, 10_000)
    channels: int = _option(3, "spectral channels across the H band", 1, 500)
    smallest_mas: float = _option(0.55, "smallest science diameter", most=100)
    largest_mas: float = _option(1.3, "largest science diameter", most=100)
    calibrators: int = _option(4, "calibrators per star, of 0.25-0.5 mas", 2, 100)
    calibrator_error: float = _option(0.2, "error of the catalogue diameters", most=1)
    scan_noise: float = _option(
        0.2, "noise per scan, partly shared by channels and telescopes", most=2
    )
    additive_noise: float = _option(0.01, "noise per scan, in raw squared visibility", most=10)
    autocorrelation: float = _option(0.0, "correlation between consecutive scans", most=0.99)
    drift: float = _option(0.02, "drift of the transfer function", most=0.2)
    scatter: float = _option(0.01, "hidden scatter per point, and again per pair", most=0.2)
    baseline_systematic: float = _option(0.018, "hidden offset of each baseline", most=0.2)
    telescope_systematic: float = _option(0.0, "the same for each telescope of a night", most=0.2)
    night_systematic: float = _option(0.0, "the same for all baselines of a night", most=0.2)
    calibrator_systematic: float = _option(
        0.0,
        "hidden offset of each calibrator on each baseline, as the science stars have",
        most=0.2,
    )
    scale_error: float = _option(0.0, "hidden factor on all of a star's nights", most=0.2)
    calibrator_error_common: float = _option(
        0.0, "error that all the catalogue diameters share", most=0.2
    )
    band_shapes: float = _option(
        0.0, "hidden tilt of each baseline at the band's edge; its curves are a third", most=0.2
    )
    wavelength_error: float = _option(0.0035, "error of each night's wavelengths", most=0.1)
    wavelength_error_common: float = _option(0.0, "error of all nights' wavelengths", most=0.1)
    channel_spacing: float = _option(0.0, "error of each night's spacing of channels", most=0.2)
    channel_width: float = _option(1.0, "width of a channel, in channel spacings", most=2)
    scanning: int = _option(
        0, "1 to average squared visibilities over a channel, as PIONIER does; 0 fringes", most=1
    )
    lost_fringes: float = _option(
        0.0, "share of observations in which a telescope loses fringes for a while", most=1
    )
    lost_exposures: float = _option(
        0.0, "share of observations that keep only a tenth of their signal", most=1
    )
    wild_points: float = _option(0.0, "share of the science points that read half", most=1)
    bad_baseline: float = _option(
        0.0, "share of the signal lost on one baseline of each star", most=1
    )
    bad_calibrator: float = _option(0.0, "how much larger the first calibrator really is", most=100)
    binary_calibrator: float = _option(
        0.0, "flux ratio of a companion to the first calibrator", most=1
    )
    calibrated: int = _option(
        0, "1 to write calibrated tables instead of scans; 2 for tables without stations", most=2
    )

    def __post_init__(self) -> None:
        for item in fields(self):
            value, (least, most) = getattr(self, item.name), item.metadata["range"]
            if not least <= value <= most or (item.type is int and not isinstance(value, int)):
                kind = "a whole number " * (item.type is int)
                raise UsageError(f"{item.name} must be {kind}from {least} to {most}, not {value}")
        if self.smallest_mas > self.largest_mas:
            raise UsageError("smallest_mas is above largest_mas")
        hours = 24 * self.turn_days * min(self.stars, self.stars_per_night)
        if hours > _NIGHT_H:
            raise UsageError(f"these observations need {hours:.0f} h a night; {_NIGHT_H:.0f} h fit")

    @property
    def observation_days(self) -> float:
        return (self.scans * SCAN_S + _READOUT_S) / 86400

    @property
    def pointing_days(self) -> float:
        return self.observations * self.observation_days + _SLEW_S / 86400

    @property
    def turn_days(self) -> float:
        """One star's sequence of one night."""
        return (2 * self.pointings + 1) * self.pointing_days


PRESETS = {
    "small": Design(),
    "paper": Design(stars=20, nights=4, stars_per_night=5, pointings=3, observations=5),
}
