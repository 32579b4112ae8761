"""What a raw file's primary header says: its kind, its set-up and its star."""

import math
import re
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from corrpipe.core.errors import DataError
from corrpipe.data.names import clean_name
from corrpipe.data.sky import (
    PARANAL,
    SAME_STAR_DEG,
    Position,
    distance_text,
    is_known,
    night_of,
    separation_deg,
)
from corrpipe.pionier.combiner import N_BEAMS, OUTPUTS

# Dates on which the headers changed their conventions.
_CATEGORY_TRUSTED_MJD = 57084
_DISPERSER_MOVED_MJD = 57263
_WAVE_TYPE_MJD = 57280.5
_GEOMETRY = re.compile(r"(\d+)x(\d+)\+(\d+)\+(\d+)")
_LEAST_READS = 64
# Beyond this, pndrs takes the light for another star's. A few stars have moved further since 2000.
_WELL_POINTED_DEG = 2 / 60

Kind = Literal["dark", "kappa", "spectral", "fringes", "other"]


class Keywords(Protocol):
    """A FITS header. A keyword that is absent gives '' or the default."""

    def text(self, keyword: str) -> str: ...

    def number(self, keyword: str, default: float = ...) -> float: ...


class Setup(NamedTuple):
    """The settings of the detector and the spectrograph."""

    detector: str  # RAPID or PICNIC
    readout: str  # SIMPLE, DOUBLE or FOWLER
    geometry: str  # of the first window, as nx×ny+x0+y0
    windows: int  # the unlit ones included
    reads: int  # per scan
    samples: int  # per pixel and read
    dit_s: float
    gain: float  # DET POLAR
    disperser: str
    filter: str
    reference_x: float

    @property
    def is_rapid(self) -> bool:
        return self.detector == "RAPID"

    @property
    def lit_windows(self) -> int:
        return self.windows - self.windows % 12

    @property
    def window(self) -> tuple[int, ...]:
        """nx, ny, x0 and y0."""
        match = _GEOMETRY.fullmatch(self.geometry)
        if not match or not int(match[1]) * int(match[2]):
            raise DataError(f"DET SUBWIN1 GEOMETRY is '{self.geometry}', which is no window")
        return tuple(map(int, match.groups()))

    @property
    def channels(self) -> range:
        """The pixels along the spectrum that are used."""
        size = self.window[0 if self.is_rapid else 1]
        return range(2, 5) if (self.disperser, size) == ("SMALL", 7) else range(size)


@dataclass(frozen=True)
class Exposure:
    """One raw file, as far as choosing its calibrations needs to know it."""

    kind: Kind
    mjd: float
    setup: Setup
    beams: tuple[int, ...]  # those that carry light
    stations: tuple[str, ...]  # of those beams, for fringes
    target: str
    is_calibrator: bool
    programme: str

    @property
    def night(self) -> str:
        return night_of(self.mjd, PARANAL.longitude_deg)


def _word(header: Keywords, keyword: str) -> str:
    return header.text(f"ESO {keyword}").upper()


def strokes_um(header: Keywords) -> list[float]:
    """How far each beam's path sweeps in a scan, with its sign."""
    return [1e6 * header.number(f"ESO DET SCAN DL{b + 1} STROKE", 0) for b in range(N_BEAMS)]


def telescopes(header: Keywords) -> dict[int, int]:
    """The number that the ISS keywords give to the telescope of each beam that has one."""
    numbers = [t for t in range(1, N_BEAMS + 1) if header.text(f"ESO ISS CONF STATION{t}")]
    inputs = {t: header.number(f"ESO ISS CONF INPUT{t}") for t in numbers}
    if all(map(math.isnan, inputs.values())):
        return {t - 1: t for t in numbers}
    return {b: t for b in range(N_BEAMS) for t in numbers if inputs[t] == 2 * b + 1}


def stations(header: Keywords) -> dict[int, str]:
    """The station of each beam that has a telescope."""
    return {b: header.text(f"ESO ISS CONF STATION{t}") for b, t in telescopes(header).items()}


def _setup(header: Keywords, mjd: float) -> Setup:
    is_rapid = _word(header, "DET NAME") == "RAPID"
    filters = [_word(header, f"INS FILT{k} NAME") for k in (1, 2)]

    def finite(keyword: str, default: float = 0) -> float:
        value = header.number(f"ESO DET {keyword}")
        return float(f"{value:.6g}") if math.isfinite(value) else default

    return Setup(
        detector="RAPID" if is_rapid else "PICNIC",
        readout=_word(header, "DET READOUT MODE"),
        geometry=header.text("ESO DET SUBWIN1 GEOMETRY").lower(),
        windows=int(finite("SUBWINS")),
        reads=int(finite("SCAN NREADS")),
        samples=int(finite("READOUT NSAMPPIX", 1)),
        dit_s=finite("DIT"),
        gain=finite("POLAR"),
        disperser=_word(header, f"INS OPTI{2 if mjd > _DISPERSER_MOVED_MJD else 3} NAME"),
        filter="H" if is_rapid else "+".join(f for f in filters if f not in ("", "FREE")),
        reference_x=finite("SUBWIN XREF", 248),
    )


