"""The measuring of functions and of whole processes."""

import contextlib
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import psutil

T = TypeVar("T")
ROOT = Path(__file__).parent.parent
SCRATCH = Path(os.environ.get("CORRPIPE_SCRATCH", ROOT / "scratch"))
DATA = Path(os.environ.get("CORRPIPE_DATA", ROOT.parent / "shared" / "data"))
CORES = sorted(os.sched_getaffinity(0))[:2]


@dataclass
class Options:
    rounds: int = 3
    cpu: bool = False
    tiny: bool = False  # only to see that the parts run: the figures then mean nothing


OPTIONS = Options()
RELEASE, RELEASE_COMMIT = "1.1.0", "486a81d"


def sized(full: T, tiny: T) -> T:
    return tiny if OPTIONS.tiny else full


@contextlib.contextmanager
def last_release() -> Iterator[None]:
    """Within it, `command` runs the release: `python -m` prefers the folder that it starts in."""
    folder = SCRATCH / f"release-{RELEASE}"
    if not (folder / "corrpipe").exists():
        folder.mkdir(exist_ok=True)
        archive = subprocess.check_output(["git", "archive", RELEASE_COMMIT, "corrpipe"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", os.fspath(folder)], input=archive, check=True)
    with contextlib.chdir(folder):
        yield


class Run(NamedTuple):
    seconds: float
    peak_gib: float  # of the largest worker, or of the process itself if it has none


def clock() -> float:
    """Elapsed seconds; or with --cpu, those of this process and its finished children."""
    if not OPTIONS.cpu:
        return time.perf_counter()
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def timed(function: Callable[[], T]) -> tuple[float, T]:
    started = clock()
    value = function()
    return clock() - started, value


def _peak_gib(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20


def workers_of(pid: int) -> list[psutil.Process]:
    """A run's local workers: its children, other than multiprocessing's resource tracker."""
    children = psutil.Process(pid).children()
    return [child for child in children if "spawn_main" in " ".join(child.cmdline())]


def _ends_within(process: subprocess.Popen[bytes], seconds: float) -> bool:
    try:
        process.wait(seconds)
    except subprocess.TimeoutExpired:
        return False
    return True


def command(*arguments: Any, cores: int = 2) -> Run:
    """Run corrpipe on some cores, from the start of the interpreter to its exit."""
    if not OPTIONS.cpu:
        os.sync()  # or this run would pay for writing out the one before
    started, polling_s, own_peak, peaks = clock(), -time.process_time(), 0.0, {}
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(
            [sys.executable, "-m", "corrpipe", *map(str, arguments)],
            stdout=subprocess.DEVNULL,
            stderr=errors,
            preexec_fn=lambda: os.sched_setaffinity(0, CORES if OPTIONS.cpu else CORES[:cores]),
        ) as process,
    ):
        polls, children = 0, []
        # Seldom, since two workers must share their cores with it.
        while not _ends_within(process, 0.05):
            polls += 1
            with contextlib.suppress(psutil.Error, OSError, IndexError):
                if polls % 40 == 0:
                    children = workers_of(process.pid)
                own_peak = _peak_gib(process.pid)
                peaks |= {child.pid: _peak_gib(child.pid) for child in children}
        polling_s += time.process_time()
        seconds = clock() - started - polling_s * OPTIONS.cpu
        errors.seek(0)
        assert process.returncode == 0, f"corrpipe {arguments}: {errors.read().decode()}"
    return Run(seconds, max(peaks.values(), default=own_peak))


def median_runs(*sides: Callable[[], Run]) -> list[Run]:
    """The median of each side over the rounds. The sides take turns, to share any drift."""
    rounds = [[side() for side in sides] for _ in range(OPTIONS.rounds)]
    return [_median(runs) for runs in zip(*rounds, strict=True)]


def _median(runs: Iterable[Run]) -> Run:
    return Run(*map(statistics.median, zip(*runs, strict=True)))


def empty_store(name: str = "store") -> Path:
    shutil.rmtree(SCRATCH / name, ignore_errors=True)
    return SCRATCH / name


def in_seconds(seconds: float) -> str:
    return f"{seconds:.{2 if seconds < 2 else 1 if seconds < 20 else 0}f} s"


def show_seconds(what: str, seconds: dict[str, float]) -> None:
    print(f"  {what}:", ", ".join(f"{name} {s:.1f}" for name, s in seconds.items()), flush=True)


def show_profile(what: str, store: Path) -> None:
    show_seconds(f"{what}, by stage", json.loads((store / "run.json").read_text())["seconds"])


def show(work: str, ours: str, other: str, ratio: str) -> None:
    print(f"| {work} | {ours} | {other} | {ratio} |", flush=True)


def show_growth(work: str, large: Run, other: str, small: Run) -> None:
    show(
        work,
        f"{in_seconds(large.seconds)}, {large.peak_gib:.2f} GiB",
        f"{other}, {in_seconds(small.seconds)}, {small.peak_gib:.2f} GiB",
        f"{large.seconds / small.seconds:.3g}×, {large.peak_gib / small.peak_gib:.3g}×",
    )
