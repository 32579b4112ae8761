"""The options of a simulated raw night. The command line reads them, so this imports little."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from corrpipe.core.errors import UsageError
from corrpipe.data.names import suggestion


class RawSetup(NamedTuple):
    """One way of running PIONIER, at a date when it existed."""

    date: str
    readout: str
    disperser: str
    windows: int
    reads: int
    samples: int
    read_s: float
    wavelength_um: tuple[float, ...]  # the true ones, about 1% from nominal
    bandwidth_um: float
    flux_adu: float  # of a bright star, per read, pixel and beam


_GRISM = (1.521, 1.571, 1.622, 1.671, 1.719, 1.765)
_SMALL = (1.603, 1.689, 1.775)
_LARGE = (1.545, 1.586, 1.628, 1.670, 1.712, 1.753, 1.795)
RAW_SETUPS = {
    "rapid": RawSetup("2019-03-10", "SIMPLE", "GRISM", 26, 512, 1, 5.7e-4, _GRISM, 0.048, 180),
    "rapid-free": RawSetup("2015-02-10", "SIMPLE", "FREE", 26, 512, 1, 5.7e-4, (1.655,), 0.3, 180),
    "fowler": RawSetup("2013-07-10", "FOWLER", "SMALL", 24, 1024, 2, 7e-4, _SMALL, 0.0935, 10),
    "double": RawSetup("2014-03-10", "DOUBLE", "SMALL", 24, 512, 1, 1.2e-3, _SMALL, 0.0935, 120),
    "double-ac": RawSetup("2012-01-10", "DOUBLE", "LARGE", 12, 512, 1, 1.4e-3, _LARGE, 0.041, 120),
}


def _option(default: float, meaning: str, least: float, most: float) -> Any:
    return field(default=default, metadata={"meaning": meaning, "range": (least, most)})


@dataclass(frozen=True, kw_only=True)
class RawDesign:
    """Nights in which one star is observed between calibrators."""

    setup: str = "rapid"
    seed: int = _option(0, "seed of everything random", 0, 2**63)
    nights: int = _option(1, "nights", 1, 30)
    pointings: int = _option(2, "pointings on the star, each between two calibrators", 1, 12)
    observations: int = _option(2, "fringe files per pointing", 1, 10)
    scans: int = _option(40, "scans per fringe file", 10, 1000)
    diameter_mas: float = _option(1.5, "the science star's diameter", 0, 100)
    companion: float = _option(0.0, "flux ratio of a companion, 4 mas east and 3 north", 0, 1)
    brightness: float = _option(1.0, "the stars' flux, relative to a bright one's", 1e-4, 100)
    tau0_ms: float = _option(5.0, "the atmosphere's coherence time at 500 nm", 0.5, 1000)
    seeing_change: float = _option(0.0, "relative change of the seeing over some seconds", 0, 1)
    lost: float = _option(0.04, "share of scans in which a beam has no fringes", 0, 1)

    def __post_init__(self) -> None:
        if self.setup not in RAW_SETUPS:
            raise UsageError(
                f"there is no set-up '{self.setup}'{suggestion(self.setup, RAW_SETUPS)}"
            )
        for item in fields(self)[1:]:
            value, (least, most) = getattr(self, item.name), item.metadata["range"]
            whole = item.type is int
            if not least <= value <= most or (whole and not isinstance(value, int)):
                kind = "a whole number " * whole
                raise UsageError(f"{item.name} must be {kind}from {least} to {most}, not {value}")
