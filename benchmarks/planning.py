"""The engine's own costs: large surveys, planned and scheduled with empty tasks."""

import pickle
import time
from collections import Counter
from dataclasses import replace
from unittest import mock

import psutil
from distributed import Client

import corrpipe
from benchmarks import harness, inputs
from benchmarks.harness import in_seconds, show, timed
from corrpipe.catalog.catalog import read_catalog
from corrpipe.core.keys import content_key
from corrpipe.data.sky import date_of, mjd_of
from corrpipe.engine import worker
from corrpipe.engine.clusters.executor import ClusterChoice
from corrpipe.engine.clusters.local import local_cluster
from corrpipe.engine.driver import Driver
from corrpipe.engine.graph import plan_survey
from corrpipe.engine.partition import dask_graph, partition
from corrpipe.engine.progress import Progress
from corrpipe.engine.worker import Outcome
from corrpipe.stages.indexing import read_files
from corrpipe.survey.index import Reading


def _empty(*_: object) -> list[Outcome]:
    return [Outcome("")]


def _copies(catalog, copies: int):
    """The index of many surveys like this one, each with its own stars and nights."""
    files, readings, calibrators = [], [], {}
    originals = read_files([(str(file.path), file.options) for file in catalog.files], None)
    records = [reading.record for reading in originals]
    for k in range(copies):
        calibrators |= {f"{key}.{k}": stated for key, stated in catalog.calibrators.items()}
        for file, record in zip(catalog.files, records, strict=True):
            (info,) = record.observations
            mode = replace(info.mode, night=date_of(mjd_of(info.mode.night) + 5 * k))
            info = replace(
                info,
                target=f"{info.target}.{k}",
                mjd=info.mjd + 5 * k,
                mode=mode,
            )
            sha256 = content_key(record.sha256, k)
            files.append(replace(file, label=f"{k}/{file.label}"))
            readings.append(
                Reading(None, sha256, replace(record, sha256=sha256, observations=(info,)))
            )
    return replace(catalog, files=tuple(files), calibrators=calibrators), readings


def planning() -> None:
    """100,000 observations."""
    path = inputs.survey("five", stars=5)
    many, readings = _copies(read_catalog(path), harness.sized(143, 2))

    # The files per artefact are counted in a real store of the five stars.
    real = corrpipe.run(path, harness.empty_store()).store
    files_in = Counter(p.relative_to(real).parts[0] for p in real.glob("*/*/**/*") if p.is_file())
    artefacts_in = Counter(p.parts[-3] for p in real.glob("*/*/manifest.json"))

    root, process = harness.empty_store(), psutil.Process()
    driver = Driver(many, root, ClusterChoice(workers=200), Progress(False))
    driver.index.learn(many.files, readings)
    before = process.memory_info().rss
    plan_s, plan = timed(lambda: plan_survey(driver))
    plan_bytes = process.memory_info().rss - before
    tasks = plan.tasks()
    graph = dask_graph(root, partition(tasks, driver.workers, "0", bundle=True), "0")
    n_files = sum(files_in[t.stage.name] / artefacts_in[t.stage.name] for t in tasks)
    graph_bytes = len(pickle.dumps(graph))

    empty = {key: (_empty, *task[1:]) for key, task in graph.items()}
    with local_cluster(harness.sized(2, 1)) as cluster, Client(cluster) as client:
        before, started = process.memory_info().rss, time.process_time()
        futures = client.get(empty, list(empty), sync=False)
        assert len(client.gather(futures)) == len(graph)
        cpu_s, grown = time.process_time() - started, process.memory_info().rss - before
    work = f"planning {len(readings)} observations of {len(plan.stars)} stars"
    show(work, f"{in_seconds(plan_s)}, {plan_bytes / 1e6:.0f} MB", "", "")
    print(f"  graph: {len(graph)} tasks, {graph_bytes / 1e6:.1f} MB")
    print(
        f"  scheduler and client: {grown / 1e6:.0f} MB more memory, "
        f"{1e3 * cpu_s / len(graph):.1f} ms of CPU per task"
    )
    print(
        f"  store: about {n_files:,.0f} files and {sum(t.disk_bytes for t in tasks) / 1e9:.0f} GB"
    )


def _engine_s(catalog, copies: int) -> tuple[int, float]:
    """The stars, and the time in which their tasks pass through the engine with nothing to do."""
    many, readings = _copies(catalog, copies)
    root = harness.empty_store()
    root.mkdir()
    driver = Driver(many, root, ClusterChoice(workers=0), Progress(False))
    driver.index.learn(many.files, readings)
    plan = plan_survey(driver)
    with mock.patch.object(worker, "_work", lambda *_: ""):
        return len(plan.stars), timed(lambda: driver.compute(plan.tasks()))[0]


def engine() -> None:
    design = {"stars": 10, "nights": 1, "pointings": 1, "observations": 1, "scans": 20}
    catalog = read_catalog(inputs.survey("small-stars", "bootstraps: 50\n", **design))
    (few, few_s), (many, many_s) = (
        _engine_s(catalog, n) for n in harness.sized((100, 500), (1, 5))
    )
    show(
        f"the engine's own time in a cold run of {many} stars",
        in_seconds(many_s),
        f"{few} stars, {in_seconds(few_s)}",
        f"{many_s / few_s:.1f}×",
    )
