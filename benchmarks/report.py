"""The report: against the last release, after one new night, and among many stars."""

import shutil
import statistics
from functools import partial
from pathlib import Path

import corrpipe
from benchmarks import harness, inputs
from benchmarks.harness import RELEASE, Run
from corrpipe.results.site.build import Job, Writer, collector_spared
from corrpipe.results.site.pages import night_pages, star_pages
from corrpipe.store.publication import Publication, publish_files

_SETTINGS = "bootstraps: 200\n"  # few, to make the stores quickly


def _figures(store: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in (store / "report").rglob("*.png")}


def _cold_report(store: Path) -> Run:
    shutil.rmtree(store / "report", ignore_errors=True)
    return harness.command("report", store)


def report() -> None:
    """Each release draws the whole report of its own store of the paper-size survey."""
    catalog = inputs.survey("paper", _SETTINGS)
    ours, theirs = harness.empty_store(), harness.empty_store("released")
    harness.command("run", catalog, "--store", ours)
    with harness.last_release():
        harness.command("run", catalog, "--store", theirs)

    def released() -> Run:
        with harness.last_release():
            return _cold_report(theirs)

    old, new = harness.median_runs(released, lambda: _cold_report(ours))
    harness.empty_store("released")
    harness.show(
        "the report of the paper-size survey",
        harness.in_seconds(new.seconds),
        f"release {RELEASE}, {harness.in_seconds(old.seconds)}",
        f"{new.seconds / old.seconds:.2f}×",
    )


def report_new_night() -> None:
    """The report is drawn without the survey's last night, and again once that has been added."""
    catalog, store = inputs.survey("paper", _SETTINGS), harness.empty_store()
    last = max(catalog.parent.glob("nights/*"))
    held = last.rename(harness.empty_store("held-night"))
    try:
        harness.command("run", catalog, "--store", store)
    finally:
        held.rename(last)
    whole, before = _cold_report(store), _figures(store)
    harness.command("run", catalog, "--store", store)
    again = harness.command("report", store)
    drawn = {path.parent for path, time in _figures(store).items() if before.get(path) != time}
    stars, nights = ([p for p in drawn if p.parent.name == kind] for kind in ("stars", "nights"))
    observed = corrpipe.Store(store).table("nights")
    assert len(stars) == (observed["night"] == last.name).sum() and len(nights) == 1
    harness.show(
        f"the report after one new night, of {len(stars)} stars",
        harness.in_seconds(again.seconds),
        f"all of it, {harness.in_seconds(whole.seconds)}",
        f"{again.seconds / whole.seconds:.2f}×",
    )


def _star_page(store: Path) -> Run:
    """One page's own time, and its share of what a report does once for all the stars."""

    def prepare() -> tuple[Writer, list[Job]]:
        opened = corrpipe.Store(store)
        jobs = [Job(page, "", {}) for page in star_pages(opened, night_pages(opened))]
        writer = Writer(opened, store / "report")
        writer.make(jobs[0])  # which reads the tables that only the figures use
        return writer, jobs

    shared_s, (writer, jobs) = harness.timed(prepare)
    with collector_spared():
        timed = jobs[-harness.sized(3, 1) :]
        page_s = statistics.mean(harness.timed(partial(writer.make, job))[0] for job in timed)
    return Run(page_s + max(shared_s - page_s, 0) / len(jobs), 0)


def _with_copies(store: Path, count: int) -> Path:
    """A store of so many stars, which all have the artefacts and the rows of its only one."""
    copy = harness.empty_store(f"stars-{count}")
    shutil.copytree(store, copy, symlinks=True)
    published = Publication(copy, tables=None)
    (star,) = published.state["stars"].values()
    names = [f"copy {number}" for number in range(count)]
    files = {name: published.read(name) for name in published.names}
    first_cell = f'"{star["name"]}" '.encode()
    for table in (name for name in files if name.endswith(".ecsv")):
        lines = files[table].splitlines(keepends=True)
        rows = [line.removeprefix(first_cell) for line in lines if line.startswith(first_cell)]
        lines = [line for line in lines if not line.startswith(first_cell)]
        lines += [f'"{name}" '.encode() + row for name in names for row in rows]
        files[table] = b"".join(lines)
    stars = {name: star | {"name": name} for name in names}
    publish_files(copy, published.state | {"stars": stars}, files)
    return copy


def star_page() -> None:
    few, many = harness.sized((20, 5000), (1, 2))
    store = harness.empty_store()
    catalog = inputs.survey("one", _SETTINGS + "outputs: lean\n", stars=1)
    harness.command("run", catalog, "--store", store)
    folders = [_with_copies(store, count) for count in (few, many)]
    small, large = harness.median_runs(*(partial(_star_page, folder) for folder in folders))
    for folder in folders:
        shutil.rmtree(folder)
    harness.show(
        f"one star's page of the report, among {many} stars",
        harness.in_seconds(large.seconds),
        f"among {few}, {harness.in_seconds(small.seconds)}",
        f"{large.seconds / small.seconds:.2f}×",
    )
