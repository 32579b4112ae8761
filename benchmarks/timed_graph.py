"""Real graphs with their tasks' measured times, and their schedule on any number of workers."""

import ctypes
import heapq
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import psutil

import corrpipe
from corrpipe.engine import driver
from corrpipe.engine.clusters.executor import Executor
from corrpipe.engine.partition import DaskTask
from corrpipe.stages.cache import clear_caches


class Cost(NamedTuple):
    seconds: float
    moved_bytes: float  # read from files and written to them


@dataclass
class TimedGraph:
    """One call of the executor. `nodes` is empty for the index."""

    needs: dict[str, tuple[str, ...]]
    nodes: dict[str, DaskTask]
    priorities: dict[str, float]
    seconds: dict[str, float] = field(default_factory=dict)
    moved_bytes: dict[str, float] = field(default_factory=dict)
    driver_s: float = 0.0  # spent on the results, while the workers work

    def longest_chain(self) -> list[str]:
        chains: dict[str, tuple[float, list[str]]] = {}

        def chain(key: str) -> tuple[float, list[str]]:
            if key not in chains:
                seconds, keys = max(map(chain, self.needs[key]), default=(0.0, []))
                chains[key] = seconds + self.seconds[key], [*keys, key]
            return chains[key]

        return max(map(chain, self.needs))[1]

    def makespan_s(self, workers: int, dispatch_s: float, bytes_per_s: float = math.inf) -> float:
        """A free worker takes the ready task of highest priority. One scheduler hands them out.

        Each task waits for its turn at one file system, which moves `bytes_per_s`.
        """
        waiting = {key: len(needs) for key, needs in self.needs.items()}
        followers, order = defaultdict(list), {key: k for k, key in enumerate(self.needs)}
        for key, needs in self.needs.items():
            for need in needs:
                followers[need].append(key)
        ready: list[tuple[int, int, str]] = []
        running: list[tuple[float, str]] = []
        now = dispatched = moved = 0.0

        def release(keys: list[str]) -> None:
            for key in (key for key in keys if not waiting[key]):
                heapq.heappush(ready, (-self.priorities.get(key, 0), order[key], key))

        release(list(waiting))
        while ready or running:
            while ready and len(running) < workers:
                key, dispatched = heapq.heappop(ready)[2], max(dispatched, now) + dispatch_s
                moved = max(moved, dispatched) + self.moved_bytes[key] / bytes_per_s
                heapq.heappush(running, (moved + self.seconds[key], key))
            now, key = heapq.heappop(running)
            for follower in followers[key]:
                waiting[follower] -= 1
            release(followers[key])
        return now


# What a node does: its key, its function and its needs' results give its result and its cost.
Perform = Callable[[TimedGraph, str, Any, list[Any]], tuple[Any, Cost]]


@contextmanager
def recording(workers: int, perform: Perform) -> Iterator[list[TimedGraph]]:
    """Plan as for `workers`, but `perform` the tasks here, one by one."""
    from dask.order import order

    graphs: list[TimedGraph] = []
    nodes: dict[str, DaskTask] = {}
    dask_graph = driver.dask_graph

    def spy(root: Path, planned: dict[str, DaskTask], run: str) -> dict[str, Any]:
        nodes.update(planned)
        return dask_graph(root, planned, run)

    def run(_, graph, on_result, small, priorities=None, **__) -> None:
        needs, results = {key: task[1:] for key, task in graph.items()}, {}
        timed = TimedGraph(needs, {k: nodes[k] for k in graph if k in nodes}, priorities or {})
        graphs.append(timed)
        started = time.process_time()
        keys = sorted(graph, key=order(graph).get)
        timed.driver_s += time.process_time() - started
        for key in keys:
            needed = [results[need] for need in needs[key]]
            results[key], cost = perform(timed, key, graph[key][0], needed)
            timed.seconds[key], timed.moved_bytes[key] = cost
            started = time.process_time()
            on_result(key, results[key])
            timed.driver_s += time.process_time() - started

    with (
        mock.patch.object(driver, "dask_graph", spy),
        mock.patch.multiple(Executor, run=run, expected_workers=lambda _: workers),
    ):
        yield graphs


@contextmanager
def _keeping_freed_memory() -> Iterator[None]:
    """As a worker does. Otherwise a task that starts afresh would pay for its pages anew."""
    mallopt, trim_threshold, mmap_max = ctypes.CDLL(None).mallopt, -1, -4
    mallopt(mmap_max, 0)
    mallopt(trim_threshold, 2**30)
    try:
        yield
    finally:
        mallopt(mmap_max, 65536)


def _moved_bytes() -> int:
    """All that this process has read and written, whether or not a cache served it."""
    counters = psutil.Process().io_counters()
    return counters.read_chars + counters.write_chars


def measure(catalog: Path, store: Path, workers: int) -> list[TimedGraph]:
    """The cost of each task. With several workers, each starts with nothing in memory."""

    def perform(_: TimedGraph, __: str, function: Any, needed: list[Any]) -> tuple[Any, Cost]:
        if workers > 1:
            clear_caches()
        before, started = _moved_bytes(), time.process_time()
        result = function(*needed)
        return result, Cost(time.process_time() - started, _moved_bytes() - before)

    with recording(workers, perform) as graphs, _keeping_freed_memory():
        assert corrpipe.run(catalog, store).ok
    return graphs


def work_s(graphs: list[TimedGraph]) -> float:
    return sum(sum(graph.seconds.values()) for graph in graphs)


def traffic_bytes(graphs: list[TimedGraph]) -> float:
    return sum(sum(graph.moved_bytes.values()) for graph in graphs)
