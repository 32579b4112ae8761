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
@contextlib.contextmanager
def _process_wide_limit() -> Iterator[None]:
    """A thread of its own holds it: threadpoolctl lets only the thread that set a limit lift it."""
    pools, is_set, is_over = _thread_pools(), threading.Event(), threading.Event()

    def hold() -> None:
        try:
            with pools.limit(limits=1):
                is_set.set()
                is_over.wait()
        finally:
            is_set.set()

    holder = threading.Thread(target=hold, daemon=True)
    try:
        holder.start()
        is_set.wait()
        yield
    finally:
        is_over.set()
        if holder.is_alive():
            holder.join()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Workers share out the cores, and threaded sums differ in their last bits.

    Some builds of BLAS have one limit for the process, and others one for each thread.
    """
    with _process_wide_limit(), _thread_pools().limit(limits=1):
        yield


@shared_by_threads
def warnings_ignored() -> AbstractContextManager[object]:
    """In place of `warnings.catch_warnings`, which overlapping threads leave in force."""
    return warnings.catch_warnings(action="ignore")
