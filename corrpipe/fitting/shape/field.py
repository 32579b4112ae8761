"""What a faint companion does to V² and closure phases, at each place r around the star.

On a baseline of spatial frequency u, let V be the star's visibility and φ = 2π u·r. Over a channel
of relative width w, the companion's fringe falls to s = sinc(w u·r). To first order in the flux
ratio f,

    δV² = 2 f V (s cos φ − V),   δ(closure phase) = −f Σ ± s sin φ / V over the triangle's sides.

That pattern at f = 1 is the *template* t(r). Since s is a mean over a few sub-channels, and φ is a
sum of an east and a north part, tᵀy over a whole grid is a few matrix products.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import special

from corrpipe.core.arrays import Array
from corrpipe.data.points import Points
from corrpipe.data.setups import SetUp
from corrpipe.data.sky import MAS_RAD
from corrpipe.fitting.sysml.sharing import SIDE_SIGNS
from corrpipe.sources.bandpass import Bandpass

OUTER_MAS = 50.0
# The field's radius stays between so many λ/B of the longest baseline, unless smearing ends it.
_FEWEST_FRINGES, _MOST_FRINGES = 10, 64
_STEPS_PER_FRINGE = 4
_MOST_SUB_CHANNELS = 8
_CHUNK = 2048  # fringes in one matrix product, which bounds the memory

_gauss_rule = functools.cache(leggauss)


def sides_of(points: Points) -> tuple[Array, Array]:
    """The spatial frequency u + iv of each V², then of each triangle's sides; and their points."""
    first = (points.u_m + 1j * points.v_m) / points.wavelength_m
    second = (points.second_u_m + 1j * points.second_v_m) / points.wavelength_m
    is_closure = points.is_closure()
    pairs, triangles = np.flatnonzero(~is_closure), np.flatnonzero(is_closure)
    sides = [first[pairs], first[triangles], second[triangles], (first + second)[triangles]]
    return np.concatenate(sides), np.concatenate([pairs, *3 * [triangles]])


