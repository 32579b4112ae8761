"""The paper-size survey against the machine's floor, a second worker and a second run."""

import multiprocessing
import os
import time
from collections import Counter
from pathlib import Path

import numpy as np
import zarr
from scipy.linalg import lapack

from benchmarks import harness
from benchmarks.harness import show, timed
from corrpipe.science.resample import count_draws

BOOTSTRAPS, SCANS, POINTS, CLOSURES, STARS = 5000, 100, 18, 12, 20
CORRELATED_MODELS = 7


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


def survey() -> None:
    catalog, store = harness.survey("paper"), harness.empty_store()
    files = sorted(catalog.parent.glob("nights/*/*.fits"))
    for file in files:  # so that both sides find them in the page cache
        file.read_bytes()
    one = harness.command("run", catalog, "--store", store, "--workers", 1, cores=1)
    results = (store / "results.ecsv").read_bytes()
    os.sync()
    parts, written = floor(files, STARS)
    harness.show_profile("one core", one, store)
    harness.show_seconds("the floor", parts)
    assert written == _cube_bytes(store), "the floor must write the store's cubes"
    least = parts.total()
    show(
        "paper-size survey from cold, one core",
        f"{one.seconds:.0f} s",
        f"floor, {least:.0f} s",
        f"{one.seconds / least:.1f}×",
        "within 2×",
    )

    two = harness.command("run", catalog, "--store", harness.empty_store(), "--workers", 2)
    assert (store / "results.ecsv").read_bytes() == results
    halves = [(files[k::2], STARS // 2) for k in range(2)]
    with multiprocessing.get_context("fork").Pool(2) as pool:
        paired_s, _ = timed(lambda: pool.starmap(floor, halves))
    show(
        "the same with 2 workers",
        f"{two.seconds:.0f} s",
        f"1 worker, {one.seconds:.0f} s",
        f"{one.seconds / two.seconds:.2f}× faster",
        "1.7×",
    )

    again = harness.command("run", catalog, "--store", store, "--workers", 2)
    assert (store / "results.ecsv").read_bytes() == results
    show(
        "the same again, nothing changed",
        f"{again.seconds:.1f} s",
        f"cold, {two.seconds:.0f} s",
        f"{again.seconds / two.seconds:.1%}",
        "under 5%",
    )
    tasks = sum(len(os.listdir(store / stage)) for stage in ("bootstrap", "calibrate", "check"))
    size = sum(path.stat().st_size for path in store.rglob("*"))
    print(f"  the floor itself runs {least / paired_s:.2f}× faster in two processes")
    print(f"  {tasks} tasks of {one.seconds / tasks:.2f} s on average; {size / 1e9:.1f} GB stored")
