"""Finding the fringe packet in each scan, and deciding which scans have one."""

from itertools import pairwise, permutations
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.limits import MIN_SCANS
from corrpipe.pionier.combiner import N_BEAMS, PAIRS

LEAST_SNR = 1.75
# When over a third of a pair's kept scans lie below this, its V² is 2% too high or more.
_MARGINAL_SNR = 2.2
_SEARCH_PER_UM = 0.52, 0.67


class Packets(NamedTuple):
    """Arrays of (pair, scan)."""

    snr: Array  # power in the search band over the noise's
    position_um: Array


def power(spectra: Array) -> Array:
    return np.square(spectra.real) + np.square(spectra.imag)


def mirrored(values: Array) -> Array:
    """Bin n − k in the place of bin k, along the last axis."""
    return np.roll(values[..., ::-1], 1, axis=-1)


def find_packets(spectra: Array, step_um: Array, dark_spectra: Array | None = None) -> Packets:
    """Each pair's own packets, from the transforms C(pair, scan, bin) of its channels' mean.

    The position is the slope of C's phase (Pedretti et al. 2005). The noise comes from the mirror
    bins, or, when those hold fringes too, from `dark_spectra` and the median excess over them.
    """
    n = spectra.shape[-1]
    powers = power(spectra).astype(float)
    mean = powers.mean(axis=1)
    if dark_spectra is None:
        noise = mirrored(mean)
        widening = 1.03
    else:
        noise = power(dark_spectra).mean(axis=1, dtype=float)
        widening = 1.1
        noise += np.median((mean - noise)[:, : n // 2], axis=1, keepdims=True)
    # Turbulence spreads the fringes of slowly scanned pairs further.
    slowness = (step_um.max() / step_um - 1)[:, None]
    wavenumber = np.arange(n) / (n * step_um[:, None])
    lowest = _SEARCH_PER_UM[0] * 0.98**slowness
    highest = _SEARCH_PER_UM[1] * widening ** slowness.clip(max=50)
    search = (wavenumber > lowest) & (wavenumber < highest)
    snr = np.vecdot(powers, search[:, None]) / (np.vecdot(noise, search)[:, None] + 1e-10)
    inside = spectra * search[:, None]
    turn = np.angle(-np.vecdot(inside[..., 1:], inside[..., :-1])).astype(float)
    return Packets(snr, turn * n * step_um[:, None] / (2 * np.pi))


def borrow(packets: Packets) -> Packets:
    """Let each pair adopt a route through other beams whose weakest leg is stronger than itself.

    That keeps the scans of a resolved baseline without selecting on its own noise. As in pndrs,
    no route passes through the last beam.
    """
    snr, position_um = packets.snr.copy(), packets.position_um.copy()
    for pair, (first, second) in enumerate(PAIRS):
        for stops in (*permutations(range(N_BEAMS - 1), 1), *permutations(range(N_BEAMS - 1), 2)):
            route = list(pairwise((first, *stops, second)))
            if any(a == b for a, b in route):
                continue
            legs = [PAIRS.index((min(leg), max(leg))) for leg in route]
            signs = np.array([np.sign(b - a) for a, b in route])
            weakest = snr[legs].min(axis=0)
            better = weakest > snr[pair]
            position_um[pair, better] = (signs @ position_um[legs])[better]
            snr[pair, better] = weakest[better]
    return Packets(snr, position_um)


def selects_on_noise(snr: Array) -> bool:
    """Whether a pair of (scan, pair) is so near the threshold that luck decides what is kept."""
    kept = (snr > LEAST_SNR).sum(axis=0)
    marginal = kept - (snr > _MARGINAL_SNR).sum(axis=0)
    return bool(((kept >= MIN_SCANS) & (marginal > kept / 3)).any())
