"""The visibility of a centro-symmetric disc, as a function of x² = (π θ B/λ)².

A law I(μ) = Σ a μ^α has the visibility

    V = Σ w Γ(ν+1) Jν(x)/(x/2)^ν,   ν = α/2 + 1,   w ∝ a/(α + 2),   Σ w = 1,

which for a uniform disc is 2 J₁(x)/x. It is a power series in x², so it continues smoothly to the
negative θ² that noise can give an unresolved star. A tabulated `Profile` is a sum of rings instead.

A `Source` is a star with parameters that a fit may vary. At given wavelengths and values it gives a
`SourceModel`, which evaluates V.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import special

from corrpipe.core.arrays import Array
from corrpipe.data.sky import MAS_RAD
from corrpipe.sources.laws import LAWS
from corrpipe.sources.profile import LARGEST_X, Profile

# Up to each |x²|, so many terms of the power series are good to 10⁻¹³. They cost a tenth of a
# Bessel function of fractional order, and serve all of a law's terms at once.
_SERIES_TERMS = ((4.0, 12), (25.0, 17), (64.0, 22), (144.0, 28))
_SERIES_RANGE, _MOST_TERMS = _SERIES_TERMS[-1]
# Over this range of x, a polynomial of this degree follows any disc to 10⁻¹².
_PIECE_X, _PIECE_DEGREE = 8.0, 20


class SourceModel(Protocol):
    """V as a smooth function of x² = (π θ B/λ)², continued above 1 for x² < 0.

    The first axis of `x2` runs over the points that the model was made for.
    """

    def visibility(self, x2: Array) -> Array: ...

    def visibility_slope(self, x2: Array) -> Array:
        """∂V/∂x²."""

    def v2(self, x2: Array) -> Array: ...

    def slope(self, x2: Array) -> Array:
        """∂V²/∂x²."""


class Parameter(NamedTuple):
    """A number besides θ that shapes the source, with its Gaussian prior.

    The model can be evaluated from `lowest` to `highest`. A `fitted` one has a wide prior.
    """

    name: str
    value: float
    error: float
    lowest: float
    highest: float
    fitted: bool


class Source(Protocol):
    """A star's disc at any wavelength."""

    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    def at(self, wavelength_m: Array, values: Sequence[float] | Array | None = None) -> SourceModel:
        """The model for points of these wavelengths; `values` default to the priors'."""


def phase_squared(frequency: Array) -> Array:
    """x²/θ² per mas², for spatial frequencies in cycles per radian."""
    return (math.pi * MAS_RAD * frequency) ** 2


class _Transform:
    """A function that is analytic in x²: its power series near 0, and `_far` beyond."""

    _series: list[float]

    def _far(self, x2: Array) -> Array:
        raise NotImplementedError

    def _by_series(self, x2: Array, count: int) -> Array:
        result = np.full_like(x2, self._series[count])
        for coefficient in self._series[count - 1 :: -1]:
            result *= x2
            result += coefficient
        return result

    def __call__(self, x2: Array) -> Array:
        x2 = np.asarray(x2, dtype=float)
        size = np.abs(x2)
        largest = size.max(initial=0)
        for reach, count in _SERIES_TERMS:
            if largest <= reach:
                return self._by_series(x2, count)
        far = size > _SERIES_RANGE
        result = np.empty_like(x2)
        result[far] = self._far(x2[far])
        result[~far] = self._by_series(x2[~far], _MOST_TERMS)
        return result


def _series_terms(orders: Array) -> Array:
    """Of Γ(ν+1) Jν(x)/(x/2)^ν in powers of x², from the first: (order, term)."""
    k = np.arange(1, _MOST_TERMS + 1)
    return np.cumprod(-0.25 / (k * (k + orders[:, None])), axis=1)


class _BesselSum(_Transform):
    """Σ w Γ(ν+1) Jν(x)/(x/2)^ν over the pairs (w, ν). It is Σ w at 0."""

    def __init__(self, terms: list[tuple[float, float]]) -> None:
        self._terms = terms
        weights, orders = np.array(terms).T
        self._series = [float(weights.sum()), *(weights @ _series_terms(orders)).tolist()]

    def derivative(self) -> "_BesselSum":
        """With respect to x²."""
        return _BesselSum([(-w / (4 * order + 4), order + 1) for w, order in self._terms])

    def _far(self, x2: Array) -> Array:
        x = np.sqrt(np.abs(x2))
        imaginary = x2 < 0
        result = np.zeros_like(x2)
        for weight, order in self._terms:
            bessel = special.j1(x) if order == 1 else special.jv(order, x)
            bessel[imaginary] = special.iv(order, x[imaginary])
            result += weight * math.gamma(order + 1) * bessel / (x / 2) ** order
        return result


