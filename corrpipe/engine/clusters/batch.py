"""Workers as batch jobs, around a scheduler in this process."""

import contextlib
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes
from distributed import Scheduler, SpecCluster, Status

from corrpipe.core.errors import ClusterError, CorrpipeError
from corrpipe.engine.clusters.config import ClusterConfig
from corrpipe.engine.clusters.local import (
    IDLE_WORKER_BYTES,
    dashboard_wanted,
    gib,
    http_routes,
    worker_need,
    workers_that_fit,
)
from corrpipe.engine.clusters.open_files import FILES_PER_BATCH_WORKER, room_for_open_files
from corrpipe.engine.clusters.pool import JobPool, Load
from corrpipe.engine.clusters.retirement import CUT_OFF, offer_results, recalling
from corrpipe.engine.clusters.script import directives, job_script, site_setting
from corrpipe.engine.clusters.tls import security_of, write_certificate
from corrpipe.engine.progress import duration
from corrpipe.formats.files import writing_to

_STEP_S = 0.5
# A task is given up if it had this share of a worker's life, or was cut off this often.
_FAIR_SHARE, _MOST_CUTS = 0.9, 3


def _workers_by_job(scheduler: Scheduler) -> dict[str, list[Any]]:
    """The workers of the job corrpipe-7 are named corrpipe-7-0, corrpipe-7-1 and so on."""
    jobs = defaultdict(list)
    for worker in scheduler.workers.values():
        jobs["-".join(str(worker.name).split("-")[:2])].append(worker)
    return jobs


