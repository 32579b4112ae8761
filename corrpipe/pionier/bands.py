"""Which Fourier bins hold a pair's fringes, and how the noise's bias is taken out of their sum."""

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.pionier.combiner import FIRST, N_BEAMS, SECOND
from corrpipe.pionier.exposure import Keywords, strokes_um
from corrpipe.pionier.wavelengths import Channels

_DEFAULT_TAU0_S, _UNIT_TELESCOPE_TAU0_S = 3e-3, 1e-3
_FIRST_BIN, _BINS_BELOW_NYQUIST = 15, 7
# With two outputs, these bins measure the background below the band.
_BACKGROUND_BINS = range(12, 18)


def coherence_time_s(header: Keywords) -> float:
    """τ₀ at 500 nm. On the Unit Telescopes, vibrations make it short whatever the weather."""
    names = {header.text(f"ESO ISS CONF STATION{t + 1}") for t in range(N_BEAMS)} - {""}
    if names and all(name.startswith("U") for name in names):
        return _UNIT_TELESCOPE_TAU0_S
    stated = [header.number(f"ESO ISS AMBI TAU0 {end}") for end in ("START", "END")]
    positive = [value for value in stated if value > 0]
    return sum(positive) / len(positive) if positive else _DEFAULT_TAU0_S


def scan_speed_um_s(header: Keywords) -> Array:
    """How fast each pair's OPD changes; NaN or 0 if the header does not say."""
    mirrors = [1e6 * header.number(f"ESO DET SCAN DL{b + 1} VEL") for b in range(N_BEAMS)]
    velocity = np.copysign(mirrors, strokes_um(header))
    return 2 * np.abs(velocity[SECOND] - velocity[FIRST])


def near_fringes(wavenumber: Array, channels: Channels, coherent_um: float) -> Array:
    """The (channel, bin) within W of 1/λ, W = 2 √((Δλ/λ²)² + (½ (0.5/λ̄)^1.2 / sτ₀)²).

    `coherent_um` is sτ₀, the OPD that is scanned in one coherence time.
    """
    wavelength = channels.wavelength_um[:, None]
    turbulence = 0.5 * (0.5 / wavelength.mean()) ** 1.2 / coherent_um
    width = 2 * np.hypot(channels.bandwidth_um / wavelength**2, turbulence)
    return np.abs(wavenumber - 1 / wavelength) < width


def _between(first: int, n: int) -> Array:
    return (np.arange(n) >= first) & (np.arange(n) <= n // 2 - _BINS_BELOW_NYQUIST)


def fringe_band(near: Array) -> Array:
    """`near` without the lowest bins, where the flux varies, and the highest."""
    return near & _between(_FIRST_BIN, near.shape[-1])


def two_output_weights(near: Array, mean_power: Array, centre_bin: Array) -> Array:
    """Weights g(channel, bin) for which Σ g P is P's sum in the band, less a fitted background.

    The background is a line through the bins outside the band, weighted by the inverse of the
    smoothed `mean_power`; it is their plain mean if they all lie on one side of `centre_bin`.
    """
    n = near.shape[-1]
    bins = np.arange(n)
    band = near & _between(_BACKGROUND_BINS.stop, n)
    outside = _between(_BACKGROUND_BINS.start, n) & ~band
    weights = band.astype(float)
    for channel, variance in enumerate(mean_power):
        for _ in range(6):
            variance = np.convolve(variance, [0.25, 0.5, 0.25], mode="same")
        used = bins[outside[channel]]
        if used[0] < centre_bin[channel] < used[-1] and variance[used].all():
            line = np.column_stack([np.ones(n), bins])
            scale = variance[used] ** -0.5
            fit = np.linalg.pinv(line[used] * scale[:, None]) * scale
            weights[channel, used] = -line[band[channel]].sum(axis=0) @ fit
        else:
            weights[channel, used] = -band[channel].sum() / len(used)
    return weights
