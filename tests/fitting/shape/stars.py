"""Calibrated stars of any shape, simulated in memory with no code of the checks.

Four telescopes observe in the H band. Beside the stated noise, there are hidden errors of the scale
of V², of each baseline and exposure, of the wavelengths, and of each triangle's closure phase.
"""

import itertools

import numpy as np
from scipy import sparse

from corrpipe.calibration.noise_model import NoiseModel, Visibilities
from corrpipe.data.points import Points
from corrpipe.data.setups import SetUp
from corrpipe.fitting.shape.binary import SingleStar
from corrpipe.fitting.shape.checks import check_shape
from corrpipe.fitting.sysml.solution import solve
from tests.fitting.sysml.stars import model_of
from validation import binaries
from validation.binaries import disc

_PLACES = np.array([0, 40 + 20j, -30 + 70j, 90 - 35j])
_PAIRS, _TRIANGLES = (list(itertools.combinations(range(4), n)) for n in (2, 3))
_SIDES = np.array([[_PAIRS.index(p) for p in ((a, b), (b, c), (a, c))] for a, b, c in _TRIANGLES])
V2_ERROR, CLOSURE_ERROR_DEG = 0.01, 0.5


def ellipse(u, v, wavelength_m, size, ratio, angle_deg):
    """`size` is the major axis, which lies at `angle_deg` from north through east."""
    turned = (v + 1j * u) * np.exp(-1j * np.radians(angle_deg))
    return disc(turned.real, turned.imag / ratio, wavelength_m, size)


def _points(groups, sides, wavelength_m, value, error):
    """`sides` is (side, night, time, group), and `value` (night, time, group, channel)."""
    night, time, group, channel = np.indices(value.shape).reshape(4, -1)
    first, *second = (side[night, time, group] for side in sides)
    return Points.build(
        value.size,
        stations=np.array(["-".join("ABCD"[k] for k in own) for own in groups])[group],
        channel=channel,
        mjd=60000.1 + night + 0.01 * time,
        u_m=first.real,
        v_m=first.imag,
        **({"second_u_m": second[0].real, "second_v_m": second[0].imag} if second else {}),
        wavelength_m=wavelength_m[channel],
        bandwidth_m=wavelength_m[channel] / 20,
        frequency=np.abs(first) / wavelength_m[channel],
        value=value.ravel(),
        error=error,
        observation=night * value.shape[1] + time,
        setup=night,
        calibrated=True,
    )


def observe(seed, source=disc, nights=2, times=5, channels=3, noise=1.0, **truth):
    """The V² and the closure phases. A parameter of the `truth` may be a list, by night."""
    rng = np.random.default_rng(seed)

    def drawn(size, *shape):
        return noise * size * rng.normal(size=shape)

    turn = np.exp(1j * (0.3 * np.arange(nights)[:, None] + 0.6 * np.arange(times) / times))
    baselines = turn[..., None] * np.diff(_PLACES[np.array(_PAIRS)])[:, 0]
    wavelength_m = np.linspace(1.5e-6, 1.8e-6, channels)
    within = 1 + ((np.arange(40) + 0.5) / 40 - 0.5) / 20
    stretch = 1 + drawn(binaries.WAVELENGTH, 1) + drawn(binaries.WAVELENGTH, nights, 1, 1)
    frequency = np.multiply.outer(baselines * stretch, within / wavelength_m[:, None])
    by_night = {name: np.reshape(value, (-1, 1, 1, 1, 1)) for name, value in truth.items()}
    visibility = source(frequency.real, frequency.imag, None, **by_night).mean(axis=-1)

    level = 1 + drawn(binaries.SCALE, 1) + drawn(binaries.BASELINE, nights, 1, 6, 1)
    v2 = np.abs(visibility) ** 2 * (level + drawn(binaries.PAIR, nights, times, 6, 1))
    v2 += drawn(V2_ERROR, *v2.shape)
    phases = np.angle(visibility, deg=True) + drawn(binaries.BASELINE_NOISE_DEG, *v2.shape)
    closure = np.einsum("ntksc,s->ntkc", phases[:, :, _SIDES], [1, 1, -1])
    closure += drawn(binaries.OFFSET_DEG, nights, 1, 4, 1) + drawn(
        CLOSURE_ERROR_DEG, *closure.shape
    )

    pairs = _points(_PAIRS, [baselines], wavelength_m, v2, V2_ERROR)
    sides = [baselines[..., _SIDES[:, k]] for k in range(2)]
    triangles = _points(_TRIANGLES, sides, wavelength_m, (closure + 180) % 360 - 180, 1.0)
    scan = sparse.diags_array(pairs.error**2, format="csr")
    known = NoiseModel(pairs.value, scan, sparse.csr_array(scan.shape), np.zeros((v2.size, 0)), ())
    setups = [
        SetUp(str(k), f"night {k + 1}", instrument="X", smearing="amplitude") for k in range(nights)
    ]
    return Visibilities(pairs, known, setups), triangles


def single_star(visibilities):
    model = model_of(visibilities)
    summary = solve(model).summary
    return SingleStar(model, summary.about, summary.variances)


def shape_of(seed, source=disc, **options):
    visibilities, closure = observe(seed, source, **options)
    return check_shape(single_star(visibilities), closure).shape
