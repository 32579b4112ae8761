"""A call leaves its process as it found it, from any thread and from several at once."""

import copy
import gc
import logging
import os
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import distributed
import pytest
from threadpoolctl import threadpool_info

import corrpipe
from corrpipe.cli.main import main
from corrpipe.core.threads import warnings_ignored
from corrpipe.engine.clusters.local import local_cluster
from tests.helpers import Survey, numbers, wait_for


def host_state():
    script = vars(sys.modules["__main__"])
    loggers = [logging.getLogger(name) for name in ("", "distributed", "tornado", "asyncio")]
    return {
        "collector": (gc.isenabled(), gc.get_threshold()),
        "environment": dict(os.environ),
        "main": {name: script[name] for name in ("__file__", "__spec__") if name in script},
        "signals": [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)],
        "blocked": signal.pthread_sigmask(signal.SIG_BLOCK, []),
        "dask": copy.deepcopy(dask.config.config),
        "warnings": list(warnings.filters),
        "logging": [[item.level for item in (log, *log.handlers)] for log in loggers],
        "blas": {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()},
    }


@pytest.mark.parametrize("workers", [0, 1])
def test_overlapping_runs_leave_the_process_as_it_was(tmp_path, workers):
    design = {"stars": 1, "nights": 1, "pointings": 1, "observations": 2, "scans": 20}
    survey = Survey.simulate(tmp_path / "survey", bootstraps=100, **design)
    expected = survey.edit(error_models=["VAR"], jackknives=[]).fresh_numbers()
    with local_cluster(0):  # Dask imports more as it starts, and imports add warnings filters
        pass
    stores = [tmp_path / name for name in "ab"]
    with ThreadPoolExecutor(2) as pool:
        before = host_state()
        runs = [pool.submit(corrpipe.run, survey.catalog, s, workers=workers) for s in stores]
        assert all(run.result().ok for run in runs)
        assert host_state() == before
    assert [numbers(store) for store in stores] == [expected, expected]


def test_a_shared_change_lasts_until_its_last_user_leaves():
    before, first, second = host_state(), warnings_ignored(), warnings_ignored()
    first.__enter__()
    changed = host_state()
    second.__enter__()
    first.__exit__(None, None, None)
    assert host_state() == changed != before
    second.__exit__(None, None, None)
    assert host_state() == before


OVERLAPPING_LIMITS = """
from concurrent.futures import ThreadPoolExecutor
import scipy.linalg, threadpoolctl
from corrpipe.core.threads import one_blas_thread
def limits():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
before, first, second = limits(), one_blas_thread(), one_blas_thread()
one, other = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
one.submit(first.__enter__).result()
other.submit(second.__enter__).result()
one.submit(first.__exit__, None, None, None).result()
assert other.submit(limits).result() == {1}
other.submit(second.__exit__, None, None, None).result()
assert limits() == one.submit(limits).result() == other.submit(limits).result() == before
with threadpoolctl.threadpool_limits(2):
    with one_blas_thread():
        assert limits() == {1}
    assert limits() == {2}
"""


def test_blas_gets_its_threads_back_from_whichever_thread_ends_last():
    """In a new process, because this one has a single BLAS thread anyway."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", OVERLAPPING_LIMITS], env=environment, check=True)


def test_only_the_workers_have_their_settings_even_after_a_restart(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    kept = ("environment", "main", "dask")
    before = host_state()
    with local_cluster(1) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        (first,) = client.run(os.getpid).values()
        os.kill(first, signal.SIGKILL)
        wait_for(lambda: cluster.workers[0].pid not in (first, None))
        client.wait_for_workers(1)
        found = client.submit(lambda: dict(os.environ)).result()
        assert (found["OMP_NUM_THREADS"], found["MALLOC_ARENA_MAX"]) == ("1", "1")
        wait_for(lambda: all(host_state()[name] == before[name] for name in kept), 30)


CLUSTER_DRY_RUN = """
import signal, sys, corrpipe
from concurrent.futures import ThreadPoolExecutor
def dry_run():
    return corrpipe.run(sys.argv[1], sys.argv[2], cluster=sys.argv[3], dry_run=True)
before = signal.signal, signal.getsignal(signal.SIGINT)
run = ThreadPoolExecutor(1).submit(dry_run).result() if sys.argv[4] == "other" else dry_run()
assert "#SBATCH" in run.explanation
assert (signal.signal, signal.getsignal(signal.SIGINT)) == before
"""


@pytest.mark.parametrize("thread", ["main", "other"])
def test_a_cluster_file_works_in_any_thread_and_leaves_ctrl_c_alone(reduced, tmp_path, thread):
    """In a new process, because only the first import of dask-jobqueue touches signals."""
    cluster = tmp_path / "slurm.yaml"
    cluster.write_text("scheduler: slurm\ncores: 1\nmemory: 4G\nwalltime: 1h\n")
    arguments = [reduced.catalog, reduced.store_path, cluster, thread]
    subprocess.run([sys.executable, "-c", CLUSTER_DRY_RUN, *arguments], check=True, timeout=120)


def test_the_command_line_works_outside_the_main_thread(reduced):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(main, ["status", str(reduced.store_path)]).result() == 0