class BatchCluster(contextlib.ExitStack):
    """A thread keeps as many jobs as the work needs, and replaces those that retire or die."""

    def __init__(self, config: ClusterConfig, say: Callable[[str], None] = print) -> None:
        super().__init__()
        directives(config)  # a wrong one is the user's error, and is refused before anything starts
        self._config, self._say = config, say
        self._workers_per_job = config.cores
        self._tls_files: list[str] = []
        self._pool = JobPool(config, self._script, self._dismiss, say)
        self._stopped = threading.Event()
        self._failure: CorrpipeError | None = None
        self.cluster: Any = None
        self.results: dict[str, Any] = {}  # of the running graph, for workers that replace others

    def start(self, shared_folder: Path) -> None:
        config, security = self._config, None
        workers = config.cores * config.least_jobs
        self.enter_context(room_for_open_files(workers, FILES_PER_BATCH_WORKER))
        if config.tls:
            with writing_to(shared_folder):
                # Only its owner can read this folder.
                private = tempfile.TemporaryDirectory(prefix="tls-", dir=shared_folder)
                certificate, key = write_certificate(self.enter_context(private))
            security = security_of(certificate, key)
            self._tls_files = [certificate, certificate, key]
        options = {
            "protocol": "tls://" if config.tls else None,
            "security": security,
            "interface": config.interface or site_setting(config, "interface"),
            "dashboard_address": "127.0.0.1:0",
            "dashboard": dashboard_wanted(),
        }
        try:
            if config.log_directory:
                config.log_directory.mkdir(parents=True, exist_ok=True)
            with http_routes():
                cluster = SpecCluster(
                    scheduler={"cls": Scheduler, "options": options}, security=security
                )
        except (RuntimeError, ValueError, OSError) as error:
            cause = error.__cause__ or error
            raise ClusterError(f"the cluster could not be started: {cause}") from None
        self.cluster = self.enter_context(cluster)
        offer_results(cluster.scheduler, self.results)
        keeper = threading.Thread(target=self._keep_jobs, daemon=True)
        self.callback(self._pool.close)
        keeper.start()
        self.callback(keeper.join)
        self.callback(self._stopped.set)

    def begin(self, graph: dict[str, Any]) -> dict[str, Any]:
        """Forget the last graph's results, and let this one's outlive their workers."""
        self.results.clear()
        return recalling(graph)

    def _script(self, name: str) -> str:
        address = self.cluster.scheduler.address
        return job_script(self._config, address, name, self._workers_per_job, self._tls_files)

    def _keep_jobs(self) -> None:
        try:
            hurry = True
            while not self._stopped.wait(0 if hurry else _STEP_S):
                hurry = self._pool.step(self.cluster.sync(self._load), self._workers_per_job)
        except CorrpipeError as error:
            self._failure = error
        except Exception as error:  # with this thread gone, the run would wait for ever
            self._failure = ClusterError(f"the batch jobs could not be managed: {error!r}")

    async def _load(self) -> Load:
        await self._trim_jobs()
        scheduler = self.cluster.scheduler
        running = sum(len(worker.processing) for worker in scheduler.workers.values())
        jobs = _workers_by_job(scheduler)
        return Load(
            running + len(scheduler.queued) + len(scheduler.unrunnable),
            {name: any(worker.processing for worker in workers) for name, workers in jobs.items()},
        )

    async def _trim_jobs(self) -> None:
        """Jobs submitted before the largest task was known may have too many workers."""
        scheduler, surplus = self.cluster.scheduler, []
        for workers in _workers_by_job(scheduler).values():
            active = [worker for worker in workers if worker.status == Status.running]
            active.sort(key=lambda worker: not worker.processing)
            surplus += [worker.address for worker in active[self._workers_per_job :]]
        if surplus:
            await scheduler.retire_workers(surplus, close_workers=True)

    def _dismiss(self, name: str) -> bool:
        async def dismiss() -> bool:
            # In the scheduler's own loop, no task can arrive between the look and the retirement.
            scheduler = self.cluster.scheduler
            workers = _workers_by_job(scheduler)[name]
            if any(worker.processing for worker in workers):
                return False
            addresses = [worker.address for worker in workers]
            return len(await scheduler.retire_workers(addresses, close_workers=True)) == len(
                workers
            )

        return bool(self.cluster.sync(dismiss))

    def make_room(self, peak_bytes: int) -> None:
        """From now on, run only as many workers in a job as can each hold such a task."""
        cores, memory = self._config.cores, parse_bytes(self._config.memory)
        workers = workers_that_fit(memory, cores, peak_bytes)
        need = f"{worker_need(peak_bytes)}, and a job has {gib(memory)}"
        if memory < IDLE_WORKER_BYTES + peak_bytes:
            self._say(f"memory may run out: {need}; raise 'memory' in the cluster file")
        elif workers < self._workers_per_job:
            self._say(f"each job uses {workers} of its {cores} cores: {need}")
        self._workers_per_job = workers
        if self.cluster is not None:
            self.cluster.sync(self._trim_jobs)

    def why_waiting(self, waited_s: float) -> str:
        config = self._config
        why = self._pool.why_waiting()
        why += f"; job logs are in {config.log_directory or 'the current folder'}"
        if waited_s > 60 * config.wait_minutes:
            raise ClusterError(f"no worker started within {config.wait_minutes:g} minutes: {why}")
        return why

    def overlong(self) -> dict[str, str]:
        """The tasks that no job lasts long enough for, each with that cause in words."""

        async def reports() -> list[dict[str, Any]]:
            return [report for _, report in self.cluster.scheduler.get_events(CUT_OFF)]

        cuts = defaultdict(list)
        for report in self.cluster.sync(reports):
            cuts[report["key"]].append(report)
        return {
            key: f"it was still running after {duration(max(cut['ran_s'] for cut in its))}, when "
            "its job's time ran out; raise 'walltime' in the cluster file"
            for key, its in cuts.items()
            if len(its) >= _MOST_CUTS or any(cut["share"] >= _FAIR_SHARE for cut in its)
        }

    def tend(self, client: Any = None) -> None:
        """Raise what has stopped the supply of jobs, if anything has."""
        if self._failure is not None:
            raise self._failure