def _kind(header: Keywords, mjd: float, setup: Setup, n_open: int) -> Kind:
    if _word(header, "DET SCAN ST") == "F":
        return "other"
    if n_open < 2:
        return "kappa" if n_open else "dark"
    on_lamp = _word(header, "INS OPTI1 NAME") == "MIRROR"
    if mjd >= _WAVE_TYPE_MJD:
        spectral = "WAVE" in _word(header, "DPR TYPE")
    else:
        strokes = strokes_um(header)
        spectral = on_lamp and min(strokes) < -40.001 and 1.5 * setup.reads > 4 * max(strokes)
    if spectral:
        return "spectral"
    return "other" if on_lamp else "fringes"


def _uncovered(header: Keywords, kind: Kind, setup: Setup) -> str:
    """What puts a file outside the modes that are reduced, or ''."""
    if setup.readout not in ("SIMPLE", "DOUBLE", "FOWLER"):
        return f"the read-out mode '{setup.readout}'"
    optics = [_word(header, f"INS OPTI{k} NAME") for k in (2, 3, 4)]
    prism = next((name for name in optics if "WOL" in name), "")
    if kind != "dark" and prism:
        return f"the Wollaston prism ({prism})"
    chip = "" if kind == "dark" else _word(header, "INS OBC TYPE")
    if chip not in ("", "4T-ABCD-H"):
        return f"the combiner {chip}"
    if kind != "dark" and any(name.startswith("K") for name in setup.filter.split("+")):
        return f"the filter {setup.filter}"
    if setup.lit_windows not in OUTPUTS:
        return f"a read-out of {setup.windows} windows"
    return f"a scan of {setup.reads} reads" if setup.reads < _LEAST_READS else ""


def _is_calibrator(header: Keywords, mjd: float) -> bool:
    block = _word(header, "OBS NAME")
    if mjd < _CATEGORY_TRUSTED_MJD and block.startswith(("CAL_", "SCI_")):
        return block.startswith("CAL_")
    return _word(header, "DPR CATG").startswith("CALIB")


def _unpacked(value: float) -> float:
    """Hours or degrees, from ESO's hhmmss.s or ±ddmmss.s."""
    minutes, seconds = divmod(abs(value), 100)
    return math.copysign(minutes // 100 + minutes % 100 / 60 + seconds / 3600, value)


def pointing_doubts(header: Keywords, target: str) -> list[str]:
    """Compare where the telescopes pointed with where the named star is; refuse another star."""
    pointed = Position(header.number("RA"), header.number("DEC"))
    hours, degrees = (_unpacked(header.number(f"ESO ISS REF {axis}")) for axis in ("RA", "DEC"))
    named = Position(15 * hours, degrees)
    if not (is_known(pointed) and is_known(named)):
        return []
    apart_deg = separation_deg(pointed, named)
    fault = (
        f"the telescopes pointed {distance_text(pointed, named)} from {target} "
        "(RA and DEC, against ISS REF RA and DEC)"
    )
    if apart_deg > SAME_STAR_DEG:
        raise DataError(
            f"{fault}, so the light is another star's; remove it, or correct its header"
        )
    if apart_deg > _WELL_POINTED_DEG:
        return [f"{fault}; unless that is its proper motion, exclude the file"]
    return []


def uncovered_mode(what: str) -> DataError:
    return DataError(
        f"corrpipe does not reduce {what}; reduce the file with pndrs, and list that "
        "pipeline's OIFITS under kind 'averaged'"
    )


def classify(header: Keywords) -> Exposure:
    """Describe a file by its shutters, which are reliable where DPR TYPE is not.

    Fringes in a mode that is not covered are refused; calibrations in one are of kind "other".
    """
    shutters = [_word(header, f"INS SHUT{b + 1} ST") for b in range(N_BEAMS)]
    mjd = header.number("MJD-OBS")
    if not set(shutters) <= {"T", "F"} or not 0 < mjd < 1e5:
        raise DataError("not a raw PIONIER file: its header lacks MJD-OBS or the four INS SHUT ST")
    setup = _setup(header, mjd)
    beams = [b for b in range(N_BEAMS) if shutters[b] == "T"]
    kind = _kind(header, mjd, setup, len(beams))
    what = _uncovered(header, kind, setup)
    if what:
        if kind == "fringes":
            raise uncovered_mode(what)
        kind = "other"
    target = clean_name(header.text("ESO OBS TARG NAME") or header.text("OBJECT"))
    names = stations(header) if kind == "fringes" else {}
    if kind == "fringes":
        beams = [b for b in beams if b in names]
        if len(beams) < 2 or not target:
            lacking = "two ISS CONF STATION keywords" if target else "OBS TARG NAME"
            raise DataError(f"its header lacks {lacking}; copy that from a neighbouring file")
    programme = header.text("ESO OBS PROG ID")
    used = tuple(names[b] for b in beams if names)
    marked = _is_calibrator(header, mjd)
    return Exposure(kind, mjd, setup, tuple(beams), used, target, marked, programme)
