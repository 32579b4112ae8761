"""Running a graph, wherever the user asked."""

import contextlib
import logging
import os
import queue
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from corrpipe.core.errors import ClusterError, CorrpipeError, UsageError
from corrpipe.core.notice import counted
from corrpipe.core.threads import shared_by_threads
from corrpipe.engine.clusters.config import ClusterConfig
from corrpipe.engine.clusters.local import dashboard_wanted, local_cluster, local_workers
from corrpipe.engine.clusters.software import checking_software
from corrpipe.engine.clusters.watch import Watch

# Somebody else's cluster may grow at any time, so work is split as if it were this large.
_MANY_WORKERS = 1000
_TIDY_S = 5
_JOIN_S = 15
_RESUME = "what was finished is in the store, so run again to go on"


@dataclass(frozen=True)
class ClusterChoice:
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


@shared_by_threads
@contextlib.contextmanager
def _dask_logs_silenced() -> Iterator[None]:
    """Failures reach the user as outcomes; Dask's logs would repeat them as tracebacks."""
    with contextlib.ExitStack() as undo:
        for name in ("distributed", "distributed.client", "dask_jobqueue", "tornado", "asyncio"):
            logger = logging.getLogger(name)
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield


def _join(address: str, tls_files: tuple[str, str, str] | None) -> Any:
    """A client of a running scheduler. Without `tls_files`, Dask's own configuration applies."""
    import asyncio

    from distributed import Client
    from distributed.comm import connect

    from corrpipe.engine.clusters.tls import ClusterSecurity

    async def knock() -> None:
        comm = await connect(address, _JOIN_S, **security.get_connection_args("client"))
        await comm.close()

    try:
        security = ClusterSecurity()
        if tls_files:
            authority, certificate, key = tls_files
            security = ClusterSecurity(
                True, tls_ca_file=authority, tls_client_cert=certificate, tls_client_key=key
            )
        # A Client that fails to connect hangs as it is collected, so try a bare connection first.
        # In a thread, because a notebook's own event loop may be running in this one.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, knock()).result()
        return Client(address, security=security, set_as_default=False, timeout=_JOIN_S)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(
            f"cannot join the scheduler at {address} (check the address and TLS files): {error}"
        ) from None


