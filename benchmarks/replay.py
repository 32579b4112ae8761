"""The tenfold survey on 200 workers, as a simulation.

Five stars are really reduced, and every task is timed. The driver then really indexes, plans and
publishes 40 renamed copies of them, while each task is replayed from its original. Only the
schedule of those tasks is simulated. The file system is taken to keep up.
"""

import dataclasses
import os
import pickle
import re
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from unittest import mock

import yaml
from dask.utils import key_split

import corrpipe
from benchmarks import harness, inputs
from benchmarks.harness import in_seconds, show
from benchmarks.timed_graph import TimedGraph, measure, recording, work_s
from corrpipe.catalog.catalog import read_catalog
from corrpipe.core.keys import content_key
from corrpipe.data.sky import date_of, mjd_of
from corrpipe.engine import partition
from corrpipe.engine.worker import Outcome
from corrpipe.stages.indexing import read_files
from corrpipe.survey.index import Reading, stable_signature

COPIES, WORKERS = 40, 200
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


def _copied_survey(original: Path) -> Path:
    folder, settings = harness.empty_store("replayed"), yaml.safe_load(original.read_text())
    calibrators = dict(settings["calibrators"])
    for copy in range(COPIES):
        shutil.copytree(original.parent / "nights", folder / str(copy), copy_function=os.link)
        if copy:
            settings["calibrators"] |= {
                f"{k} {_SUFFIX}{copy}": dict(v) for k, v in calibrators.items()
            }
    settings["data"] = [{"files": "*/*/*.fits", "kind": "scans"}]
    (folder / "copies.yaml").write_text(yaml.safe_dump(settings))
    return folder / "copies.yaml"


def _original(name: str) -> str:
    return re.sub(rf"{_SUFFIX}\d+", "", name)


def _subject(task) -> tuple[str, str]:
    return task.stage.name, _original(task.star or task.job.star.star)


def _parts(node: partition.DaskTask, graph: TimedGraph) -> list[str]:
    combines = any(graph.nodes[key].parts for key in node.needs)
    return list(map(_original, node.parts)) or ["(combined)" if combines else "(whole)"]


class Replay:
    """Gives each task the result and the time of its original, and notes its own time."""

    def __init__(self, catalog: Path, store: Path, graphs: list[TimedGraph], root: Path) -> None:
        (index, work), files = graphs, read_catalog(catalog).files
        self._store, self._root, self.own_s = store, root, 0.0
        readings = read_files([(str(file.path), file.options) for file in files], None)
        self._readings = {file.path.parts[-2:]: r for file, r in zip(files, readings, strict=True)}
        self._file_s, self._observation_s = work_s([index]) / len(files), 0.0
        self._keys, self._seconds = {}, defaultdict(float)
        for key, node in work.nodes.items():
            if key_split(key) == "bootstrap":
                self._observation_s += work.seconds[key] / len(files)
                continue
            for task in node.tasks:
                self._keys[_subject(task)] = task.key
                share_s = work.seconds[key] / len(node.tasks) / max(len(node.parts), 1)
                for part in _parts(node, work):
                    self._seconds[*_subject(task), part] = share_s

    def _index(self, files: list) -> tuple[bytes, float]:
        readings = []
        for path in (Path(name) for name, *_ in files):
            reading = renamed(self._readings[path.parts[-2:]], int(path.parts[-3]))
            reference = f"{'0' * 24} 1000000 100000 {reading.sha256[:32]}"
            readings.append(
                reading._replace(signature=stable_signature(path), parsed=(reference,) * 2)
            )
        return pickle.dumps(readings), self._file_s * len(files)

    def _work(self, node: partition.DaskTask, graph: TimedGraph) -> tuple[bytes, float]:
        seconds = 0.0
        for task in node.tasks:
            if task.stage.name == "bootstrap":
                seconds += self._observation_s * task.size
                continue
            for part in _parts(node, graph):
                assert (*_subject(task), part) in self._seconds, "a copy was split otherwise"
                seconds += self._seconds[*_subject(task), part]
            if not node.parts:
                (self._root / task.stage.name).mkdir(exist_ok=True)
                original = self._store / task.stage.name / self._keys[_subject(task)]
                (self._root / task.name).symlink_to(original)
        return pickle.dumps([Outcome(task.name) for task in node.tasks]), seconds

    def __call__(self, graph: TimedGraph, key: str, function, _: list) -> tuple[object, float]:
        started = time.process_time()
        sent, seconds = (
            self._work(graph.nodes[key], graph) if graph.nodes else self._index(function.args[0])
        )
        received = time.process_time()
        result = pickle.loads(sent)
        self.own_s += received - started
        graph.driver_s += time.process_time() - received
        return result, seconds


def _import_s(modules: str) -> float:
    before = os.times()
    subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)
    return sum(os.times()[2:4]) - sum(before[2:4])


def _simulate(original: Path, store: Path, originals: list[TimedGraph], one_s: float) -> None:
    catalog, root = _copied_survey(original), harness.empty_store("replayed-store")
    replay = Replay(original, store, originals, root)
    usage = shutil.disk_usage(store)._replace(free=2**60)
    with recording(WORKERS, replay) as graphs, mock.patch("shutil.disk_usage", lambda _: usage):
        started = time.process_time()
        done = corrpipe.run(catalog, root)
        driver_s = time.process_time() - started - replay.own_s
    assert done.ok
    assert done.stages["fit"]["computed"] == 5 * COPIES

    overlapped_s = sum(graph.driver_s for graph in graphs)
    serial = {"imports": _import_s("corrpipe.commands.reduce, distributed")}
    serial["the driver alone"] = driver_s - overlapped_s
    # The scheduler shares the driver's process, so neither phase is shorter than their work.
    parallel = {
        name: max(
            graph.makespan_s(WORKERS, DISPATCH_S), graph.driver_s + DISPATCH_S * len(graph.needs)
        )
        for name, graph in zip(("index", "the graph"), graphs, strict=True)
    }
    parallel["starting workers"] = _import_s("corrpipe.engine.graph, distributed")
    total_s, one_s = sum((serial | parallel).values()), one_s + sum(serial.values()) + overlapped_s
    harness.show_seconds("serial", serial)
    harness.show_seconds("parallel", parallel)
    print(f"  {sum(len(graph.needs) for graph in graphs)} tasks, of {work_s(graphs):.0f} s in all")
    show(
        f"{5 * COPIES} stars on {WORKERS} workers, simulated",
        in_seconds(total_s),
        f"one core, {in_seconds(one_s)}",
        f"{one_s / total_s:.0f}× faster",
    )
    for name in ("replayed", root.name):
        harness.empty_store(name)


def cluster() -> None:
    original = inputs.survey("five", stars=5)
    one_s = COPIES * work_s(measure(original, harness.empty_store(), workers=1))
    store, share_s = harness.empty_store(), partition.share_s
    # The five stars are split as they are among their copies.
    with mock.patch.object(partition, "share_s", lambda s, n: share_s(COPIES * s, n)):
        originals = measure(original, store, WORKERS)
    _simulate(original, store, originals, one_s)
