"""The dry run: what would be done, and why."""

import contextlib
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.errors import DamageError
from corrpipe.core.notice import Notice
from corrpipe.data.names import some
from corrpipe.engine.clusters.executor import Venue
from corrpipe.engine.plan import Plan, Subject
from corrpipe.engine.progress import UNITS
from corrpipe.engine.result import RunResult
from corrpipe.results.publish import Ledger, fingerprints, roles_of, stage_counts
from corrpipe.store.layout import CURRENT, read_sealed


def _reason(subject: Subject, before: dict[str, Any] | None) -> str:
    if before is None:
        return "new"
    changed = [
        what
        for what, key in fingerprints(subject).items()
        if before["fingerprints"].get(what) != key
    ]
    if changed:
        return f"changed: {', '.join(changed)}"
    if before["failure"]:
        return "it failed last time"
    return "not in the store, or damaged"


def explain_plan(
    root: Path,
    catalog: Catalog,
    plan: Plan,
    failures: Mapping[str, str],
    ledger: Ledger,
    venue: Venue,
) -> RunResult:
    state: dict[str, Any] = {"stars": {}, "calibrators": {}}
    with contextlib.suppress(DamageError):
        state = read_sealed(root / CURRENT, ".")
    for task in plan.todo:
        ledger.computed[task.stage] += task.size
    stages = stage_counts(plan, ledger, len(failures))
    lines = [
        f"{stage}: would compute {counts['computed']} and reuse {counts['reused']} "
        f"{UNITS.get(stage, 'stars')}"
        for stage, counts in stages.items()
    ]
    nights: Counter[str] = Counter()
    todo = {task.name for task in plan.todo}
    for entry in plan.survey.entries:
        nights[entry.setup.night] += f"bootstrap/{plan.packs.get(entry.key)}" in todo
    if +nights:
        listed = some((f"{night} ({count})" for night, count in sorted((+nights).items())), 12)
        lines.append(
            f"  observations that are new, changed or not stored whole, by night: {listed}"
        )
    for group, subjects in (("stars", plan.stars), ("calibrators", plan.calibrators)):
        for key, subject in subjects.items():
            if missing := [stage for stage, task in subject.tasks.items() if task.name in todo]:
                why = _reason(subject, state[group].get(key))
                lines.append(f"  {subject.name}: {', '.join(missing)} ({why})")
    lines.append(f"about {plan.bytes_needed / 1e6:,.0f} MB would be written to {root}")
    if venue.batch is not None:
        from corrpipe.engine.clusters.batch import job_script

        lines += ["", "Each batch job would run:", "", job_script(venue.batch)]
    failed = [Notice(label, cause) for label, cause in sorted(failures.items())]
    warnings = plan.warnings
    return RunResult(root, stages, roles_of(catalog, plan), warnings, failed, "\n".join(lines))
