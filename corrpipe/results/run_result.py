"""What a run returns."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from corrpipe.core.notice import Notice


def _result_text(diameter_mas: float, error_mas: float, limit_mas: float, status: str) -> str:
    if status == "ok":
        return f"{diameter_mas:.4f} ± {error_mas:.4f} mas"
    if status == "unresolved":
        return f"< {limit_mas:.4f} mas"
    return status.partition(":")[0] or "absent"


@dataclass(frozen=True)
class Change:
    """A star whose SYS/ML result a run moved: a row of changes.ecsv. It prints as one line.

    Attributes
    ----------
    target : str
        The star.
    old_diameter_mas, diameter_mas : float
        In the run before, and now; NaN where there is none.
    shift_sigma : float
        The new diameter minus the old, over the new error.
    cause : str
        All that changed in what the result rests on.
    old_diameter_err_mas, diameter_err_mas : float
        Their errors.
    old_upper_limit_mas, upper_limit_mas : float
        Of an unresolved star.
    old_status, status : str
        As in stars.ecsv; empty for a run that did not have the star.
    cautions : str
        Those of the new result, as in stars.ecsv.

    Examples
    --------
    >>> corrpipe.run("data_catalog.yaml", "store", workers=0).changes
    []
    """

    target: str
    old_diameter_mas: float
    diameter_mas: float
    shift_sigma: float
    cause: str
    old_diameter_err_mas: float
    diameter_err_mas: float
    old_upper_limit_mas: float
    upper_limit_mas: float
    old_status: str
    status: str
    cautions: str

    def __str__(self) -> str:
        old = _result_text(
            self.old_diameter_mas,
            self.old_diameter_err_mas,
            self.old_upper_limit_mas,
            self.old_status,
        )
        new = _result_text(
            self.diameter_mas, self.diameter_err_mas, self.upper_limit_mas, self.status
        )
        shift = "" if math.isnan(self.shift_sigma) else f" ({self.shift_sigma:+.2f}σ)"
        cautions = f" [{self.cautions}]" if self.cautions else ""
        return f"{self.target}: {old} → {new}{cautions}{shift}: {self.cause}"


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
    run_id : str
        The run's identifier, as in `Store.run`. Empty after a dry run.
    changes : list of Change
        The stars whose results moved since the store's last run, the largest shifts first.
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
    run_id: str = ""
    changes: list[Change] = field(default_factory=list)
    _rows: dict[str, list[dict[str, Any]]] = field(default_factory=dict, repr=False, compare=False)

    @property
    def ok(self) -> bool:
        return not self.failures


def shown_rows(result: RunResult, table: str) -> list[dict[str, Any]]:
    """The rows of `results` or `stars`, for the terminal, which must not wait for astropy."""
    return result._rows[table]