class Field:
    """The places that can be searched with `points`: some V², and after them some closure phases.

    A place is east + i·north, in mas. `visibility(u, v, wavelength_m)` is that of the star, whose
    radius is `radius_mas`.
    """

    def __init__(
        self,
        points: Points,
        setups: Sequence[SetUp],
        visibility: Callable[[Array, Array, Array], Array],
        radius_mas: float,
    ) -> None:
        sides, self._point = sides_of(points)
        self._n_v2 = n = int((~points.is_closure()).sum())
        self._frequency = sides * MAS_RAD  # cycles per mas
        # A bin of channels smears as one top hat of the same spread in wavenumber.
        factors, over_bin, over_channel = Bandpass.of(points, setups).nodes(1.0)
        spread = np.vecdot((factors - 1) ** 2 @ over_channel, over_bin)
        self._width = np.sqrt(12 * spread)[self._point]
        star = visibility(sides.real, sides.imag, points.wavelength_m[self._point])
        signs = np.repeat(SIDE_SIGNS, len(points) - n)
        self._amplitude = np.concatenate([2 * star[:n], -signs / star[n:]])
        self._dilution = -2 * star[:n] ** 2

        length = np.abs(self._frequency)
        self.fringe_mas = 1 / float(length.max())
        self.step_mas = self.fringe_mas / _STEPS_PER_FRINGE
        self.inner_mas = max(self.fringe_mas / 2, radius_mas)
        reach = np.clip(OUTER_MAS / self.fringe_mas, _FEWEST_FRINGES, _MOST_FRINGES)
        # There, half of the baselines lose the fringe of a companion that lies along them.
        smeared_mas = 1 / max(float(np.median(self._width * length)), 1e-12)
        self.outer_mas = min(float(reach) * self.fringe_mas, smeared_mas)
        half = math.ceil(self.outer_mas / self.step_mas) + 1
        self.axis_mas = self.step_mas * np.arange(-half, half + 1)
        self.separations_mas = np.hypot(self.axis_mas[:, None], self.axis_mas)

    def spiral(self, count: int) -> Array:
        """Places at evenly growing distances, which turn by the golden angle."""
        turns = np.arange(count) * (math.sqrt(5) - 1) / 2
        return np.linspace(self.inner_mas, self.outer_mas, count) * np.exp(2j * np.pi * turns)

    def templates(self, places: Array) -> Array:
        """t: (point, place)."""
        n = self._n_v2
        # Single precision is good to 10⁻⁴ here, and its sines are many times faster.
        cycles = np.outer(self._frequency.conj(), places).real.astype(np.float32)
        fringes = np.sinc(self._width[:, None].astype(np.float32) * cycles)
        fringes[:n] *= np.cos(2 * np.pi * cycles[:n])
        fringes[n:] *= np.sin(2 * np.pi * cycles[n:])
        parts = self._amplitude[:, None] * fringes
        closure = parts[n:].reshape(3, -1, len(places)).sum(axis=0)
        return np.vstack([parts[:n] + self._dilution[:, None], closure])

    def _quadrant(self, sides: slice, y: Array, is_odd: bool) -> Array:
        """Both terms of Σ amplitude·y·s·cos φ, or sin φ, for the north-east: (2, east, north)."""
        axis = self.axis_mas[len(self.axis_mas) // 2 :].astype(np.float32)
        weights = self._amplitude[sides] * y[self._point[sides]]
        used = weights != 0
        frequency, width = self._frequency[sides][used], self._width[sides][used]
        most_cycles = (width * np.abs(frequency)).max(initial=0) * self.outer_mas
        count = min(math.ceil(1.5 + 1.5 * most_cycles), _MOST_SUB_CHANNELS) if most_cycles else 1
        nodes, shares = _gauss_rule(count)
        frequency = (frequency[:, None] * (1 + np.outer(width, nodes / 2))).ravel()
        weights = np.outer(weights[used], shares / 2).ravel()
        terms = np.zeros((2, len(axis), len(axis)))
        for start in range(0, len(weights), _CHUNK):
            own = slice(start, start + _CHUNK)
            phases = (2 * np.pi * frequency[own]).astype(np.complex64)
            east, north = np.outer(axis, phases.real), np.outer(phases.imag, axis)
            weight = weights[own].astype(np.float32)
            with_cosine, with_sine = (np.sin, np.cos) if is_odd else (np.cos, np.sin)
            terms[0] += (weight * with_cosine(east)) @ np.cos(north)
            terms[1] += (weight * with_sine(east)) @ np.sin(north)
        return terms

    def overlaps(self, y: Array) -> Array:
        """tᵀy on the grid of `axis_mas`: (east, north)."""
        half = len(self.axis_mas) // 2
        steps = np.arange(-half, half + 1)
        east, north = np.sign(steps)[:, None], np.sign(steps)
        mirrored = (slice(None), np.abs(steps)[:, None], np.abs(steps))
        cos_cos, sin_sin = self._quadrant(slice(self._n_v2), y, is_odd=False)[mirrored]
        sin_cos, cos_sin = self._quadrant(slice(self._n_v2, None), y, is_odd=True)[mirrored]
        fringes = cos_cos - east * north * sin_sin + east * sin_cos + north * cos_sin
        return fringes + self._dilution @ y[: self._n_v2]

    def threshold_sigma(self, chance: float) -> float:
        """The height that noise passes anywhere in the field with this `chance`.

        A Gaussian field of area A, whose fringes have the mean square frequency ⟨u²⟩, passes a
        large z with the chance √(π/2) A ⟨u²⟩ z exp(−z²/2) (Rice's formula in two dimensions).
        """
        area = math.pi * (self.outer_mas**2 - self.inner_mas**2)
        peaks = math.sqrt(math.pi / 2) * area * np.mean(np.abs(self._frequency) ** 2)
        # z² exp(−z²) = c has the larger root z² = −W₋₁(−c).
        each = chance / max(float(peaks), 1.0)
        return math.sqrt(-special.lambertw(-(each**2), -1).real)
