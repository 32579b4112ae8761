"""A simulated PIONIER: the atmosphere, the combiner and the two detectors."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from corrpipe.core.arrays import Array
from corrpipe.pionier.combiner import FIRST, N_BEAMS, OUTPUTS, PAIRS, SECOND
from corrpipe.simulation.raw_design import RawSetup

STROKES_UM = np.array([-40.0, -120.0, 40.0, 120.0])
# Where in a channel the light is sampled, in widths from its centre.
BAND_NODES = (np.arange(48) + 0.5) / 48 - 0.5
_ENVELOPE_STEP_UM, _ENVELOPE_REACH_UM = 0.05, 200
_SEEING_TIME_S, _FLICKER = 3.0, 0.4


@dataclass(frozen=True, eq=False)
class Beams:
    """Arrays of (beam, row)."""

    flux: Array  # ADU per read, in a pixel with an average share
    delay_um: Array  # all that the light meets
    commanded_um: Array  # the part that the instrument knows of


def _series(
    rng: np.random.Generator, rows: int, step_s: float, knee_hz: float, slope: float
) -> Array:
    """Unit-variance noise per beam, whose power falls as f^−slope above the knee."""
    size = fft.next_fast_len(max(rows, round(4 / knee_hz / step_s)), real=True)
    amplitude = (1 + (fft.rfftfreq(size, step_s) / knee_hz) ** 2) ** (-slope / 4)
    spectrum = fft.rfft(rng.standard_normal((N_BEAMS, size))) * amplitude
    return fft.irfft(spectrum, size)[:, :rows] / np.sqrt(np.mean(amplitude**2))


def steady_beams(setup: RawSetup, scans: int, flux: Array, stretch: float = 1) -> Beams:
    """Beams of constant `flux` whose paths sweep back and forth."""
    ramp = np.linspace(-0.5, 0.5, setup.reads, endpoint=False) + 0.5 / setup.reads
    sweep = np.concatenate([ramp[:: -1 if scan % 2 else 1] for scan in range(scans)])
    path_um = np.outer(stretch * STROKES_UM, sweep)
    return Beams(np.outer(flux, np.ones(len(sweep))), path_um, path_um)


def through_atmosphere(
    beams: Beams,
    setup: RawSetup,
    rng: np.random.Generator,
    tau0_s: float,
    change: float,
    lost: float,
) -> Beams:
    """Add flickering injection and Kolmogorov piston, both continuous from scan to scan.

    The seeing wanders by the fraction `change`, at all telescopes alike. It lowers the injection
    and speeds up the piston, so it correlates the scans.
    """
    rows, step_s = beams.flux.shape[1], setup.read_s
    seeing = np.ones(rows)
    if change:
        seeing = np.exp(change * _series(rng, rows, step_s, 1 / (2 * np.pi * _SEEING_TIME_S), 4)[0])
    flicker = _FLICKER * _series(rng, rows, step_s, 10, 4) - _FLICKER**2 / 2
    flux = beams.flux * np.exp(flicker) / seeing.clip(min=1)
    # Between two telescopes, the phase at 1.65 µm moves by one radian rms in its coherence time.
    piston, coherent_s = _series(rng, rows, step_s, 1, 8 / 3), tau0_s * (1.65 / 0.5) ** 1.2
    frequency = fft.rfftfreq(2**15, step_s)
    weight = (1 + frequency**2) ** (-4 / 3)
    structure = 4 * np.average(1 - np.cos(2 * np.pi * frequency * coherent_s), weights=weight)
    piston *= seeing * 1.65 / (2 * np.pi) / np.sqrt(structure)
    # The fringe tracker recentres the packet to a few µm, or loses it for a scan.
    shape = N_BEAMS, rows // setup.reads
    miss_um = (
        rng.normal(0, 4, shape)
        + 2000 * (rng.random(shape) < lost / N_BEAMS) * np.arange(1, 5)[:, None]
    )
    delay_um = beams.delay_um + piston + np.repeat(miss_um, setup.reads, axis=1)
    return Beams(flux, delay_um, beams.commanded_um)


class Instrument:
    """What stays the same through a night: the shares of light, the contrasts and the bias."""

    def __init__(self, setup: RawSetup, rng: np.random.Generator) -> None:
        self.outputs = OUTPUTS[setup.windows - setup.windows % 12]
        windows, channels = len(self.outputs.pair), len(setup.wavelength_um)
        shares = rng.uniform(0.75, 1.25, (N_BEAMS, windows, 1))
        shares = shares * rng.uniform(0.95, 1.05, (N_BEAMS, windows, channels))
        self.kappa = shares * self.outputs.lit[..., None] * rng.uniform(0.8, 1.2, (N_BEAMS, 1, 1))
        self.contrast = rng.uniform(0.8, 0.95, len(PAIRS)) * np.exp(
            0.3j * rng.normal(size=len(PAIRS))
        )
        self.is_rapid = setup.readout == "SIMPLE"
        self.bias = rng.normal(-15000 if self.is_rapid else -29000, 100, (setup.windows, channels))

    def light(self, setup: RawSetup, beams: Beams, visibility: Array | None) -> Array:
        """Mean ADU in each (window, channel, row).

        `visibility` is the star's, by (pair, channel, node of BAND_NODES); None gives no fringes.
        """
        flux = beams.flux.astype(np.float32)
        light = np.tensordot(self.kappa.astype(np.float32), flux, (0, 0))
        if visibility is None:
            return light
        grid_um = np.arange(-_ENVELOPE_REACH_UM, _ENVELOPE_REACH_UM, _ENVELOPE_STEP_UM)
        opd_um = beams.delay_um[SECOND] - beams.delay_um[FIRST]
        cell = np.rint((opd_um + _ENVELOPE_REACH_UM) / _ENVELOPE_STEP_UM).astype(int)
        geometric = 2 * np.sqrt(flux[FIRST] * flux[SECOND])
        for channel, wavelength in enumerate(setup.wavelength_um):
            offsets = BAND_NODES * setup.bandwidth_um / wavelength**2
            turns = (2 * np.pi * np.outer(offsets, grid_um)).astype(np.float32)
            envelope = visibility[:, channel].astype(np.complex64) @ (
                np.cos(turns) + 1j * np.sin(turns)
            )
            envelope *= self.contrast[:, None] / len(offsets)
            envelope[:, [0, -1]] = 0  # where every OPD beyond the grid falls
            phase = (2 * np.pi * opd_um / wavelength).astype(np.float32)
            for pair, (i, j) in enumerate(PAIRS):
                wave = envelope[pair].take(cell[pair], mode="clip") * geometric[pair]
                wave *= np.cos(phase[pair]) + 1j * np.sin(phase[pair])
                for window in np.flatnonzero(self.outputs.pair == pair):
                    share = np.sqrt(self.kappa[[i, j], window, channel].prod())
                    turn = np.complex64(share * np.exp(-1j * self.outputs.shift_rad[window]))
                    light[window, channel] += (wave * turn).real
        return light

    def read_out(self, setup: RawSetup, light: Array, rng: np.random.Generator) -> Array:
        """The detector's 16-bit values: (row, window, sample, channel)."""
        gain, noise_adu = (3.0, 10.0) if self.is_rapid else (0.4, 5.0)
        light = np.pad(light, [(0, setup.windows - len(light)), (0, 0), (0, 0)]).clip(min=0)
        by_scan = (*light.shape[:2], -1, setup.reads)

        def noise(shape: tuple[int, ...]) -> Array:
            return rng.standard_normal(shape, dtype=np.float32)

        if self.is_rapid:
            signal = light + np.sqrt(gain * light + noise_adu**2) * noise(light.shape)
            signal = signal.clip(max=5000).reshape(by_scan)
            signal += rng.normal(0, 5, (signal.shape[2], 1)).astype(np.float32)  # the bias drifts
            if setup.disperser == "GRISM":
                signal[[18, 24], 4] += 400 * noise(signal[:2, 0].shape)  # two hot pixels
            reads = signal.reshape(1, *light.shape)
        else:
            signal = (light + np.sqrt(gain * light) * noise(light.shape)).reshape(by_scan)
            signal += 3 * np.exp(-np.arange(setup.reads, dtype=np.float32) / 10)  # after a reset
            signal = signal.cumsum(axis=-1) if setup.readout == "FOWLER" else signal
            steps = [0 * signal, signal] if setup.readout == "DOUBLE" else [signal]
            reads = np.repeat(np.reshape(steps, (-1, *light.shape)), setup.samples, axis=0)
            reads += noise_adu * noise(reads.shape)
        reads += self.bias.astype(np.float32)[..., None]
        return np.rint(reads).clip(-32768, 32767).astype(np.int16).transpose(3, 1, 0, 2)
