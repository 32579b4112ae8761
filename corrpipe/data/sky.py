"""Positions, nights, and pointings to the precision that calibrator weights need (a degree)."""

import datetime
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

MAS_RAD = math.pi / 180 / 3.6e6
_MJD_ZERO = datetime.date(1858, 11, 17)
JD_MINUS_MJD = 2_400_000.5
DAY_S = 86400.0
UNDATED = "undated"
# A smaller number counts days from some date, or stands for no time.
LEAST_MJD = 1000
# Even in winter, more than this passes between dawn and dusk at any observatory.
SHORTEST_DAY_DAYS = 8 / 24
# Headers may include proper motion, and the fastest star moves by this in 58 years.
SAME_STAR_DEG = 10 / 60


class Site(NamedTuple):
    longitude_deg: float  # east
    latitude_deg: float
    height_m: float = 0.0

    @property
    def geocentric_m(self) -> tuple[float, float, float]:
        """x, y and z, from the WGS 84 ellipsoid."""
        import erfa

        longitude, latitude = math.radians(self.longitude_deg), math.radians(self.latitude_deg)
        x, y, z = erfa.gd2gc(erfa.WGS84, longitude, latitude, self.height_m).tolist()
        return x, y, z


class Position(NamedTuple):
    """A star's J2000 coordinates."""

    ra_deg: float
    dec_deg: float


PARANAL = Site(-70.405, -24.627, 2635)


def sidereal_deg(mjd: Any, longitude_deg: float) -> Any:
    """Local mean sidereal time."""
    return (280.46061837 + 360.98564736629 * (mjd - 51544.5) + longitude_deg) % 360


def wrap_deg(angle: Any) -> Any:
    """The same angle within ±180°."""
    return angle - 360 * np.rint(angle / 360)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def phase_deg(real: Any, imaginary: Any) -> Any:
    """The phase of float32 arrays, most of it near 0, where a series beats arctan2 sevenfold."""
    tangent = imaginary / real
    square = tangent * tangent
    phase = square / 9
    for coefficient in (-1 / 7, 1 / 5, -1 / 3):
        phase += coefficient
        phase *= square
    phase += 1
    phase *= tangent
    # Up to here, the next term is below a part in 10⁸.
    far = ~((square < 0.04) & (real > 0))
    if far.any():
        phase[far] = np.arctan2(imaginary[far], real[far])
    phase *= 180 / np.pi
    return phase


def unit_vectors(ra_deg: Any, dec_deg: Any) -> Any:
    """Directions on the sky: (..., 3)."""
    ra, dec = np.radians(ra_deg), np.radians(dec_deg)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def is_known(position: Position) -> bool:
    """Whether there is a position: files that have none give NaN, or two zeros."""
    return math.isfinite(sum(position)) and any(position)


def separation_deg(first: Position, second: Position) -> float:
    chord = float(np.linalg.norm(unit_vectors(*first) - unit_vectors(*second)))
    return math.degrees(2 * math.asin(min(chord / 2, 1)))


def _readings(position: Position) -> list[Position]:
    """Old NPOI files give right ascensions in hours, and call them degrees."""
    ra, dec = position
    return [position, Position(15 * ra, dec)] if 0 <= ra < 24 else [position]


def may_be_one_star(first: Position | None, second: Position | None) -> bool:
    """False only if both positions are known, and further apart than proper motion explains."""
    if first is None or second is None or not (is_known(first) and is_known(second)):
        return True
    pairs = [(own, second) for own in _readings(first)] + [(first, o) for o in _readings(second)]
    return any(separation_deg(*pair) <= SAME_STAR_DEG for pair in pairs)


def distance_text(first: Position, second: Position) -> str:
    """The angle between two positions, as 11.2° or 35′."""
    degrees = separation_deg(first, second)
    return f"{degrees:.1f}°" if degrees >= 1 else f"{60 * degrees:.0f}′"


def altitude_azimuth_deg(
    mjd: float, ra_deg: float, dec_deg: float, site: Site
) -> tuple[float, float]:
    """Altitude, and azimuth from north through east, without precession or refraction."""
    hour = math.radians(sidereal_deg(mjd, site.longitude_deg) - ra_deg)
    dec, lat = math.radians(dec_deg), math.radians(site.latitude_deg)
    east = -math.cos(dec) * math.sin(hour)
    north = math.sin(dec) * math.cos(lat) - math.cos(dec) * math.cos(hour) * math.sin(lat)
    up = math.sin(dec) * math.sin(lat) + math.cos(dec) * math.cos(hour) * math.cos(lat)
    altitude = math.atan2(up, math.hypot(east, north))
    return math.degrees(altitude), math.degrees(math.atan2(east, north)) % 360


def date_of(mjd: float) -> str:
    return (_MJD_ZERO + datetime.timedelta(days=math.floor(mjd))).isoformat()


def mjd_of(date: str) -> int:
    return (datetime.date.fromisoformat(date) - _MJD_ZERO).days


def night_of(mjd: float, longitude_deg: float) -> str:
    """The date of the local noon that began the night."""
    return date_of(mjd + longitude_deg / 360 - 0.5) if math.isfinite(mjd) else UNDATED


def longitude_of_nights(mjd: Any) -> float | None:
    """The longitude whose noon lies amid the hours of the day that none of these times has.

    None if the times fill the day, and leave no room for daylight.
    """
    of_day = np.sort(mjd % 1)
    gaps = np.diff(of_day, append=of_day[0] + 1)
    if gaps.max() < SHORTEST_DAY_DAYS:
        return None
    noon = of_day[gaps.argmax()] + gaps.max() / 2
    return float(wrap_deg(360 * (0.5 - noon)))


def same_nights(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether two lists of nights group their observations alike, whatever their dates."""
    return len(set(zip(first, second, strict=True))) == len(set(first)) == len(set(second))
