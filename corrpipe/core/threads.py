"""Changes to the whole process that several threads may need at once."""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

from threadpoolctl import ThreadpoolController


def shared_by_threads(
    change: Callable[[], AbstractContextManager[object]],
) -> Callable[[], AbstractContextManager[None]]:
    """Let the first thread that enters make a change, and the last that leaves undo it.

    If each saved and restored the state by itself, one could restore another's change for good.
    """
    lock, undo, users = threading.Lock(), contextlib.ExitStack(), 0

    @functools.wraps(change)
    @contextlib.contextmanager
    def shared() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                undo.enter_context(change())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    undo.close()

    return shared


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@shared_by_threads
def one_blas_thread() -> AbstractContextManager[object]:
    """Workers share out the cores, and threaded sums differ in their last bits."""
    return _thread_pools().limit(limits=1)


@shared_by_threads
def warnings_ignored() -> AbstractContextManager[object]:
    """In place of `warnings.catch_warnings`, which overlapping threads leave in force."""
    return warnings.catch_warnings(action="ignore")
