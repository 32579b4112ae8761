"""Workers that are short of memory."""

import time

import dask
import pytest
from distributed import Client, LocalCluster

from corrpipe.core.errors import ClusterError
from corrpipe.engine.clusters import watch
from corrpipe.engine.clusters.batch import BatchCluster
from corrpipe.engine.clusters.config import ClusterConfig
from corrpipe.engine.clusters.local import default_workers, local_workers
from tests.helpers import wait_for

GIB = 2**30


def test_a_pause_that_holds_up_the_run_is_explained_and_ends_it(tmp_path, monkeypatch):
    monkeypatch.setattr(watch, "PAUSE_NOTICE_S", 0.1)
    monkeypatch.setattr(watch, "PAUSE_PATIENCE_S", 1)
    said = []
    with (
        dask.config.set({"distributed.worker.memory.terminate": False}),
        LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            memory_limit="20MiB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster) as client,
    ):
        watcher = watch.Watch(client, None, tmp_path, [], said.append)
        with pytest.raises(ClusterError, match="give each worker more memory"):
            for _ in range(200):
                watcher.await_workers()
                time.sleep(0.1)
    assert len(said) == 1
    assert "near a memory limit of 0.02 GiB, and no task is running" in said[0]


def test_local_workers_are_sized_for_the_largest_task(monkeypatch):
    monkeypatch.setattr("dask.system.CPU_COUNT", 16)
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 32 * GIB)
    assert [default_workers(peak * GIB) for peak in (0, 1, 5, 40)] == [16, 16, 6, 1]
    said = []
    assert (local_workers(6, 5 * GIB, said.append), said) == (6, [])
    assert local_workers(7, 5 * GIB, said.append) == 7
    assert said == [
        "memory may run out: a worker needs about 5.3 GiB for the largest task, "
        "and 7 must share 32.0 GiB"
    ]


@pytest.mark.parametrize(
    ("peak_gib", "workers", "message"),
    [(1, 8, ""), (5, 3, "each job uses 3 of its 8 cores"), (20, 1, "memory may run out")],
)
def test_jobs_are_sized_for_the_largest_task(command, tmp_path, peak_gib, workers, message):
    command("sbatch", 'cp "$1" new; mv new script; echo 1')
    command("scancel", "")
    said = []
    config = ClusterConfig("slurm", 8, "16GiB", 600, tls=False, interface="lo")
    with BatchCluster(config, said.append) as batch:
        batch.make_room(peak_gib * GIB)
        batch.start(tmp_path)
        wait_for((tmp_path / "script").exists, 30)
    script = (tmp_path / "script").read_text()
    assert "--cpus-per-task=8" in script
    assert f"--nworkers {workers} " in script
    assert "".join(said).partition(":")[0] == message
