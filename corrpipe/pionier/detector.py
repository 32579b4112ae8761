"""From the detector's reads to counts, scan by scan."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.core.notice import counted
from corrpipe.pionier.combiner import FIRST, SECOND
from corrpipe.pionier.exposure import Setup

CONVERTER_LIMIT_ADU = 32000
# RAPID fills up at about 5000 ADU above the dark, each pixel at its own level in this range.
FULL_WELL_ADU = 4500, 6000
_READS_KEPT, _LEAST_READS_PER_FRINGE = 512, 3.25


@dataclass(frozen=True, eq=False)
class Frames:
    """A raw table: a row per read, scan after scan."""

    pixels: Array  # (row, window, sample × ny × nx), of any numeric type
    path_m: Array  # (row, beam): each beam's optical path
    mjd: Array  # (row,)
    limit_adu: float = CONVERTER_LIMIT_ADU


@dataclass(frozen=True, eq=False)
class Counts:
    """The scans that are whole and not saturated."""

    adu: Array  # (scan, channel, window, read), float32: the lit windows, before the dark
    opd_um: Array  # (pair, scan, read), float32: path j minus path i
    step_um: Array  # (pair,): the OPD between reads, without its sign
    usable: Array  # (recorded scan,): which of the file's scans these are
    mjd: Array  # (recorded scan,): the middle of each
    binning: int  # reads that were merged into one


def bad_pixels(setup: Setup) -> Array:
    """RAPID's known bad pixels: (channel, window), the unlit windows included."""
    bad = np.zeros((len(setup.channels), setup.windows), dtype=bool)
    if (setup.windows, setup.geometry) == (26, "6x1+248+58"):
        bad[4, [18, 24]] = True
        bad[0, 19] = setup.dit_s < 0.01
    return bad


