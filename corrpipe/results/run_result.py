"""What a run returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from corrpipe.core.notice import Notice


@dataclass(frozen=True)
class RunResult:
    """The outcome of `run` or `fit`.

    Attributes
    ----------
    store : Path
        Read the numbers with ``Store(result.store)``.
    stages : dict
        Each stage's ``computed`` and ``reused`` counts, as in run.json. After a dry run they are
        what would be done.
    roles : list of dict
        Each ``star``, its ``role`` and the ``reason``.
    warnings : list of Notice
        What calls for action.
    failures : list of Notice
        The files and stars that failed.
    explanation : str
        After a dry run, what would be done and why.
    notes : list of Notice
        What is only information.
    self_test : str
        Whether the errors held on the calibrators.
    ok : bool
        Whether nothing failed.

    Examples
    --------
    >>> plan = corrpipe.run("data_catalog.yaml", "store", dry_run=True)
    >>> plan.ok, plan.stages["fit"]["computed"]
    (True, 0)
    """

    store: Path
    stages: dict[str, dict[str, float]]
    roles: list[dict[str, str]] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    failures: list[Notice] = field(default_factory=list)
    explanation: str = ""
    notes: list[Notice] = field(default_factory=list)
    self_test: str = ""
    _rows: dict[str, list[dict[str, Any]]] = field(default_factory=dict, repr=False, compare=False)

    @property
    def ok(self) -> bool:
        return not self.failures


def shown_rows(result: RunResult, table: str) -> list[dict[str, Any]]:
    """The rows of `results` or `stars`, for the terminal, which must not wait for astropy."""
    return result._rows[table]
