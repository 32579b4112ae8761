"""The channels' nominal wavelengths, and their measurement on a lamp's fringes."""

from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.pionier.combiner import OUTPUTS
from corrpipe.pionier.detector import Counts
from corrpipe.pionier.exposure import Setup, uncovered_mode

_CENTRE_UM, _LARGE_BAND_UM = 1.68108, 0.0408333
_LARGE_UM = (1.81373, 1.77345, 1.72029, 1.66879, 1.61622, 1.56531, 1.52855)
# Dates on which PICNIC's prisms were turned round, moved, or misaligned.
_MOTORISED_MJD, _REALIGNED_MJD = 55842, 56021
_SMALL_TURNED_MJD = (55771.9, 55772.2), (55778, 55779.25)
_DISPLACED_MJD, _DISPLACEMENT_UM = (55537.0, 55537.5), -0.067
_TRIALS = 100
_LEAST_CONTRAST = 3
_GREATEST_SHIFT_UM = 0.1


class Channels(NamedTuple):
    wavelength_um: Array  # (channel,)
    bandwidth_um: float


def _picnic(disperser: str, size: int, mjd: float) -> Channels | None:
    if (disperser, size) == ("FREE", 1):
        return Channels(np.array([_CENTRE_UM]), 0.245)
    if (disperser, size) == ("SMALL", 3):
        rising = mjd > _MOTORISED_MJD or any(a < mjd < b for a, b in _SMALL_TURNED_MJD)
        return Channels(np.array([1.590, 1.678, 1.768])[:: 1 if rising else -1], 0.0935)
    if disperser != "LARGE" or size not in (3, 5, 7):
        return None
    offsets = np.arange(size) - size // 2
    if mjd > _REALIGNED_MJD:
        return Channels(np.array(_LARGE_UM)[3 + offsets], _LARGE_BAND_UM)
    sign = 1 if mjd > _MOTORISED_MJD else -1
    return Channels(_CENTRE_UM + sign * _LARGE_BAND_UM * offsets, _LARGE_BAND_UM)


def nominal_channels(setup: Setup, mjd: float) -> Channels:
    """The design wavelengths. All filters use these, never the measured ones."""
    size = len(setup.channels)
    found = None
    if not setup.is_rapid:
        found = _picnic(setup.disperser, size, mjd)
    elif setup.disperser == "GRISM":
        pixels = setup.window[2] - setup.reference_x + np.arange(size)
        found = Channels(1.533 + 0.048 * pixels, 0.048)
    elif (setup.disperser, size) == ("FREE", 1):
        found = Channels(np.array([1.64]), 0.3)
    if found is None or not 1.2 < found.wavelength_um.min() <= found.wavelength_um.max() < 2.1:
        mode = f"the disperser '{setup.disperser}' with {setup.detector}'s window {setup.geometry}"
        raise uncovered_mode(mode)
    displaced = _DISPLACED_MJD[0] < mjd < _DISPLACED_MJD[1]
    return found._replace(wavelength_um=found.wavelength_um + displaced * _DISPLACEMENT_UM)


def _centroid(wavenumber: Array, amplitude: Array) -> float:
    """The centre of the peak's part above a third of its height; NaN if there is no clear peak."""
    floor = np.sort(amplitude)[_TRIALS // 4 - 1]
    if amplitude.max() < _LEAST_CONTRAST * floor:
        return np.nan
    amplitude = amplitude - floor
    peak = int(amplitude.argmax())
    (low,) = (amplitude <= amplitude[peak] / 3).nonzero()
    before, after = low[low < peak], low[low > peak]
    if not (len(before) and len(after) and 0.1 * _TRIALS <= peak + 1 <= 0.9 * _TRIALS):
        return np.nan
    run = slice(before[-1], after[0] + 1)
    return float(np.average(wavenumber[run], weights=amplitude[run]))


def measure_wavelengths(counts: Counts, nominal: Channels) -> Array:
    """Each channel's wavelength in µm: where the lamp's fringes peak, by the median over pairs."""
    fringes = OUTPUTS[counts.adu.shape[2]].demodulator.astype(np.complex64) @ counts.adu
    reads = np.arange(fringes.shape[-1]) - fringes.shape[-1] // 2
    found = np.full((len(nominal.wavelength_um), len(counts.opd_um)), np.nan)
    for pair, opd_um in enumerate(counts.opd_um):
        sweep_um = opd_um[:, -1] - opd_um[:, 0]
        step_um = np.abs(sweep_um).mean() / (len(reads) - 1)
        scans = fringes[:, :, pair]
        scans = np.where(sweep_um[:, None, None] > 0, scans, scans[..., ::-1])
        for channel, wavelength in enumerate(nominal.wavelength_um):
            half_width = 2 * nominal.bandwidth_um / wavelength**2
            trials = 1 / wavelength + half_width * np.linspace(-1, 1, _TRIALS)
            phase = (2 * np.pi * np.outer(reads * step_um, trials)).astype(np.float32)
            transform = scans[:, channel] @ (np.cos(phase) + 1j * np.sin(phase))
            found[channel, pair] = _centroid(trials, np.abs(transform).mean(axis=0))
    if (np.isfinite(found).sum(axis=1) < 3).any():  # three beams give three pairs
        raise DataError("it has no clear fringes near the nominal wavelengths")
    wavelength_um = 1 / np.nanmedian(found, axis=1)
    shift = np.abs(wavelength_um - nominal.wavelength_um).max()
    if shift > _GREATEST_SHIFT_UM:
        raise DataError(f"it gives wavelengths {shift:.2f} µm from the nominal ones")
    return wavelength_um
