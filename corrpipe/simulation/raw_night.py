"""A simulated night of raw PIONIER exposures whose truth is known."""

import datetime
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from corrpipe.core.arrays import Array
from corrpipe.core.keys import random_stream
from corrpipe.data.sky import DAY_S, MAS_RAD, PARANAL, Position, date_of, mjd_of, sidereal_deg
from corrpipe.pionier.combiner import N_BEAMS, PAIRS
from corrpipe.pionier.uv_coordinates import place_of_date, project
from corrpipe.simulation.raw_design import RAW_SETUPS, RawDesign, RawSetup
from corrpipe.simulation.raw_instrument import (
    BAND_NODES,
    STROKES_UM,
    Instrument,
    steady_beams,
    through_atmosphere,
)

# Towards west, south and up, in metres.
STATIONS = {
    "A0": (14.646, 55.775, 4.520),
    "G1": (-66.689, 95.479, 4.538),
    "J2": (-114.432, 62.145, 4.545),
    "J3": (-80.628, -36.193, 4.540),
}
CALIBRATOR_ERROR = 0.03
COMPANION_MAS = 4.0, 3.0  # east and north
_START_DAYS, _PAUSE_S, _SLEW_S = 2 / 24, 25.0, 300.0
_CALIBRATION_SCANS = 10
ALL_BEAMS = tuple(range(N_BEAMS))


class RawStar(NamedTuple):
    name: str
    true_mas: float
    ra_deg: float
    dec_deg: float
    catalog_mas: float = math.nan  # NaN for the science star
    companion: float = 0.0

    @property
    def is_calibrator(self) -> bool:
        return not math.isnan(self.catalog_mas)

    def visibility(self, frequency: Array) -> Array:
        """The complex visibility at u + iv, in cycles per radian."""
        x = math.pi * MAS_RAD * max(self.true_mas, 1e-6) * np.abs(frequency)
        turns = MAS_RAD * (frequency.real * COMPANION_MAS[0] + frequency.imag * COMPANION_MAS[1])
        companion = self.companion * np.exp(-2j * math.pi * turns)
        return (2 * special.j1(x) / x + companion) / (1 + self.companion)


@dataclass(frozen=True, eq=False)
class RawExposure:
    """What one raw file holds. ESO keywords go without the word HIERARCH."""

    header: dict[str, Any]
    pixels: Array  # (row, window, sample, ny, nx)
    path_m: Array  # (row, beam)
    mjd: Array  # (row,)

    @property
    def file_name(self) -> str:
        """The archive's, with the colons that some systems forbid replaced."""
        return f"PIONI.{self.header['DATE-OBS'].replace(':', '_')}.fits"


def _instrument_keywords(setup: RawSetup, mjd: float, stretch: int, scans: int) -> dict[str, Any]:
    is_rapid, fowler = setup.readout == "SIMPLE", setup.readout == "FOWLER"
    channels = len(setup.wavelength_um)
    keywords: dict[str, Any] = {"DET NAME": "RAPID", "DET POLAR": 5000} if is_rapid else {}
    keywords |= {
        "DET DIT": round(0.88 * setup.read_s * (setup.reads if fowler else 1), 6),
        "DET NDIT": scans * (1 if fowler else setup.reads),
        "DET READOUT MODE": setup.readout,
        "DET READOUT NDREADS": setup.reads if fowler else 1,
        "DET READOUT NSAMPPIX": setup.samples,
        "DET SCAN NREADS": setup.reads,
        "DET SCAN ST": True,
        "DET SUBWINS": setup.windows,
        "DET SUBWIN XREF": 248 if is_rapid else 3,
        "DET SUBWIN1 GEOMETRY": f"{channels}x1+248+58" if is_rapid else f"1x{channels}+4+45",
        "INS FILT1 NAME": "H",
        "INS OBC TYPE": "4T-ABCD-H",
        f"INS OPTI{2 if mjd > 57263 else 3} NAME": setup.disperser,
    }
    for number, stroke_m in enumerate(1e-6 * stretch * STROKES_UM, 1):
        speed = abs(stroke_m) / (2 * setup.reads * setup.read_s)  # a mirror doubles the path
        keywords[f"DET SCAN DL{number} STROKE"] = round(float(stroke_m), 9)
        keywords[f"DET SCAN DL{number} VEL"] = round(float(speed), 6)
    return keywords


def _sky_keywords(star: RawStar, tau0_s: float) -> dict[str, Any]:
    keywords: dict[str, Any] = {
        "OBS NAME": ("CAL_" if star.is_calibrator else "SCI_") + star.name.replace(" ", "_"),
        "OBS TARG NAME": star.name,
        "ISS AMBI TAU0 START": tau0_s,
        "ISS AMBI TAU0 END": tau0_s,
    }
    for number, (station, place) in enumerate(STATIONS.items(), 1):
        keywords[f"ISS CONF STATION{number}"] = station
        keywords[f"ISS CONF INPUT{number}"] = 2 * number - 1
        keywords |= {f"ISS CONF T{number}{a}": x for a, x in zip("XYZ", place, strict=True)}
    return keywords


def baselines_m(star: RawStar, mjd: float) -> Array:
    """u + iv of each of PAIRS."""
    places = np.array(list(STATIONS.values()))
    ra_deg, dec_deg = place_of_date(Position(star.ra_deg, star.dec_deg), mjd)
    hour_deg = sidereal_deg(mjd, PARANAL.longitude_deg) - ra_deg
    return np.array([project(places[j] - places[i], hour_deg, dec_deg) for i, j in PAIRS])


