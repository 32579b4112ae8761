"""A simulated VLTI survey whose truth is known."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from corrpipe.core.arrays import Array
from corrpipe.core.keys import random_stream
from corrpipe.data.scans import Scans
from corrpipe.data.sky import DAY_S, MAS_RAD, PARANAL, night_of, sidereal_deg
from corrpipe.simulation.design import SCAN_S, Design

# East and north of the array's centre, in metres.
_STATIONS = {
    "A0": (-14.6, -55.8),
    "D0": (15.6, -45.4),
    "G1": (66.7, -95.5),
    "G2": (38.1, -12.3),
    "J2": (114.5, -62.2),
    "J3": (80.6, 36.2),
    "K0": (106.4, -14.2),
}
_QUADRUPLETS = (("A0", "G1", "J2", "J3"), ("A0", "G1", "J2", "K0"), ("D0", "G2", "J3", "K0"))
_PAIRS = list(itertools.combinations(range(4), 2))
_TRIANGLES = list(itertools.combinations(range(4), 3))
_SIDES = np.array([[_PAIRS.index(p) for p in ((a, b), (b, c), (a, c))] for a, b, c in _TRIANGLES])
_TELESCOPES = np.array([[t in pair for t in range(4)] for pair in _PAIRS], dtype=float)
_FIRST_NIGHT_MJD = 60310
_DRIFT_TIME_H = 1.5
_CHANNEL_NODES, _CHANNEL_WEIGHTS = np.array(np.polynomial.legendre.leggauss(5)) / 2
_MOST_SCANS_LOST = 0.3


@dataclass(frozen=True)
class SimulatedStar:
    name: str
    true_mas: float
    ra_deg: float
    dec_deg: float
    catalog_mas: float = math.nan  # NaN for a science star
    companion: float = 0.0
    bad_baseline: str = ""

    @property
    def is_calibrator(self) -> bool:
        return not math.isnan(self.catalog_mas)


def _visibility(star: SimulatedStar, u: Array, v: Array) -> Array:
    """The complex visibility at spatial frequencies in cycles per radian."""
    x = math.pi * MAS_RAD * max(star.true_mas, 1e-6) * np.hypot(u, v)
    companion = star.companion * np.exp(-2j * math.pi * MAS_RAD * (4.0 * u + 3.0 * v))
    return (2 * special.j1(x) / x + companion) / (1 + star.companion)


def _projected_m(stations: tuple[str, ...], star: SimulatedStar, mjd: Array) -> tuple[Array, Array]:
    """u and v, each (time, pair), as the Earth turns."""
    east, north = np.array(
        [np.subtract(_STATIONS[stations[b]], _STATIONS[stations[a]]) for a, b in _PAIRS]
    ).T
    hour = np.radians(sidereal_deg(mjd, PARANAL.longitude_deg) - star.ra_deg)[:, None]
    latitude, dec = math.radians(PARANAL.latitude_deg), math.radians(star.dec_deg)
    x, z = -north * math.sin(latitude), north * math.cos(latitude)
    u = x * np.sin(hour) + east * np.cos(hour)
    return u, math.sin(dec) * (east * np.sin(hour) - x * np.cos(hour)) + z * math.cos(dec)


class _Night:
    """The instrument's state through one night."""

    def __init__(self, design: Design, group: int, index: int) -> None:
        rng = random_stream(design.seed, "night", group, index)
        self.design, self.stations = design, _QUADRUPLETS[index % len(_QUADRUPLETS)]
        self.wavelength_m = 1.5e-6 + 0.3e-6 * (np.arange(design.channels) + 0.5) / design.channels
        self.true_wavelength_m = self.wavelength_m * (1 + design.wavelength_error * rng.normal())
        self.bandwidth_m = design.channel_width * 0.3e-6 / design.channels
        # Each effect has its own random numbers, so that switching one on moves no other.
        self._rarer = random_stream(design.seed, "rarer errors", group, index)
        common = random_stream(design.seed, "wavelengths").normal()
        self.true_wavelength_m *= 1 + design.wavelength_error_common * common
        spacing = design.channel_spacing * self._rarer.normal()
        self.true_wavelength_m += spacing * (self.wavelength_m - self.wavelength_m.mean())
        self._faults = random_stream(design.seed, "faults", group, index)
        self._identity = group, index
        self.level = rng.uniform(0.5, 0.8, (6, 1)) * rng.uniform(0.95, 1.05, (6, design.channels))
        self.closure_offset = rng.uniform(-math.pi, math.pi, (4, 1))
        # Random waves give a smooth drift for each pair, and a seventh that all pairs share.
        self._rates = rng.normal(0, math.sqrt(2) * 24 / _DRIFT_TIME_H, (7, 30))
        self._phases = rng.uniform(0, 2 * math.pi, (7, 30))

    def transfer(self, mjd: float) -> Array:
        waves = np.cos(self._rates * (mjd - _FIRST_NIGHT_MJD) + self._phases).sum(axis=1)
        drift = (waves[:6] + waves[6]) / math.sqrt(30)
        return self.level * (1 + self.design.drift * drift[:, None])

    def _noise(self, rng: np.random.Generator, *shape: int) -> Array:
        """Unit Gaussian noise, (scan, *shape), with the design's correlation between scans."""
        noise, rho = rng.normal(size=(self.design.scans, *shape)), self.design.autocorrelation
        for scan in range(1, len(noise) if rho else 0):
            noise[scan] = rho * noise[scan - 1] + math.sqrt(1 - rho**2) * noise[scan]
        return noise

    def systematics(self) -> Array:
        """A star's hidden factors by night, telescope and colour: (pair, channel)."""
        design, rng = self.design, self._rarer
        level = design.night_systematic * rng.normal()
        level += design.telescope_systematic * _TELESCOPES @ rng.normal(size=4)
        place = np.linspace(-1, 1, design.channels) * (design.channels > 1)
        sizes = design.band_shapes * rng.normal(size=(4, 6)) * [[0], [1], [1 / 3], [1 / 3]]
        return 1 + level[:, None] + np.polynomial.legendre.legval(place, sizes)

    def calibrator_offsets(self, star: SimulatedStar) -> Array:
        """A calibrator's hidden factors for this night: (pair, 1)."""
        rng = random_stream(self.design.seed, "calibrator offsets", star.name, *self._identity)
        return 1 + self.design.calibrator_systematic * rng.normal(size=(6, 1))

    def _losses(self, star: SimulatedStar) -> Array:
        """The factors of a lost exposure and of wild points: (pair, channel)."""
        design, rng = self.design, self._faults
        exposure = 0.1 if rng.random() < design.lost_exposures else 1.0
        wild = rng.random((6, design.channels)) < design.wild_points
        return exposure * np.where(wild & (not star.is_calibrator), 0.5, 1.0)

    def _smeared(self, star: SimulatedStar, u_m: Array, v_m: Array) -> tuple[Array, Array]:
        """V and V² of each (pair, channel), averaged over the channel's wavenumbers."""
        spread = np.outer(self.bandwidth_m / self.wavelength_m, _CHANNEL_NODES)
        wavenumber = (1 + spread) / self.true_wavelength_m[:, None]
        true = _visibility(star, u_m[:, None, None] * wavenumber, v_m[:, None, None] * wavenumber)
        mean, power = true @ _CHANNEL_WEIGHTS, np.abs(true) ** 2 @ _CHANNEL_WEIGHTS
        return mean, power if self.design.scanning else np.abs(mean) ** 2

    def _fringes_kept(self) -> Array:
        """0 for a run of scans on one telescope's pairs, in some observations: (scan, pair, 1)."""
        chance, telescope, start, length = self._rarer.random(4)
        along = (np.arange(self.design.scans) / self.design.scans - start) % 1
        lost = (along < _MOST_SCANS_LOST * length) & (chance < self.design.lost_fringes)
        return 1 - np.outer(lost, _TELESCOPES[:, int(4 * telescope)])[..., None]

    def observe(
        self, star: SimulatedStar, start_mjd: float, systematic: Array, rng: np.random.Generator
    ) -> Scans:
        design, channels = self.design, self.design.channels
        mjd = start_mjd + np.arange(design.scans) * SCAN_S / DAY_S
        u, v = _projected_m(self.stations, star, mjd)
        true, power = self._smeared(star, u.mean(axis=0), v.mean(axis=0))
        kept = self._fringes_kept()
        hidden = design.scatter * (rng.normal(size=(6, 1)) + rng.normal(size=(6, channels)))
        mean = kept * power * self.transfer(mjd.mean()) * systematic * (1 + hidden)
        mean *= self._losses(star)

        # Of the variance, 40% belongs to the two telescopes, 30% to the pair, 30% to the channel.
        shared = math.sqrt(0.2) * self._noise(rng, 4) @ _TELESCOPES.T
        shared += math.sqrt(0.3) * self._noise(rng, 6)
        noise = shared[..., None] + math.sqrt(0.3) * self._noise(rng, 6, channels)
        v2 = mean * np.exp(design.scan_noise * noise - design.scan_noise**2 / 2)
        v2 += design.additive_noise * self._noise(rng, 6, channels)

        fringes = kept * true * np.exp(0.5j * design.scan_noise * self._noise(rng, 6, channels))
        fringes += design.additive_noise * (self._noise(rng, 6, channels, 2) @ [1, 1j])
        first, second, third = (fringes[:, side] for side in _SIDES.T)
        names = self.stations
        return Scans(
            target=star.name,
            mjd=mjd,
            pairs=[(names[a], names[b]) for a, b in _PAIRS],
            u_m=u,
            v_m=v,
            wavelength_m=self.wavelength_m,
            bandwidth_m=self.bandwidth_m,
            v2=v2,
            triangles=[(names[a], names[b], names[c]) for a, b, c in _TRIANGLES],
            bispectrum=first * second * third.conj() * np.exp(1j * self.closure_offset),
            ra_deg=star.ra_deg,
            dec_deg=star.dec_deg,
            array="VLTI",
            instrument="SIMULATED_PIONIER" if design.scanning else "SIMULATED",
        )


