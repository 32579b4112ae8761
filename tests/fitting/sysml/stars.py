"""Small stars for SYS/ML, made without files."""

import itertools

import numpy as np
from scipy import sparse

from corrpipe.calibration.noise_model import NoiseModel, SharedError, Visibilities
from corrpipe.data.points import Points
from corrpipe.data.setups import Calibrator, SetUp
from corrpipe.fitting.sysml.linear import Model
from corrpipe.fitting.sysml.priors import ByInstrument, Systematics
from corrpipe.sources.discs import UNIFORM_DISC
from tests.reference.direct import disc

PLACES = {"A0": 0, "B2": 40 + 20j, "C1": -30 + 70j, "D0": 90 - 35j}


def star(
    seed=0,
    diameter=1.2,
    nights=2,
    observations=3,
    channels=3,
    telescopes=4,
    error=0.01,
    offsets=0.02,
    night_offsets=0.0,
    noise="independent",
    lost=0.0,
    instruments=("X",),
):
    """Observations come in twos, a minute apart. `noise` may tie each "observation" or "night"."""
    rng, pairs = np.random.default_rng(seed), list(itertools.combinations(PLACES, 2))
    pairs = [pair for pair in pairs if set(pair) <= set(list(PLACES)[:telescopes])]
    grid = np.indices((nights, observations, len(pairs), channels)).reshape(4, -1)
    night, number, pair, channel = grid[:, rng.random(grid.shape[1]) >= lost]
    length = np.array([abs(PLACES[a] - PLACES[b]) for a, b in pairs])[pair] * (1 - 0.02 * number)
    wavelength = np.linspace(1.5e-6, 1.8e-6, channels)[channel]
    points = Points.build(
        len(night),
        stations=np.array(["-".join(p) for p in pairs])[pair],
        channel=channel,
        mjd=60000.1 + night + 0.02 * (number // 2) + 0.0007 * (number % 2),
        wavelength_m=wavelength,
        frequency=length / wavelength,
        observation=night * observations + number,
        setup=night,
    )
    size = len(points)
    errors = error * rng.uniform(0.7, 1.3, size)
    same = {"observation": points.observation, "night": points.observation}.get(
        noise, np.arange(size)
    )
    scan = np.outer(errors, errors) * (0.4 * (same[:, None] == same) + 0.6 * np.eye(size))
    transfer = (noise == "night") * 2e-5 * (night[:, None] == night) * (pair[:, None] == pair)
    transfer = transfer + (noise == "night") * 1e-5 * (night[:, None] == night)
    modes = 0.01 * (points.frequency / 6e7)[:, None] ** 2 * (night[:, None] % 2 == [0, 1])
    level = 1 + offsets * rng.normal(size=(nights, len(pairs)))[night, pair]
    level += night_offsets * rng.normal(size=nights)[night] + modes @ rng.normal(size=2)
    v2 = disc(points.frequency, diameter) * level + np.linalg.cholesky(scan) @ rng.normal(size=size)
    setups = [
        SetUp(str(k), f"night {k:03}", instrument=instruments[k % len(instruments)])
        for k in range(nights)
    ]
    shared = tuple(SharedError.of_calibrator(Calibrator(name, 0.5, 0.05)) for name in "AB")
    known = NoiseModel(v2, sparse.csr_array(scan), sparse.csr_array(transfer), modes, shared)
    return Visibilities(points, known, setups)


def model_of(
    visibilities, source=UNIFORM_DISC, priors=(), wavelength=0.0035, common=0.0035, scale=0.02
):
    errors = map(ByInstrument.of, (wavelength, common, scale))
    return Model.of(visibilities, source, Systematics(*errors, priors=tuple(priors)))
