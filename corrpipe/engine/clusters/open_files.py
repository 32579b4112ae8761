"""The limit on open files, which a scheduler with a hundred workers would pass."""

import contextlib
import resource
from collections.abc import Iterator

from corrpipe.core.errors import ClusterError
from corrpipe.core.notice import counted
from corrpipe.core.threads import shared_by_threads

# What the driver holds open: for any worker its connections, and for a local one its nanny's too.
FILES_PER_BATCH_WORKER, FILES_PER_LOCAL_WORKER = 4, 12
_OWN_FILES = 30
_ENOUGH_FILES = 2**16


@shared_by_threads
@contextlib.contextmanager
def _limit_raised() -> Iterator[None]:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    most = _ENOUGH_FILES if hard == resource.RLIM_INFINITY else min(hard, _ENOUGH_FILES)
    if 0 <= soft < most:
        with contextlib.suppress(ValueError, OSError):  # macOS may allow less than it states
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, hard))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


@contextlib.contextmanager
def room_for_open_files(workers: int, files_per_worker: int) -> Iterator[None]:
    """Raise the soft limit for the time being, and refuse workers that even then would not fit."""
    with _limit_raised():
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        needed = _OWN_FILES + workers * files_per_worker
        if 0 <= limit < needed:
            fitting = max(limit - _OWN_FILES, 0) // files_per_worker
            raise ClusterError(
                f"a run with {counted(workers, 'worker')} needs about {needed} open files, and the "
                f"limit is {limit}; use at most {counted(fitting, 'worker')}, or have the hard "
                "limit raised (see 'ulimit -Hn')"
            )
        yield
