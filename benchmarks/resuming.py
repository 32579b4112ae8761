"""Killing a worker or the driver at random moments."""

import contextlib
import os
import random
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import psutil

import corrpipe
from benchmarks import harness, inputs
from benchmarks.harness import show


def _tables(store: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in store.glob("*.ecsv")}


def _artefacts(store: Path) -> int:
    return sum(path.parts[-3] != "scratch" for path in store.glob("*/*/manifest.json"))


def _trial(catalog: Path, store: Path, victim: str, after: int, delay_s: float) -> bool:
    """Kill the victim once the store has `after` artefacts. Return whether it was still at work."""
    command = [sys.executable, "-m", "corrpipe", "run", catalog, "--store", store, "--workers"]
    command.append(harness.sized("2", "0"))
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **quiet, start_new_session=True) as driver:
        try:
            while driver.poll() is None and not (
                any(store.glob("scratch/*/*")) and _artefacts(store) >= after
            ):
                time.sleep(0.01)
            time.sleep(delay_s)
            if driver.poll() is not None or (store / "run.json").exists():
                return False
            if victim == "driver":
                driver.kill()
                driver.wait()
                # At once, while its orphaned workers may still be writing.
                assert corrpipe.run(catalog, store, workers=0).ok
                return True
            with contextlib.suppress(psutil.Error, IndexError):
                random.choice(harness.workers_of(driver.pid)).kill()
                assert driver.wait() == 0
                return True
            return False
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(driver.pid, signal.SIGKILL)


def resuming() -> None:
    """The star is large enough for its calibration and jackknives to be split."""
    catalog, rng = inputs.survey("killed", stars=1, nights=5, pointings=2), random.Random(0)
    fresh = corrpipe.run(catalog, harness.empty_store(), workers=0).store
    expected, total, kills, same = _tables(fresh), _artefacts(fresh), Counter(), 0
    trials, last, longest_s = harness.sized((20, total, 0.3), (1, 1, 0.0))
    while kills.total() < trials:
        victim, store = ("driver", "worker")[kills.total() % 2], harness.empty_store()
        if _trial(catalog, store, victim, rng.randint(0, last), rng.uniform(0, longest_s)):
            kills[victim] += 1
            same += _tables(store) == expected and not corrpipe.verify(store)
    show(
        f"killed at random: a worker {kills['worker']} times, and the driver {kills['driver']}",
        f"{same} identical",
        "an unbroken run",
        f"{same} of {trials}",
    )
