"""Progress per stage: bars on a terminal, plain lines in a log."""

import sys
import time
from collections import Counter
from typing import Any

_LOG_INTERVAL_S = 10.0
UNITS = {"index": "files", "bootstrap": "observations", "check": "calibrators"}


class Progress:
    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._bars: Any = None
        self._rows: dict[str, Any] = {}
        self._totals: dict[str, int] = {}
        self._done: Counter[str] = Counter()
        self._logged: dict[str, float] = {}

    def say(self, message: str) -> None:
        if self._bars is not None:
            self._bars.console.print(message, markup=False, highlight=False, emoji=False)
        elif self._shown:
            print(message, file=sys.stderr, flush=True)

    def expect(self, stage: str, total: int) -> None:
        self._totals[stage], self._done[stage] = total, 0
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
            )
            self._bars.start()
        if stage not in self._rows:
            self._rows[stage] = self._bars.add_task(stage, unit=UNITS.get(stage, "stars"))
        self._bars.reset(self._rows[stage], total=total)

    def advance(self, stage: str, count: int) -> None:
        self._done[stage] += count
        done, total, now = self._done[stage], self._totals[stage], time.monotonic()
        if self._bars is not None:
            self._bars.update(self._rows[stage], completed=done)
        elif done == total or now - self._logged.get(stage, -_LOG_INTERVAL_S) >= _LOG_INTERVAL_S:
            self._logged[stage] = now
            self.say(f"{stage}: {done}/{total} {UNITS.get(stage, 'stars')}")

    def close(self) -> None:
        if self._bars is not None:
            self._bars.stop()
