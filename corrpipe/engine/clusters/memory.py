"""How many workers can share some memory."""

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
