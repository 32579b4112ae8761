"""Which jobs are submitted and cancelled, on a clock that the tests move."""

import signal

import pytest

from corrpipe.core.errors import ClusterError
from corrpipe.engine.clusters.config import ClusterConfig
from corrpipe.engine.clusters.pool import IDLE_S, JobPool, Load
from tests.helpers import running, wait_for

ACCEPT = 'cat "$1" >> accepted; echo "Submitted batch job $(wc -l < accepted)"'


class Site:
    """A stand-in for Slurm with a pool of two-worker jobs, whose scripts are their names."""

    def __init__(self, folder, least, most):
        self.folder, self.now, self.said = folder, 0.0, []
        config = ClusterConfig("slurm", 2, "4GB", 600, least, most, log_directory=folder)
        self.pool = JobPool(
            config, "{}\n".format, lambda _: True, self.said.append, lambda: self.now
        )

    def lines(self, name):
        path = self.folder / name
        return path.read_text().split() if path.exists() else []

    def wait(self, seconds, tasks, busy=(), idle=(), step_s=1):
        """Jobs are given by number; those that are neither busy nor idle have no workers."""
        names = self.lines("accepted")
        load = Load(tasks, {names[number - 1]: number in busy for number in (*busy, *idle)})
        for _ in range(int(seconds / step_s)):
            while self.pool.step(load, 2):
                pass
            self.now += step_s


@pytest.fixture
def site(command, tmp_path):
    command("sbatch", ACCEPT)
    command("scancel", "echo $1 >> cancelled")
    command("squeue", "echo >> asked; echo PENDING Priority")
    return lambda least, most: Site(tmp_path, least, most)


def test_the_pool_grows_with_the_work_and_only_idle_jobs_go(site):
    site = site(1, 4)
    site.wait(1, tasks=5)
    assert len(site.lines("accepted")) == 3
    site.wait(1, tasks=100)
    assert len(site.lines("accepted")) == 4
    # One job could hold both tasks, but they are running in two.
    site.wait(IDLE_S - 2, tasks=2, busy=[2, 3], idle=[1])
    assert site.lines("cancelled") == []
    site.wait(600, tasks=2, busy=[2, 3], idle=[1])
    assert site.lines("cancelled") == ["4", "1"]
    site.wait(600, tasks=0, idle=[2, 3])
    assert site.lines("cancelled") == ["4", "1", "2"]
    site.pool.close()
    assert site.lines("cancelled") == ["4", "1", "2", "3"]


def test_a_passing_refusal_is_tried_again(site, command):
    command("sbatch", f"mkdir once 2>/dev/null && {{ echo Not now >&2; exit 1; }}\n{ACCEPT}")
    site = site(2, 2)
    site.wait(3, tasks=9)
    assert len(site.lines("accepted")) == 2
    assert site.said == ["slurm refused a job: Not now"]


def test_refusals_never_end_a_run_that_has_a_job_in_the_queue(site, command):
    command("sbatch", f"[ -e accepted ] && {{ echo . >> tries; echo Limit; exit 1; }}\n{ACCEPT}")
    site = site(3, 3)
    site.wait(3600, tasks=9, step_s=30)
    assert 10 < len(site.lines("tries")) < 25
    assert site.said == ["slurm refused a job: Limit"]
    assert site.pool.why_waiting().endswith("job 1: PENDING, Priority")


@pytest.mark.parametrize(
    ("reason", "least_s", "most_s"), [("Invalid partition", 0, 10), ("Socket timed out", 600, 900)]
)
def test_refusals_end_a_run_that_has_no_job(site, command, reason, least_s, most_s):
    command("sbatch", f"echo {reason} >&2; exit 1")
    site = site(2, 2)
    with pytest.raises(ClusterError, match=reason):
        site.wait(3600, tasks=9)
    assert least_s <= site.now <= most_s


def test_jobs_that_fail_at_once_end_the_run_with_their_log(site, command, tmp_path):
    command("squeue", "echo FAILED NonZeroExitCode")
    (tmp_path / "corrpipe-3.err").write_text("module: command not found\n")
    site = site(1, 1)
    with pytest.raises(ClusterError, match=r"3 jobs in a row failed.*module: command not found"):
        site.wait(60, tasks=9)


def test_a_bad_node_does_not_end_a_run_with_a_job_still_queued(site, command):
    command("squeue", "[[ $* == *=1 ]] && echo PENDING Resources || echo FAILED None")
    site = site(2, 2)
    site.wait(300, tasks=9)
    assert len(site.lines("accepted")) == 4
    site.wait(1, tasks=9, busy=[1])
    assert len(site.lines("accepted")) == 5


def test_a_job_outlasts_its_worker_s_restart_but_is_replaced_if_none_returns(site):
    site = site(1, 1)
    site.wait(1, tasks=9)
    for _ in range(2):
        site.wait(1, tasks=9, busy=[1])
        site.wait(10, tasks=9)
    assert (len(site.lines("accepted")), site.lines("cancelled")) == (1, [])
    site.wait(15, tasks=9)
    assert (len(site.lines("accepted")), site.lines("cancelled")) == (2, ["1"])


def test_a_long_queue_does_not_flood_the_controller(site, tmp_path):
    site(20, 20).wait(1200, tasks=99)
    assert 30 < len((tmp_path / "asked").read_text()) < 60


def test_jobs_that_could_not_be_cancelled_are_named(site, command):
    command("scancel", "exit 1")
    site = site(2, 2)
    site.wait(1, tasks=9)
    site.pool.close()
    assert site.said == ["could not cancel these jobs, which may still be queued: 1 2"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_as_the_cluster_starts_ends_the_run_and_its_jobs(site, survey, tmp_path, number):
    file = tmp_path / "slurm.yaml"
    file.write_text("{scheduler: slurm, cores: 1, memory: 2G, walltime: 10, interface: lo}")
    with running(survey.edit(seed=1), "--cluster", file) as process:
        wait_for((tmp_path / "accepted").exists)
        process.send_signal(number)
        process.communicate(timeout=30)
    assert process.returncode == 128 + number
    assert (tmp_path / "cancelled").exists()
