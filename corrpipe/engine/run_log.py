"""What a run has done so far."""

import contextlib
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from corrpipe.stages.stage import Task


@dataclass
class RunLog:
    """Counts and seconds are by stage; `tasks` and `failures` are by the artefact's name."""

    started: float = field(default_factory=time.perf_counter)
    computed: Counter[str] = field(default_factory=Counter)
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    tasks: dict[str, Task[Any]] = field(default_factory=dict)  # that the results need
    missing: set[str] = field(default_factory=set)  # those of them that are not in the store
    failures: dict[str, str] = field(default_factory=dict)

    @contextlib.contextmanager
    def timing(self, name: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[name] += time.perf_counter() - started
