"""The integrated-optics combiner: which pair of beams lights each window, and how to undo it."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array

N_BEAMS = 4
# In the order of the windows, which is also the order in which weak pairs borrow from strong ones.
PAIRS = ((0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3))
TRIANGLES = tuple(combinations(range(N_BEAMS), 3))
POOR_PAIR = PAIRS.index((0, 3))  # its outputs are 31° from each other, not 90°
FIRST, SECOND = np.array(PAIRS).T


class Outputs(NamedTuple):
    """Each lit window's pair, as an index in PAIRS, and its phase shift."""

    pair: Array
    shift_rad: Array

    @property
    def lit(self) -> Array:
        """Whether each beam reaches each window: (beam, window)."""
        beams = np.arange(N_BEAMS)[:, None]
        return (FIRST[self.pair] == beams) | (SECOND[self.pair] == beams)

    @property
    def members(self) -> Array:
        """1 where a window belongs to a pair: (pair, window)."""
        return (self.pair == np.arange(len(PAIRS))[:, None]).astype(float)

    @property
    def demodulator(self) -> Array:
        """The mean over a pair's windows of a signal × exp(iφ), as a matrix: (pair, window)."""
        return self.members * np.exp(1j * self.shift_rad) / self.members.sum(axis=1, keepdims=True)


_ABCD = [0, 1, 1.6, 0.6]
# By the number of lit windows. Pair (1, 2) has two outputs near each end of the chip.
OUTPUTS = {
    24: Outputs(
        np.array([0] * 4 + [1] * 2 + [2] * 4 + [3] * 4 + [4] * 4 + [1] * 2 + [5] * 4),
        np.pi * np.array([*_ABCD, 0, 1, *_ABCD, 0, 1, 1.83, 0.83, *_ABCD, 1.6, 0.6, *_ABCD]),
    ),
    12: Outputs(np.arange(12) // 2, np.pi * (np.arange(12) % 2)),
}


class Unmixing(NamedTuple):
    """Matrices that turn one read's counts into fluxes F and coherent fluxes c."""

    flux: Array  # (channel, beam, window)
    coherent: Array  # (channel, pair, window), complex


def _modulation(kappa: Array, outputs: Outputs) -> Array:
    """√(κᵢκⱼ) of each window's own pair: (channel, window)."""
    windows = np.arange(len(outputs.pair))
    product = kappa[FIRST[outputs.pair], windows] * kappa[SECOND[outputs.pair], windows]
    return np.sqrt(product.clip(min=0)).T


def four_output_solution(kappa: Array) -> Unmixing:
    """Least squares for counts = κᵢFᵢ + κⱼFⱼ + 2 √(κᵢκⱼ) Re(c exp(−iφ)).

    `kappa` is (beam, window, channel), with 24 windows.
    """
    outputs = OUTPUTS[kappa.shape[1]]
    waves = 2 * _modulation(kappa, outputs)[..., None] * outputs.members.T
    waves = waves * np.exp(1j * outputs.shift_rad)[:, None]
    inverse = np.linalg.pinv(np.concatenate([kappa.T, waves.real, waves.imag], axis=2))
    flux, real, imaginary = np.split(inverse, [N_BEAMS, N_BEAMS + len(PAIRS)], axis=1)
    return Unmixing(flux, real + 1j * imaginary)


def two_output_solution(kappa: Array) -> Unmixing:
    """F from the sums of each pair's flat-fielded windows, where fringes cancel; c from the rest.

    This needs no quadrature, but leaves an image of the fringes at negative frequencies.
    """
    outputs = OUTPUTS[kappa.shape[1]]
    modulation = _modulation(kappa, outputs)
    flat_field = np.eye(len(outputs.pair)) / np.where(modulation > 0, modulation, 1)[..., None]
    continuum = flat_field @ kappa.T
    flux = np.linalg.pinv(outputs.members @ continuum) @ outputs.members @ flat_field
    return Unmixing(flux, outputs.demodulator @ (flat_field - continuum @ flux))
