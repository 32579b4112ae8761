"""Simulated inputs to measure on. Surveys are kept between runs."""

import itertools
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import corrpipe
from benchmarks import harness
from corrpipe.fitting.problem import Problem
from corrpipe.formats.oifits.rows import Target
from corrpipe.formats.oifits.writer import OifitsBuilder
from corrpipe.sources.discs import UNIFORM_DISC
from corrpipe.store.reader import star_internals
from corrpipe.store.stars import read_star
from tests.reference.direct import disc

DIAMETER_MAS = 1.5
_STATIONS_M = {"A0": 0, "G1": 40 + 20j, "J2": -30 + 70j, "K0": 90 - 35j}
_TINY = {
    "stars": 1,
    "nights": 2,
    "pointings": 1,
    "calibrators": 2,
    "observations": 1,
    "scans": 20,
    "channels": 2,
}


def survey(name: str, settings: str = "", **design: Any) -> Path:
    """The catalogue of a paper-size survey changed by `design`, with `settings` appended.

    With --tiny, each size in the design is cut to that of `_TINY`, other than the stars asked for.
    """
    if harness.OPTIONS.tiny:
        design |= _TINY | {"stars": min(design.get("stars", 1), 2)}
        name, settings = (
            f"tiny-{name}",
            settings + "bootstraps: 100\n" * ("bootstraps" not in settings),
        )
    folder = harness.SCRATCH / name
    if not (folder / "data_catalog.yaml").exists():
        shutil.rmtree(folder, ignore_errors=True)
        corrpipe.simulate(folder, preset="paper", **design)
    (folder / "benchmark.yaml").write_text((folder / "data_catalog.yaml").read_text() + settings)
    return folder / "benchmark.yaml"


def _sides(corners: list[tuple[str, ...]], turn: np.ndarray) -> np.ndarray:
    """u + iv of each side but the last, (side, row), with a row per exposure and set of corners."""
    places = np.array([[_STATIONS_M[name] for name in names] for names in corners])
    return (turn[:, None, None] * np.diff(places)).reshape(-1, places.shape[1] - 1).T


def calibrated_file(nights: int, exposures: int, channels: int) -> Path:
    """Four telescopes in the K band, with errors of 0.01 and a hidden 2% on each baseline."""
    rng, star = np.random.default_rng(0), Target("Star", 60.0, -30.0)
    builder = OifitsBuilder("VLTI", "GRAVITY_SC")
    wavelength = np.linspace(2.0e-6, 2.4e-6, channels)
    insname = builder.spectrum(wavelength, np.gradient(wavelength))
    pairs, triangles = (list(itertools.combinations(_STATIONS_M, k)) for k in (2, 3))
    turn = np.exp(0.1j * np.arange(exposures))
    for night in range(nights):
        mjd = 60000.1 + night + 0.01 * np.arange(exposures)
        (uv,) = _sides(pairs, turn)
        v2 = disc(np.abs(uv)[:, None] / wavelength, DIAMETER_MAS)
        v2 *= 1 + 0.02 * np.tile(rng.normal(size=len(pairs)), exposures)[:, None]
        error = rng.uniform(0.008, 0.012, v2.shape)
        columns = {"VIS2DATA": rng.normal(v2, error), "VIS2ERR": error}
        columns |= {"UCOORD": uv.real, "VCOORD": uv.imag, "FLAG": np.zeros(v2.shape, bool)}
        builder.add("OI_VIS2", insname, star, pairs * exposures, mjd.repeat(len(pairs)), columns)

        one, two = _sides(triangles, turn)
        ones = np.ones((len(one), channels))
        columns = {"T3AMP": ones, "T3AMPERR": ones, "T3PHI": rng.normal(0, ones), "T3PHIERR": ones}
        columns |= {"U1COORD": one.real, "V1COORD": one.imag, "U2COORD": two.real}
        columns |= {"V2COORD": two.imag, "FLAG": np.zeros(ones.shape, bool)}
        times = mjd.repeat(len(triangles))
        builder.add("OI_T3", insname, star, triangles * exposures, times, columns)
    path = harness.SCRATCH / f"calibrated-{nights}-{exposures}-{channels}.fits"
    builder.write(path)
    return path


def problem_maker(star: corrpipe.Star) -> Callable[[], Problem]:
    """A function that sets up the star's fit afresh, with its data and Σ already in memory."""
    data = read_star(star_internals(star)[0]["calibrate"])
    if not data.sample.points.exact().any():
        _ = data.covariance
    return lambda: Problem(data, UNIFORM_DISC)
