"""Source models: the visibility of a centro-symmetric disc."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import special

from corrpipe.core.arrays import Array
from corrpipe.data.names import suggestion
from corrpipe.data.sky import MAS_RAD

_SERIES_RANGE = 4.0
_SERIES_TERMS = 12


class SourceModel(Protocol):
    """V² as a smooth function of x² = (π θ B/λ)², continued above 1 for x² < 0."""

    def v2(self, x2: Array) -> Array: ...

    def slope(self, x2: Array) -> Array:
        """∂V²/∂x²."""


def phase_squared(frequency: Array) -> Array:
    """x²/θ² per mas², for spatial frequencies in cycles per radian."""
    return (math.pi * MAS_RAD * frequency) ** 2


def _bessel_disc(order: float, x2: Array) -> Array:
    """Γ(ν+1) Jν(x)/(x/2)^ν, which is 1 at 0 and analytic in x²."""
    x2 = np.asarray(x2, dtype=float)
    result = np.ones_like(x2)
    for k in range(_SERIES_TERMS, 0, -1):
        result *= x2
        result *= -0.25 / (k * (k + order))
        result += 1
    far = np.abs(x2) > _SERIES_RANGE
    if far.any():
        x = np.sqrt(np.abs(x2[far]))
        bessel = special.j1(x) if order == 1 else special.jv(order, x)
        imaginary = x2[far] < 0
        bessel[imaginary] = special.iv(order, x[imaginary])
        result[far] = math.gamma(order + 1) * bessel / (x / 2) ** order
    return result


@dataclass(frozen=True)
class _Law:
    """An intensity I(μ) = Σ a μ^α, as the pairs (a, α) for a coefficient in a range."""

    terms: Callable[[float], list[tuple[float, float]]]
    lowest: float
    highest: float


LAWS = {
    "uniform": _Law(lambda _: [(1.0, 0.0)], 0, 0),
    "linear": _Law(lambda u: [(1 - u, 0.0), (u, 1.0)], 0, 1),
    "power": _Law(lambda alpha: [(1.0, alpha)], 0, 4),
}


@dataclass(frozen=True)
class Disc:
    """A disc with a limb-darkening law and a fixed coefficient.

    A term μ^α has the flux 1/(α+2) and the visibility Γ(ν+1) Jν(x)/(x/2)^ν, ν = α/2 + 1.
    """

    law: str = "uniform"
    coefficient: float = 0.0

    def __post_init__(self) -> None:
        if self.law not in LAWS:
            raise ValueError(f"unknown limb-darkening law '{self.law}'{suggestion(self.law, LAWS)}")
        law = LAWS[self.law]
        if not law.lowest <= self.coefficient <= law.highest:
            raise ValueError(
                f"the {self.law} law takes a coefficient from {law.lowest} to {law.highest}, "
                f"not {self.coefficient}"
            )

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read 'uniform', 'linear:0.3' or 'power:0.1404'."""
        law, _, value = (part.strip() for part in text.lower().partition(":"))
        try:
            coefficient = 0.0 if law == "uniform" and not value else float(value)
        except ValueError:
            raise ValueError(f"'{text}' is not LAW:VALUE, as in power:0.1404") from None
        return cls(law, coefficient)

    def __str__(self) -> str:
        return self.law if self.law == "uniform" else f"{self.law}:{self.coefficient!r}"

    def _orders(self) -> list[tuple[float, float]]:
        fluxes = [(a / (p + 2), p / 2 + 1) for a, p in LAWS[self.law].terms(self.coefficient)]
        total = sum(flux for flux, _ in fluxes)
        return [(flux / total, order) for flux, order in fluxes]

    def visibility(self, x2: Array) -> Array:
        return np.sum([share * _bessel_disc(nu, x2) for share, nu in self._orders()], axis=0)

    def v2(self, x2: Array) -> Array:
        return self.visibility(x2) ** 2

    def slope(self, x2: Array) -> Array:
        terms = [-share / (4 * nu + 4) * _bessel_disc(nu + 1, x2) for share, nu in self._orders()]
        return 2 * self.visibility(x2) * np.sum(terms, axis=0)


UNIFORM_DISC = Disc()
