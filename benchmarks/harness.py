"""Surveys to measure on, and the measuring of whole processes."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import psutil

import corrpipe

T = TypeVar("T")
ROOT = Path(__file__).parent.parent
SCRATCH = Path(os.environ.get("CORRPIPE_SCRATCH", ROOT / "scratch"))
DATA = Path(os.environ.get("CORRPIPE_DATA", ROOT.parent / "shared" / "data"))
CORES = sorted(os.sched_getaffinity(0))[:2]


class Run(NamedTuple):
    seconds: float
    peak_bytes: int  # of the largest worker, or of the process itself if it has none
    machine_s: dict[str, float]  # what all the cores did meanwhile


def timed(function: Callable[[], T]) -> tuple[float, T]:
    started = time.perf_counter()
    value = function()
    return time.perf_counter() - started, value


def command(*arguments: Any, cores: int = 2) -> Run:
    """Run corrpipe on some cores, from the start of the interpreter to its exit."""
    os.sync()  # or this run would pay for writing out the one before
    started, before, peaks = time.perf_counter(), psutil.cpu_times(), {}
    with subprocess.Popen(
        [sys.executable, "-m", "corrpipe", *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: os.sched_setaffinity(0, CORES[:cores]),
    ) as process:
        while process.returncode is None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(0.5)
            with contextlib.suppress(psutil.Error, OSError, IndexError):
                for each in psutil.Process(process.pid).children() or [process]:
                    status = Path(f"/proc/{each.pid}/status").read_text()
                    peaks[each.pid] = 1024 * int(status.split("VmHWM:")[1].split()[0])
    assert process.returncode == 0, f"corrpipe {arguments} failed"
    seconds, after = time.perf_counter() - started, psutil.cpu_times()
    states = "user", "system", "iowait", "steal", "idle"
    machine_s = {state: getattr(after, state) - getattr(before, state) for state in states}
    return Run(seconds, max(peaks.values(), default=0), machine_s)


def survey(name: str, settings: str = "", **design: Any) -> Path:
    """The catalogue of a paper-size survey changed by `design`; its files are kept between runs."""
    folder = SCRATCH / name
    if not (folder / "data_catalog.yaml").exists():
        shutil.rmtree(folder, ignore_errors=True)
        corrpipe.simulate(folder, preset="paper", **design)
    (folder / "benchmark.yaml").write_text((folder / "data_catalog.yaml").read_text() + settings)
    return folder / "benchmark.yaml"


def empty_store(name: str = "store") -> Path:
    shutil.rmtree(SCRATCH / name, ignore_errors=True)
    return SCRATCH / name


def show_seconds(what: str, seconds: dict[str, float]) -> None:
    print(f"  {what}:", ", ".join(f"{name} {s:.1f}" for name, s in seconds.items()), flush=True)


def show_profile(what: str, run: Run, store: Path) -> None:
    show_seconds(f"{what}, by stage", json.loads((store / "run.json").read_text())["seconds"])
    show_seconds(f"{what}, by the cores' state", run.machine_s)


def show(work: str, ours: str, other: str, ratio: str, target: str) -> None:
    print(f"| {work} | {ours} | {other} | {ratio} | {target} |", flush=True)
