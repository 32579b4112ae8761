"""Running a graph, wherever the user asked."""

import contextlib
import logging
import queue
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from corrpipe.core.errors import ClusterError, CorrpipeError, UsageError
from corrpipe.data.names import some
from corrpipe.engine.clusters.config import ClusterConfig
from corrpipe.engine.clusters.local import default_workers, local_cluster
from corrpipe.version import __version__

_WAIT_NOTICE_S = 30.0


@dataclass(frozen=True)
class Venue:
    """At most one of `workers`, `batch`, `scheduler` and `client`; none leaves the choice open."""

    workers: int | None = None
    batch: ClusterConfig | None = None
    scheduler: str | None = None
    client: Any = None
    tls_files: tuple[str, str, str] | None = None  # authority, certificate, key

    def __post_init__(self) -> None:
        if sum(v is not None for v in (self.workers, self.batch, self.scheduler, self.client)) > 1:
            raise UsageError("give only one of workers, cluster, scheduler and client")
        if self.workers is not None and not 0 <= self.workers <= 1024:
            raise UsageError(f"workers must be from 0 to 1024, not {self.workers}")
        for name in self.tls_files or ():
            if self.scheduler is None or not Path(name).is_file():
                raise UsageError(f"TLS needs a scheduler's address and three files; check '{name}'")


def _probe() -> Callable[[str, Sequence[str], Sequence[str]], str]:
    """A local function travels as code, so it runs even where corrpipe is not installed."""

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


class Executor(contextlib.ExitStack):
    """Starts a cluster only when there is work for one, and always stops it."""

    def __init__(
        self, venue: Venue, scratch: Path, data: Sequence[Path], say: Callable[[str], None]
    ) -> None:
        super().__init__()
        self._venue, self._scratch, self._data, self._say = venue, scratch, data, say
        self._client: Any = None
        self._batch: Any = None
        self._checked: set[str] = set()

    def _quieten(self) -> None:
        """Failures reach the user as outcomes; Dask's logs would repeat them as tracebacks."""
        for name in ("distributed", "dask_jobqueue", "tornado", "asyncio"):
            logger = logging.getLogger(name)
            self.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)

    def _connect(self) -> Any:
        import distributed

        venue = self._venue
        if venue.client is not None:
            return venue.client
        self._quieten()
        if venue.scheduler is not None:
            from corrpipe.engine.clusters.remote import join

            return self.enter_context(contextlib.closing(join(venue.scheduler, venue.tls_files)))
        if venue.batch is not None:
            from corrpipe.engine.clusters.batch import BatchCluster

            self._batch = self.enter_context(BatchCluster(venue.batch))
            self._batch.start(self._scratch)
            cluster = self._batch.cluster
        else:
            workers = venue.workers or default_workers()
            cluster = self.enter_context(local_cluster(workers))
            self._say(
                f"started {workers} worker{'s' * (workers > 1)}; dashboard at "
                f"{cluster.dashboard_link}"
            )
        return self.enter_context(
            contextlib.closing(distributed.Client(cluster, set_as_default=False))
        )

    def _await_workers(self) -> None:
        """Return when there is a worker, and every new one has been checked."""
        started, announced = time.monotonic(), -_WAIT_NOTICE_S
        batch = self._venue.batch
        while True:
            if self._batch is not None:
                self._batch.tend(self._client)
            if workers := set(self._client.nthreads()):
                break
            waited_s = time.monotonic() - started
            logs = (
                f"; job logs are in {batch.log_directory or 'the current folder'}" if batch else ""
            )
            if batch and waited_s > 60 * batch.wait_minutes:
                raise ClusterError(f"no worker started within {batch.wait_minutes:g} minutes{logs}")
            if waited_s - announced >= _WAIT_NOTICE_S:
                where = (
                    f": the jobs are in the {batch.scheduler} queue or starting" if batch else ""
                )
                self._say(f"waiting for workers{where} ({waited_s:.0f} s){logs}")
                announced = waited_s
            time.sleep(0.2)
        if new := sorted(workers - self._checked):
            arguments = __version__, [str(self._scratch)], [str(path) for path in self._data]
            answers = self._client.run(_probe(), *arguments, workers=new, on_error="ignore")
            if problems := [
                f"{worker} {problem}" for worker, problem in answers.items() if problem
            ]:
                raise ClusterError(f"the worker at {some(problems, 2)}")
            self._checked |= set(new)

    def _run_distributed(
        self,
        graph: dict[str, Any],
        on_result: Callable[[str, Any], None],
        priorities: dict[str, int] | None,
    ) -> None:
        import dask
        from distributed import KilledWorker

        self._await_workers()
        with dask.annotate(priority=priorities.get) if priorities else contextlib.nullcontext():
            futures = self._client.get(graph, list(graph), sync=False)
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        try:
            for future in futures:
                future.add_done_callback(finished.put)
            remaining, checked_at = len(futures), time.monotonic()
            while remaining:
                if time.monotonic() - checked_at > 1:
                    self._await_workers()
                    checked_at = time.monotonic()
                try:
                    future = finished.get(timeout=0.5)
                    result = future.result(timeout=5)
                except queue.Empty:
                    continue
                except TimeoutError:
                    # Its worker left with the result, and another must first be found.
                    finished.put(future)
                    continue
                except KilledWorker:
                    result = None
                except CorrpipeError:
                    raise
                except Exception as error:
                    raise ClusterError(f"the cluster could not run a task: {error!r}") from None
                on_result(future.key, result)
                remaining -= 1
        finally:
            with contextlib.suppress(Exception):
                self._client.cancel(futures)

    def run(
        self,
        graph: dict[str, Any],
        on_result: Callable[[str, Any], None],
        small: bool,
        priorities: dict[str, int] | None = None,
    ) -> None:
        """Call `on_result(key, result)` as tasks end; the result is None if one kills its workers.

        A `small` graph runs in this process, unless a venue was named or is already running.
        A worker takes the ready task with the highest of `priorities`.
        """
        if not graph:
            return
        if self._venue.workers == 0 or (small and self._venue == Venue() and self._client is None):
            from dask.local import get_sync

            def after(key: str, result: Any, *_: Any) -> None:
                on_result(key, result)

            get_sync(graph, list(graph), callbacks=[(None, None, None, after, None)])
            return
        if self._client is None:
            self._client = self._connect()
        try:
            self._run_distributed(graph, on_result, priorities)
        except OSError as error:
            raise ClusterError(f"lost the connection to the scheduler: {error}") from None