def _signal(reads: Array, setup: Setup) -> Array:
    """One scan's (read, window, value) as the signal in each (channel, window, read)."""
    nx, ny = setup.window[:2]
    cube = reads.reshape(*reads.shape[:2], -1, ny, nx).T
    cube = cube if setup.is_rapid else cube.swapaxes(0, 1)
    cube = cube[setup.channels.start : setup.channels.stop]
    samples = cube.shape[2]
    if cube.shape[1:3] == (1, 1):
        signal = cube[:, 0, 0]
    else:
        weights = np.full(samples, 1 / samples, dtype=np.float32)
        if setup.readout == "DOUBLE":
            weights *= np.repeat([-2, 2], samples // 2)
        signal = np.einsum("casw...,s->cw...", cube, weights, order="C")
    if setup.readout == "FOWLER":
        steps = np.diff(signal)
        return np.concatenate([steps[..., :1], steps], axis=-1)
    return signal


def _binning(reads: int, step_um: float, shortest_um: float) -> int:
    """How many reads can be merged while the fastest fringe stays well sampled."""
    return max(
        m
        for m in (1, 2, 4, 8, 16)
        if m == 1
        or (
            shortest_um >= _LEAST_READS_PER_FRINGE * m * step_um
            and reads >= _READS_KEPT * m
            and not reads % (2 * m)
        )
    )


def _merge_reads(signal: Array, binning: int) -> Array:
    """Low-pass and keep every m-th read, times m: a plain sum would alias the noise."""
    kept = signal.shape[-1] // binning
    spectrum = fft.rfft(signal)[..., : kept // 2 + 1]
    spectrum[..., -1] *= 2  # this bin and its mirror fall together
    return fft.irfft(spectrum, kept)


def _step_um(opd_m: Array) -> Array:
    """Each pair's step, from its (pair, scan, read) OPD.

    pndrs takes it between two reads of the first scan, where single precision leaves an error of
    10⁻⁴. Using that value keeps the same bins at the edges of the fringe bands.
    """
    typical = np.median(np.abs(np.diff(opd_m[:, :9].astype(float))).reshape(len(opd_m), -1), axis=1)
    last = np.abs(opd_m[:, 0, -2] - opd_m[:, 0, -3]).astype(float)
    return 1e6 * np.where(np.abs(last - typical) < 1e-3 * typical, last, typical)


def to_counts(frames: Frames, setup: Setup, shortest_um: float = 0, binning: int = 0) -> Counts:
    """Undo the read-out mode, and drop saturated scans, bad pixels and RAPID's drifting bias.

    Oversampled scans have their reads merged: by `binning` if it is given, or else as far as
    fringes of the wavelength `shortest_um` allow.
    """
    n = setup.reads
    lit = setup.lit_windows
    nx, ny = setup.window[:2]
    n_scans = len(frames.pixels) // n
    values = frames.pixels.shape[2]
    if values % (nx * ny * (2 if setup.readout == "DOUBLE" else 1)):
        raise DataError(
            f"its DATA columns hold {values} values a row, which does not suit the window "
            f"{setup.geometry} in {setup.readout} mode"
        )
    if not n_scans:
        raise DataError(
            f"truncated: it has {counted(len(frames.pixels), 'read')}, and one scan takes {n}"
        )
    path_m = frames.path_m[: n_scans * n].T.reshape(-1, n_scans, n).astype(np.float32)
    opd_m = path_m[SECOND] - path_m[FIRST]
    binning = binning or _binning(n, _step_um(opd_m).max(), shortest_um)

    bad = bad_pixels(setup)
    unlit = ~bad[:, lit:]
    spoiled = bad[:, :lit].nonzero()
    adu = np.empty((n_scans, len(bad), lit, n // binning), dtype=np.float32)
    usable = np.zeros(n_scans, dtype=bool)
    filled = 0
    for scan in range(n_scans):
        reads = frames.pixels[scan * n : (scan + 1) * n].astype(np.float32)
        if not -np.inf < reads.min() <= reads.max() <= frames.limit_adu:
            continue
        signal = _signal(reads, setup)
        bias = signal[:, lit:][unlit].mean(dtype=float) if setup.is_rapid and unlit.any() else 0
        signal = signal[:, :lit] if binning == 1 else _merge_reads(signal[:, :lit], binning)
        np.subtract(signal, np.float32(bias * binning), out=adu[filled])
        adu[filled][spoiled] = 0
        usable[scan] = True
        filled = filled + 1
    if not filled:
        raise DataError(
            f"saturated: every scan has a pixel above {frames.limit_adu:g} ADU, so it cannot be "
            "used; remove it"
        )
    opd_m = opd_m[..., ::binning]
    mjd = frames.mjd[: n_scans * n].reshape(n_scans, n).mean(axis=1)
    opd_um = opd_m[:, usable] * np.float32(1e6)
    opd_um -= opd_um.mean(axis=-1, keepdims=True)
    return Counts(adu[:filled], opd_um, _step_um(opd_m), usable, mjd, binning)


def mean_level(counts: Counts, setup: Setup) -> Array:
    """Each pixel's mean per recorded read, once PICNIC has settled: (window, channel)."""
    settled = counts.adu[..., 0 if setup.is_rapid else 39 :]
    return settled.mean(axis=-1).mean(axis=0, dtype=float).T / counts.binning


def full_well_caution(counts: Counts, dark_adu: Array) -> str:
    """What to say if RAPID saturates, given the dark's (window, channel) level; or ''.

    The level is not known well enough to drop single scans. A file is refused if most of its
    scans pile up there and none goes beyond.
    """
    peaks = (counts.adu.max(axis=-1) / counts.binning - dark_adu.T).max(axis=(1, 2))
    full = int((peaks > FULL_WELL_ADU[0]).sum())
    what = (
        f"{full} of its {len(peaks)} scans pass {FULL_WELL_ADU[0]} ADU above the dark, where "
        "RAPID fills up and V² comes out low"
    )
    if full > len(peaks) / 2 and peaks.max() < FULL_WELL_ADU[1]:
        raise DataError(f"saturated: {what}; remove it, and observe with a lower gain")
    return f"may be saturated: {what}; if so, exclude it" if full > len(peaks) / 10 else ""
