"""What a run returns."""

from dataclasses import dataclass, field
from pathlib import Path

from corrpipe.core.notice import Notice


@dataclass(frozen=True)
class RunResult:
    """The outcome of `run` or `fit`. Read the numbers with ``Store(result.store)``.

    `stages` gives each stage's ``computed`` and ``reused`` counts, as in run.json. After a dry
    run they are what would be done, and `explanation` says why. `warnings` call for action, and
    `notes` are only information. `self_test` says whether the errors held on the calibrators.
    """

    store: Path
    stages: dict[str, dict[str, float]]
    roles: list[dict[str, str]] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    failures: list[Notice] = field(default_factory=list)
    explanation: str = ""
    notes: list[Notice] = field(default_factory=list)
    self_test: str = ""

    @property
    def ok(self) -> bool:
        return not self.failures
