"""One fringe file, from counts to each scan's fringe power, flux and bispectrum."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.pionier import bands
from corrpipe.pionier.combiner import PAIRS, TRIANGLES
from corrpipe.pionier.detector import Counts
from corrpipe.pionier.exposure import Exposure
from corrpipe.pionier.fluxes import in_rising_order, smooth, unmix
from corrpipe.pionier.selection import LEAST_SNR, borrow, find_packets, mirrored, power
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
    """The envelope of each scan's (scan, bin) fringes within the band, on a coarse grid."""
    envelope = np.abs(fft.ifft(spectra * band, norm="ortho"))
    size = envelope.shape[-1] // _WATERFALL_BINS
    return envelope[:, : size * _WATERFALL_BINS].reshape(len(envelope), -1, size).mean(axis=-1)


def _bispectra(fringes: dict[tuple[int, int], Array], shape: tuple[int, ...]) -> Array:
    """The mean over reads of cᵢⱼ cⱼₖ cᵢₖ*: (triangle, scan, channel)."""
    found = np.zeros((len(TRIANGLES), *shape[:2]), dtype=complex)
    for triangle, (i, j, k) in enumerate(TRIANGLES):
        if {(i, j), (j, k), (i, k)} <= fringes.keys():
            found[triangle] = np.vecdot(fringes[i, k], fringes[i, j] * fringes[j, k]) / shape[2]
    return found


def reduce_fringes(
    counts: Counts, dark: Counts | Array, kappa: Array, exposure: Exposure, turbulence: Turbulence
) -> Reduction:
    """Reduce one file of fringes.

    Args:
        counts: its scans.
        dark: the dark's scans, with the same binning. For RAPID with 24 lit windows, each pixel's
            mean level (window, channel) is enough.
        kappa: the kappa matrix, (beam, window, channel).
        exposure: its set-up, its date and the beams that are used.
        turbulence: what sets the width of the fringe bands.
    """
    setup, channels = exposure.setup, nominal_channels(exposure.setup, exposure.mjd)
    n_scans, n_channels, n_windows, n = counts.adu.shape
    used = np.array([set(beams) <= set(exposure.beams) for beams in PAIRS])
    if not (counts.step_um[used] > 0).all():
        raise DataError("its OPD and LOCALOPD columns do not scan every pair of its beams")
    step_um = np.where(used, counts.step_um, counts.step_um[used].max())
    if isinstance(dark, Counts):
        dark_adu = dark.adu.mean(axis=(0, 3) if setup.is_rapid else 0, dtype=float, keepdims=True)[
            0
        ]
    else:
        dark_adu = counts.binning * dark.T[..., None]

    flux, coherent = unmix(counts, dark_adu, kappa)
    flux_adu = flux.mean(axis=-1).mean(axis=-1) / counts.binning
    share_channels = not (setup.is_rapid and setup.dit_s < 1e-3)
    smoothed = {beam: smooth(flux[beam], share_channels) for beam in exposure.beams}

    # Two outputs leave fringes in the mirror bins, so the dark must show what noise looks like.
    blank = (
        unmix(dark, dark_adu, kappa)[1] if n_windows == 12 and isinstance(dark, Counts) else None
    )
    white = fft.fft(coherent.mean(axis=2), norm="ortho")
    white_blank = None if blank is None else fft.fft(blank.mean(axis=2), norm="ortho")
    own = find_packets(white, step_um, white_blank)
    packets = borrow(own._replace(snr=own.snr * used[:, None]))
    kept = (packets.snr > LEAST_SNR) & used[:, None]

    powers, norms = np.zeros((2, len(PAIRS), n_scans, n_channels))
    spectrum, noise = np.zeros((2, len(PAIRS), n_channels, n), dtype=np.float32)
    band = np.zeros(spectrum.shape, dtype=bool)
    waterfall = np.zeros((len(PAIRS), n_scans, _WATERFALL_BINS), dtype=np.float32)
    filtered = {}
    for pair in np.flatnonzero(used):
        (i, j), opd_um, sweep_um = PAIRS[pair], counts.opd_um[pair], n * step_um[pair]
        offset_um = _offset_um(opd_um, packets.position_um[pair])
        taper = _taper(offset_um) * kept[pair, :, None]
        spectra = _transform(coherent[pair], taper)
        scan_power = power(spectra)
        spectrum[pair] = scan_power.sum(axis=0) / max(1, kept[pair].sum())

        coherent_um = turbulence.speed_um_s[pair] * turbulence.tau0_s
        near = bands.near_fringes(np.arange(n) / sweep_um, channels, coherent_um)
        band[pair] = bands.fringe_band(near)
        if not band[pair].any(axis=1).all():
            raise DataError(
                f"beams {i + 1} and {j + 1} are scanned over {sweep_um:.0f} µm in {n} reads, "
                "which does not sample their fringes"
            )
        if blank is None:
            noise[pair] = mirrored(spectrum[pair])
            weights, bias = band[pair].astype(float) - mirrored(band[pair]), np.zeros(n_channels)
        else:
            assert isinstance(dark, Counts)
            positions = np.resize(packets.position_um[pair], len(dark.adu))
            dark_taper = _taper(_offset_um(dark.opd_um[pair], positions))
            noise[pair] = power(_transform(blank[pair], dark_taper)).mean(axis=0)
            centre = np.rint(sweep_um / channels.wavelength_um)
            weights = bands.two_output_weights(near, spectrum[pair], centre)
            bias = np.vecdot(noise[pair], weights)
        summed = np.vecdot(scan_power, weights.astype(np.float32))
        powers[pair] = 4 * (summed - bias) * kept[pair, :, None]
        in_time = (in_rising_order(values, opd_um) for values in (offset_um, taper))
        norms[pair] = _norm(smoothed[i] * smoothed[j], *in_time, channels)

        spectra *= band[pair]
        filtered[i, j] = in_rising_order(fft.ifft(spectra, norm="ortho", overwrite_x=True), opd_um)
        waterfall[pair] = _waterfall(white[pair], band[pair].any(axis=0))

    def by_scan(values: Array) -> Array:
        """(item, usable scan, …) as (recorded scan, item, …)."""
        full = np.zeros((len(counts.usable), len(values), *values.shape[2:]), dtype=values.dtype)
        full[counts.usable] = values.swapaxes(0, 1)
        return full

    bispectra = _bispectra(filtered, coherent.shape[1:])
    per_scan = powers, norms, bispectra, kept, packets.snr, flux_adu, waterfall
    per_bin = (values[..., : n // 2] for values in (spectrum, noise, band))
    return Reduction(*map(by_scan, per_scan), n * step_um, *per_bin)
