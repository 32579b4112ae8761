"""The kappa matrix: how each beam's light is shared among the windows."""

from collections.abc import Mapping

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.pionier.combiner import OUTPUTS
from corrpipe.pionier.detector import FULL_WELL_ADU, bad_pixels
from corrpipe.pionier.exposure import Setup

_LEAST_RAPID_ADU = 8
_VALID = -0.2, 2.5


def _reached(beam: int, setup: Setup) -> Array:
    """The good pixels that a beam lights: (window, channel)."""
    good = ~bad_pixels(setup).T[: setup.lit_windows]
    return good & OUTPUTS[setup.lit_windows].lit[beam, :, None]


def _normalised(level: Array) -> Array:
    with np.errstate(all="ignore"):
        return level / (2 * level.mean(axis=0))


def kappa_fault(beam: int, level_adu: Array, setup: Setup) -> str:
    """Why one beam's dark-subtracted (window, channel) level cannot be used, or ''."""
    reached = _reached(beam, setup)
    faintest = level_adu[reached].min()
    if setup.is_rapid and faintest < _LEAST_RAPID_ADU:
        return f"beam {beam + 1} is too faint ({faintest:.1f} ADU; {_LEAST_RAPID_ADU} are needed)"
    if setup.is_rapid and level_adu[reached].max() > FULL_WELL_ADU[0]:
        return f"beam {beam + 1} is saturated"
    if not ((level_adu * reached).sum(axis=0) > 0).all():
        return f"beam {beam + 1} has no light"
    shares = _normalised(level_adu * reached)
    if not _VALID[0] <= shares.min() <= shares.max() <= _VALID[1]:
        return f"beam {beam + 1} has values outside {_VALID[0]} to {_VALID[1]}"
    return ""


def kappa_matrix(levels_adu: Mapping[int, Array], setup: Setup) -> Array:
    """κ(beam, window, channel), with the mean ½ over the windows, from each beam's level.

    A beam that was not measured is given even shares, which keeps the solution regular.
    """
    beams = range(len(OUTPUTS[setup.lit_windows].lit))
    return np.array([_normalised(levels_adu.get(b, 1.0) * _reached(b, setup)) for b in beams])
