"""Each batch system's answers, from stand-ins for its commands."""

import shlex

import pytest

from corrpipe.core.errors import ClusterError
from corrpipe.engine.clusters.config import ClusterConfig
from corrpipe.engine.clusters.submission import BatchQueue, JobId, RefusalError
from corrpipe.engine.clusters.systems import SYSTEMS


def queue_of(scheduler, **keys):
    return BatchQueue(ClusterConfig(scheduler, 1, "2GB", 600, **keys))


@pytest.mark.parametrize(
    ("scheduler", "answer", "cancelled"),
    [
        ("slurm", "You have 300 hours left\nSubmitted batch job 42", "42"),
        ("slurm", "Submitted batch job 42 on cluster far", "--clusters=far 42"),
        ("slurm", "42", "42"),
        ("slurm", "queued as 42", "42"),
        ("pbs", "Charging project 7\n42.server1", "42.server1"),
        ("sge", 'h_vmem is 2G\nYour job 42 ("corrpipe") has been submitted', "42"),
        ("lsf", "Balance: 4999\nJob <42> is submitted to queue <q2>.", "42"),
        ("htcondor", "Submitting job(s).\n1 job(s) submitted to cluster 42.", "42"),
    ],
)
def test_the_job_that_was_submitted_is_cancelled(command, tmp_path, scheduler, answer, cancelled):
    command(SYSTEMS[scheduler].submit, f'cat "$@" > script; echo {shlex.quote(answer)}')
    command(SYSTEMS[scheduler].cancel, 'echo -n "$@" > cancelled')
    queue = queue_of(scheduler)
    assert queue.cancel(queue.submit("the script"))
    assert (tmp_path / "script").read_text() == "the script"
    assert (tmp_path / "cancelled").read_text() == cancelled


@pytest.mark.parametrize("stream", [1, 2])
@pytest.mark.parametrize("scheduler", SYSTEMS)
def test_the_reason_for_a_refusal_is_kept(command, scheduler, stream):
    command(SYSTEMS[scheduler].submit, f"echo 'No queue 7. Not submitted.' >&{stream}; exit 255")
    with pytest.raises(RefusalError, match=r"^No queue 7\. Not submitted\.$"):
        queue_of(scheduler).submit("")


def test_a_job_without_a_number_is_not_submitted_again(command):
    command("sbatch", "echo 1 of 2 done")
    with pytest.raises(ClusterError, match="no job number") as caught:
        queue_of("slurm").submit("")
    assert not isinstance(caught.value, RefusalError)


@pytest.mark.parametrize(
    ("scheduler", "status", "answer", "ended", "state"),
    [
        ("slurm", 0, "PENDING PartitionTimeLimit", False, "PENDING, PartitionTimeLimit"),
        ("slurm", 0, "RUNNING None", False, "RUNNING"),
        ("slurm", 0, "FAILED NonZeroExitCode", True, "FAILED, NonZeroExitCode"),
        ("slurm", 1, "slurm_load_jobs error: Invalid job id specified", True, ""),
        ("slurm", 1, "slurm_load_jobs error: Unable to contact slurm controller", False, ""),
        ("pbs", 0, "  job_state = Q\n  comment = Can Never Run", False, "job_state = Q, Can"),
        ("pbs", 35, "qstat: 42.s Job has finished, use -x or -H", True, ""),
        ("pbs", 153, "qstat: Unknown Job Id 42.s", True, ""),
        ("sge", 0, "job_number: 42\nerror reason    1:   can't chdir", False, "can't chdir"),
        ("sge", 1, "Following jobs do not exist:\n42", True, ""),
        ("lsf", 0, "JOBID USER STAT QUEUE\n42 me PEND normal", False, "PEND"),
        ("lsf", 0, "JOBID USER STAT QUEUE\n42 me EXIT normal", True, ""),
        ("lsf", 255, "Job <42> is not found", True, ""),
        ("htcondor", 0, "1 undefined", False, ""),
        ("htcondor", 0, "5 Cannot open the log", False, "Cannot open the log"),
        ("htcondor", 0, "", True, ""),
        ("htcondor", 1, "", False, ""),
    ],
)
def test_what_became_of_a_job(command, scheduler, status, answer, ended, state):
    system = SYSTEMS[scheduler]
    command(system.submit, "")
    command(system.status[0], f"echo {shlex.quote(answer)} >&{1 + bool(status)}; exit {status}")
    found = queue_of(scheduler).ask(JobId("42"))
    assert (found[0], found[1][: len(state) or None]) == (ended, state)


@pytest.mark.parametrize(
    "name", ["corrpipe-42.err", "slurm-42.out", "corrpipe.e42", "42.s.ER", "worker-42.0.err"]
)
def test_a_job_s_own_log_is_found(command, tmp_path, name):
    command("sbatch", "")
    (tmp_path / name).write_text("starting\npython: not found\n")
    (tmp_path / name.replace("42", "420")).write_text("another job's")
    said = queue_of("slurm", log_directory=tmp_path).log_of(JobId("42.s"))
    assert said == f"{tmp_path / name} says: python: not found"