class SimulatedSurvey:
    """`stars` is the truth. Groups of stars share their nights, and groups are independent."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.stars: list[SimulatedStar] = []
        self._groups = [
            self._plan_group(group, min(design.stars_per_night, design.stars - first))
            for group, first in enumerate(range(0, design.stars, design.stars_per_night))
        ]

    def _start_mjd(self, group: int, night: int, size: int) -> float:
        """When a group's night begins: so that it is centred on local midnight."""
        # Nights of one group are consecutive, and adding some moves no other group's.
        day = _FIRST_NIGHT_MJD + group * max(self.design.nights, 50) + night
        return day + 1 - PARANAL.longitude_deg / 360 - size * self.design.turn_days / 2

    def _plan_group(self, group: int, size: int) -> list[tuple[SimulatedStar, list[SimulatedStar]]]:
        design, stride = self.design, self.design.calibrators // 2
        rng = random_stream(design.seed, "stars", group)
        start, dec = self._start_mjd(group, 0, size), rng.uniform(-55, -10)

        def transiting(turn: float) -> float:
            return float(sidereal_deg(start + turn * design.turn_days, PARANAL.longitude_deg))

        pool, zero_point = [], random_stream(design.seed, "zero point").normal()
        for k in range(stride * (size - 1) + design.calibrators):
            number = sum(star.is_calibrator for star in self.stars) + 1
            catalog = round(rng.uniform(0.25, 0.5), 3)
            true = catalog * abs(1 + design.calibrator_error * rng.normal())
            true *= 1 + design.calibrator_error_common * zero_point
            position = transiting((k + 0.5) / stride - 0.5), dec + rng.uniform(-4, 4)
            star = SimulatedStar(f"CAL {number:02d}", true, *position, catalog)
            if number == 1:
                true *= 1 + design.bad_calibrator
                star = replace(star, true_mas=true, companion=design.binary_calibrator)
            pool.append(star)
            self.stars.append(star)

        turns = []
        for k in range(size):
            name = f"SCI {group * design.stars_per_night + k + 1:02d}"
            true = rng.uniform(design.smallest_mas, design.largest_mas)
            star = SimulatedStar(name, true, transiting(k + 0.5), dec + rng.uniform(-3, 3))
            if design.bad_baseline:
                bad = random_stream(design.seed, "bad baseline", name)
                night, pair = int(bad.integers(design.nights)), _PAIRS[bad.integers(6)]
                stations = "-".join(_QUADRUPLETS[night % len(_QUADRUPLETS)][t] for t in pair)
                date = night_of(self._start_mjd(group, night, size), PARANAL.longitude_deg)
                star = replace(star, bad_baseline=f"{stations} {date}")
            self.stars.append(star)
            turns.append((star, pool[stride * k : stride * k + design.calibrators]))
        return turns

    @property
    def catalog_diameters_mas(self) -> dict[str, float]:
        return {star.name: star.catalog_mas for star in self.stars if star.is_calibrator}

    def nights(self) -> Iterator[tuple[str, list[Scans]]]:
        """Each night's date and observations, in calibrator–star–calibrator sequences."""
        for (group, turns), index in itertools.product(
            enumerate(self._groups), range(self.design.nights)
        ):
            design, night = self.design, _Night(self.design, group, index)
            rng = random_stream(design.seed, "scans", group, index)
            mjd = self._start_mjd(group, index, len(turns))
            date, observations = night_of(mjd, PARANAL.longitude_deg), []
            labels = np.array(
                [f"{night.stations[a]}-{night.stations[b]} {date}" for a, b in _PAIRS]
            )
            for star, calibrators in turns:
                systematic = 1 + design.baseline_systematic * rng.normal(size=6)
                systematic[labels == star.bad_baseline] *= 1 - design.bad_baseline
                systematic = systematic[:, None] * night.systematics()
                scale = random_stream(design.seed, "scale", star.name).normal()
                systematic *= 1 + design.scale_error * scale
                for step in range(2 * design.pointings + 1):
                    calibrator = calibrators[(index + step // 2) % len(calibrators)]
                    seen = star if step % 2 else calibrator
                    factor = systematic if step % 2 else night.calibrator_offsets(calibrator)
                    observations += [
                        night.observe(seen, mjd + k * design.observation_days, factor, rng)
                        for k in range(design.observations)
                    ]
                    mjd += design.pointing_days
            yield date, observations
