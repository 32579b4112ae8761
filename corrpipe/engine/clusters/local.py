"""Worker processes on this machine."""

import contextlib
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from multiprocessing import resource_tracker
from typing import Any

from corrpipe.engine.clusters.fork_server import environment, start_method
from corrpipe.engine.clusters.memory import IDLE_WORKER_BYTES, gib, worker_need, workers_that_fit

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# By default, freed arrays go back to the system at once, and each new one pays in page faults.
_WORKER_ENVIRONMENT = ONE_THREAD | {
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "PYTHONHASHSEED": "6640",  # Dask's choice
}
BYTES_PER_WORKER = 2 * 2**30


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


@contextlib.contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep workers from importing the user's script, which may lack a __main__ guard."""
    main = vars(sys.modules["__main__"])
    saved: dict[str, Any] = {name: main[name] for name in ("__file__", "__spec__") if name in main}
    main.pop("__file__", None)
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(saved)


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
def worker_factory() -> Iterator[str]:
    """The `method` for `local_cluster`. Enter it before importing Dask, to overlap the two."""
    with contextlib.ExitStack() as stack:
        with environment(_WORKER_ENVIRONMENT), _interrupts_blocked():
            method = stack.enter_context(start_method())
        yield method


@contextlib.contextmanager
def local_cluster(workers: int, method: str = "spawn") -> Iterator[Any]:
    """On loopback only, and with TLS, since other users of a login node share its loopback."""
    import dask
    from distributed import LocalCluster, utils

    if method == "forkserver":
        # The server is running already; Dask would import pandas here, only to add it to its list.
        utils._forkserver_preload_set = True

    settings = {
        "distributed.worker.multiprocessing-method": method,
        "distributed.nanny.pre-spawn-environ": _WORKER_ENVIRONMENT,
        "distributed.worker.profile.enabled": False,
        # At their usual pace, Dask's timers take a tenth of a core from the workers.
        "distributed.admin.tick.interval": "500ms",
        "distributed.admin.system-monitor.interval": "3s",
        "distributed.scheduler.work-stealing-interval": "30ms",
    }
    with contextlib.ExitStack() as stack:
        # Dask would set these in this process too, and leave them.
        stack.enter_context(environment(_WORKER_ENVIRONMENT))
        stack.enter_context(_main_module_hidden())
        stack.enter_context(dask.config.set(settings))
        with _interrupts_blocked():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                security=True,
                protocol="tls://",
                # Dask would pause a worker that holds a large star, and never resume it.
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        yield cluster
