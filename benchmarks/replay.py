"""The tenfold survey on 200 workers, as a simulation.

Five stars are really reduced, and every task is timed. The driver then really indexes, plans and
publishes 40 renamed copies of them, while each task is replayed from its original. Only the
schedule of those tasks is simulated. So is the file system, as one channel that carries every
byte that the tasks read or write: no node's cache is taken to help.
"""

import dataclasses
import math
import os
import pickle
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import yaml
from dask.utils import key_split

import corrpipe
from benchmarks import harness, inputs
from benchmarks.harness import in_seconds, show
from benchmarks.timed_graph import Cost, TimedGraph, measure, recording, traffic_bytes, work_s
from corrpipe.catalog.catalog import read_catalog
from corrpipe.core.keys import content_key
from corrpipe.data.sky import date_of, mjd_of
from corrpipe.engine import partition
from corrpipe.engine.worker import Outcome
from corrpipe.stages.indexing import read_files
from corrpipe.survey.index import Reading, stable_signature

WORKERS = 200
FILE_SYSTEMS = {"no limit": math.inf, "10 GB/s": 1e10, "1 GB/s": 1e9}
DISPATCH_S = 1e-3  # of the scheduler's time for each task, as `planning` measures it
_SUFFIX = "copy"


def renamed(reading: Reading, copy: int) -> Reading:
    """A file as if it held other stars on other nights. Copy 0 is the original."""
    if not copy:
        return reading
    replace, infos = dataclasses.replace, []
    for info in reading.record.observations:
        mode = replace(info.mode, night=date_of(mjd_of(info.mode.night) + 5 * copy))
        target, mjd, ra_deg = (
            f"{info.target} {_SUFFIX}{copy}",
            info.mjd + 5 * copy,
            info.ra_deg + copy / 10,
        )
        infos.append(replace(info, target=target, mjd=mjd, mode=mode, ra_deg=ra_deg))
    sha256 = content_key(reading.sha256, copy)
    record = replace(reading.record, sha256=sha256, observations=tuple(infos))
    return reading._replace(sha256=sha256, record=record)


def _copied_survey(original: Path, copies: int) -> Path:
    folder, settings = harness.empty_store("replayed"), yaml.safe_load(original.read_text())
    calibrators = dict(settings["calibrators"])
    for copy in range(copies):
        shutil.copytree(original.parent / "nights", folder / str(copy), copy_function=os.link)
        if copy:
            settings["calibrators"] |= {
                f"{k} {_SUFFIX}{copy}": dict(v) for k, v in calibrators.items()
            }
    settings["data"] = [{"files": "*/*/*.fits", "kind": "scans"}]
    (folder / "copies.yaml").write_text(yaml.safe_dump(settings))
    return folder / "copies.yaml"


def _subject(task) -> tuple[str, str]:
    """The same for a task and its copies."""
    return task.stage.name, re.sub(rf"{_SUFFIX}\d+", "", task.star or task.job.star.star)


def _parts(task, node: partition.DaskTask, graph: TimedGraph) -> list[int | str]:
    """By their places in the task, because a copy's nights and calibrators have other names."""
    combines = any(graph.nodes[key].parts for key in node.needs)
    places = [list(task.parts).index(part) for part in node.parts]
    return places or ["combined" if combines else "whole"]


class Replay:
    """Gives each task the result and the cost of its original, and notes its own time."""

    def __init__(self, catalog: Path, store: Path, graphs: list[TimedGraph], root: Path) -> None:
        (index, work), files = graphs, read_catalog(catalog).files
        self._store, self._root, self.own_s = store, root, 0.0
        readings = read_files([(str(file.path), file.options) for file in files], None)
        self._readings = {file.path.parts[-2:]: r for file, r in zip(files, readings, strict=True)}
        # Each cost is an array of seconds and bytes. A file holds one observation.
        self._file_cost = np.array([work_s([index]), traffic_bytes([index])]) / len(files)
        self._observation_cost = np.zeros(2)
        self._keys, self._costs = {}, {}
        for key, node in work.nodes.items():
            cost = np.array([work.seconds[key], work.moved_bytes[key]])
            if key_split(key) == "bootstrap":
                self._observation_cost += cost / len(files)
                continue
            for task in node.tasks:
                self._keys[_subject(task)] = task.key
                parts = _parts(task, node, work)
                for part in parts:
                    self._costs[*_subject(task), part] = cost / len(node.tasks) / len(parts)

    def _index(self, files: list) -> tuple[bytes, np.ndarray]:
        readings = []
        for path in (Path(name) for name, *_ in files):
            reading = renamed(self._readings[path.parts[-2:]], int(path.parts[-3]))
            reference = f"{'0' * 24} 1000000 100000 {reading.sha256[:32]}"
            readings.append(
                reading._replace(signature=stable_signature(path), parsed=(reference,) * 2)
            )
        return pickle.dumps(readings), self._file_cost * len(files)

    def _work(self, node: partition.DaskTask, graph: TimedGraph) -> tuple[bytes, np.ndarray]:
        cost = np.zeros(2)
        for task in node.tasks:
            if task.stage.name == "bootstrap":
                cost += self._observation_cost * task.size
                continue
            for part in _parts(task, node, graph):
                assert (*_subject(task), part) in self._costs, "a copy was split otherwise"
                cost += self._costs[*_subject(task), part]
            if not node.parts:
                (self._root / task.stage.name).mkdir(exist_ok=True)
                original = self._store / task.stage.name / self._keys[_subject(task)]
                (self._root / task.name).symlink_to(original)
        return pickle.dumps([Outcome(task.name) for task in node.tasks]), cost

    def __call__(self, graph: TimedGraph, key: str, function, _: list) -> tuple[object, Cost]:
        started = time.process_time()
        sent, cost = (
            self._work(graph.nodes[key], graph) if graph.nodes else self._index(function.args[0])
        )
        received = time.process_time()
        result = pickle.loads(sent)
        self.own_s += received - started
        graph.driver_s += time.process_time() - received
        return result, Cost(*cost)


