"""Results that outlive the workers that held them.

Jobs that began together retire together, and Dask then has nowhere to keep their results. It would
redo the finished parts of a large star in each new job, and might never reach the last. So the
driver keeps every result, and a new worker asks for those that have been lost.
"""

import pickle
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

_lost: dict[str, Any] = {}  # on a worker


def _recall(key: str, function: Callable[..., Any], *needed: Any) -> Any:
    return _lost[key] if key in _lost else function(*needed)


def recalling(graph: Mapping[str, Any]) -> dict[str, Any]:
    """The same graph, whose tasks return a result that was handed over instead of running."""
    return {key: (partial(_recall, key, task[0]), *task[1:]) for key, task in graph.items()}


def offer(scheduler: Any, results: Mapping[str, Any]) -> None:
    """`results` may go on growing."""

    def lost() -> bytes:
        keys = (key for key, task in scheduler.tasks.items() if task.state != "memory")
        return pickle.dumps({key: results[key] for key in keys if key in results})

    scheduler.handlers["corrpipe_lost_results"] = lost


async def collect(worker: Any) -> None:
    _lost.update(pickle.loads(await worker.scheduler.corrpipe_lost_results()))
