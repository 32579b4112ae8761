"""From counts to each beam's flux and each pair's coherent flux."""

import numpy as np
from scipy import fft

from corrpipe.core.arrays import Array
from corrpipe.pionier.combiner import (
    N_BEAMS,
    PAIRS,
    POOR_PAIR,
    four_output_solution,
    two_output_solution,
)
from corrpipe.pionier.detector import Counts

# Beyond this wavenumber, in 1/µm, a scan holds only noise.
_NOISE_FROM = 1.2


def in_rising_order(values: Array, opd_um: Array) -> Array:
    """Reverse, in place, the scans of (scan, …, read) whose (scan, read) OPD falls.

    Doing it again restores the order of time.
    """
    for scan in np.flatnonzero(opd_um[:, -1] < opd_um[:, 0]):
        values[scan] = values[scan, ..., ::-1]
    return values


def _quieten(noisy: Array, quiet: Array, step_um: float) -> Array:
    """The poor pair's two-output fringes, with mirror bins that still measure their noise.

    The mirror bins come from the four-output solution, scaled to the same noise level.
    """
    n = noisy.shape[-1]
    wavenumber = np.arange(n) / (n * step_um)
    empty = (wavenumber > _NOISE_FROM) & (wavenumber < wavenumber[-1] - _NOISE_FROM)
    if empty.sum() < 5:
        return noisy
    spectra = fft.fft(noisy, overwrite_x=True), fft.fft(quiet, overwrite_x=True)
    high, low = (np.median(np.abs(s[..., empty]).mean(axis=0), axis=-1) for s in spectra)
    ratio = np.divide(low, high, out=np.zeros_like(low), where=high > 0)
    np.multiply(spectra[0][..., n // 2 :], ratio[:, None], out=spectra[1][..., n // 2 :])
    return fft.ifft(spectra[1], overwrite_x=True)


def unmix(counts: Counts, dark_adu: Array, kappa: Array) -> tuple[Array, Array]:
    """F(beam, scan, channel, read) in time order, and c(pair, scan, channel, read) by rising OPD.

    `dark_adu` is (channel, window, read or 1), and `kappa` is (beam, window, channel).
    """
    n_scans, n_channels, n_windows, n = counts.adu.shape
    solution = two_output_solution(kappa)
    if n_windows == 24:
        quiet = solution.coherent[:, [POOR_PAIR]]
        solution = four_output_solution(kappa)
        solution = solution._replace(coherent=np.concatenate([solution.coherent, quiet], axis=1))
    matrix = np.hstack([solution.flux, solution.coherent.real, solution.coherent.imag])
    matrix, dark_adu = matrix.astype(np.float32), dark_adu.astype(np.float32)
    size = solution.coherent.shape[1]
    flux = np.empty((N_BEAMS, n_scans, n_channels, n), dtype=np.float32)
    coherent = np.empty((size, n_scans, n_channels, n), dtype=np.complex64)
    # One scan at a time stays in the processor's cache.
    for scan, adu in enumerate(counts.adu):
        solved = (matrix @ (adu - dark_adu)).swapaxes(0, 1)
        flux[:, scan] = solved[:N_BEAMS]
        coherent.real[:, scan], coherent.imag[:, scan] = solved[N_BEAMS:-size], solved[-size:]
    for values, pair in zip(coherent, [*range(len(PAIRS)), POOR_PAIR], strict=False):
        in_rising_order(values, counts.opd_um[pair])
    if size > len(PAIRS) and counts.step_um[POOR_PAIR] > 0:
        coherent[POOR_PAIR] = _quieten(coherent[POOR_PAIR], coherent[-1], counts.step_um[POOR_PAIR])
    return flux, coherent[: len(PAIRS)]


def smooth(flux: Array, share_channels: bool) -> Array:
    """One beam's F(scan, channel, read), without the frequencies at which noise dominates.

    With `share_channels`, for faint stars, every channel follows the sum of all.
    """
    n = flux.shape[-1]
    shares = np.ones((1, 1), dtype=np.float32)
    if share_channels:
        mean = flux.mean(axis=(0, 2), dtype=float)
        shares = (mean / (mean.sum() or 1)).astype(np.float32)[:, None]
        flux = flux.sum(axis=1, keepdims=True)
    spectra = fft.rfft(flux)
    level = np.abs(spectra).mean(axis=(0, 1))
    noise = np.median(np.concatenate([level, level[1 : (n + 1) // 2]]))
    cut = max(1, int(np.argmax(level < 3 * noise)))
    smoothed = fft.irfft(spectra[..., :cut], n)
    return smoothed * shares if share_channels else smoothed
