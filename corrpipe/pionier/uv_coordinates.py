"""uv coordinates from the header."""

import cmath
import math

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.data.sky import DAY_S, PARANAL, Position, sidereal_deg
from corrpipe.pionier.exposure import Keywords, telescopes

LATITUDE_RAD = math.radians(-24.62743941)
_TURN_DEG_PER_S = 360.98564736629 / DAY_S


def project(baseline_m: Array, hour_deg: Array, dec_deg: float) -> Array:
    """u + iv at each hour angle, of a baseline given towards west, south and up."""
    east, north, up = baseline_m * [-1, -1, 1]
    hour, dec = np.radians(hour_deg), math.radians(dec_deg)
    equatorial = up * math.cos(LATITUDE_RAD) - north * math.sin(LATITUDE_RAD)
    polar = up * math.sin(LATITUDE_RAD) + north * math.cos(LATITUDE_RAD)
    u = equatorial * np.sin(hour) + east * np.cos(hour)
    v = (east * np.sin(hour) - equatorial * np.cos(hour)) * math.sin(dec) + polar * math.cos(dec)
    return u + 1j * v


def place_of_date(position: Position, mjd: float) -> Position:
    """A J2000 position with precession, nutation and aberration, from the equinox of the date."""
    import erfa

    ra, dec, origins = erfa.atci13(*np.radians(position), 0, 0, 0, 0, erfa.DJM0, mjd)
    return Position(math.degrees(ra - origins), math.degrees(dec))


def _stated(header: Keywords, first: int, second: int) -> complex:
    """u + iv between two telescopes from ISS PBL and PBLA, averaged over start and end."""
    pair = f"{min(first, second)}{max(first, second)}"
    ends = []
    for end in ("START", "END"):
        length = header.number(f"ESO ISS PBL{pair} {end}")
        angle = math.radians(header.number(f"ESO ISS PBLA{pair} {end}"))
        if length > 0 and math.isfinite(angle):
            ends.append(cmath.rect(length, math.pi / 2 - angle))
    return sum(ends) / len(ends) * (1 if first < second else -1) if ends else complex(math.nan)


def uv_m(
    header: Keywords, beams: tuple[int, int], elapsed_s: Array, precession: bool = True
) -> Array:
    """u + iv from the first beam's station to the second's, at times since the file's start.

    The stations' coordinates and LST serve first, then the stated projected baseline, and last
    a sidereal time worked out from the MJD. Sidereal time is of the date, so the star's place must
    be too. Without `precession` it stays that of J2000, as in pndrs.
    """
    first, second = (telescopes(header)[beam] for beam in beams)
    start, end = (
        np.array([header.number(f"ESO ISS CONF T{t}{axis}") for axis in "XYZ"])
        for t in (first, second)
    )

    star = Position(header.number("RA"), header.number("DEC"))
    if precession and math.isfinite(sum(star)):
        star = place_of_date(star, header.number("MJD-OBS"))

    def at(lst_deg: float) -> Array:
        hour_deg = lst_deg - star.ra_deg + elapsed_s * _TURN_DEG_PER_S
        return project(end - start, hour_deg, star.dec_deg)

    for uv in (
        at(header.number("LST") / 240),
        np.full(len(elapsed_s), _stated(header, first, second)),
        at(sidereal_deg(header.number("MJD-OBS"), PARANAL.longitude_deg)),
    ):
        if (np.abs(uv) > 0).all():
            return uv
    raise DataError(
        f"its header gives no baseline between telescopes {first} and {second}: it needs RA, DEC "
        "and ISS CONF TnX, TnY and TnZ, or ISS PBL and PBLA"
    )
