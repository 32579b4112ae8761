"""How one large star spreads over workers."""

import compileall
from collections import Counter
from functools import partial
from pathlib import Path

from dask.utils import key_split

from benchmarks import harness, inputs
from benchmarks.harness import in_seconds, show
from benchmarks.timed_graph import measure, work_s


def large_star() -> Path:
    """12 nights and 2160 points, with every model and both jackknives."""
    return inputs.survey("large-star", stars=1, nights=12, pointings=2)


def two_workers() -> None:
    catalog, tables = large_star(), set()
    compileall.compile_dir(harness.ROOT / "corrpipe", quiet=1)  # as an installation does

    def run(workers: int) -> harness.Run:
        store = harness.empty_store()
        measured = harness.command("run", catalog, "--store", store, "--workers", workers)
        tables.add(tuple(path.read_bytes() for path in sorted(store.glob("*.ecsv"))))
        return measured

    here, one, two = harness.median_runs(*(partial(run, workers) for workers in (0, 1, 2)))
    assert len(tables) == 1, "the number of workers changed a table"
    for other, name in ((one, "1 worker"), (here, "no worker")):
        show(
            "one star of 12 nights and 2160 points, on 2 workers",
            in_seconds(two.seconds),
            f"{name}, {in_seconds(other.seconds)}",
            f"{other.seconds / two.seconds:.2f}× faster",
        )


def chain() -> None:
    """The work is that of one worker, so that what splitting repeats does not flatter the ratio."""
    catalog = large_star()
    whole, split = (measure(catalog, harness.empty_store(), workers) for workers in (1, 200))
    links = [(key, graph.seconds[key]) for graph in split for key in graph.longest_chain()]
    chain_s, by_stage = sum(seconds for _, seconds in links), Counter()
    for key, seconds in (item for graph in whole for item in graph.seconds.items()):
        by_stage[key_split(key)] += seconds
    harness.show_seconds("the work", by_stage)
    print("  the chain:", ", ".join(f"{key_split(key)} {s:.2f}" for key, s in links))
    print(f"  split: {sum(len(graph.needs) for graph in split)} tasks, {work_s(split):.1f} s")
    show(
        "that star's longest chain of tasks",
        in_seconds(chain_s),
        f"all its work, {in_seconds(work_s(whole))}",
        f"{chain_s / work_s(whole):.0%}",
    )
