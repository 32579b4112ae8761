"""Observations, as the index knows them and as a file holds them."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

from corrpipe.core.arrays import Array
from corrpipe.data.points import Points
from corrpipe.data.sky import Position, Site

KINDS = ("raw", "pavo", "scans", "averaged", "pboot", "calibrated", "table")
# Wavelengths that differ by less than this share of themselves differ only in their rounding.
SAME_CHANNELS = 4e-4
# What an instrument averages over a channel: V², or V.
Smearing = Literal["power", "amplitude"]


class Row(NamedTuple):
    """One station pair of an observation; `digest` recognises a copy in another file."""

    stations: str
    digest: str
    n_points: int
    length_mm: int  # 0 if unknown; merged files get station names wrong, but not this


@dataclass(frozen=True)
class Mode:
    """What a set-up fixes, apart from its stations."""

    night: str
    instrument: str  # a label only: headers often name it wrongly
    arm: str  # "SC", "FT_P1"…: tells apart spectra that are recorded together
    spectrum: str  # digest of the wavelength table
    settings: tuple[tuple[str, str], ...]
    n_channels: int
    shortest_um: float
    longest_um: float
    family: str = ""  # the instrument, by a name that stays the same from night to night
    smearing: Smearing = "amplitude"

    def identity(self) -> tuple[Any, ...]:
        return (self.night, self.arm, self.spectrum, self.settings)


@dataclass(frozen=True)
class ObservationInfo:
    """All that planning needs to know of an observation, without its data."""

    target: str
    kind: str
    calibrated: bool
    mode: Mode
    mjd: float
    duration_s: float
    pointing_deg: float
    rows: tuple[Row, ...]
    n_closure_points: int
    n_bootstraps: int  # 0 unless the file brings its own
    linked: bool  # OI_CORR may tie it to other observations of its file
    array: str
    ra_deg: float
    dec_deg: float
    site: Site | None = None  # None if the night is a guess
    stated_xyz_m: tuple[float, float, float] | None = None  # OI_ARRAY's, if that is at the site
    seeing_arcsec: float = math.nan
    tau0_ms: float = math.nan

    @property
    def array_xyz_m(self) -> tuple[float, float, float] | None:
        """The array's geocentric position, if it is known."""
        return self.stated_xyz_m or (self.site.geocentric_m if self.site else None)

    @property
    def position(self) -> Position:
        return Position(self.ra_deg, self.dec_deg)

    @property
    def stations(self) -> frozenset[str]:
        return frozenset(name for row in self.rows for name in row.stations.split("-"))

    @property
    def n_points(self) -> int:
        return sum(row.n_points for row in self.rows)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        mode = data["mode"] | {"settings": tuple(map(tuple, data["mode"]["settings"]))}
        rows = tuple(Row(*row) for row in data["rows"])
        fields: dict[str, Any] = {**data, "mode": Mode(**mode), "rows": rows}
        fields["site"] = data.get("site") and Site(*data["site"])
        fields["stated_xyz_m"] = data.get("stated_xyz_m") and tuple(data["stated_xyz_m"])
        return cls(**fields)


@dataclass(frozen=True, eq=False)
class Measurements:
    """The V² or the closure phases of one observation, with what resamples them.

    With neither `scans` nor `bootstraps`, the points' errors are all that is known.
    """

    points: Points
    scans: Array | None = None  # (scan, point): V², or the complex bispectrum
    weights: Array | None = None  # (scan, point): 0 drops a scan; None is all equal
    bootstraps: Array | None = None  # (point, bootstrap)
    correlation: str = ""  # CORRNAME
    correlation_index: Array | None = None  # (point,): 1-based, or 0 for none


@dataclass(frozen=True, eq=False)
class Observation:
    """The points taken at one time. `stream` names its random numbers."""

    info: ObservationInfo
    stream: str
    v2: Measurements
    closure: Measurements


class StatedDiameter(NamedTuple):
    """A calibrator's diameter as some source gives it; the error may be NaN."""

    name: str
    diameter_mas: float
    error_mas: float
    source: str


class Correlations(NamedTuple):
    """An OI_CORR table: coefficient[k] between the 1-based elements i[k] and j[k]."""

    i: Array
    j: Array
    coefficient: Array


@dataclass
class FileContent:
    """What a reader found in one file."""

    observations: list[Observation] = field(default_factory=list)
    correlations: dict[str, Correlations] = field(default_factory=dict)
    diameters: list[StatedDiameter] = field(default_factory=list)
    calibrated_with: list[StatedDiameter] = field(default_factory=list)  # as its header says
    science: list[str] = field(default_factory=list)  # stars that it says are no calibrators
    limb_darkening: str = ""  # the law under which an exported file was fitted
    n_flagged: int = 0  # V² points that the file itself marks as bad
    warnings: list[str] = field(default_factory=list)  # the user should act on these
    notes: list[str] = field(default_factory=list)  # these call for no action
    columns: list[str] = field(default_factory=list)  # of a text table: what was read from which
