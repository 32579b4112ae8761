"""What an instrument measures of a source that a user's function describes.

The function gives the complex visibility V(u, v, λ). As for a disc, it is averaged over each
channel: V itself, or on a scanning instrument V² and the bispectrum. A triangle with the sides
u₁ and u₂ has the closure phase arg V(u₁) V(u₂) V*(u₁ + u₂).
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from corrpipe.core.arrays import Array
from corrpipe.core.errors import UsageError
from corrpipe.data.points import Points
from corrpipe.data.setups import SetUp
from corrpipe.sources.bandpass import Bandpass

VisibilityFunction = Callable[..., ArrayLike]
# The largest phase of the source's fringes, in radians, for which each rule of averaging is made.
_REACHES = (2.0, 8.0, 32.0, 128.0, 512.0)
_SMEARING_TOLERANCE = 1e-5  # in V²


class FunctionError(UsageError):
    """The user's function gives no usable visibility for some parameters."""


def values_text(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in values.items())


class SourceFunction:
    """The predictions for `points`: some V², and after them some closure phases."""

    def __init__(
        self,
        function: VisibilityFunction,
        points: Points,
        setups: Sequence[SetUp],
        reach: float = _REACHES[0],
    ) -> None:
        self._function, self.points, self._setups = function, points, setups
        self.n_v2, self.reach = int((~points.is_closure()).sum()), reach
        self._bandpass = Bandpass.of(points, setups)
        self._factors, self._over_bin, self._over_channel = self._bandpass.nodes(reach)
        # Spatial frequencies as u + iv. A table may give only their size.
        with np.errstate(invalid="ignore", divide="ignore"):
            direction = np.exp(1j * np.angle(points.u_m + 1j * points.v_m))
            first = (points.u_m + 1j * points.v_m) / points.wavelength_m
            second = (points.second_u_m + 1j * points.second_v_m) / points.wavelength_m
        n = self.n_v2
        self.lacks_directions = bool(np.isnan(direction).any())
        pairs = points.frequency[:n] * np.nan_to_num(direction[:n], nan=1)
        self._sides = np.concatenate([pairs, first[n:], second[n:], first[n:] + second[n:]])
        self._point = np.concatenate([np.arange(n), *3 * [np.arange(n, len(points))]])

    def _call(self, frequency: Array, wavelength_m: Array, values: Mapping[str, float]) -> Array:
        def fault(what: str) -> FunctionError:
            return FunctionError(f"the function {what}, for {values_text(values)}")

        u, v = frequency.real.copy(), frequency.imag.copy()
        try:
            with np.errstate(all="ignore"):
                result = self._function(u, v, wavelength_m, **values)
        except Exception as error:
            raise fault(f"raised {type(error).__name__}: {error}") from error
        try:
            visibility: Array = np.ma.filled(np.ma.asarray(result, dtype=complex), np.nan)
        except (TypeError, ValueError):
            raise fault(f"returned a {type(result).__name__}, not an array of numbers") from None
        if visibility.shape != frequency.shape:
            raise fault(f"returned the shape {visibility.shape}, not u's {frequency.shape}")
        if (bad := ~np.isfinite(visibility)).any():
            raise fault(f"returned NaN or infinity at {bad.sum()} of {len(bad)} frequencies")
        return visibility

    def _visibilities(self, values: Mapping[str, float], scale: Array | complex) -> Array:
        """V on each side, with its frequency times its point's `scale`: (side, bin, channel)."""
        factors = self._factors[self._point]
        sides = self._sides * np.broadcast_to(scale, len(self.points))[self._point]
        frequency = sides[:, None, None] * factors
        wavelength_m = self.points.wavelength_m[self._point, None, None] / factors
        return self._call(frequency.ravel(), wavelength_m.ravel(), values).reshape(factors.shape)

    def predict(self, values: Mapping[str, float], scale: Array | complex = 1.0) -> Array:
        """V², then closure phases in radians, with each point's frequencies times its `scale`."""
        nodes = self._visibilities(values, scale)
        means = (nodes @ self._over_channel)[..., None]
        seen = np.where(self._bandpass.averages_power[self._point, :, None], nodes, means)
        first, second, third = np.split(seen[self.n_v2 :], 3)
        products = np.concatenate([np.abs(seen[: self.n_v2]) ** 2, first * second * third.conj()])
        measured = ((products @ self._over_channel) * self._over_bin).sum(axis=1)
        return np.concatenate([measured[: self.n_v2].real, np.angle(measured[self.n_v2 :])])

    def weakest_sides(self, values: Mapping[str, float]) -> Array:
        """The least |V| of each triangle."""
        means = (self._visibilities(values, 1.0) @ self._over_channel) * self._over_bin[self._point]
        return np.abs(means.sum(axis=1))[self.n_v2 :].reshape(3, -1).min(axis=0)

    def is_round(self, values: Mapping[str, float]) -> bool:
        turned = self.predict(values, np.exp(1j))
        return bool(np.abs(turned - self.predict(values))[: self.n_v2].max() < 1e-6)

    def reach_needed(self, values: Mapping[str, float]) -> float:
        """The first rule of averaging that the finest one confirms."""
        finest = SourceFunction(self._function, self.points, self._setups, _REACHES[-1])
        exact = finest.predict(values)[: self.n_v2]
        for reach in _REACHES[:-1]:
            rough = SourceFunction(self._function, self.points, self._setups, reach).predict(values)
            if np.abs(rough[: self.n_v2] - exact).max() < _SMEARING_TOLERANCE:
                return reach
        return _REACHES[-1]
