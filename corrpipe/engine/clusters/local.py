"""Worker processes on this machine, and how many can share a machine's memory."""

import contextlib
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator, MutableMapping
from multiprocessing import resource_tracker
from typing import Any

from corrpipe.core.errors import UsageError
from corrpipe.core.threads import shared_by_threads
from corrpipe.engine.clusters.open_files import FILES_PER_LOCAL_WORKER, room_for_open_files

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# By default, freed arrays go back to the system at once, and each new one pays in page faults.
_WORKER_ENVIRONMENT = ONE_THREAD | {
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "PYTHONHASHSEED": "6640",  # Dask's choice
}
_DASK_SETTINGS = {
    "distributed.worker.multiprocessing-method": "spawn",
    "distributed.nanny.pre-spawn-environ": _WORKER_ENVIRONMENT,
    "distributed.worker.profile.enabled": False,
    "distributed.worker.http.routes": [],
    # At their usual pace, Dask's timers take a tenth of a core from the workers.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "3s",
    "distributed.scheduler.work-stealing-interval": "30ms",
}
BYTES_PER_WORKER = 2 * 2**30
# A worker and its nanny, with the libraries loaded and no data.
IDLE_WORKER_BYTES = 300 * 2**20


def workers_that_fit(memory_bytes: int, most: int, peak_bytes: int) -> int:
    """From one to `most`, such that each could run a task that needs `peak_bytes`."""
    return max(1, min(most, memory_bytes // (IDLE_WORKER_BYTES + peak_bytes)))


def gib(size_bytes: float) -> str:
    return (
        f"{size_bytes / 2**30:.2f} GiB" if size_bytes < 2**30 else f"{size_bytes / 2**30:.1f} GiB"
    )


def worker_need(peak_bytes: int) -> str:
    return f"a worker needs about {gib(IDLE_WORKER_BYTES + peak_bytes)} for the largest task"


def _allowance() -> tuple[int, int]:
    """The CPUs and bytes that this process's affinity, cgroup, limits and batch job allow."""
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    cpus, memory = [CPU_COUNT], [MEMORY_LIMIT]
    # Batch systems often grant a share of a node without enforcing it.
    for name in (
        "SLURM_CPUS_PER_TASK",
        "SLURM_CPUS_ON_NODE",
        "NCPUS",
        "NSLOTS",
        "LSB_DJOB_NUMPROC",
    ):
        if os.environ.get(name, "").isdecimal():
            cpus.append(int(os.environ[name]))
    for name, count in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", min(cpus))):
        if os.environ.get(name, "").strip("0").isdecimal():
            memory.append(int(os.environ[name]) * count * 2**20)
    return min(cpus), min(memory)


def default_workers(peak_bytes: int = 0) -> int:
    """One for each allowed CPU, as far as the memory goes if each runs a task of `peak_bytes`."""
    cpus, memory = _allowance()
    return workers_that_fit(memory, min(cpus, memory // BYTES_PER_WORKER), peak_bytes)


def local_workers(asked: int | None, peak_bytes: int, say: Callable[[str], None]) -> int:
    """The number that the user asked for stands, with a caution if the memory may not hold it."""
    workers, memory = asked or default_workers(peak_bytes), _allowance()[1]
    if workers * (IDLE_WORKER_BYTES + peak_bytes) > memory:
        say(
            f"memory may run out: {worker_need(peak_bytes)}, and {workers} must share {gib(memory)}"
        )
    return workers


def _restore(mapping: MutableMapping[str, Any], name: str, saved: dict[str, Any]) -> None:
    if name in saved:
        mapping[name] = saved[name]
    else:
        mapping.pop(name, None)


@shared_by_threads
@contextlib.contextmanager
def _worker_settings() -> Iterator[None]:
    """What a new worker inherits from this process, which has it only while workers start."""
    import dask

    main = vars(sys.modules["__main__"])
    with contextlib.ExitStack() as undo:
        for name in (*_WORKER_ENVIRONMENT, "__DASK_PARENT_PID"):  # Dask sets the last
            undo.callback(_restore, os.environ, name, dict(os.environ))
        os.environ.update(_WORKER_ENVIRONMENT)
        # With these, a worker would import the user's script, which may lack a __main__ guard.
        for name in ("__file__", "__spec__"):
            undo.callback(_restore, main, name, dict(main))
        main.pop("__file__", None)
        main["__spec__"] = None
        undo.enter_context(dask.config.set(_DASK_SETTINGS))
        yield


def dashboard_wanted() -> bool:
    """The scheduler's pages have no password, so every user of its machine can read them."""
    setting = os.environ.get("CORRPIPE_DASHBOARD", "").lower() or "on"
    if setting not in ("on", "off"):
        raise UsageError(f"CORRPIPE_DASHBOARD must be 'on' or 'off', not '{setting}'")
    return setting == "on"


@shared_by_threads
def http_routes() -> contextlib.AbstractContextManager[object]:
    """The pages that a new scheduler serves. It appends to this list, so it gets a copy."""
    import dask

    name = "distributed.scheduler.http.routes"
    return dask.config.set({name: list(dask.config.get(name)) if dashboard_wanted() else []})


@contextlib.contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Processes started here never see Ctrl-C, so that the driver can stop them in order."""
    # Starting the tracker later would unblock the signal again.
    resource_tracker.ensure_running()
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


@contextlib.contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    """On loopback only, and with TLS, since other users of a login node share its loopback."""
    from distributed import LocalCluster, Nanny

    from corrpipe.engine.clusters.tls import new_certificate, security_of

    class RestartingNanny(Nanny):
        async def instantiate(self) -> Any:
            """A worker that replaces a dead one needs the settings too."""
            with _worker_settings():
                return await super().instantiate()

    with contextlib.ExitStack() as stack:
        stack.enter_context(room_for_open_files(workers, FILES_PER_LOCAL_WORKER))
        with _worker_settings(), http_routes(), _interrupts_blocked():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                worker_class=RestartingNanny,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": dashboard_wanted()},
                security=security_of(*new_certificate()),
                protocol="tls://",
                # Dask would pause a worker that holds a large star, and never resume it.
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        yield cluster
