"""The dry run: what would be done, and why."""

import contextlib
from collections import Counter
from typing import Any

from corrpipe.core.errors import DamageError
from corrpipe.core.notice import Notice, warnings_and_notes
from corrpipe.data.names import short_list
from corrpipe.engine.clusters.executor import ClusterChoice
from corrpipe.engine.driver import Driver
from corrpipe.engine.graph import STAGES
from corrpipe.engine.plan import Plan
from corrpipe.results.publish import CODE, fingerprints, roles_of, stage_counts
from corrpipe.results.run_result import RunResult
from corrpipe.stages.subject import Subject
from corrpipe.store.layout import CURRENT, read_sealed


def _reason(subject: Subject, before: dict[str, Any] | None) -> str:
    if before is None:
        return "new"
    changed = [
        what
        for what, key in fingerprints(subject).items()
        if before["fingerprints"].get(what) != key
    ]
    if CODE in changed:  # it is in every key, and so would seem to change the rest
        return f"changed: {CODE}"
    if changed:
        return f"changed: {', '.join(changed)}"
    if before["failure"]:
        return "it failed last time"
    return "not in the store, or damaged"


def explain_plan(driver: Driver, plan: Plan, choice: ClusterChoice) -> RunResult:
    root, catalog, failures, todo = (
        driver.root,
        driver.catalog,
        driver.index.failures,
        driver.log.missing,
    )
    state: dict[str, Any] = {"stars": {}, "calibrators": {}}
    with contextlib.suppress(DamageError):
        state = read_sealed(root / CURRENT, ".")
    stages = stage_counts(driver, plan)
    units = {"index": "files"} | {stage.name: stage.unit for stage in STAGES}
    lines = [
        f"{stage}: would compute {counts['computed']} and reuse {counts['reused']} {units[stage]}"
        for stage, counts in stages.items()
    ]
    nights: Counter[str] = Counter()
    for entry in plan.observations():
        nights[entry.setup.night] += plan.packs[entry.key].name in todo
    if +nights:
        listed = short_list(
            (f"{night} ({count})" for night, count in sorted((+nights).items())), 12
        )
        lines.append(
            f"  observations that are new, changed or not stored whole, by night: {listed}"
        )
    for group, subjects in (("stars", plan.stars), ("calibrators", plan.calibrators)):
        for key, subject in subjects.items():
            missing = [stage for stage, task in subject.tasks.items() if task.name in todo]
            if missing:
                why = _reason(subject, state[group].get(key))
                lines.append(f"  {subject.name}: {', '.join(missing)} ({why})")
    needed_bytes = sum(driver.log.tasks[name].disk_bytes for name in todo)
    lines.append(f"about {needed_bytes / 1e6:,.0f} MB would be written to {root}")
    if choice.batch is not None:
        from corrpipe.engine.clusters.script import job_script

        lines += ["", "Each batch job would run:", "", job_script(choice.batch)]
    failed = [Notice(label, cause) for label, cause in sorted(failures.items())]
    (warnings, notes), roles = warnings_and_notes(plan.warnings), roles_of(catalog, plan)
    return RunResult(root, stages, roles, warnings, failed, "\n".join(lines), notes)
