"""The paper-size survey against the machine's floor, a second worker and a second run."""

import os
import statistics
import time
from collections import Counter
from pathlib import Path

import numpy as np
import zarr
from scipy.linalg import lapack

import corrpipe
from benchmarks import harness
from benchmarks.harness import show, timed
from corrpipe.calibration.resample import count_draws

BOOTSTRAPS, SCANS, POINTS, CLOSURES, STARS = 5000, 100, 18, 12, 20
STAR_POINTS, CORRELATED_MODELS = 1080, 7
ROUNDS = 3


def floor(files: list[Path], stars: int) -> tuple[Counter[str], int]:
    """Seconds for each part of the work that no implementation can avoid, and the bytes written."""
    seconds: Counter[str] = Counter()
    rng, path = np.random.default_rng(0), harness.SCRATCH / f"floor-{os.getpid()}"
    scans = rng.random((POINTS + 2 * CLOSURES, SCANS), dtype=np.float32)
    science = []
    last = time.perf_counter()

    def lap(part: str) -> None:
        nonlocal last
        seconds[part] += time.perf_counter() - last
        last = time.perf_counter()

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
    lap("writing")
    for _ in range(stars * CORRELATED_MODELS):
        lapack.dpotrf((cube @ cube.T).T, lower=True, overwrite_a=True)
    lap("covariances")
    return seconds, written


def _cube_bytes(store: Path) -> int:
    cubes = (
        path
        for path in store.glob("*/*/data.zarr/*")
        if path.name.endswith(("_raw", "_bootstraps"))
    )
    return sum(zarr.open_array(path, mode="r").nbytes for path in cubes)


def recalibration_algebra_s(cases: int) -> float:
    """What the floor leaves out: for each calibrator left out, a float32 Σ and four factors."""
    cube = np.random.default_rng(0).standard_normal((STAR_POINTS, BOOTSTRAPS), dtype=np.float32)

    def one_case() -> None:
        covariance = cube @ cube.T
        for _ in ("COV", "COV/BL", "SYS", "SYS/PPP"):
            lapack.spotrf(covariance.T, lower=True)

    return sum(timed(one_case)[0] for _ in range(cases))


def _round(catalog: Path, files: list[Path]) -> dict[str, float]:
    """The seconds of each side, measured one straight after the other."""
    store = harness.empty_store()
    for file in files:  # so that every side finds them in the page cache
        file.read_bytes()
    one = harness.command("run", catalog, "--store", store, "--workers", 1, cores=1)
    results = (store / "results.ecsv").read_bytes()
    os.sync()
    parts, written = floor(files, STARS)
    assert written == _cube_bytes(store), "the floor must write the store's cubes"
    harness.show_profile("one core", one, store)
    harness.show_seconds("the floor", parts)

    seconds = {"one": one.seconds, "floor": parts.total()}
    harness.empty_store()
    for name in ("two", "again"):
        seconds[name] = harness.command("run", catalog, "--store", store, "--workers", 2).seconds
        assert (store / "results.ecsv").read_bytes() == results
    harness.show_seconds("this round", seconds)
    return seconds


def survey() -> None:
    catalog = harness.survey("paper")
    files = sorted(catalog.parent.glob("nights/*/*.fits"))
    rounds = [_round(catalog, files) for _ in range(ROUNDS)]
    one, least, two, again = (statistics.median(r[side] for r in rounds) for side in rounds[0])
    work, ratio = "paper-size survey from cold, one core", f"{one / least:.1f}×"
    show(work, f"{one:.0f} s", f"floor, {least:.0f} s", ratio, "within 2×")
    work, ratio = "the same with 2 workers", f"{one / two:.2f}× faster"
    show(work, f"{two:.0f} s", f"1 worker, {one:.0f} s", ratio, "1.7×")
    work, ratio = "the same again, nothing changed", f"{again / two:.1%}"
    show(work, f"{again:.1f} s", f"cold, {two:.0f} s", ratio, "under 5%")

    store = harness.SCRATCH / "store"
    rows = corrpipe.Store(store).table("jackknife")
    cases = int(((rows["kind"] == "calibrator") & (rows["error_model"] == "COV")).sum())
    print(f"  Σ and its factors for {cases} calibrators: {recalibration_algebra_s(cases):.1f} s")
    tasks = sum(len(os.listdir(store / stage)) for stage in ("bootstrap", "calibrate", "check"))
    size = sum(path.stat().st_size for path in store.rglob("*"))
    print(f"  {tasks} tasks of {one / tasks:.2f} s on average; {size / 1e9:.1f} GB stored")
