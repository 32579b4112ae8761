"""A paper-size survey, and a season's next night, back to back with the last release."""

import functools
import shutil
from pathlib import Path

import corrpipe
from benchmarks import harness, inputs
from benchmarks.harness import RELEASE, Run, in_seconds, show

# The release knows neither key: it has no shape checks, and writes what `full` does.
SETTINGS = {
    "`lean`, without the shape checks": "outputs: lean\nshape_checks: []\n",
    "`lean`, with them": "outputs: lean\n",
}


def _run(catalog: Path, store: Path, released: bool) -> Run:
    arguments = "run", catalog, "--store", store, "--workers", 0
    if not released:
        return harness.command(*arguments, cores=1)
    with harness.last_release():
        return harness.command(*arguments, cores=1)


def _size_gb(store: Path) -> float:
    """Files that are linked twice count once."""
    files = (path.lstat() for path in store.rglob("*"))
    return sum({file.st_ino: file.st_size for file in files}.values()) / 1e9


def _show_ratios(work: str, released: Run, ours: list[Run]) -> None:
    against = f"release {RELEASE}, {in_seconds(released.seconds)}"
    for name, run in zip(SETTINGS, ours, strict=True):
        ratio = f"{run.seconds / released.seconds:.2f}×"
        show(f"{work}, {name}", in_seconds(run.seconds), against, ratio)


def survey() -> None:
    """From an empty store, with the input in the page cache."""
    sizes_gb = {}

    def cold(settings: str) -> Run:
        catalog, store = inputs.survey("paper", settings), harness.empty_store()
        for file in catalog.parent.glob("nights/*/*.fits"):
            file.read_bytes()
        run = _run(catalog, store, released=not settings)
        harness.show_profile(settings.replace("\n", " ").strip() or RELEASE, store)
        sizes_gb[settings] = _size_gb(store)
        return run

    sides = ["", *SETTINGS.values()]
    released, *ours = harness.median_runs(*(functools.partial(cold, side) for side in sides))
    _show_ratios("paper-size survey", released, ours)
    old, new = sizes_gb[sides[0]], sizes_gb[sides[-1]]
    show("its store", f"{new:.2f} GB", f"release {RELEASE}, {old:.2f} GB", f"{new / old:.2f}×")


def new_night() -> None:
    """Each side adds the last night to a copy of its own store of the others."""
    design = {"stars": 1, "nights": 13, "pointings": 2}
    sides = ["", *SETTINGS.values()]
    last = max(inputs.survey("season", **design).parent.glob("nights/*"))
    held = last.rename(harness.empty_store("held-night"))
    try:
        for number, settings in enumerate(sides):
            before = harness.empty_store(f"before-{number}")
            _run(inputs.survey("season", settings, **design), before, released=not settings)
    finally:
        held.rename(last)

    def add(number: int) -> Run:
        store, settings = harness.empty_store(), sides[number]
        shutil.copytree(harness.SCRATCH / f"before-{number}", store, symlinks=True)
        run = _run(inputs.survey("season", settings, **design), store, released=not settings)
        harness.show_profile(settings.replace("\n", " ").strip() or RELEASE, store)
        if settings:
            (change,) = corrpipe.Store(store).table("changes")
            assert change["cause"] == f"night {last.name} added"
        return run

    numbers = range(len(sides))
    released, *ours = harness.median_runs(*(functools.partial(add, k) for k in numbers))
    for number in numbers:
        harness.empty_store(f"before-{number}")
    _show_ratios("a 13th night of one star", released, ours)


def survey_workers() -> None:
    """A second worker saves elapsed time only, so --cpu shows just what it costs."""
    catalog, results = inputs.survey("paper", "outputs: lean\n"), set()

    def run(workers: int, cold: bool = True) -> Run:
        store = harness.empty_store() if cold else harness.SCRATCH / "store"
        arguments = "run", catalog, "--store", store, "--workers", workers
        measured = harness.command(*arguments, cores=workers)
        results.add((store / "results.ecsv").read_bytes())
        return measured

    one, two, again = harness.median_runs(lambda: run(1), lambda: run(2), lambda: run(2, False))
    assert len(results) == 1, "the number of workers changed a result"
    show(
        "paper-size survey, `lean`, on 2 workers",
        in_seconds(two.seconds),
        f"1 worker, {in_seconds(one.seconds)}",
        f"{one.seconds / two.seconds:.2f}× faster",
    )
    show(
        "the same again, with nothing changed",
        in_seconds(again.seconds),
        f"from cold, {in_seconds(two.seconds)}",
        f"{again.seconds / two.seconds:.1%}",
    )
