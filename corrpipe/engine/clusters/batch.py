"""Workers as batch jobs, through dask-jobqueue."""

import contextlib
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask_jobqueue
from dask.utils import parse_bytes
from distributed import Security, Status

from corrpipe.core.errors import ClusterError, UsageError
from corrpipe.engine.clusters.config import ClusterConfig
from corrpipe.engine.clusters.local import ONE_THREAD
from corrpipe.engine.clusters.memory import workers_that_fit
from corrpipe.formats.files import writing_to
from corrpipe.store.layout import TLS_FILES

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


def _temporary_security(folder: Path) -> tuple[Security, list[str]]:
    """A certificate for this run alone, in files that the jobs can read."""
    made = Security.temporary()
    paths = [str(folder / name) for name in TLS_FILES]
    for path, text in zip(paths, (made.tls_worker_cert, made.tls_worker_key), strict=True):
        Path(path).write_text(text)
    roles = {
        f"tls_{role}_{kind}": path
        for role in ("client", "scheduler", "worker")
        for kind, path in zip(("cert", "key"), paths, strict=True)
    }
    return Security(require_encryption=True, tls_ca_file=paths[0], **roles), paths


class BatchCluster(contextlib.ExitStack):
    """A dask-jobqueue cluster whose jobs are replaced when they retire or die."""

    def __init__(self, config: ClusterConfig, say: Callable[[str], None] = print) -> None:
        super().__init__()
        self._say, self._workers_per_job = say, config.cores
        self._config, self._class = config, _CLUSTERS[config.scheduler]
        self._refusals: list[str] = []
        self._started: set[str] = set()
        self.cluster: Any = None

    def _job_class(self, paths: list[str]) -> type:
        refusals = self._refusals

        class Job(self._class.job_cls):  # type: ignore[name-defined]
            def job_script(self) -> str:
                # dask-jobqueue does not quote the TLS paths, which hold the store's name.
                script = super().job_script()
                for path in paths:
                    script = script.replace(path, shlex.quote(path))
                return script

            async def start(self) -> None:
                # Jobs are submitted in the background, where an error would only be logged.
                try:
                    await super().start()
                except (RuntimeError, ValueError, OSError) as error:
                    refusals.append(str(error).rpartition("stderr:")[2].strip())
                    self.status = Status.running

        return Job

    def start(self, shared_folder: Path) -> None:
        config = self._config
        command = self._class.job_cls.submit_command.split()[0]
        if not shutil.which(command):
            raise ClusterError(
                f"'{command}' was not found, so {config.scheduler} jobs cannot be submitted"
            )
        security = None
        paths: list[str] = []
        with writing_to(shared_folder):
            if config.tls:
                # Only its owner can read this folder.
                private = tempfile.TemporaryDirectory(prefix="tls-", dir=shared_folder)
                security, paths = _temporary_security(Path(self.enter_context(private)))
        try:
            cluster = self._class(
                security=security,
                scheduler_options={"dashboard_address": "127.0.0.1:0"},
                job_cls=self._job_class(paths),
                **_job_options(config) | {"processes": self._workers_per_job},
            )
        except (RuntimeError, ValueError, OSError) as error:
            raise ClusterError(f"the cluster could not be started: {error}") from None
        self.cluster = self.enter_context(cluster)
        cluster.adapt(
            minimum_jobs=max(config.least_jobs, 1), maximum_jobs=config.most_jobs, wait_count=30
        )

    def make_room(self, peak_bytes: int) -> None:
        memory = parse_bytes(self._config.memory)
        self._workers_per_job = workers_that_fit(memory, self._config.cores, peak_bytes)

    def why_waiting(self, waited_s: float) -> str:
        config = self._config
        logs = f"job logs are in {config.log_directory or 'the current folder'}"
        if waited_s > 60 * config.wait_minutes:
            raise ClusterError(f"no worker started within {config.wait_minutes:g} minutes; {logs}")
        return f"the jobs are in the {config.scheduler} queue or starting; {logs}"

    def tend(self, client: Any) -> None:
        """Report refused jobs, and give up those whose workers are gone, so that they are replaced.

        dask-jobqueue goes on counting a job that has retired or was cancelled.
        """
        if self._refusals and not client.nthreads():
            raise ClusterError(f"{self._config.scheduler} refused the job: {self._refusals[0]}")
        names = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.aliases))
        jobs = set(self.cluster.worker_spec)
        working = {
            job for name in map(str, names) for job in (name, name.rpartition("-")[0])
        } & jobs
        if ended := (self._started & jobs) - working:
            self.cluster.sync(self.cluster.scale_down, ended)
        self._started = working