class Executor(contextlib.ExitStack):
    """Starts a cluster only when there is work for one, and always stops it."""

    def __init__(
        self,
        choice: ClusterChoice,
        scratch: Path,
        data: Sequence[Path],
        say: Callable[[str], None],
        waited: Callable[[float], None] = lambda seconds: None,
    ) -> None:
        super().__init__()
        self._choice, self._scratch, self._data, self._say = choice, scratch, data, say
        self._client: Any = None
        self._batch: Any = None
        self._local: Any = None
        self._watch: Watch
        self._waited = waited
        self.causes: dict[str, str] = {}  # of results that are None, where they are known

    def expected_workers(self) -> int:
        """How many tasks may run at once, found without starting or asking any worker."""
        choice = self._choice
        if choice.batch is not None:
            return choice.batch.cores * choice.batch.most_jobs
        if choice.scheduler is not None or choice.client is not None:
            return _MANY_WORKERS
        if choice.workers is not None:
            return max(choice.workers, 1)
        return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1

    @property
    def may_be_elsewhere(self) -> bool:
        """Whether the workers may be on other machines, or have other software."""
        return self._client is not None and self._local is None

    def ask_workers(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """The answer of each worker that gives one, by its address."""
        return dict(self._client.run(function, *arguments, on_error="ignore"))

    def run_everywhere(self, function: Callable[[], None]) -> None:
        """Tidy up in this process, and on the workers that will outlive the run."""
        function()
        if self.may_be_elsewhere and self._batch is None:
            with contextlib.suppress(Exception):
                self._client.run(function, on_error="ignore", callback_timeout=_TIDY_S)

    def _connect(self, peak_bytes: int) -> Any:
        choice = self._choice
        if choice.client is not None:
            return choice.client
        import distributed

        self.enter_context(_dask_logs_silenced())
        if choice.scheduler is not None:
            client = _join(choice.scheduler, choice.tls_files)
            return self.enter_context(contextlib.closing(client))
        if choice.batch is not None:
            from corrpipe.engine.clusters.batch import BatchCluster

            self._batch = self.enter_context(BatchCluster(choice.batch, self._say))
            self._batch.make_room(peak_bytes)
            self._batch.start(self._scratch)
            cluster = self._batch.cluster
        else:
            workers = local_workers(choice.workers, peak_bytes, self._say)
            cluster = self._local = self.enter_context(local_cluster(workers))
            dashboard = f"; dashboard at {cluster.dashboard_link}" if dashboard_wanted() else ""
            self._say(f"started {counted(workers, 'worker')}{dashboard}")

        def connect() -> Any:
            client = distributed.Client(cluster, set_as_default=False)
            return self.enter_context(contextlib.closing(client))

        # A Client that a signal leaves half made hangs the exit, and signals reach no other thread.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(connect).result()

    def _make_room(self, peak_bytes: int) -> None:
        """Shrink a running cluster of our own, if a later graph has larger tasks."""
        if self._batch is not None:
            self._batch.make_room(peak_bytes)
        elif self._local is not None:
            workers = local_workers(self._choice.workers, peak_bytes, self._say)
            if workers < len(self._local.worker_spec):
                self._local.scale(workers)

    def _give_up_overlong(self, waiting: dict[str, Any]) -> None:
        """Cancel the tasks that no job lasts long enough for, and so those that need them."""
        for key, cause in self._batch.overlong().items():
            if key in waiting and key not in self.causes:
                self.causes[key] = cause
                waiting[key].cancel()

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        if future.cancelled() and self.causes:
            self.causes.setdefault(future.key, next(reversed(self.causes.values())))
            return None
        try:
            return future.result(timeout=5)
        except KilledWorker:
            return None
        except CancelledError:
            raise ClusterError(
                f"the scheduler was restarted or stopped, or it cancelled the tasks; {_RESUME}"
            ) from None
        except (TimeoutError, CorrpipeError):
            raise
        except Exception as error:
            raise ClusterError(f"the cluster could not run a task: {error!r}") from None

    def _run_distributed(
        self,
        graph: dict[str, Any],
        on_result: Callable[[str, Any], None],
        priorities: dict[str, float] | None,
    ) -> None:
        import dask

        self._watch.await_workers()
        self.causes.clear()
        if self.may_be_elsewhere:
            graph = checking_software(graph)
        if self._batch is not None:
            graph = self._batch.begin(graph)
        with dask.annotate(priority=priorities.get) if priorities else contextlib.nullcontext():
            waiting = {f.key: f for f in self._client.get(graph, list(graph), sync=False)}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        try:
            for future in waiting.values():
                future.add_done_callback(finished.put)
            checked_at = time.monotonic()
            while waiting:
                if time.monotonic() - checked_at > 1:
                    if self._batch is not None:
                        self._give_up_overlong(waiting)
                    self._watch.await_workers()
                    checked_at = time.monotonic()
                try:
                    future = finished.get(timeout=0.5)
                    result = self._result(future)
                except queue.Empty:
                    continue
                except TimeoutError:
                    # Its worker left with the result, and another must first be found.
                    finished.put(future)
                    continue
                if self._batch is not None and result is not None:
                    self._batch.results[future.key] = result
                on_result(future.key, result)
                # A result that is still wanted would be computed again if its worker left.
                waiting.pop(future.key).release()
        finally:
            with contextlib.suppress(Exception):
                self._client.cancel(list(waiting.values()))

    def run(
        self,
        graph: dict[str, Any],
        on_result: Callable[[str, Any], None],
        small: bool,
        priorities: dict[str, float] | None = None,
        peak_bytes: int = 0,
    ) -> None:
        """Call `on_result(key, result)` as tasks end; the result is None if one can never end.

        A `small` graph runs in this process, unless workers were chosen or are running.
        A worker takes the ready task with the highest of `priorities`. Workers get room for
        `peak_bytes`, the memory of the largest task.
        """
        if not graph:
            return
        if self._choice.workers == 0 or (
            small and self._choice == ClusterChoice() and self._client is None
        ):
            from dask.local import get_sync

            def after(key: str, result: Any, *_: Any) -> None:
                on_result(key, result)

            get_sync(graph, list(graph), callbacks=[(None, None, None, after, None)])
            return
        if self._client is None:
            self._client = self._connect(peak_bytes)
            self._watch = Watch(
                self._client, self._batch, self._scratch, self._data, self._say, self._waited
            )
        else:
            self._make_room(peak_bytes)
        try:
            self._run_distributed(graph, on_result, priorities)
        except OSError as error:
            message = f"lost the connection to the scheduler ({error}); {_RESUME}"
            raise ClusterError(message) from None
