"""The dry run: what would be done, and why."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from corrpipe.core.notice import Notice, counted, files_last, warnings_and_notes
from corrpipe.data.names import short_list
from corrpipe.engine.clusters.executor import ClusterChoice
from corrpipe.engine.driver import Driver
from corrpipe.engine.graph import STAGES
from corrpipe.engine.plan import Plan
from corrpipe.results.causes import Causes
from corrpipe.results.foreseen import foreseen_failures
from corrpipe.results.last_run import LastRun
from corrpipe.results.publish import roles_of, stage_counts
from corrpipe.results.run_result import RunResult
from corrpipe.survey.table_checks import columns_taken


def _star_lines(driver: Driver, plan: Plan, last: LastRun) -> Iterator[str]:
    """A line for each star or calibrator that has work to do, or whose result may move."""
    causes = Causes(plan, last)
    for group, subjects in (("stars", plan.stars), ("calibrators", plan.calibrators)):
        entries = last.entries(group)
        for key, subject in subjects.items():
            missing = [s for s, task in subject.tasks.items() if task.name in driver.log.missing]
            found = causes.of(subject, entries.get(key))
            if missing:
                found = list(dict.fromkeys(found + causes.of_other_work(subject)))
                why = "; ".join(found) or "not in the store, or damaged"
                yield f"  {subject.name}: {', '.join(missing)} ({why})"
            elif found and group == "stars":
                yield f"  {subject.name}: nothing to compute ({'; '.join(found)})"
    for key, entry in last.entries("stars").items():
        if key not in plan.stars:
            why = "; ".join(causes.of_a_loss(key, entry))
            yield f"  {entry['name']}: would leave the results ({why})"


def _column_lines(plan: Plan) -> Iterator[str]:
    """What was read from which column, once for all the tables that are read alike."""
    alike = defaultdict(list)
    for file, record in plan.files:
        if record.columns:
            alike[record.columns].append(file.label)
    for label, taken in columns_taken(plan.survey.catalog).items():
        if taken:
            alike[tuple(taken)].append(label)
    for columns, labels in alike.items():
        yield f"columns of {short_list(labels)}:"
        yield from (f"  {column}" for column in columns)


def explain_plan(driver: Driver, plan: Plan, choice: ClusterChoice) -> RunResult:
    root, catalog, failures, todo = (
        driver.root,
        plan.survey.catalog,
        driver.index.failures,
        driver.log.missing,
    )
    last = LastRun(driver, plan)
    stages = stage_counts(driver, plan)
    units = {"index": "files"} | {stage.name: stage.unit for stage in STAGES}
    lines = list(_column_lines(plan))
    lines += [
        f"{stage}: would compute {counts['computed']} and reuse "
        + counted(int(counts["reused"]), units[stage].removesuffix("s"))
        for stage, counts in stages.items()
        if counts["computed"] or counts["reused"]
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
    lines += _star_lines(driver, plan, last)
    needed_bytes = sum(driver.log.tasks[name].disk_bytes for name in todo)
    lines.append(f"about {needed_bytes / 1e6:,.0f} MB would be written to {root}")
    if choice.batch is not None:
        from corrpipe.engine.clusters.script import job_script

        lines += ["", "Each batch job would run:", "", job_script(choice.batch)]
    failed = [Notice(label, cause) for label, cause in sorted(failures.items())]
    notices = [*foreseen_failures(plan), *last.warnings(), *plan.warnings]
    warnings, notes = warnings_and_notes(files_last(notices, {f.label for f in catalog.files}))
    roles = roles_of(catalog, plan)
    return RunResult(root, stages, roles, warnings, failed, "\n".join(lines), notes)
