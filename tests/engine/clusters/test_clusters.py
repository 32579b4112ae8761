"""Local pools and running schedulers, on loopback."""

import contextlib
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster, Security

import corrpipe
from corrpipe.engine.clusters.executor import ClusterChoice, Executor
from corrpipe.engine.clusters.local import default_workers
from tests.helpers import cli, isolated, numbers

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}


def test_the_pool_follows_what_the_process_is_allowed(monkeypatch):
    code = "from corrpipe.engine.clusters.local import default_workers as d; print(d())"
    pinned = subprocess.run(
        [sys.executable, "-c", code],
        preexec_fn=lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]),
        capture_output=True,
    )
    assert pinned.stdout == b"1\n"
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "3000")
    assert default_workers() == 1


def test_own_client_and_a_worker_of_another_version(survey):
    def downgrade():
        import corrpipe.version

        corrpipe.version.__version__ = "0.0.1"

    survey.edit(seed=1, error_models=["VAR"])
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        assert survey.run(workers=None, client=client).ok
        assert numbers(survey.store_path) == survey.fresh_numbers()
        client.run(downgrade)
        with pytest.raises(corrpipe.CorrpipeError, match=r"runs corrpipe 0\.0\.1, not"):
            survey.edit(seed=2).run(workers=None, client=client)
        assert client.submit(sum, [1, 2]).result() == 3


def test_joining_a_tls_scheduler(survey, tmp_path):
    security = Security.temporary()
    files = [tmp_path / name for name in ("ca", "cert", "key")]
    for path, text in zip(
        files,
        (security.tls_ca_file, security.tls_client_cert, security.tls_client_key),
        strict=True,
    ):
        path.write_text(text)
    survey.edit(error_models=["VAR"])
    with LocalCluster(n_workers=1, security=security, protocol="tls://", **LOOPBACK) as cluster:
        call = (
            "run",
            survey.catalog,
            "--store",
            survey.store_path,
            "--scheduler",
            cluster.scheduler_address,
        )
        refused = cli(*call)
        assert (refused.returncode, "check the address and TLS files" in refused.stderr) == (
            1,
            True,
        )
        assert cli(*call, "--tls-files", *files).returncode == 0
    assert survey.computed()["fit"] == 2


@pytest.mark.parametrize(
    ("hidden", "said"),
    [("store", "cannot see or write to the store"), ("nights", "cannot see the data file")],
)
def test_workers_that_cannot_see_the_files(survey, hidden, said):
    survey.edit(seed=1)
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        worker += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-nanny"]
        command = [*isolated(survey.folder / hidden, "size=1m"), *worker]
        with (
            subprocess.Popen(command, stderr=subprocess.DEVNULL) as process,
            contextlib.ExitStack() as stack,
        ):
            stack.callback(process.kill)
            done = cli(
                "run",
                survey.catalog,
                "--store",
                survey.store_path,
                "--scheduler",
                cluster.scheduler_address,
                timeout=120,
            )
    assert done.returncode == 1
    assert said in done.stderr


def test_a_batch_run_outside_the_main_thread(survey, tmp_path, command):
    """The stand-in for Slurm runs each job here, and numbers it by its process group."""
    command("sbatch", 'cp "$1" job.$$; setsid bash job.$$ >log 2>&1 & echo Submitted batch job $!')
    command("scancel", 'kill -KILL -- "-$1"')
    cluster = tmp_path / "slurm.yaml"
    cluster.write_text(
        "{scheduler: slurm, cores: 1, memory: 4G, walltime: 10m, interface: lo, wait_minutes: 2}"
    )
    survey.edit(error_models=["VAR"], jackknives=[])
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(survey.run, workers=None, cluster=cluster).result().ok
    assert numbers(survey.store_path) == survey.fresh_numbers()


def test_a_worker_takes_tasks_in_order_of_priority(tmp_path):
    def clock(*_):
        time.sleep(0.1)  # so that the rest have reached the worker before it chooses
        return time.monotonic()

    ranks = {"a": 0, "b": -1, "c": 3, "d": 1, "e": -2, "f": 2}
    graph = {"first": (clock,)} | dict.fromkeys(ranks, (clock, "first"))
    ended = {}
    with Executor(ClusterChoice(workers=1), tmp_path, [], print) as executor:
        executor.run(graph, ended.__setitem__, small=False, priorities=ranks | {"first": 0})
    waited = sorted(ended, key=ended.get)[2:]
    assert waited == sorted(waited, key=ranks.get, reverse=True)
