"""What takes minutes on a real Slurm, mostly of waiting: `make test-slurm-slow`."""

import contextlib
import itertools
import os
import re
import shutil
import subprocess
import sys
import time

import pytest
from distributed import Client

from corrpipe.engine.clusters.batch import BatchCluster
from corrpipe.engine.clusters.config import read_cluster_config
from corrpipe.engine.clusters.executor import ClusterChoice, Executor
from tests.engine.clusters.slurm import cluster_file, jobs, submit
from tests.helpers import ROOT, artefacts, cli, numbers, running, wait_for

pytestmark = pytest.mark.slurm_slow


def until(condition, seconds=120):
    """`wait_for`, at a pace that spares the controller."""
    return wait_for(lambda: time.sleep(0.5) or condition(), seconds)


@pytest.fixture
def pool(tmp_path):
    """Start a pool; give it with a client, and a task that logs its starts and waits."""
    log = tmp_path / "starts"

    def task(name, until):
        with log.open("a") as stream:
            print(name, os.environ["SLURM_JOB_ID"], file=stream)
        while not until():
            time.sleep(0.1)
        return name

    def starts():
        return [tuple(line.split()) for line in log.read_text().splitlines()]

    log.touch()
    with contextlib.ExitStack() as stack:

        def start(**keys):
            config = read_cluster_config(cluster_file(tmp_path, **keys))
            batch = stack.enter_context(BatchCluster(config))
            batch.start(tmp_path)
            return batch, stack.enter_context(Client(batch.cluster)), task, starts

        yield start
    until(lambda: not jobs())


def test_an_adaptive_pool_grows_and_sheds_only_idle_jobs(pool, tmp_path):
    """The machine has room for two jobs, so the third stays in the queue."""
    batch, client, task, starts = pool(cores=2, jobs={"min": 1, "max": 3})
    client.wait_for_workers(2, 60)
    assert len(jobs()) == 1
    tasks = {n: client.submit(task, n, (tmp_path / n).exists) for n in "abcdef"}
    until(lambda: len(starts()) == 4 and len(jobs("pending")) == 1)
    long = {job: name for name, job in starts()}
    assert len(long) == 2
    for name in tasks.keys() - long.values():
        (tmp_path / name).touch()
    # What is left would fit in one job, but each of the two is running half of it.
    until(lambda: not jobs("pending"), 90)
    time.sleep(10)
    assert set(jobs("running")) == set(long)
    idle, busy = long
    (tmp_path / long[idle]).touch()
    until(lambda: jobs() == [busy], 60)
    batch.make_room(2 * 2**30)
    assert len(client.nthreads()) == 1
    (tmp_path / long[busy]).touch()
    assert client.gather(tasks) == {name: name for name in tasks}
    assert sorted(name for name, _ in starts()) == list("abcdef")


def test_a_retiring_worker_finishes_its_task_and_takes_no_other(pool):
    """In a job of a minute, the last task may begin at 34 s, and the worker leaves at 45 s."""
    batch, client, task, starts = pool(walltime="1:00")

    def after(seconds):
        return lambda: time.time() > float(os.environ["CORRPIPE_JOB_START"]) + seconds

    first = client.submit(task, "first", after(40))
    until(starts)
    second = client.submit(task, "second", after(0))
    assert first.result(timeout=90) == "first"
    first.release()
    assert second.result(timeout=90) == "second"
    (_, old_job), *later = starts()
    assert ("second", old_job) not in later
    assert old_job in jobs("completed")
    assert batch.overlong() == {}


def test_a_task_cut_off_late_in_a_job_is_redone_in_the_next(pool, tmp_path):
    batch, client, task, starts = pool(walltime="1:00")
    client.wait_for_workers(1, 60)
    time.sleep(15)
    late = client.submit(task, "late", (tmp_path / "go").exists)
    until(lambda: len(starts()) == 2)
    assert batch.overlong() == {}
    assert batch.cluster.scheduler.tasks[late.key].suspicious == 0
    (tmp_path / "go").touch()
    assert late.result(timeout=30) == "late"
    assert starts()[0][1] in jobs("completed")


def test_finished_parts_are_not_redone_when_the_only_job_retires(tmp_path):
    """Together the parts outlast a job, so a run that redid them would never end."""
    log, results = tmp_path / "done", {}

    def part(number):
        time.sleep(6)
        with log.open("a") as stream:
            print(number, os.environ["SLURM_JOB_ID"], file=stream)
        return number

    graph = {f"part-{number}": (part, number) for number in range(8)}
    graph["sum"] = (lambda *parts: sum(parts), *graph)
    choice = ClusterChoice(batch=read_cluster_config(cluster_file(tmp_path, walltime="1:00")))
    with Executor(choice, tmp_path, [], print) as executor:
        executor.run(graph, results.__setitem__, small=False)
    done, places = zip(*map(str.split, log.read_text().splitlines()), strict=True)
    assert (results["sum"], sorted(done)) == (28, list("01234567"))
    assert len(set(places)) > 1


