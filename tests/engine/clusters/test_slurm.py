"""A real Slurm, which `make test-slurm` starts."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT, Survey, artefacts, cli, numbers, running, wait_for

pytestmark = pytest.mark.slurm
CLUSTER = "scheduler: slurm\ncores: 1\nmemory: 3GB\nwalltime: 00:10:00\njobs: 2\ninterface: lo\n"


def jobs(state="all"):
    command = ["squeue", "--noheader", "--format=%i", *[f"--states={state}"] * (state != "all")]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    survey = Survey.simulate(
        tmp_path_factory.mktemp("slurm"), bootstraps=3000, nights=2, observations=2
    )
    return survey, survey.fresh_numbers()


@pytest.fixture
def unreduced(local, tmp_path):
    data = [{"files": str(local[0].folder / "nights/*/*.fits")}]
    # The store's path goes into the job script, and must stay a path there.
    survey = Survey.create(tmp_path / "my survey; $(exit 1)", **local[0].settings | {"data": data})
    (tmp_path / "cluster.yaml").write_text(CLUSTER + "log_directory: logs\n")
    yield survey
    wait_for(lambda: not jobs(), 60)


def test_two_jobs_one_cancelled_midway(local, unreduced, tmp_path):
    with running(unreduced, "--cluster", tmp_path / "cluster.yaml") as process:
        wait_for(lambda: len(jobs("running")) == 2 and artefacts(unreduced))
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
    (tmp_path / "cluster.yaml").write_text(
        CLUSTER.replace("cores: 1", "cores: 3") + "log_directory: logs\n"
    )
    with running(unreduced, "--cluster", tmp_path / "cluster.yaml") as process:
        wait_for(lambda: jobs("running") and jobs("pending"))
        process.send_signal(signal.SIGTERM)
        errors = process.communicate(timeout=60)[1]
    assert (process.returncode, "Traceback" in errors) == (143, False)
    assert not jobs("running,pending")


def test_jobs_that_have_ended_are_replaced(local, unreduced, tmp_path):
    settings = CLUSTER.replace("jobs: 2", "jobs: 1").replace("cores: 1", "cores: 2")
    (tmp_path / "cluster.yaml").write_text(settings + "log_directory: logs\n")
    with running(unreduced, "--cluster", tmp_path / "cluster.yaml") as process:
        wait_for(lambda: len(artefacts(unreduced)) > 2)
        subprocess.run(["scancel", *jobs()], check=True)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 0, errors
    assert len(list(tmp_path.glob("logs/*.err"))) == 2
    assert numbers(unreduced.store_path) == local[1]


def test_a_refused_job_is_explained(unreduced, tmp_path):
    (tmp_path / "cluster.yaml").write_text(CLUSTER + "queue: nowhere\n")
    done = cli(
        "run",
        unreduced.catalog,
        "--store",
        unreduced.store_path,
        "--cluster",
        tmp_path / "cluster.yaml",
        timeout=60,
    )
    assert done.returncode == 1
    assert "invalid partition" in done.stderr.lower()


def test_the_script_for_one_allocation(local, unreduced, tmp_path):
    environment = {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "SCHEDULER_HOST": "127.0.0.1",
    }
    command = [
        "sbatch",
        "--nodes=1",
        "--ntasks-per-node=2",
        "--output=log",
        ROOT / "deploy/allocation.sbatch",
    ]
    subprocess.run(
        [*command, unreduced.catalog, unreduced.store_path],
        cwd=tmp_path,
        env=os.environ | environment,
        check=True,
    )
    wait_for(lambda: not jobs(), 240)
    assert numbers(unreduced.store_path) == local[1], (tmp_path / "log").read_text()
    assert not list(tmp_path.glob("corrpipe-tls-*"))
