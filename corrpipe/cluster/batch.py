"""Workers as batch jobs, through dask-jobqueue."""

import contextlib
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask_jobqueue
from dask.utils import parse_bytes

from corrpipe.cluster.config import ClusterConfig
from corrpipe.cluster.local import ONE_THREAD
from corrpipe.core.errors import ClusterError, UsageError
from corrpipe.io.files import writing_to

_CLUSTERS: dict[str, Any] = {
    "slurm": dask_jobqueue.SLURMCluster,
    "pbs": dask_jobqueue.PBSCluster,
    "sge": dask_jobqueue.SGECluster,
    "lsf": dask_jobqueue.LSFCluster,
    "htcondor": dask_jobqueue.HTCondorCluster,
}


def lifetime_s(walltime_s: int) -> tuple[int, int]:
    """When a worker retires, and by how much that varies; both fit well inside the wall time."""
    stagger = min(walltime_s // 10, 120)
    return walltime_s - stagger - min(walltime_s // 4, 600), stagger


def _scheduler_options(config: ClusterConfig) -> dict[str, Any]:
    minutes, seconds = divmod(config.walltime_s, 60)
    clock = f"{minutes // 60:02d}:{minutes % 60:02d}"
    shared = {"queue": config.queue or None, "walltime": f"{clock}:{seconds:02d}"}
    account, directives = config.account or None, list(config.directives)
    match config.scheduler:
        case "slurm":
            return shared | {"account": account, "job_extra_directives": ["-N 1", *directives]}
        case "pbs":
            own = {"account": account, "resource_spec": config.resource_spec or None}
        case "sge":
            # SGE has no standard words for cores and memory; these are the most common.
            per_core_mib = parse_bytes(config.memory) // config.cores // 2**20
            own = {
                "project": account,
                "resource_spec": config.resource_spec or f"h_vmem={per_core_mib}M",
            }
            if config.cores > 1 and not any(line.startswith("-pe") for line in directives):
                directives.append(f"-pe smp {config.cores}")
        case "lsf":
            own = {"project": account, "walltime": clock, "use_stdin": True}  # type: ignore[dict-item]
        case _:
            pairs = [re.fullmatch(r"\s*([^=\s]+)\s*=\s*(.*)", line) for line in directives]
            if not all(pairs):
                raise UsageError("HTCondor directives must read 'name = value'")
            submit = {"allowed_execute_duration": str(config.walltime_s)}
            submit |= {"accounting_group": account} if account else {}
            submit |= {pair[1]: pair[2] for pair in pairs if pair}
            return {"disk": config.disk, "job_extra_directives": submit}
    return shared | own | {"job_extra_directives": directives}


def _job_options(config: ClusterConfig) -> dict[str, Any]:
    lifetime, stagger = lifetime_s(config.walltime_s)
    return _scheduler_options(config) | {
        "job_name": "corrpipe",
        "cores": config.cores,
        "processes": config.cores,
        "memory": config.memory,
        "python": shlex.quote(config.python or sys.executable),
        "interface": config.interface or None,
        "log_directory": str(config.log_directory) if config.log_directory else None,
        "job_script_prologue": [
            *config.prologue,
            *(f"export {k}={v}" for k, v in ONE_THREAD.items()),
        ],
        "worker_extra_args": [
            *("--lifetime", f"{lifetime}s", "--lifetime-stagger", f"{stagger}s"),
            *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        ],
    }


def job_script(config: ClusterConfig) -> str:
    """The script of each job, with stand-ins for the scheduler's address and the TLS files."""
    options = _job_options(config)
    if config.tls:
        files = ("ca-file", "cert", "key")
        options["worker_extra_args"] += [f"--tls-{name} TEMPORARY_{name.upper()}" for name in files]
    # dask-jobqueue creates the log folder, and a dry run writes nothing.
    with tempfile.TemporaryDirectory() as stand_in:
        logs = options.pop("log_directory")
        job = _CLUSTERS[config.scheduler].job_cls(
            scheduler=f"{'tls' if config.tls else 'tcp'}://SCHEDULER:PORT",
            name="corrpipe-0",
            log_directory=logs and stand_in,
            **options,
        )
        return job.job_script().replace(stand_in, logs or "")


@contextlib.contextmanager
def batch_cluster(config: ClusterConfig, shared_folder: Path) -> Iterator[Any]:
    """A cluster that keeps its number of jobs, replacing those that retire or die."""
    cluster_class = _CLUSTERS[config.scheduler]
    command = cluster_class.job_cls.submit_command.split()[0]
    if not shutil.which(command):
        raise ClusterError(
            f"'{command}' was not found: this machine cannot submit {config.scheduler} jobs"
        )
    with contextlib.ExitStack() as stack:
        with writing_to(shared_folder):
            # Readable by its owner only: the workers' TLS keys go here.
            private = Path(
                stack.enter_context(tempfile.TemporaryDirectory(prefix="tls-", dir=shared_folder))
            )
        try:
            cluster = stack.enter_context(
                cluster_class(
                    security=True if config.tls else None,
                    shared_temp_directory=str(private),
                    scheduler_options={"dashboard_address": "127.0.0.1:0"},
                    job_cls=_quoting(cluster_class.job_cls),
                    **_job_options(config),
                )
            )
            # The first job goes in at once, so that a refused script is reported here.
            cluster.scale(jobs=max(config.least_jobs, 1))
            cluster.sync(cluster._correct_state)
        except (RuntimeError, ValueError, OSError) as error:
            cause = str(error).rpartition("stderr:")[2].strip()
            raise ClusterError(f"{config.scheduler} jobs could not be started: {cause}") from None
        cluster.adapt(
            minimum_jobs=max(config.least_jobs, 1), maximum_jobs=config.most_jobs, wait_count=30
        )
        yield cluster


def _quoting(job_class: Any) -> Any:
    """dask-jobqueue joins the TLS paths into the script unquoted; a store's path is user text."""

    class Job(job_class):
        def job_script(self) -> str:
            pattern = (
                r"(--tls-(?:ca-file|cert|key) )(.*?/tls-\w+/\.dask-jobqueue\.worker\.\w+\.\w+)"
            )
            return re.sub(
                pattern, lambda m: m[1] + shlex.quote(m[2]), super().job_script(), flags=re.S
            )

    return Job