ENDLESS = """
import time
from corrpipe.stages.fit import FIT

def run_part(self, task, *more, run=type(FIT).run_part):
    time.sleep(3600 * task.star.endswith("1"))
    return run(self, task, *more)

type(FIT).run_part = run_part
"""


def test_a_task_longer_than_the_wall_time_fails_its_star_alone(unreduced, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(ENDLESS)
    prologue = [f"export PYTHONPATH={tmp_path}:$PYTHONPATH  # the workers' alone"]
    file = cluster_file(tmp_path, cores=2, memory="6G", walltime="1:00", prologue=prologue)
    with running(unreduced, "--cluster", file) as process:
        lines = {time.monotonic(): line for line in process.stderr}
        assert process.wait() == 1
    log = "".join(lines.values())
    assert re.search("SCI 01.*still running after .* raise 'walltime'", log), log
    table = unreduced.store.table()
    fitted = table[(table["error_model"] == "SYS/ML") & (table["status"] == "ok")]
    assert list(fitted["target"]) == ["SCI 02", "SCI 03", "SCI 04"]
    beats = [at for at, line in lines.items() if re.search(r"about \d+ \w+ left", line)]
    assert len(beats) >= 3
    assert max(later - at for at, later in itertools.pairwise(beats)) < 30


def test_jobs_that_fail_before_any_worker_joins(unreduced, tmp_path):
    file = cluster_file(tmp_path, python="/no/such/python")
    call = "run", unreduced.catalog, "--store", unreduced.store_path, "--cluster", file
    done = cli(*call, timeout=120)
    assert done.returncode == 1
    assert re.search("error: 3 jobs in a row failed.*/no/such/python: No such file", done.stderr)


def test_a_job_that_slurm_holds_is_explained_and_replaced_when_cancelled(unreduced, tmp_path):
    file = cluster_file(tmp_path, directives=["--hold"], wait_minutes=0.3)
    with running(unreduced, "--cluster", file) as process:
        subprocess.run(["scancel", *until(jobs)], check=True)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert "ended before a worker joined" in errors
    assert re.search("no worker started within 0.3 minutes.*PENDING, JobHeld", errors)


def test_the_driver_as_a_job(local, unreduced, tmp_path):
    file = cluster_file(tmp_path, jobs=2, directives=["--mem-per-cpu=2G"])
    job = submit(tmp_path, "driver.sbatch", [], unreduced.catalog, unreduced.store_path, file)
    until(lambda: not jobs(), 240)
    assert job in jobs("completed"), (tmp_path / "log").read_text()
    assert numbers(unreduced.store_path) == local[1]


def test_a_driver_that_runs_out_of_time_cancels_its_jobs(unreduced, tmp_path):
    """With three minutes, its notice of two comes within the first."""
    file = cluster_file(tmp_path, jobs=2, directives=["--hold"])
    arguments = unreduced.catalog, unreduced.store_path, file
    submit(tmp_path, "driver.sbatch", ["--time=3"], *arguments)
    until(lambda: len(jobs("pending")) == 2)
    until(lambda: not jobs(), 150)
    assert "stopped; finished work is kept" in (tmp_path / "log").read_text()
    assert not list(unreduced.store_path.glob("locks/*"))


def test_an_allocation_that_loses_its_workers_ends(unreduced, tmp_path):
    options = "--nodes=1", "--ntasks-per-node=1"
    job = submit(tmp_path, "allocation.sbatch", options, unreduced.catalog, unreduced.store_path)
    wait_for(lambda: artefacts(unreduced))
    subprocess.run(["scancel", f"{job}.0"], check=True)
    until(lambda: not jobs(), 60)
    assert job in jobs("failed")
    assert "the workers ended before the run did" in (tmp_path / "log").read_text()
    assert not list(tmp_path.glob("corrpipe-tls-*"))


def test_the_cron_line(local, unreduced, tmp_path):
    """In cron's bare environment; whatever the line prints is mailed."""
    folder = tmp_path / "survey"
    (folder / "venv/bin").mkdir(parents=True)
    (folder / "venv/bin/activate").write_text(f"PATH={os.path.dirname(sys.executable)}:$PATH")
    shutil.copy(unreduced.catalog, folder)
    table = (ROOT / "deploy/nightly.cron").read_text()
    (line,) = re.findall(r"^(?:[\d*]+ ){5}([^%\n]+)$", table, re.MULTILINE)
    environment = dict(re.findall(r"^(\w+)=(.*)", table, re.MULTILINE), HOME=str(tmp_path))
    # The choice of BLAS kernels decides the last bits.
    kept = "SLURM_CONF", "PYTHONPATH", "OPENBLAS_"
    environment |= {name: value for name, value in os.environ.items() if name.startswith(kept)}

    def mail():
        command = [environment["SHELL"], "-c", line]
        return subprocess.check_output(command, env=environment, stderr=subprocess.STDOUT)

    assert b"corrpipe failed" in mail()
    cluster_file(folder)
    assert mail() == b""
    assert numbers(folder / "store") == local[1]
    assert (folder / "store/report/index.html").exists()
    assert mail() == b""
    assert len(list(folder.glob("logs/*.err"))) == 1
