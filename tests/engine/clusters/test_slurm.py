"""A real Slurm, which `make test-slurm` starts."""

import signal
import subprocess

import pytest

from tests.engine.clusters.slurm import cluster_file, jobs, submit
from tests.helpers import artefacts, cli, numbers, running, wait_for

pytestmark = pytest.mark.slurm


def test_two_jobs_one_cancelled_midway(local, unreduced, tmp_path):
    file = cluster_file(tmp_path, jobs=2, walltime="1-00:00:00", directives=["--mem-per-cpu=2G"])
    with running(unreduced, "--cluster", file) as process:
        wait_for(lambda: len(jobs("running")) == 2 and artefacts(unreduced))
        assert (set(jobs(column="%l")), set(jobs(column="%m"))) == ({"1-00:00:00"}, {"2G"})
        cancelled = jobs("running")[0]
        subprocess.run(["scancel", cancelled], check=True)
        assert not (unreduced.store_path / "results.ecsv").exists()
        errors = process.communicate(timeout=240)[1]
    assert process.returncode == 0, errors
    assert "waiting for workers: the jobs are in the slurm queue" in errors
    assert numbers(unreduced.store_path) == local[1]
    log = (tmp_path / f"logs/corrpipe-{cancelled}.err").read_text()
    assert "CANCELLED" in log
    assert not list(unreduced.store_path.glob("scratch/*"))


def test_sigterm_cancels_running_and_queued_jobs(unreduced, tmp_path):
    with running(unreduced, "--cluster", cluster_file(tmp_path, jobs=2, cores=3)) as process:
        wait_for(lambda: jobs("running") and jobs("pending"))
        process.send_signal(signal.SIGTERM)
        errors = process.communicate(timeout=60)[1]
    assert (process.returncode, "Traceback" in errors) == (143, False)
    assert not jobs("running,pending")


def test_jobs_that_have_ended_are_replaced(local, unreduced, monkeypatch):
    monkeypatch.chdir(unreduced.folder)  # whose name no directive could hold
    with running(unreduced, "--cluster", cluster_file(unreduced.folder, cores=2)) as process:
        wait_for(lambda: len(artefacts(unreduced)) > 2)
        subprocess.run(["scancel", *jobs()], check=True)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 0, errors
    assert len(list(unreduced.folder.glob("logs/*.err"))) == 2
    assert numbers(unreduced.store_path) == local[1]


def test_a_refused_job_is_explained(unreduced, tmp_path):
    file = cluster_file(tmp_path, queue="nowhere")
    done = cli("run", unreduced.catalog, "--store", unreduced.store_path, "--cluster", file)
    assert done.returncode == 1
    assert "invalid partition" in done.stderr.lower()


def test_the_script_for_one_allocation(local, unreduced, tmp_path):
    options = "--nodes=1", "--ntasks-per-node=2"
    job = submit(tmp_path, "allocation.sbatch", options, unreduced.catalog, unreduced.store_path)
    wait_for(lambda: not jobs(), 240)
    assert job in jobs("completed"), (tmp_path / "log").read_text()
    assert numbers(unreduced.store_path) == local[1]
    assert not list(tmp_path.glob("corrpipe-tls-*"))
