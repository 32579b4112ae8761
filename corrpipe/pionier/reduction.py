"""One fringe file, from counts to each scan's fringe power, flux and bispectrum."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.pionier import bands
from corrpipe.pionier.combiner import PAIRS, TRIANGLES
from corrpipe.pionier.detector import Counts
from corrpipe.pionier.exposure import Exposure
from corrpipe.pionier.fluxes import in_rising_order, smooth, unmix
from corrpipe.pionier.packet_search import LEAST_SNR, borrow, find_packets, mirrored, power
from corrpipe.pionier.wavelengths import Channels, nominal_channels

_TAPER_UM = 60
_WATERFALL_BINS = 64


@dataclass(frozen=True, eq=False)
class Reduction:
    """A file's scans. Pairs are in the order of PAIRS, and what was rejected is zero.

    V² is Σ `power` / Σ `norm` over the scans, and the closure phase is arg Σ `bispectrum`.
    """

    power: Array  # (scan, pair, channel)
    norm: Array  # (scan, pair, channel)
    bispectrum: Array  # (scan, triangle, channel), complex
    kept: Array  # (scan, pair)
    # The rest is for an observer to look at.
    snr: Array  # (scan, pair), after borrowing
    flux_adu: Array  # (scan, beam): the mean over reads and channels
    waterfall: Array  # (scan, pair, OPD bin): the fringes' envelope
    sweep_um: Array  # (pair,): the OPD that a scan covers; bin k is at the wavenumber k / sweep
    spectrum: Array  # (pair, channel, bin): the kept scans' mean power, below the Nyquist bin
    noise: Array  # (pair, channel, bin): the same in the mirror bins, or in the dark
    band: Array  # (pair, channel, bin): which bins were summed
    kappa: Array  # (beam, window, channel)


@dataclass(frozen=True, eq=False)
class Turbulence:
    """What widens the fringe band: τ₀ at 500 nm, against each pair's scanning speed."""

    tau0_s: float
    speed_um_s: Array  # (pair,)


def _offset_um(opd_um: Array, position_um: Array) -> Array:
    """x − p for (scan, read), by rising OPD."""
    return in_rising_order(opd_um - position_um[:, None].astype(np.float32), opd_um)


def _falling(exponent: Array) -> Array:
    """exp(−exponent), cut where it no longer counts: subnormal numbers are very slow."""
    return np.exp(-np.minimum(exponent, np.float32(25)))


def _taper(offset_um: Array) -> Array:
    """w = exp(−((x − p) / 60 µm)⁶), which cuts the noise far from the packet."""
    square = np.square(offset_um / np.float32(_TAPER_UM))
    return _falling(square * square * square)


def _transform(coherent: Array, taper: Array) -> Array:
    coherent *= taper[:, None]
    return fft.fft(coherent, norm="ortho", overwrite_x=True)


def _norm(product: Array, offset_um: Array, taper: Array, channels: Channels) -> Array:
    """N = Σ 4 FᵢFⱼ w² exp(−0.4 (π (x − p) Δλ/λ²)²): the power that V² = 1 would give."""
    rate = 0.4 * (np.pi * channels.bandwidth_um / channels.wavelength_um**2) ** 2
    product *= _falling(np.square(offset_um)[:, None] * rate.astype(np.float32)[:, None])
    return 4 * np.vecdot(product, np.square(taper)[:, None])


def _waterfall(spectra: Array, band: Array) -> Array:
    """The envelope of (pair, scan, bin) fringes within each pair's band, on a coarse grid."""
    envelope = np.abs(fft.ifft(spectra * band[:, None], norm="ortho", overwrite_x=True))
    size = envelope.shape[-1] // _WATERFALL_BINS
    cut = envelope[..., : size * _WATERFALL_BINS]
    return cut.reshape(*cut.shape[:2], _WATERFALL_BINS, size).mean(axis=-1)


def _bispectra(fringes: dict[tuple[int, int], Array], shape: tuple[int, ...]) -> Array:
    """The mean over reads of cᵢⱼ cⱼₖ cᵢₖ*: (triangle, scan, channel)."""
    found = np.zeros((len(TRIANGLES), *shape[:2]), dtype=complex)
    for triangle, (i, j, k) in enumerate(TRIANGLES):
        if {(i, j), (j, k), (i, k)} <= fringes.keys():
            found[triangle] = np.vecdot(fringes[i, k], fringes[i, j] * fringes[j, k]) / shape[2]
    return found


class _DarkFringes(NamedTuple):
    """A dark, treated like fringes: two outputs leave no bins that hold only noise."""

    coherent: Array  # (pair, scan, channel, read)
    opd_um: Array  # (pair, scan, read)

    def spectrum(self, pair: int, position_um: Array) -> Array:
        """Its mean power by (channel, bin), under the tapers of the fringes' first scans."""
        offset_um = _offset_um(self.opd_um[pair], np.resize(position_um, self.opd_um.shape[1]))
        return power(_transform(self.coherent[pair], _taper(offset_um))).mean(axis=0)


def _dark_level(dark: Counts | Array, counts: Counts, is_steady: bool) -> Array:
    """What to subtract from each (channel, window, read or 1)."""
    if not isinstance(dark, Counts):
        return counts.binning * dark.T[..., None]
    return dark.adu.mean(axis=(0, 3) if is_steady else 0, dtype=float, keepdims=True)[0]


