"""One run from end to end: index, plan, compute, publish."""

import contextlib
import os
import shutil
import time
from collections import Counter
from pathlib import Path

from corrpipe.catalog.catalog import Catalog, DataFile
from corrpipe.core.errors import StoreError, UsageError
from corrpipe.engine.clusters.executor import Executor, Venue
from corrpipe.engine.explain import explain_plan
from corrpipe.engine.graph import index_graph, priorities, work_graph
from corrpipe.engine.plan import Plan, make_plan, oversized_files
from corrpipe.engine.progress import Progress
from corrpipe.engine.result import RunResult
from corrpipe.engine.worker import Outcome
from corrpipe.formats.files import writing_to
from corrpipe.results.publish import Ledger, publish
from corrpipe.stages.jobs import Task
from corrpipe.store import layout
from corrpipe.store.artefact import Artefact, sweep_scratch
from corrpipe.store.lock import WriterLock
from corrpipe.survey.index import Index, Reading, hash_files

# Below these sizes the work takes less time than starting workers.
_SMALL_INDEX_FILES = 500
_SMALL_CUBE_VALUES = 50_000_000
_SMALL_TASKS = 100
_MOST_ROUNDS = 20
_KILLED = "it killed its worker repeatedly, probably by running out of memory"


class Driver:
    def __init__(self, catalog: Catalog, root: Path, progress: Progress) -> None:
        self.catalog, self.root, self.progress = catalog, root, progress
        self.ledger = Ledger()
        self.index = Index(root)
        whole = [rule for rule in catalog.exclusions if rule.is_whole_file]
        self.files = [
            f for f in catalog.files if not any(rule.matches_file(f.label) for rule in whole)
        ]

    def read(self, executor: Executor, writing: bool = True) -> None:
        """Update the index. A file that is only touched or moved is hashed, not parsed."""
        started = time.perf_counter()
        changed = self.index.unread(self.files)
        alike = self.index.may_be_known(changed)
        self.index.learn(alike, hash_files(alike))
        new = [
            f for f in changed if not self.index.record(f) and f.label not in self.index.failures
        ]
        graph, batches = index_graph(new, self.root if writing else None)

        def learn(key: str, readings: list[Reading] | None) -> None:
            self.index.learn(
                batches[key], readings or [Reading(failure=_KILLED)] * len(batches[key])
            )
            self.progress.advance("index", len(batches[key]))

        if new:
            self.progress.expect("index", len(new))
        executor.run(graph, learn, small=len(new) < _SMALL_INDEX_FILES)
        self.ledger.computed["index"] = self.index.n_parsed
        self.ledger.seconds["index"] = time.perf_counter() - started

    def plan(self) -> Plan:
        started = time.perf_counter()
        files = [(file, record) for file in self.files if (record := self.index.record(file))]
        self.index.failures |= oversized_files(self.catalog, files)
        files = [(file, record) for file, record in files if file.label not in self.index.failures]
        plan = make_plan(self.catalog, files, self.root, self.index.tickets)
        plan.todo = [task for task in plan.todo if task.name not in self.ledger.attempted]
        self.ledger.seconds["plan"] += time.perf_counter() - started
        return plan

    def _check_space(self, plan: Plan) -> None:
        free = shutil.disk_usage(self.root).free
        self.progress.say(
            f"about {plan.bytes_needed / 1e6:,.0f} MB to write; {free / 1e6:,.0f} MB free"
        )
        if plan.bytes_needed > free:
            raise StoreError(
                f"not enough disk space at {self.root}: about {plan.bytes_needed / 1e6:,.0f} MB "
                f"are needed and {free / 1e6:,.0f} MB are free; "
                "try 'corrpipe clean' or fewer bootstraps"
            )

    def _after_kill(self, task: Task) -> Outcome:
        """The stages of a bundle that ended before its worker died are in the store."""
        made = Artefact(self.root, task.stage, task.key).is_whole()
        return Outcome(task.name, failure="" if made else _KILLED)

    def compute(self, plan: Plan, executor: Executor) -> bool:
        """Run the plan. Return whether it must be made again, as files or artefacts proved bad."""
        self._check_space(plan)
        for artefact in plan.broken:
            artefact.remove(make_room=True)
        graph, bundles = work_graph(self.root, plan.todo)
        sizes: Counter[str] = Counter()
        for task in plan.todo:
            sizes[task.stage] += task.size
        for stage in (stage for stage in layout.STAGES if sizes[stage]):
            self.progress.expect(stage, sizes[stage])
        outcomes: dict[str, Outcome] = {}

        def note(key: str, reported: list[Outcome] | None) -> None:
            reported = reported or [self._after_kill(task) for task in bundles[key]]
            if fatal := next((outcome.fatal for outcome in reported if outcome.fatal), None):
                raise fatal
            for task, outcome in zip(bundles[key], reported, strict=True):
                outcomes[task.name] = outcome
                self.ledger.seconds[task.stage] += outcome.seconds
                self.ledger.computed[task.stage] += task.size * outcome.made
                self.progress.advance(task.stage, task.size)

        small = plan.values_to_draw + plan.bytes_needed / 16 < _SMALL_CUBE_VALUES
        executor.run(graph, note, small and len(plan.todo) < _SMALL_TASKS, priorities(bundles))

        again = False
        for task in plan.todo:
            outcome = outcomes[task.name]
            if any(not outcomes[name].made for name in task.needs if name in outcomes):
                if self.ledger.attempted.intersection(task.needs):
                    self.ledger.attempted.add(task.name)
            elif outcome.damage:
                Artefact(self.root, *outcome.damage.artefact.split("/")).mark_damaged()
                self.progress.say(f"found damage and will rebuild: {outcome.damage.artefact}")
                again = True
            elif task.pack and not outcome.made:
                self.index.failures |= outcome.files or {
                    f.label: outcome.failure for f in task.pack.files
                }
                again = True
            elif outcome.failure:
                self.ledger.attempted.add(task.name)
                self.ledger.task_failures[task.name] = outcome.failure
        return again

    def run(self, venue: Venue, lock: WriterLock) -> RunResult:
        scratch = self.root / layout.SCRATCH
        with writing_to(self.root):
            scratch.mkdir(exist_ok=True)
        sweep_scratch(self.root)
        with Executor(venue, scratch, _sample(self.files), self.progress.say) as executor:
            self.read(executor)
            plan = self.plan()
            self.index.save()
            for _ in range(_MOST_ROUNDS):
                if not plan.todo or not self.compute(plan, executor):
                    break
                plan = self.plan()
            else:
                raise StoreError(f"{self.root} keeps returning damaged data; check its disk")
        lock.confirm()
        return publish(self.root, self.catalog, plan, self.index.failures, self.ledger)

    def dry_run(self, venue: Venue) -> RunResult:
        with Executor(Venue(workers=0), self.root, [], self.progress.say) as executor:
            self.read(executor, writing=False)
        return explain_plan(
            self.root, self.catalog, self.plan(), self.index.failures, self.ledger, venue
        )


def _sample(files: list[DataFile]) -> list[Path]:
    """A readable file from each of some folders, for checking what workers can see."""
    by_folder = {file.path.parent: file.path for file in files}
    paths = list(by_folder.values())
    return [path for path in paths[:: len(paths) // 20 + 1] if os.access(path, os.R_OK)]


def reduce_survey(
    catalog: Catalog, store: Path, venue: Venue, dry_run: bool, show_progress: bool
) -> RunResult:
    root = store.absolute()
    existed, was_store = root.exists(), layout.is_store(root)
    with contextlib.closing(Progress(show_progress)) as progress:
        if dry_run:
            return Driver(catalog, root, progress).dry_run(venue)
        if not was_store:
            layout.create_store(root)
        try:
            with WriterLock(root) as lock:
                try:
                    return Driver(catalog, root, progress).run(venue, lock)
                finally:
                    with contextlib.suppress(StoreError):
                        lock.confirm()
                        sweep_scratch(root)
        except UsageError:
            if not was_store:
                layout.remove_if_unused(root)
                if not existed:
                    with contextlib.suppress(OSError):
                        root.rmdir()
            raise
