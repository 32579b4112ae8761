"""A model atmosphere's intensity profile I(μ), as a sum of thin rings.

A ray at μ leaves the model at √(1 − μ²) of its outer radius, so the visibility is

    V = ∫ I(μ) J₀(x √(1 − μ²)) μ dμ / ∫ I(μ) μ dμ,

with x = π θ B/λ for the outer diameter θ.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss

from corrpipe.core.arrays import Array
from corrpipe.core.keys import content_key

PROFILE = "profile"
# The rings resolve J₀ up to this x, where no disc has a V² above 10⁻⁸.
LARGEST_X = 1024.0
_STEPS, _NODES = 512, 4


@dataclass(frozen=True)
class Profile:
    """I is linear between the ascending `mu`, and beyond them to μ = 0 and 1.

    `radius_ratio` is the radius that is quoted, usually the Rosseland one, over the outer radius.
    """

    mu: tuple[float, ...]
    intensity: tuple[float, ...]
    radius_ratio: float = 1.0

    @property
    def digest(self) -> str:
        """Tells profiles apart by their numbers, whatever their files are called."""
        return content_key(self)[:8]

    def _at(self, mu: Array) -> Array:
        known, values = np.array(self.mu), np.array(self.intensity)
        step = np.searchsorted(known, mu).clip(1, len(known) - 1) - 1
        slope = np.diff(values) / np.diff(known)
        return (values[step] + slope[step] * (mu - known[step])).clip(min=0)

    def rings(self) -> tuple[Array, Array]:
        """Radii, as shares of the outer one, and fluxes that add up to 1; both are (ring,).

        They are Gauss nodes in arccos μ, in which both μ and the radius are smooth.
        """
        edges = np.union1d(np.linspace(0, np.pi / 2, _STEPS + 1), np.arccos(self.mu))
        nodes, weights = leggauss(_NODES)
        half = np.diff(edges)[:, None] / 2
        angle = (edges[:-1, None] + half * (1 + nodes)).ravel()
        flux = (half * weights).ravel() * self._at(np.cos(angle)) * np.sin(2 * angle)
        return np.sin(angle), flux / flux.sum()

    @property
    def edge(self) -> float:
        """The radius at which I falls to a tenth of the centre's, over the outer radius."""
        bright = np.array(self.intensity) > self.intensity[-1] / 10
        return 1.0 if bright[0] else float(np.sqrt(1 - self.mu[int(bright.argmax()) - 1] ** 2))
