"""How a batch worker ends before its job does. Each worker loads this module as it starts.

Dask's own lifetime drops the running task, counts from the worker's start and not the job's, and
would begin a task that is longer than itself again and again. Here a worker stops taking tasks
well before the end, finishes the one that it has if it can, and otherwise reports it.

Jobs that began together retire together, and Dask then has nowhere to keep their results. It would
redo the finished parts of a large star in each new job, and might never reach the last. So the
driver keeps every result, and a new worker asks for those that have been lost.
"""

import asyncio
import os
import pickle
import threading
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from distributed import Status

JOB_START = "CORRPIPE_JOB_START"
CUT_OFF = "corrpipe-cut-off"  # the topic of the reports

_lost: dict[str, Any] = {}  # on a worker


def lifetime_s(walltime_s: int) -> int:
    """From the job's start to the moment at which its workers must leave."""
    return walltime_s - min(max(walltime_s // 20, 15), 60)


def last_call_s(lifetime: float) -> float:
    """From the job's start to the last moment at which a task may begin."""
    return lifetime - min(lifetime / 4, 600)


def _recall(key: str, function: Callable[..., Any], *needed: Any) -> Any:
    return _lost[key] if key in _lost else function(*needed)


def recalling(graph: Mapping[str, Any]) -> dict[str, Any]:
    """The same graph, whose tasks return a result that was handed over instead of running."""
    return {key: (partial(_recall, key, task[0]), *task[1:]) for key, task in graph.items()}


def offer_results(scheduler: Any, results: Mapping[str, Any]) -> None:
    """`results` may go on growing."""

    def lost() -> bytes:
        keys = (key for key, task in scheduler.tasks.items() if task.state != "memory")
        return pickle.dumps({key: results[key] for key in keys if key in results})

    scheduler.handlers["corrpipe_lost_results"] = lost


async def _retire(worker: Any, last_call: float, end: float) -> None:
    while worker.status == Status.init:
        await asyncio.sleep(0.1)
    joined = time.time()
    await asyncio.sleep(last_call - joined)
    if worker.status != Status.running:
        return
    worker.status = Status.paused
    while worker.state.executing and time.time() < end:
        await asyncio.sleep(0.2)
    for task in worker.state.executing:
        ran_s = time.time() - (task.start_time or joined)
        # A worker that was restarted late in its job gave the task no fair chance.
        share = ran_s / max(end - joined, 0.75 * worker.lifetime)
        worker.log_event(CUT_OFF, {"key": task.key, "ran_s": ran_s, "share": share})
    await asyncio.sleep(2)  # for the driver to fetch the last results
    # Hand the results on. If nobody can take them, Dask would count the departure as a crash,
    # and blame the tasks that were waiting here.
    await worker.scheduler.retire_workers(workers=[worker.address], remove=False)
    if worker.state.executing:
        # A task's thread cannot be stopped, and would keep the job alive until it is killed.
        threading.Timer(3, os._exit, [0]).start()
    await worker.scheduler.unregister(address=worker.address, expected=True, stimulus_id=CUT_OFF)


async def dask_setup(worker: Any) -> None:
    started = float(os.environ[JOB_START])
    last_call = started + last_call_s(worker.lifetime)
    if time.time() > last_call:
        raise RuntimeError("the job's wall time was spent before its workers had started")
    _lost.update(pickle.loads(await worker.scheduler.corrpipe_lost_results()))
    worker.retirement = asyncio.create_task(_retire(worker, last_call, started + worker.lifetime))
