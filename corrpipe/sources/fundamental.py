"""A star's radius, effective temperature and luminosity, and their covariance between stars.

Each is a product of powers of the diameter θ, the parallax ϖ and the bolometric flux F:

    R = θ d/2,    Teff = (4F/σθ²)^¼,    L = 4π d² F,    d = 1 au/ϖ.

Errors are carried to first order, in the logarithms.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.data.measured import Measured, StarProperties
from corrpipe.data.names import name_key


class Quantity(NamedTuple):
    error_column: str
    unit: str
    powers: tuple[float, float, float]  # of θ, ϖ and F


QUANTITIES = {
    "diameter_mas": Quantity("diameter_err_mas", "mas", (1, 0, 0)),
    "radius_rsun": Quantity("radius_err_rsun", "solRad", (1, -1, 0)),
    "teff_k": Quantity("teff_err_k", "K", (-0.5, 0, 0.25)),
    "luminosity_lsun": Quantity("luminosity_err_lsun", "solLum", (0, -2, 1)),
}


@functools.cache
def _constants() -> dict[str, float]:
    """Each quantity for θ = ϖ = 1 mas and F = 1 W/m². The solar units are the IAU's of 2015."""
    from astropy import constants, units

    angle = (1 * units.mas).to_value(units.rad)
    flux = 1 * units.W / units.m**2
    distance = (1 * units.mas).to(units.pc, units.parallax())
    return {
        "radius_rsun": (angle * distance / 2).to_value(units.R_sun),
        "teff_k": ((4 * flux / (constants.sigma_sb * angle**2)) ** 0.25).to_value(units.K),
        "luminosity_lsun": (4 * math.pi * distance**2 * flux).to_value(units.L_sun),
    }


def derive(name: str, diameter_mas: Measured | None, star: StarProperties) -> Measured:
    """One of QUANTITIES; NaN if an input is missing."""
    inputs = diameter_mas, star.parallax_mas, star.bolometric_flux_w_m2
    value, variance = 1.0, 0.0
    for given, power in zip(inputs, QUANTITIES[name].powers, strict=True):
        if not power:
            continue
        if given is None:
            return Measured(math.nan, math.nan)
        value *= given.value**power
        variance += (power * given.error / given.value) ** 2
    value *= 1.0 if name == "diameter_mas" else float(_constants()[name])
    return Measured(value, value * math.sqrt(variance))


def joint_covariance(
    names: Sequence[str],
    diameters_mas: Array,
    covariance_mas2: Array,
    stars: Sequence[StarProperties],
) -> Array:
    """The covariance of the named QUANTITIES: all stars' first quantity, then their second, …

    `covariance_mas2` is that of the diameters. Every star must have each quantity.
    """

    def relative(given: Sequence[Measured | None]) -> Array:
        return np.array([0.0 if item is None else item.error / item.value for item in given])

    parallax = relative([star.parallax_mas for star in stars])
    systems = np.array([name_key(star.system or "") for star in stars], dtype=str)
    together = np.eye(len(stars), dtype=bool) | ((systems[:, None] == systems) & (systems != ""))
    of_logarithms = (
        covariance_mas2 / np.outer(diameters_mas, diameters_mas),
        together * np.outer(parallax, parallax),
        np.diag(relative([star.bolometric_flux_w_m2 for star in stars]) ** 2),
    )
    powers = np.array([QUANTITIES[name].powers for name in names]).T
    values = [
        derive(name, Measured(diameter), star).value
        for name in names
        for diameter, star in zip(diameters_mas, stars, strict=True)
    ]
    parts = [np.kron(np.outer(p, p), c) for p, c in zip(powers, of_logarithms, strict=True)]
    return np.sum(parts, axis=0) * np.outer(values, values)
