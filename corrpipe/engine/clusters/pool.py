"""Which batch jobs to submit and which to cancel, as the work and the workers come and go.

Dask's adaptive scaling is not used: it retires single workers, and dask-jobqueue then cancels
their whole job; it does not notice a job that ends or is refused.
"""

import itertools
import math
import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

from corrpipe.core.errors import ClusterError
from corrpipe.engine.clusters.config import ClusterConfig
from corrpipe.engine.clusters.submission import BatchQueue, JobId, RefusalError

IDLE_S = 30.0  # before a spare job goes
_RESTART_S = 20.0  # for a nanny to bring back a job's only worker
_TRIES = 3
_OUTAGE_S = 600.0  # of refusals, with no job left
_TRANSIENT = re.compile(r"timed? ?out|try again|temporar|unable to contact|cannot connect", re.I)


class Load(NamedTuple):
    tasks: int  # running, or ready to run
    busy: dict[str, bool]  # for each job that has workers


@dataclass
class _Job:
    id: JobId
    submitted_at: float
    needed_at: float
    asked_at: float
    seen_at: float | None = None  # with a worker
    state: str = ""


class JobPool:
    """`script(name)` is a job's script. `dismiss(name)` retires its workers if all are idle."""

    def __init__(
        self,
        config: ClusterConfig,
        script: Callable[[str], str],
        dismiss: Callable[[str], bool],
        say: Callable[[str], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._config, self._queue = config, BatchQueue(config)
        self._script, self._dismiss, self._say, self._clock = script, dismiss, say, clock
        self._jobs: dict[str, _Job] = {}
        self._names = (f"corrpipe-{number}" for number in itertools.count())
        self._ever_accepted = False
        self._refusals = self._false_starts = 0  # in a row
        self._stranded_at = self._submit_at = self._asked_at = self._changed_at = clock()
        self._setback = ""

    def step(self, load: Load, workers_per_job: int) -> bool:
        """Submit at most one job, so that no step is long. Return whether one was tried."""
        config, now = self._config, self._clock()
        wanted = math.ceil(load.tasks / workers_per_job)
        wanted = min(max(wanted, config.least_jobs, 1), config.most_jobs)
        for name, job in self._jobs.items():
            if load.busy.get(name) or len(self._jobs) <= wanted:
                job.needed_at = now
            if name in load.busy:
                if job.seen_at is None:
                    self._false_starts, self._setback = 0, ""
                job.seen_at = now
        self._forget_ended(load, now)
        self._shrink(load, wanted, now)
        if self._false_starts >= _TRIES and not load.busy:
            # The jobs that are still queued may land on better nodes.
            if not self._jobs:
                raise ClusterError(f"{self._false_starts} jobs in a row failed: {self._setback}")
        elif len(self._jobs) < wanted and now >= self._submit_at:
            self._submit(now)
            return True
        return False

    def _forget_ended(self, load: Load, now: float) -> None:
        absent = {name: job for name, job in self._jobs.items() if name not in load.busy}
        lost = {name: job.seen_at for name, job in absent.items() if job.seen_at is not None}
        for name, seen_at in lost.items():
            if now - seen_at > _RESTART_S:
                self._end(name)
                return
        # The longer nothing has changed, the less often the controller is troubled.
        interval_s = 2 if lost else min(2 + (now - self._changed_at) / 4, 30)
        if absent and now - self._asked_at >= interval_s:
            name = min(lost or absent, key=lambda name: absent[name].asked_at)
            ended, absent[name].state = self._queue.ask(absent[name].id)
            absent[name].asked_at = now
            if ended:
                self._end(name)
            else:
                self._asked_at = now

    def _end(self, name: str) -> None:
        job = self._jobs.pop(name)
        self._queue.cancel(job.id)  # it may be held, requeued or hanging
        self._changed_at = self._clock()
        if job.seen_at is not None:
            self._say(f"job {job.id.number} has ended; another takes its place if there is work")
            return
        self._false_starts += 1
        log = self._queue.log_of(job.id)
        self._back_off(f"job {job.id.number} ended before a worker joined; {log}")

    def _back_off(self, setback: str) -> None:
        if setback != self._setback:
            self._say(setback)
        self._setback = setback
        setbacks = min(self._refusals + self._false_starts, 9)
        self._submit_at = self._clock() + 2 ** (setbacks - 1)

    def _shrink(self, load: Load, wanted: int, now: float) -> None:
        """Jobs that are still queued go first, and the newest first of those."""
        for name in sorted(self._jobs, key=lambda n: (n in load.busy, -self._jobs[n].submitted_at)):
            spare = len(self._jobs) > wanted and now - self._jobs[name].needed_at >= IDLE_S
            if spare and self._dismiss(name):
                self._queue.cancel(self._jobs.pop(name).id)

    def _submit(self, now: float) -> None:
        name = next(self._names)
        try:
            self._jobs[name] = _Job(self._queue.submit(self._script(name)), now, now, now)
        except RefusalError as refusal:
            if not self._refusals or self._jobs:
                self._stranded_at = now
            self._refusals += 1
            setback = f"{self._config.scheduler} refused a job: {refusal}"
            # A script that was taken before is sound, so the fault is the system's, and may pass.
            patient = self._ever_accepted or _TRANSIENT.search(str(refusal))
            if now - self._stranded_at > _OUTAGE_S if patient else self._refusals >= _TRIES:
                raise ClusterError(setback) from None
            self._back_off(setback)
        else:
            self._refusals, self._ever_accepted, self._changed_at = 0, True, now

    def why_waiting(self) -> str:
        jobs = list(self._jobs.values())
        if self._setback and not jobs:
            return f"{self._setback}; trying again"
        states = "".join(f"; job {job.id.number}: {job.state}" for job in jobs[:2] if job.state)
        return f"the jobs are in the {self._config.scheduler} queue or starting{states}"

    def close(self) -> None:
        ids = [job.id for job in self._jobs.values()]
        self._jobs = {}
        with ThreadPoolExecutor(4) as threads:
            cancelled = list(threads.map(self._queue.cancel, ids))
        left = [job.number for job, done in zip(ids, cancelled, strict=True) if not done]
        if left:
            self._say(f"could not cancel these jobs, which may still be queued: {' '.join(left)}")
