"""What a worker keeps in memory between the tasks of one star."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
# Enough for three stars of 1000 points: a worker starts the next while Dask schedules the last.
CACHE_BYTES = 700 * 2**20
# Every task adds up the sizes of the stars that are kept, so thousands of small ones must not stay.
MOST_STARS = 200

_lock = threading.Lock()
_idle: dict[tuple[str, str], tuple["Cache", int]] = {}  # least recently used first


class Cache:
    """A short cut only: whatever is not here comes from the store at `root`, with the same bits."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._values: dict[str, Any] = {}

    def get(self, name: str, load: Callable[[], T]) -> T:
        if name not in self._values:
            self._values[name] = load()
        return self._values[name]

    def peek(self, name: str) -> Any:
        return self._values.get(name)


def _room_bytes() -> int:
    """Dask pauses a worker near its memory limit, and cannot spill what is kept here."""
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            worker = sys.modules["distributed"].get_worker()
            limit = worker.memory_manager.memory_limit
            if limit:
                return min(CACHE_BYTES, limit // 3)
    return CACHE_BYTES


@contextlib.contextmanager
def borrowed_cache(root: Path, run: str, star: str, size_bytes: int) -> Iterator[Cache]:
    """A star's cache in this run, for one thread. It is dropped after an error, or with no star."""
    with _lock:
        cache = _idle.pop((run, star), (Cache(root), 0))[0]
        room_bytes = _room_bytes() - size_bytes
        while _idle and (
            len(_idle) >= MOST_STARS or sum(size for _, size in _idle.values()) > room_bytes
        ):
            del _idle[next(iter(_idle))]
    yield cache
    if star:
        with _lock:
            _idle[run, star] = cache, size_bytes


def clear_caches() -> None:
    with _lock:
        _idle.clear()