def _white(coherent: Array) -> Array:
    """The transform of the channels' mean: (pair, scan, bin)."""
    return fft.fft(coherent.mean(axis=2), norm="ortho")


def _by_scan(values: Array, usable: Array) -> Array:
    """(item, usable scan, …) as (recorded scan, item, …)."""
    full = np.zeros((len(usable), len(values), *values.shape[2:]), dtype=values.dtype)
    full[usable] = values.swapaxes(0, 1)
    return full


def reduce_fringes(
    counts: Counts, dark: Counts | Array, kappa: Array, exposure: Exposure, turbulence: Turbulence
) -> Reduction:
    """Reduce one file of fringes.

    A scan's power is P = 4 Σ (|C(k)|² − |C(n − k)|²) over the fringe band, C being the transform
    of its tapered coherent flux. The mirror bins n − k hold only noise, and so remove its bias.

    Args:
        counts: its scans.
        dark: the dark's scans, with the same binning. For RAPID with 24 lit windows, each pixel's
            mean level (window, channel) is enough.
        kappa: the kappa matrix, (beam, window, channel).
        exposure: its set-up, its date and the beams that are used.
        turbulence: what sets the width of the fringe bands.
    """
    setup = exposure.setup
    channels = nominal_channels(exposure.setup, exposure.mjd)
    n_scans, n_channels, n_windows, n = counts.adu.shape
    used = np.array([set(beams) <= set(exposure.beams) for beams in PAIRS])
    if not (counts.step_um[used] > 0).all():
        raise DataError("its OPD and LOCALOPD columns do not scan every pair of its beams")
    sweep_um = n * np.where(used, counts.step_um, counts.step_um[used].max())

    dark_adu = _dark_level(dark, counts, setup.is_rapid)
    flux, coherent = unmix(counts, dark_adu, kappa)
    share_channels = not (setup.is_rapid and setup.dit_s < 1e-3)
    smoothed = {beam: smooth(flux[beam], share_channels) for beam in exposure.beams}
    dark_fringes = None
    if n_windows == 12:
        assert isinstance(dark, Counts)
        dark_fringes = _DarkFringes(unmix(dark, dark_adu, kappa)[1], dark.opd_um)

    white = _white(coherent)
    own = find_packets(
        white, sweep_um / n, None if dark_fringes is None else _white(dark_fringes.coherent)
    )
    packets = borrow(own._replace(snr=own.snr * used[:, None]))
    kept = (packets.snr > LEAST_SNR) & used[:, None]

    powers, norms = np.zeros((2, len(PAIRS), n_scans, n_channels))
    spectrum, noise = np.zeros((2, len(PAIRS), n_channels, n), dtype=np.float32)
    band = np.zeros(spectrum.shape, dtype=bool)
    filtered = {}
    for pair in np.flatnonzero(used).tolist():
        i, j = PAIRS[pair]
        opd_um = counts.opd_um[pair]
        coherent_um = turbulence.speed_um_s[pair] * turbulence.tau0_s
        near = bands.near_fringes(np.arange(n) / sweep_um[pair], channels, coherent_um)
        band[pair] = bands.fringe_band(near)
        if not band[pair].any(axis=1).all():
            raise DataError(
                f"beams {i + 1} and {j + 1} are scanned over {sweep_um[pair]:.0f} µm in {n} reads, "
                "which does not sample their fringes"
            )
        offset_um = opd_um - packets.position_um[pair, :, None].astype(np.float32)
        taper = _taper(offset_um) * kept[pair, :, None]
        norms[pair] = _norm(smoothed[i] * smoothed[j], offset_um, taper, channels)

        spectra = _transform(coherent[pair], in_rising_order(taper, opd_um))
        scan_power = power(spectra)
        spectrum[pair] = scan_power.sum(axis=0) / max(1, kept[pair].sum())
        if dark_fringes is None:
            noise[pair] = mirrored(spectrum[pair])
            weights = band[pair].astype(np.float32) - mirrored(band[pair])
        else:
            noise[pair] = dark_fringes.spectrum(pair, packets.position_um[pair])
            scan_power -= noise[pair]
            centre = np.rint(sweep_um[pair] / channels.wavelength_um)
            weights = bands.two_output_weights(near, spectrum[pair], centre)
        powers[pair] = 4 * np.vecdot(scan_power, weights) * kept[pair, :, None]
        spectra *= band[pair]
        filtered[i, j] = in_rising_order(fft.ifft(spectra, norm="ortho", overwrite_x=True), opd_um)

    usable = counts.usable
    return Reduction(
        power=_by_scan(powers, usable),
        norm=_by_scan(norms, usable),
        bispectrum=_by_scan(_bispectra(filtered, coherent.shape[1:]), usable),
        kept=_by_scan(kept, usable),
        snr=_by_scan(packets.snr, usable),
        flux_adu=_by_scan(flux.mean(axis=-1).mean(axis=-1) / counts.binning, usable),
        waterfall=_by_scan(_waterfall(white, band.max(axis=1)), usable),
        sweep_um=sweep_um,
        spectrum=spectrum[..., : n // 2],
        noise=noise[..., : n // 2],
        band=band[..., : n // 2],
        kappa=kappa,
    )
