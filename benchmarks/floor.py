"""The work on a paper-size survey that no implementation can avoid."""

import os
from collections import Counter

import numpy as np
from scipy.linalg import lapack

from benchmarks import harness, inputs
from benchmarks.harness import clock, in_seconds, show
from corrpipe.calibration.resample import count_draws

SCANS, POINTS, STAR_OBSERVATIONS = 100, 18, 60
DISTINCT_MATRICES = ("COV", "COV/BL", "SYS", "SYS/PPP")


def floor() -> None:
    """Read, draw, and write the V² cubes; for each star, one Σ and its Cholesky factors.

    It parses no FITS, calibrates nothing and fits nothing.
    """
    files = sorted(inputs.survey("paper").parent.glob("nights/*/*.fits"))
    bootstraps, stars = harness.sized((5000, 20), (200, 1))
    seconds: Counter[str] = Counter()
    rng, path = np.random.default_rng(0), harness.SCRATCH / f"floor-{os.getpid()}"
    scans = rng.random((POINTS, SCANS), dtype=np.float32)
    science = []
    last = clock()

    def lap(part: str) -> None:
        nonlocal last
        seconds[part] += clock() - last
        last = clock()

    with path.open("wb") as stream:
        for file in files:
            file.read_bytes()
            lap("reading")
            draws = rng.integers(SCANS, size=(bootstraps, SCANS), dtype=np.uint16)
            cube = scans @ count_draws(draws).T
            lap("drawing and products")
            stream.write(cube)
            if "SCI" in file.name:
                science = [*science, cube][-STAR_OBSERVATIONS:]
                stream.write(cube)
            lap("writing")
    path.unlink()
    cube = np.concatenate(science).astype(float)
    last = clock()
    for _ in range(stars):
        covariance = cube @ cube.T
        for _ in DISTINCT_MATRICES:
            assert lapack.dpotrf(covariance.T, lower=True, clean=False)[1] == 0
    lap("Σ and factors")
    harness.show_seconds("the floor", seconds)
    show("the floor of the paper-size survey", in_seconds(seconds.total()), "", "")
