"""Progress per stage: bars on a terminal, and plain lines in the log of a run that takes long."""

import math
import sys
import threading
import time
from dataclasses import dataclass
from typing import Any

_STAGE_INTERVAL_S = 10.0
# Well under half a minute, since a long call into a library can hold the thread up.
HEARTBEAT_S = 20.0


@dataclass
class _Stage:
    total: int
    cost_s: float  # estimated, on one core
    unit: str
    done: int = 0
    done_cost_s: float = 0.0
    logged_at: float = -math.inf


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """In a log, a thread reports while no task ends, lest a long task look like a hang."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._bars: Any = None
        self._rows: dict[str, Any] = {}
        self._stages: dict[str, _Stage] = {}
        self._started = self._work_started = self._advanced = time.monotonic()
        self._waited_at = -math.inf
        self._least_left_s = math.inf  # of the estimates that have been shown
        self._closed, self._lock = threading.Event(), threading.RLock()
        self._heartbeat = threading.Thread(target=self._beat, daemon=True)
        if shown and not sys.stderr.isatty():
            self._heartbeat.start()

    def say(self, message: str) -> None:
        with self._lock:
            if self._bars is not None:
                self._bars.console.print(message, markup=False, highlight=False, emoji=False)
            elif self._shown:
                print(message, file=sys.stderr, flush=True)

    def expect(self, stage: str, total: int, cost_s: float = 0.0, unit: str = "stars") -> None:
        """Announce `total` things to do, which are estimated to take `cost_s` on one core."""
        with self._lock:
            if not self._unfinished():
                self._stages = {}
                self._least_left_s = math.inf
                self._work_started = self._advanced = time.monotonic()
            self._stages[stage] = _Stage(total, cost_s, unit)
        if not (self._shown and sys.stderr.isatty()):
            return
        if self._bars is None:
            from rich import console, progress

            self._bars = progress.Progress(
                "{task.description}",
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                "{task.fields[unit]}",
                progress.TimeElapsedColumn(),
                console=console.Console(stderr=True),
                transient=True,
            )
            self._bars.start()
        if stage not in self._rows:
            self._rows[stage] = self._bars.add_task(stage, unit=unit)
        self._bars.reset(self._rows[stage], total=total)

    def advance(self, stage: str, count: int, cost_s: float = 0.0) -> None:
        """Note `count` more things done, by a task whose share of the estimate was `cost_s`."""
        with self._lock:
            state, now = self._stages[stage], time.monotonic()
            state.done += count
            state.done_cost_s += cost_s
            self._advanced = now
            finished = count and state.done == state.total
            if self._bars is not None:
                self._bars.update(self._rows[stage], completed=state.done)
            elif now - self._started < _STAGE_INTERVAL_S:
                return
            elif finished or (state.done and now - state.logged_at >= _STAGE_INTERVAL_S):
                state.logged_at = now
                self.say(self._count(stage))

    def waited(self, seconds: float) -> None:
        """Note time spent without workers, which says nothing of the pace."""
        with self._lock:
            self._work_started += seconds
            self._advanced += seconds
            self._waited_at = time.monotonic()

    def _unfinished(self) -> list[str]:
        return [name for name, stage in self._stages.items() if stage.done < stage.total]

    def _count(self, name: str) -> str:
        stage = self._stages[name]
        return f"{name}: {stage.done}/{stage.total} {stage.unit}"

    def _seconds_left(self, now: float) -> float | None:
        """What is left, at the pace so far; until a task has ended, at the pace of one core."""
        stages = self._stages.values()
        costed = any(stage.cost_s for stage in stages)
        if costed:
            total = sum(stage.cost_s for stage in stages)
            done = sum(s.done_cost_s or s.cost_s * s.done / max(s.total, 1) for s in stages)
        else:
            total, done = sum(s.total for s in stages), sum(s.done for s in stages)
        if not (done or costed):
            return None
        pace = (self._advanced - self._work_started) / done if done else 1.0
        left_s, quiet_s = (total - done) * pace, now - self._advanced
        return left_s - quiet_s

    def _time_left(self, now: float) -> str:
        """It never grows: a run that falls behind says so, until it has caught up."""
        left_s = self._seconds_left(now)
        if left_s is None:
            return "time left not known yet"
        if not 0 < left_s <= self._least_left_s:
            return "slower than estimated"
        self._least_left_s = left_s
        return f"about {duration(left_s)} left"

    def summary(self) -> str:
        with self._lock:
            now = time.monotonic()
            after = f"after {duration(now - self._started)}"
            unfinished = self._unfinished()
            if not unfinished:
                return f"{after}: checking files, planning or writing the tables"
            left = self._time_left(now)
            if now - self._waited_at < 2:
                left += " once there are workers"
            return f"{after}, {left}; {', '.join(map(self._count, unfinished))}"

    def _beat(self) -> None:
        while not self._closed.wait(HEARTBEAT_S):
            self.say(self.summary())

    def close(self) -> None:
        self._closed.set()
        if self._heartbeat.is_alive():
            self._heartbeat.join()
        if self._bars is not None:
            self._bars.stop()
