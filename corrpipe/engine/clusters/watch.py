"""Watching the workers: that there are some, that they can do the job, and that they are at it."""

import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from corrpipe.core.errors import ClusterError
from corrpipe.data.names import short_list
from corrpipe.engine.clusters.local import gib
from corrpipe.version import __version__

if TYPE_CHECKING:
    from corrpipe.engine.clusters.batch import BatchCluster

_NOTICE_S = 25.0
# Dask resumes a worker within seconds, if it has anything to spill.
PAUSE_NOTICE_S, PAUSE_PATIENCE_S = 5.0, 40.0


# Local functions travel as code, so these two run even where corrpipe is not installed.
def _probe() -> Callable[[str, Sequence[str], Sequence[str]], str]:
    def problem(version: str, writable: Sequence[str], readable: Sequence[str]) -> str:
        import os

        try:
            from corrpipe.version import __version__ as found
        except ImportError:
            return "has no corrpipe installed"
        if found != version:
            return f"runs corrpipe {found}, not {version}"
        for path in writable:
            if not os.access(path, os.W_OK):
                return f"cannot see or write to the store at {path}"
        return next(
            (f"cannot see the data file {p}" for p in readable if not os.access(p, os.R_OK)), ""
        )

    return problem


def _census() -> Callable[[Any], tuple[list[str], dict[str, int]]]:
    def count(dask_scheduler: Any) -> tuple[list[str], dict[str, int]]:
        """The workers, and the memory limits of those whose pause holds up all the work."""
        workers = dask_scheduler.workers.values()
        paused = [w for w in workers if w.status.name == "paused"]
        moving = any(w.executing if w in paused else w.processing for w in workers)
        blocking = [w for w in paused if w.processing or len(paused) == len(workers)]
        limits = {w.address: w.memory_limit for w in blocking if w.memory_limit and not moving}
        return list(dask_scheduler.workers), limits

    return count


class Watch:
    """Says why a run is waiting, and ends a wait that cannot end by itself."""

    def __init__(
        self,
        client: Any,
        batch: "BatchCluster | None",
        scratch: Path,
        data: Sequence[Path],
        say: Callable[[str], None],
        waited: Callable[[float], None] = lambda seconds: None,
    ) -> None:
        self._waited = waited
        self._client, self._batch, self._say = client, batch, say
        self._needs = __version__, [str(scratch)], [str(path) for path in data]
        self._checked: set[str] = set()
        self._paused_at = self._pause_told_at = math.inf

    def await_workers(self) -> None:
        """Return when there is a worker, and every new one has been checked."""
        started, waited_s, told_s = time.monotonic(), 0.0, -_NOTICE_S
        while True:
            if self._batch is not None:
                self._batch.tend(self._client)
            workers, paused = self._client.run_on_scheduler(_census())
            if workers:
                break
            counted_s, waited_s = waited_s, time.monotonic() - started
            self._waited(waited_s - counted_s)
            why = self._batch.why_waiting(waited_s) if self._batch else "the scheduler has none"
            if waited_s - told_s >= _NOTICE_S:
                self._say(f"waiting for workers: {why} ({waited_s:.0f} s)")
                told_s = waited_s
            time.sleep(0.2)
        self._check(sorted(set(workers) - self._checked))
        self._mind_pause(paused)

    def _check(self, new: list[str]) -> None:
        if new:
            answers = self._client.run(_probe(), *self._needs, workers=new, on_error="ignore")
            problems = [f"{worker} {said}" for worker, said in answers.items() if said]
            if problems:
                raise ClusterError(f"the worker at {short_list(problems, 2)}")
            self._checked |= set(new)

    def _mind_pause(self, limits: dict[str, int]) -> None:
        now = time.monotonic()
        if not limits:
            self._paused_at = self._pause_told_at = math.inf
            return
        self._paused_at = min(self._paused_at, now)
        cause = (
            f"Dask has paused {short_list(limits, 2)} near a memory limit of "
            f"{gib(min(limits.values()))}, and no task is running"
        )
        if now - self._paused_at > PAUSE_PATIENCE_S:
            raise ClusterError(f"{cause}; give each worker more memory, or --memory-limit 0")
        if now - self._paused_at > PAUSE_NOTICE_S and self._pause_told_at > now:
            self._say(f"waiting for workers: {cause}")
            self._pause_told_at = now
