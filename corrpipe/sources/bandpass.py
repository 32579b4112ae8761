"""What a point measures of a disc: a mean over its channel, and over its bin of channels.

A channel is a top hat in wavenumber, centred on 1/λ and Δλ/λ wide. A scanning instrument averages
V² over it ("power"), and the others V ("amplitude"). A bin then averages its channels' V².
"""

import functools
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.polynomial.legendre import leggauss

from corrpipe.core.arrays import Array
from corrpipe.data.points import Points
from corrpipe.data.setups import SetUp
from corrpipe.sources.discs import SourceModel

SMEARINGS = ("power", "amplitude", "none")
# No spectral channel is this wide, so a file that says so has another meaning for EFF_BAND.
_WIDEST_CHANNEL = 0.6
_MOST_NODES = 24


def _node_count(half_width_x: float) -> int:
    """Gauss nodes that average V² to about 10⁻⁷ of its envelope, over ± this range of x."""
    if half_width_x < 1e-4:
        return 1
    return 2 if half_width_x < 0.03 else min(3 + int(4 * half_width_x), _MOST_NODES)


@functools.cache
def _channel_rule(count: int) -> tuple[Array, Array]:
    nodes, weights = leggauss(count)
    return nodes / 2, weights / 2


@functools.cache
def _bin_rule(channels: int, count: int) -> tuple[Array, Array]:
    """Gauss nodes of unit variance for the mean of evenly spaced channels, padded to `count`."""
    size = min(channels, count)
    k = np.arange(1, size)
    coupling = np.sqrt(3 * k**2 * (channels**2 - k**2) / (4 * k**2 - 1) / max(channels**2 - 1, 1))
    nodes, vectors = np.linalg.eigh(np.diag(coupling, -1))
    return np.pad(nodes, (0, count - size)), np.pad(vectors[0] ** 2, (0, count - size))


class Bandpass:
    """Averages a model over each point's wavelengths. `smearing` has one of SMEARINGS for each."""

    def __init__(self, points: Points, smearing: Array) -> None:
        width = points.bandwidth_m / points.n_channels / points.wavelength_m
        usable = (width > 0) & (width < _WIDEST_CHANNEL) & (smearing != "none")
        self._width = np.where(usable, width, 0)
        self.averages_power = (smearing == "power")[:, None]
        self._channels = points.n_channels
        self._rms = points.bin_rms
        self._skew = points.bin_skew
        self._rules: dict[tuple[int, int], tuple[Array, Array, Array]] = {}

    @classmethod
    def of(cls, points: Points, setups: Sequence[SetUp]) -> Self:
        """With each set-up's smearing; but none for an exported covariance, which assumes none."""
        smearing = np.array([setup.smearing for setup in setups])[points.setup]
        return cls(points, np.where(points.has_systematics, "none", smearing))

    def _bin_nodes(self, count: int) -> tuple[Array, Array]:
        """Each bin's relative frequencies and their weights, which match its first moments."""
        if count == 1:
            return np.ones((len(self._rms), 1)), np.ones((len(self._rms), 1))
        sizes, which = np.unique(self._channels, return_inverse=True)
        rules = np.array([_bin_rule(int(n), count) for n in sizes])
        nodes, weights = rules.swapaxes(0, 1)[:, which]
        # Bending t to t + b (t² − 1) adds 3 b (⟨t⁴⟩ − 1) to the skew, and b² (⟨t⁴⟩ − 1) to ⟨t²⟩.
        excess = (np.vecdot(weights, nodes**4) - 1).clip(min=1e-3)
        bend = (self._skew / (3 * excess) * (excess > 1e-3)).clip(-0.5, 0.5)
        nodes = nodes + bend[:, None] * (nodes**2 - 1)
        return 1 + nodes * (self._rms / np.sqrt(1 + bend**2 * excess))[:, None], weights

    def _rule(self, x2: Array) -> tuple[Array, Array, Array]:
        """Factors on x², (point, bin node, channel node), and the weights of both axes."""
        x = np.sqrt(np.abs(x2))
        reaches = 2 * (x * self._rms).max(initial=0), (x * self._width).max(initial=0) / 2
        counts = _node_count(reaches[0]), _node_count(reaches[1])
        if counts not in self._rules:
            centres, bin_weights = self._bin_nodes(min(counts[0], self._channels.max(initial=1)))
            offsets, channel_weights = _channel_rule(counts[1])
            # A bin's channels are taken to be equally wide in wavelength.
            widths = self._width[:, None] * centres
            factors = (centres[..., None] * (1 + widths[..., None] * offsets)) ** 2
            self._rules[counts] = factors, bin_weights, channel_weights
        return self._rules[counts]

    def nodes(self, x: float) -> tuple[Array, Array, Array]:
        """A rule that averages fringes of a phase up to `x` radians, for a source of any shape.

        These are the factors on the wavenumber, (point, bin node, channel node), and the weights of
        the last two axes.
        """
        factors, over_bin, over_channel = self._rule(np.full(len(self._width), x**2))
        return np.sqrt(factors), over_bin, over_channel

    def v2(self, disc: SourceModel, x2: Array) -> Array:
        """V² as measured, from x² at each point's central frequency."""
        factors, over_bin, over_channel = self._rule(x2)
        v = disc.visibility(x2[:, None, None] * factors)
        channels = np.where(self.averages_power, v**2 @ over_channel, (v @ over_channel) ** 2)
        return np.vecdot(channels, over_bin)

    def v2_and_slope(self, disc: SourceModel, x2: Array) -> tuple[Array, Array]:
        """V² as measured, and its derivative by the central x²."""
        factors, over_bin, over_channel = self._rule(x2)
        nodes = x2[:, None, None] * factors
        v = disc.visibility(nodes)
        slope = factors * disc.visibility_slope(nodes)
        seen = np.where(self.averages_power[..., None], v, (v @ over_channel)[..., None])
        return (
            np.vecdot((seen * v) @ over_channel, over_bin),
            2 * np.vecdot((seen * slope) @ over_channel, over_bin),
        )