class _RingSum(_Transform):
    """Σ w J₀(x r) over rings of radius r ≤ 1; or, for the order 1, Σ w 2 J₁(x r)/(x r).

    There are thousands of rings, so past the series each stretch of x is summed once, at the nodes
    of a Chebyshev polynomial.
    """

    def __init__(self, radii: Array, weights: Array, order: int) -> None:
        self._radii, self._weights, self._order = radii, weights, order
        moments = weights @ np.vander(radii**2, _MOST_TERMS + 1, increasing=True)
        self._series = (moments * [1, *_series_terms(np.array([order]))[0]]).tolist()
        self._pieces: dict[float, Chebyshev] = {}

    def _direct(self, x: Array) -> Array:
        phase = np.outer(x, self._radii)
        return (2 * special.j1(phase) / phase if self._order else special.j0(phase)) @ self._weights

    def _far(self, x2: Array) -> Array:
        # No star is far below θ² = 0, so there the series need only go on rising.
        result = np.where(x2 < 0, self._by_series(np.minimum(x2, 0), _MOST_TERMS), 0)
        x = np.sqrt(x2.clip(min=0))
        starts = x // _PIECE_X * _PIECE_X
        for start in np.unique(starts[(x > 0) & (x < LARGEST_X)]).tolist():
            if start not in self._pieces:
                span = start, start + _PIECE_X
                self._pieces[start] = Chebyshev.interpolate(self._direct, _PIECE_DEGREE, span)
            result[starts == start] = self._pieces[start](x[starts == start])
        return result


_Function = Callable[[Array], Array]


@functools.lru_cache(maxsize=32)
def _profile_transform(profile: Profile) -> tuple[_Function, _Function]:
    """V and ∂V/∂x², where x is that of the quoted diameter."""
    radii, fluxes = profile.rings()
    outer = profile.radius_ratio**-2
    visibility = _RingSum(radii, fluxes, 0)
    slope = _RingSum(radii, -outer * fluxes * radii**2 / 4, 1)
    return lambda x2: visibility(outer * x2), lambda x2: slope(outer * x2)


@functools.lru_cache(maxsize=256)
def _transform(law: str, coefficients: tuple[float, ...]) -> tuple[_BesselSum, _BesselSum]:
    """V and ∂V/∂x². A term μ^α has the flux 1/(α+2), and the order ν = α/2 + 1."""
    fluxes = [(a / (p + 2), p / 2 + 1) for a, p in LAWS[law].terms(*coefficients)]
    total = sum(flux for flux, _ in fluxes)
    visibility = _BesselSum([(flux / total, order) for flux, order in fluxes])
    return visibility, visibility.derivative()


@dataclass(frozen=True)
class Disc:
    """A disc with fixed coefficients of one of `LAWS`, or with a `profile`, at any wavelength."""

    law: str = "uniform"
    coefficients: tuple[float, ...] = ()
    profile: Profile | None = None

    def __str__(self) -> str:
        if self.profile:
            return f"{self.law}:{self.profile.digest}"
        return f"{self.law}:{','.join(repr(round(c, 8)) for c in self.coefficients)}".rstrip(":")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return ()

    def at(self, wavelength_m: Array, values: Sequence[float] | Array | None = None) -> Self:
        return self

    def _functions(self) -> tuple[_Function, _Function]:
        if self.profile:
            return _profile_transform(self.profile)
        return _transform(self.law, self.coefficients)

    def visibility(self, x2: Array) -> Array:
        return self._functions()[0](x2)

    def visibility_slope(self, x2: Array) -> Array:
        return self._functions()[1](x2)

    def v2(self, x2: Array) -> Array:
        return self.visibility(x2) ** 2

    def slope(self, x2: Array) -> Array:
        return 2 * self.visibility(x2) * self.visibility_slope(x2)


class DiscsByBand:
    """A disc for each point: `band[point]` indexes `discs`."""

    def __init__(self, discs: Sequence[Disc], band: Array) -> None:
        self._parts = [(discs[k], np.flatnonzero(band == k)) for k in np.unique(band)]
        self._size = len(band)

    def _by_band(self, method: str, x2: Array) -> Array:
        if len(x2) != self._size:
            raise ValueError(f"x2 has {len(x2)} rows for {self._size} points")
        result = np.empty(x2.shape)
        for disc, rows in self._parts:
            result[rows] = getattr(disc, method)(x2[rows])
        return result

    def visibility(self, x2: Array) -> Array:
        return self._by_band("visibility", x2)

    def visibility_slope(self, x2: Array) -> Array:
        return self._by_band("visibility_slope", x2)

    def v2(self, x2: Array) -> Array:
        return self._by_band("v2", x2)

    def slope(self, x2: Array) -> Array:
        return self._by_band("slope", x2)


UNIFORM_DISC = Disc()
