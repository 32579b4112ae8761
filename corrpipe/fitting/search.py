"""The global search, since χ² has a minimum for every lobe of the visibility.

    χ²(θ²) = Σᵢ (V²ᵢ − V²(scaleᵢ·θ²))²/σᵢ²

ignores correlations. It is scanned upwards in steps of 0.1 in x on the longest baseline, from a
slightly negative θ². No disc has V² above 12/x³, which bounds χ² from below for all larger θ, so
the scan ends once that bound is clearly above the best χ². The lowest minima are then refined.
"""

import math

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.sources.discs import SourceModel

_STEP = 0.1  # in x on the longest baseline; a lobe is π wide
_LARGEST_X = 400.0
_LOWEST_X2 = -4.0
_CHUNK = 16
_RIVAL_CHI2 = 9.0
_MOST_MINIMA = 8


def _margin(n_points: int) -> float:
    return 1 + _RIVAL_CHI2 / max(n_points - 1, 1)


def local_minima(
    source: SourceModel, scale: Array, v2: Array, variances: Array, rounds: int = 4
) -> list[tuple[float, float]]:
    """χ² and θ² of the lowest minima and of the first, by ascending χ².

    `scale`, `v2` and `variances` are (point,). Each of `rounds` refines a minimum fourfold.
    """
    weight = 1 / variances

    def chi2(squared: Array) -> Array:
        return (v2 - source.v2(np.outer(scale, squared)).T) ** 2 @ weight

    x = np.arange(-math.sqrt(-_LOWEST_X2), _LARGEST_X, _STEP)
    grid = x * np.abs(x) / scale.max()
    curve = np.empty(0)
    while len(curve) < len(grid):
        curve = np.append(curve, chi2(grid[len(curve) : len(curve) + _CHUNK]))
        ceiling = 12 / (scale * max(grid[len(curve) - 1], 1e-30)) ** 1.5
        if (v2 - ceiling).clip(min=0) ** 2 @ weight > _margin(len(v2)) * curve.min():
            break

    padded = np.pad(curve, 1, constant_values=np.inf)
    minima = np.flatnonzero((curve < padded[:-2]) & (curve <= padded[2:]))
    found = []
    for i in {*minima[np.argsort(curve[minima])[:_MOST_MINIMA]], *minima[:1]}:
        low, high = grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]
        for _ in range(rounds):
            fine = np.linspace(low, high, 9)
            values = chi2(fine)
            best = int(values.argmin())
            low, high = fine[max(best - 1, 0)], fine[min(best + 1, 8)]
        found.append((values[best], float(fine[best])))
    return sorted(found)


def global_search(source: SourceModel, scale: Array, v2: Array, variances: Array) -> float:
    """The best θ² in mas²."""
    return local_minima(source, scale, v2, variances)[0][1]
