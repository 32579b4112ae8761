"""The stars whose results a run moved: changes.ecsv."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple
from typing import Any

from corrpipe.core.notice import Notice
from corrpipe.data.names import short_list
from corrpipe.engine.plan import Plan
from corrpipe.formats.tables.ecsv import ecsv_text
from corrpipe.results.causes import Causes
from corrpipe.results.last_run import LastRun
from corrpipe.results.run_result import Change
from corrpipe.results.schema import MAS, NUMBER, TEXT
from corrpipe.sources.fundamental import QUANTITIES

Row = Mapping[str, Any]
_COLUMNS = {
    "target": TEXT,
    "old_diameter_mas": MAS,
    "diameter_mas": MAS,
    "shift_sigma": NUMBER,
    "cause": TEXT,
    "old_diameter_err_mas": MAS,
    "diameter_err_mas": MAS,
    "old_upper_limit_mas": MAS,
    "upper_limit_mas": MAS,
    "old_status": TEXT,
    "status": TEXT,
    "cautions": TEXT,
}
_ABSENT = {"diameter_mas": math.nan, "diameter_err_mas": math.nan, "status": "", "cautions": ""}
_NUMBERS = (
    "upper_limit_mas",
    *(column for name, quantity in QUANTITIES.items() for column in (name, quantity.error_column)),
)
_ROUNDING = 1e-9  # relative; another processor moves a result by about this much


def _has_moved(old: Row, new: Row) -> bool:
    pairs = [(old[name], new[name]) for name in _NUMBERS if name in old and name in new]
    return old["status"] != new["status"] or not all(
        math.isclose(a, b, rel_tol=_ROUNDING) or (math.isnan(a) and math.isnan(b)) for a, b in pairs
    )


def _change(name: str, old: Row, new: Row, causes: Sequence[str]) -> Change:
    was, now, error = old["diameter_mas"], new["diameter_mas"], new["diameter_err_mas"]
    return Change(
        name,
        was,
        now,
        (now - was) / error if error else math.nan,
        "; ".join(causes),
        old["diameter_err_mas"],
        error,
        old.get("upper_limit_mas", math.nan),
        new.get("upper_limit_mas", math.nan),
        old["status"],
        new["status"],
        new["cautions"],
    )


def _changes(plan: Plan, rows: Sequence[Row], last: LastRun, causes: Causes) -> Iterator[Change]:
    results, entries = last.results(), last.entries("stars")
    if results is None:
        return
    if last.state:
        before, unknown = dict(zip(entries, results, strict=True)), []
    else:
        keys = {subject.name: key for key, subject in plan.stars.items()}
        before = {keys.get(row["target"], row["target"]): row for row in results}
        unknown = ["not known: the last run's current.json was lost"]
    for (key, subject), new in zip(plan.stars.items(), rows, strict=True):
        old = before.pop(key, _ABSENT)
        if _has_moved(old, new):
            found = unknown or causes.of(subject, entries.get(key)) or causes.of_other_work(subject)
            other = "no input changed: it was computed anew, or by other code"
            yield _change(subject.name, old, new, found or [other])
    for key, old in before.items():
        yield _change(old["target"], old, _ABSENT, unknown or causes.of_a_loss(key, entries[key]))


def changes_of(plan: Plan, rows: Sequence[Row], last: LastRun, causes: Causes) -> list[Change]:
    """`rows` are those of stars.ecsv. Lost results come first, then the largest shifts."""

    def rank(change: Change) -> float:
        if math.isnan(change.shift_sigma):
            return -math.inf if change.old_status else math.inf
        return -abs(change.shift_sigma)

    return sorted(_changes(plan, rows, last, causes), key=rank)


def changes_text(changes: Sequence[Change]) -> str:
    return ecsv_text(_COLUMNS, map(astuple, changes))


def dropped_by_fit(changes: Sequence[Change], last: LastRun) -> list[Notice]:
    """A store holds one set of results, which whoever fits star after star may not expect."""
    dropped = [change.target for change in changes if not change.status]
    if not dropped:
        return []
    message = f"this fit replaced the store's results, which no longer have {short_list(dropped)}"
    advice = (
        "Give all the files in one fit, or each star a store of its own. "
        f"Run {last.number} in the store's runs/ keeps the earlier tables."
    )
    return [Notice("the store", message, advice)]