class RawNights:
    """The lamp, a kappa set, and then calibrators and the star in turn, each with its dark."""

    def __init__(self, design: RawDesign) -> None:
        self.design, self.setup = design, RAW_SETUPS[design.setup]
        self.first_mjd = mjd_of(self.setup.date) + _START_DAYS
        rng = random_stream(design.seed, "raw stars")
        ra_deg = round(sidereal_deg(self.first_mjd, PARANAL.longitude_deg) + 10) % 350
        self.science = RawStar(
            "RAW SCI", design.diameter_mas, ra_deg, -35, companion=design.companion
        )
        self.calibrators = []
        for number, true_mas in enumerate(rng.uniform(0.4, 0.7, 3).round(3).tolist(), 1):
            catalog_mas = round(true_mas * (1 + CALIBRATOR_ERROR * rng.normal()), 3)
            place = ra_deg + number, -37.0 + number
            self.calibrators.append(RawStar(f"RAW CAL{number}", true_mas, *place, catalog_mas))

    def instrument(self, night: int) -> Instrument:
        return Instrument(self.setup, random_stream(self.design.seed, "raw instrument", str(night)))

    def expose(
        self, instrument: Instrument, mjd: float, star: RawStar | None, beams: tuple[int, ...]
    ) -> RawExposure:
        """One file with the shutters of `beams` open, on a star or else on the lamp."""
        design, setup, fringes = self.design, self.setup, len(beams) > 1
        rng = random_stream(design.seed, "raw frames", f"{mjd:.7f}")
        scans = design.scans if fringes and star else _CALIBRATION_SCANS
        # The lamp is scanned twice as far, to resolve the channels.
        stretch = 1 if star else 2
        setup = setup._replace(reads=stretch * setup.reads)
        flux = setup.flux_adu * (design.brightness if fringes and star else 1 / stretch)
        light = steady_beams(setup, scans, flux * np.isin(ALL_BEAMS, beams), stretch)
        times = mjd + np.arange(scans * setup.reads) * setup.read_s / DAY_S
        wavelength_um = np.array(setup.wavelength_um)[:, None]
        per_m = 1e6 * (1 / wavelength_um + BAND_NODES * setup.bandwidth_um / wavelength_um**2)
        visibility = np.ones((len(PAIRS), *per_m.shape))
        keywords = _instrument_keywords(setup, mjd, stretch, scans)
        if star and beams:
            weather = design.tau0_ms / 1e3, design.seeing_change, design.lost
            light = through_atmosphere(light, setup, rng, *weather)
            visibility = star.visibility(baselines_m(star, times.mean())[:, None, None] * per_m)
        adu = instrument.light(setup, light, visibility if fringes else None)
        pixels = instrument.read_out(setup, adu, rng)

        kind = "FRINGE,OBJECT" if fringes else "KAPPA,OBJECT" if beams else "DARK"
        keywords |= {
            "DPR CATG": "SCIENCE" if fringes and star and not star.is_calibrator else "CALIB",
            "DPR TYPE": kind if star else "WAVE,LAMP" if mjd >= 57280.5 else "FRINGE,LAMP",
            "INS OPTI1 NAME": "EMPTY" if star else "MIRROR",
            "OBS PROG ID": "SIMULATED",
            **{f"INS SHUT{beam + 1} ST": beam in beams for beam in ALL_BEAMS},
            **(_sky_keywords(star, design.tau0_ms / 1e3) if star else {}),
        }
        start = datetime.datetime(1858, 11, 17) + datetime.timedelta(days=mjd)
        header: dict[str, Any] = {
            "ORIGIN": "SIMULATED",
            "INSTRUME": "PIONIER",
            "OBJECT": star.name if star else "INTERNAL",
            "DATE-OBS": start.isoformat(timespec="milliseconds"),
            "MJD-OBS": mjd,
            "LST": round(240 * sidereal_deg(mjd, PARANAL.longitude_deg), 3),
            **({"RA": float(star.ra_deg), "DEC": float(star.dec_deg)} if star else {}),
            **{f"ESO {keyword}": value for keyword, value in sorted(keywords.items())},
        }
        pixels = np.expand_dims(pixels, -2 if instrument.is_rapid else -1)
        return RawExposure(header, pixels, 1e-6 * light.commanded_um.T, times)

    def _blocks(self) -> Iterator[tuple[RawStar | None, list[tuple[int, ...]]]]:
        """Each pointing, with the open shutters of its files."""
        yield None, [ALL_BEAMS]
        yield self.calibrators[0], [(), *((beam,) for beam in ALL_BEAMS)]
        for number in range(2 * self.design.pointings + 1):
            star = self.science if number % 2 else self.calibrators[number // 2 % 3]
            yield star, [*[ALL_BEAMS] * self.design.observations, ()]

    def exposures(self) -> Iterator[tuple[str, RawExposure]]:
        """Every file in turn, with the date on which its night began."""
        for night in range(self.design.nights):
            instrument, mjd = self.instrument(night), self.first_mjd + night
            date = date_of(mjd - 1)
            for star, shutters in self._blocks():
                for beams in shutters:
                    exposure = self.expose(instrument, mjd, star, beams)
                    yield date, exposure
                    mjd = float(exposure.mjd[-1]) + _PAUSE_S / DAY_S
                mjd += _SLEW_S / DAY_S

    @property
    def stars(self) -> list[RawStar]:
        """Those that are observed."""
        return [self.science, *self.calibrators[: self.design.pointings + 1]]
