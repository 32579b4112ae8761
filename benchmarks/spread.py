"""How one large star spreads over workers. Run this module to draw its graph."""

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


def picture() -> None:
    """Draw that star's graph for docs/architecture.md, each task starting as soon as it can."""
    from matplotlib.figure import Figure

    graphs = measure(large_star(), harness.empty_store(), 200)
    figure = Figure((9, 7.5), layout="constrained")
    ax, offset_s, row, colours = figure.subplots(), 0.0, 0, {}
    for graph in graphs:
        ends, rows = {}, {}
        for key in graph.seconds:  # in the order in which they ran
            ends[key] = graph.seconds[key] + max(map(ends.get, graph.needs[key]), default=offset_s)
        starts = {key: end - graph.seconds[key] for key, end in ends.items()}
        first = {}
        for key in sorted(starts, key=starts.get):
            first.setdefault(key_split(key), len(first))
        for key in sorted(starts, key=lambda key: (first[key_split(key)], starts[key])):
            rows[key], row = row, row + 1
        for key, y in rows.items():
            stage, node = key_split(key), graph.nodes.get(key)
            label = None if stage in colours else stage
            colour = colours.setdefault(stage, f"C{len(colours)}")
            ax.barh(y, max(graph.seconds[key], 0.015), 0.75, starts[key], color=colour, label=label)
            if node and node.parts:
                ax.text(starts[key] + 0.02, y, ", ".join(node.parts), va="center", size=6)
            for need in graph.needs[key]:
                ax.plot([ends[need], starts[key]], [rows[need], y], c="0.6", lw=0.4, zorder=0)
        offset_s = max(ends.values())
    ax.set(xlabel="seconds", ylabel="Dask tasks", yticks=[], ylim=(row, -1))
    ax.legend(frameon=False, loc="upper right")
    figure.savefig(harness.ROOT / "docs/graph.png", dpi=110)


if __name__ == "__main__":
    harness.SCRATCH.mkdir(exist_ok=True)
    picture()
