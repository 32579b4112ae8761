"""The paper-size survey against the machine's floor, a second worker and a second run."""

import os
import statistics
from collections import Counter
from pathlib import Path

import numpy as np
import zarr
from scipy.linalg import lapack

import corrpipe
from benchmarks import harness, inputs
from benchmarks.harness import clock, in_seconds, show, timed
from corrpipe.calibration.resample import count_draws

BOOTSTRAPS, SCANS, POINTS, CLOSURES, STARS = 5000, 100, 18, 12, 20
STAR_POINTS = 1080
DISTINCT_MATRICES = ("COV", "COV/BL", "SYS", "SYS/PPP")


def _factorise(cube: np.ndarray) -> None:
    """Σ once, and a Cholesky factor for each matrix that a published model builds on it."""
    covariance = cube @ cube.T
    potrf = lapack.get_lapack_funcs("potrf", (covariance,))
    for _ in DISTINCT_MATRICES:
        assert potrf(covariance.T, lower=True, clean=False)[1] == 0


def floor(files: list[Path], stars: int) -> tuple[Counter[str], int]:
    """Seconds for each part of the work that no implementation can avoid, and the bytes written."""
    seconds: Counter[str] = Counter()
    rng, path = np.random.default_rng(0), harness.SCRATCH / f"floor-{os.getpid()}"
    scans = rng.random((POINTS + 2 * CLOSURES, SCANS), dtype=np.float32)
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
            draws = rng.integers(SCANS, size=(BOOTSTRAPS, SCANS), dtype=np.uint16)
            counts = count_draws(draws)
            lap("drawing")
            cube = scans @ counts.T
            lap("products")
            stream.write(cube[: POINTS + CLOSURES])
            if "SCI" in file.name:
                science = [*science, cube[:POINTS]][-60:]
                for part in (cube[:POINTS], cube[:POINTS], cube[: POINTS + CLOSURES]):
                    stream.write(part)
            lap("writing")
        written = stream.tell()
    path.unlink()
    cube = np.concatenate(science).astype(float)
    last = clock()
    for _ in range(stars):
        _factorise(cube)
    lap("covariances")
    return seconds, written


def _cube_bytes(store: Path) -> int:
    cubes = (
        path
        for path in store.glob("*/*/data.zarr/*")
        if path.name.endswith(("_raw", "_bootstraps"))
    )
    return sum(zarr.open_array(path, mode="r").nbytes for path in cubes)


def _recalibration_s(store: Path) -> float:
    """What the floor leaves out: a float32 Σ and its factors for each calibrator left out."""
    rows = corrpipe.Store(store).table("jackknife")
    cases = int(((rows["kind"] == "calibrator") & (rows["error_model"] == "COV")).sum())
    cube = np.random.default_rng(0).standard_normal((STAR_POINTS, BOOTSTRAPS), dtype=np.float32)
    return cases * statistics.median(timed(lambda: _factorise(cube))[0] for _ in range(9))


def _round(catalog: Path, files: list[Path]) -> dict[str, float]:
    """The seconds of each side, measured one straight after the other."""
    store = harness.empty_store()
    for file in files:  # so that every side finds them in the page cache
        file.read_bytes()
    seconds = {"one": harness.command("run", catalog, "--store", store, "--workers", 1, cores=1)[0]}
    results, cube_bytes = (store / "results.ecsv").read_bytes(), _cube_bytes(store)
    harness.show_profile("one core", store)
    size_gb = sum(path.stat().st_size for path in store.rglob("*")) / 1e9
    print(f"  {size_gb:.1f} GB stored; the calibrator jackknife's Σ and factors alone:", end=" ")
    print(in_seconds(_recalibration_s(store)))
    harness.empty_store()
    parts, written = floor(files, STARS)
    assert written == cube_bytes, "the floor must write the store's cubes"
    harness.show_seconds("the floor", parts)
    seconds["floor"] = parts.total()

    # A second worker saves elapsed time only.
    for name in () if harness.OPTIONS.cpu else ("two", "again"):
        seconds[name] = harness.command("run", catalog, "--store", store, "--workers", 2).seconds
        assert (store / "results.ecsv").read_bytes() == results
    harness.show_seconds("this round", seconds)
    return seconds


def survey() -> None:
    catalog = inputs.survey("paper")
    files = sorted(catalog.parent.glob("nights/*/*.fits"))
    rounds = [_round(catalog, files) for _ in range(harness.OPTIONS.rounds)]
    one, least, *parallel = (statistics.median(r[side] for r in rounds) for side in rounds[0])
    work = "paper-size survey from cold, one core"
    show(work, in_seconds(one), f"floor, {in_seconds(least)}", f"{one / least:.1f}×")
    if parallel:
        two, again = parallel
        show("the same on 2 workers", in_seconds(two), "1 worker", f"{one / two:.2f}× faster")
        show("the same again, nothing changed", in_seconds(again), "cold", f"{again / two:.1%}")