def _import_s(modules: str) -> float:
    before = os.times()
    subprocess.run([sys.executable, "-c", f"import {harness.sized(modules, 'sys')}"], check=True)
    return sum(os.times()[2:4]) - sum(before[2:4])


def _replayed(
    original: Path, store: Path, originals: list[TimedGraph], copies: int
) -> tuple[list[TimedGraph], float]:
    """The graphs of the copied survey, and the driver's time while no task runs."""
    catalog, root = _copied_survey(original, copies), harness.empty_store("replayed-store")
    replay = Replay(original, store, originals, root)
    usage = shutil.disk_usage(store)._replace(free=2**60)
    with recording(WORKERS, replay) as graphs, mock.patch("shutil.disk_usage", lambda _: usage):
        started = time.process_time()
        done = corrpipe.run(catalog, root)
        driver_s = time.process_time() - started - replay.own_s
    assert done.ok
    assert done.stages["fit"]["computed"] == copies * len(corrpipe.Store(store).targets)
    for name in ("replayed", root.name):
        harness.empty_store(name)
    return graphs, driver_s - sum(graph.driver_s for graph in graphs)


def _phase_s(graph: TimedGraph, bytes_per_s: float) -> float:
    """The scheduler shares the driver's process, so no phase is shorter than their work."""
    driver_s = graph.driver_s + DISPATCH_S * len(graph.needs)
    return max(graph.makespan_s(WORKERS, DISPATCH_S, bytes_per_s), driver_s)


def cluster() -> None:
    original, copies = inputs.survey("five", "outputs: lean\n", stars=5), harness.sized(40, 2)
    unsplit = measure(original, harness.empty_store(), workers=1)
    store, share_s = harness.empty_store(), partition.share_s
    # The five stars are split as they are among their copies.
    with mock.patch.object(partition, "share_s", lambda s, n: share_s(copies * s, n)):
        originals = measure(original, store, WORKERS)
    graphs, driver_s = _replayed(original, store, originals, copies)

    serial_s = driver_s + _import_s("corrpipe.commands.reduce, distributed")
    starting_s = _import_s("corrpipe.engine.graph, distributed")
    one_s = serial_s + copies * work_s(unsplit) + sum(graph.driver_s for graph in graphs)
    one_bytes = copies * traffic_bytes(unsplit)
    harness.show_seconds("seconds", {"the driver alone": serial_s, "starting workers": starting_s})
    print(f"  {sum(len(graph.needs) for graph in graphs)} tasks, of {work_s(graphs):.0f} s in all")
    work = f"{copies * len(corrpipe.Store(store).targets)} stars on {WORKERS} workers, simulated"
    show(
        f"{work}: bytes read and written",
        f"{traffic_bytes(graphs) / 1e9:.1f} GB",
        f"one core, {one_bytes / 1e9:.1f} GB",
        f"{traffic_bytes(graphs) / one_bytes:.2f}×",
    )
    for name, bytes_per_s in FILE_SYSTEMS.items():
        many_s = serial_s + starting_s + sum(_phase_s(graph, bytes_per_s) for graph in graphs)
        alone_s = one_s + one_bytes / bytes_per_s
        show(
            f"{work}; file system: {name}",
            in_seconds(many_s),
            f"one core, {in_seconds(alone_s)}",
            f"{alone_s / many_s:.0f}× faster",
        )
