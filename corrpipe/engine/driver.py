"""The driver: it runs the tasks that the store lacks, and decides what to try again."""

import contextlib
import os
import secrets
import shutil
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from corrpipe.catalog.catalog import Catalog, DataFile
from corrpipe.catalog.rules import FileRules
from corrpipe.core.errors import StoreError
from corrpipe.engine.clusters.executor import ClusterChoice, Executor
from corrpipe.engine.partition import DaskTask, bundles, dask_graph, partition, share_s
from corrpipe.engine.progress import Progress
from corrpipe.engine.same_data import confirm_failures, confirmed
from corrpipe.engine.worker import Outcome, refresh_folders
from corrpipe.stages.cache import CACHE_BYTES, clear_caches
from corrpipe.stages.indexing import INDEX_CODE, INDEX_SOURCE, read_file, read_files, reading_cost_s
from corrpipe.stages.stage import Failure, Task
from corrpipe.store import layout
from corrpipe.store.artefact import StoredArtefacts
from corrpipe.survey.index import Index, Reading, stable_signature

# Less work than this takes no longer than starting workers.
_SMALL_INDEX_S, _SMALL_GRAPH_S = 2.0, 4.0
_INDEX_TASK_S = 0.05, 0.4
_MOST_ROUNDS = 20
_KILLED = "it killed its worker repeatedly, probably by running out of memory"


@dataclass
class RunLog:
    """What a run has done: counts and seconds by stage, tasks and failures by artefact."""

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


class Driver:
    """In a `dry_run` it reads the files, here, and writes nothing."""

    def __init__(
        self,
        catalog: Catalog,
        root: Path,
        choice: ClusterChoice,
        progress: Progress,
        dry_run: bool = False,
    ) -> None:
        self.catalog, self.root, self.progress, self.dry_run = catalog, root, progress, dry_run
        self.log, self.index, self.artefacts = (
            RunLog(),
            Index(root, INDEX_CODE),
            StoredArtefacts(root),
        )
        whole = FileRules(rule for rule in catalog.exclusions if rule.is_whole_file)
        self.files = [file for file in catalog.files if not whole.matching(file.label)]
        self.executor = Executor(
            ClusterChoice(workers=0) if dry_run else choice,
            root / layout.SCRATCH,
            _sample(self.files),
            progress.say,
            progress.waited,
        )
        self._tried: set[str] = set()  # tasks that have failed once
        self._bystanders: Counter[Any] = Counter()  # how often each step was lost with a worker
        self._rounds = 0

    @property
    def workers(self) -> int:
        return self.executor.expected_workers()

    def read(self, files: Sequence[DataFile]) -> None:
        """Bring `files` into the index. One that is only touched or moved is hashed, not parsed."""
        index = self.index
        with self.log.timing("index"):
            changed = index.unread(files)
            alike = index.may_be_known(changed)
            index.learn(alike, [read_file(f.path, f.options, parse=False)[0] for f in alike])
            while True:
                new = [f for f in changed if not index.record(f) and f.label not in index.failures]
                if not new:
                    break
                self._parse(new)
        self.log.computed["index"] = index.n_parsed

    def _parse(self, files: Sequence[DataFile]) -> None:
        costs_s = {file.label: reading_cost_s(file.path) for file in files}
        total_s, run = sum(costs_s.values()), secrets.token_hex(4)
        shortest_s, longest_s = _INDEX_TASK_S
        most_s = min(share_s(total_s, self.workers, shortest_s), longest_s)
        if any(file.label in self.index.tries for file in files):
            most_s = 0.0
        groups = bundles(files, (costs_s[file.label] for file in files), most_s)
        batches = {f"index-{run}{number:06d}": batch for number, batch in enumerate(groups)}
        root = None if self.dry_run else self.root
        graph, signatures = {}, {}
        for key, batch in batches.items():
            signatures[key] = [stable_signature(file.path) for file in batch]
            to_read = [(str(file.path), file.options) for file in batch]
            graph[key] = (partial(read_files, to_read, root, source=INDEX_SOURCE),)

        def learn(key: str, readings: list[Reading] | None) -> None:
            batch, killed = batches[key], Reading(failure=self._loss(key).cause, transient=True)
            if readings and self.executor.may_be_elsewhere:
                readings = list(map(confirmed, batch, readings, signatures[key]))
            self.index.learn(batch, readings or [killed] * len(batch))
            self.progress.advance("index", len(batch), sum(costs_s[file.label] for file in batch))

        self.progress.expect("index", len(files), total_s, "files")
        self.executor.run(graph, learn, small=total_s < _SMALL_INDEX_S)

    def compute(self, tasks: Sequence[Task[Any]]) -> bool:
        """Make those of `tasks` that the store lacks. Each must come after those that it needs.

        Return False if they must be planned again: a file failed, or something needs a second try.
        """
        log, stages = self.log, {task.stage.name for task in tasks}
        log.tasks = {name: t for name, t in log.tasks.items() if t.stage.name not in stages}
        log.tasks |= {task.name: task for task in tasks}
        log.missing &= log.tasks.keys()
        with log.timing("plan"):
            absent = [task for task in tasks if not self.artefacts.find(task.stage.name, task.key)]
        log.missing.update(task.name for task in absent)
        if self.dry_run:
            for task in absent:
                log.computed[task.stage.name] += task.size
            return True
        todo = [task for task in absent if not log.failures.keys() & {task.name, *task.needs}]
        if not todo or self._account_for(todo, self._run(todo)):
            self._rounds = 0
            return True
        self._rounds += 1
        if self._rounds > _MOST_ROUNDS:
            raise StoreError(f"{self.root} keeps returning damaged data; check its disk")
        return False

    def save_index(self) -> None:
        """Call it when all the files have been read: it forgets any others."""
        if not self.dry_run:
            with self.log.timing("index"):
                self.index.save()

    def _check_space(self, needed_bytes: int) -> None:
        free_bytes = shutil.disk_usage(self.root).free
        needed, free = (f"{size / 1e6:,.0f} MB" for size in (needed_bytes, free_bytes))
        self.progress.say(f"about {needed} to write; {free} free")
        if needed_bytes > free_bytes:
            raise StoreError(
                f"not enough disk space at {self.root}: about {needed} are needed and {free} are "
                "free; try 'corrpipe clean' or fewer bootstraps"
            )

    def _loss(self, key: str) -> Failure:
        """Why a Dask task gave no result."""
        return Failure(self.executor.causes.get(key, _KILLED), transient=True)

    def _after_kill(self, key: str, node: DaskTask) -> list[Outcome]:
        """The outcomes of a node that Dask gave up. Only what was running is to blame."""
        outcomes = []
        refresh_folders(self.root, [node.tasks[0].stage.name])
        for task, step in zip(node.tasks, node.steps, strict=True):
            self._bystanders[step.parts, task.name] += 1
            if self.artefacts.find(task.stage.name, task.key):
                outcomes.append(Outcome(task.name))
            elif (
                step.marker(self.root).exists()
                or self._bystanders[step.parts, task.name] > _MOST_ROUNDS // 2
            ):
                outcomes.append(Outcome(task.name, failure=self._loss(key)))
            else:
                outcomes.append(Outcome(task.name, skipped=True))
        return outcomes

    def _run(self, tasks: Sequence[Task[Any]]) -> dict[str, Outcome]:
        self._check_space(sum(task.disk_bytes for task in tasks))
        self.artefacts.remove_broken()
        run, log, by_stage = secrets.token_hex(4), self.log, defaultdict(list)
        with log.timing("plan"):
            # On a second try each task runs alone, so that a failure is its own.
            nodes = partition(tasks, self.workers, run, bundle=not self._rounds)
            graph = dask_graph(self.root, nodes, run)
        for task in tasks:
            by_stage[task.stage.name].append(task)
        for name, own in by_stage.items():
            size, cost_s = sum(t.size for t in own), sum(t.cost_s for t in own)
            self.progress.expect(name, size, cost_s, own[0].stage.unit)
        outcomes: dict[str, Outcome] = {}

        def note(key: str, reported: list[Outcome] | None) -> None:
            node, stage = nodes[key], nodes[key].tasks[0].stage.name
            reported = reported or self._after_kill(key, node)
            for task, outcome in zip(node.tasks, reported, strict=True):
                if outcome.fatal:
                    raise outcome.fatal
                log.seconds[stage] += outcome.seconds
                # A part's failure says more than that its task was skipped.
                if outcome.failure or not (node.parts or outcomes.get(task.name, outcome).failure):
                    outcomes[task.name] = outcome
            size = 0 if node.parts else sum(task.size for task in node.tasks)
            self.progress.advance(stage, size, node.cost_s)

        sizes = {task.star: task.memory_bytes for task in tasks if task.star}
        cached_bytes = min(sum(sizes.values()), CACHE_BYTES)
        try:
            self.executor.run(
                graph,
                note,
                small=sum(task.cost_s for task in tasks) < _SMALL_GRAPH_S,
                priorities={key: node.priority for key, node in nodes.items()},
                peak_bytes=max(cached_bytes, *(task.memory_bytes for task in tasks)),
            )
        finally:
            self.executor.run_everywhere(clear_caches)
        refresh_folders(self.root, by_stage)
        return outcomes

    def _account_for(self, tasks: Sequence[Task[Any]], outcomes: dict[str, Outcome]) -> bool:
        """Note what was made and what failed. Return whether nothing is left to try."""
        log, finished = self.log, True
        blamed: dict[str, Failure] = {}
        for task in tasks:
            outcome = outcomes[task.name]
            if outcome.done or self.artefacts.find(task.stage.name, task.key):
                log.computed[task.stage.name] += task.size
                log.missing.discard(task.name)
            elif log.missing.intersection(task.needs):
                continue
            elif outcome.damage:
                self.artefacts.mark_damaged(outcome.damage.artefact)
                self.progress.say(f"found damage and will rebuild: {outcome.damage.artefact}")
                finished = False
            elif outcome.files:
                blamed |= outcome.files
            elif outcome.failure and task.files:
                blamed |= dict.fromkeys(task.files, outcome.failure)
            elif outcome.failure and outcome.failure.transient and task.name not in self._tried:
                self._tried.add(task.name)
                finished = False
            elif outcome.failure:
                log.failures[task.name] = outcome.failure.cause
            else:
                finished = False
        if blamed and self.executor.may_be_elsewhere:
            confirm_failures(self.executor, [file for file in self.files if file.label in blamed])
        for label, failure in blamed.items():
            self.index.note_failure(label, *failure)
        return finished and not blamed


def _sample(files: list[DataFile]) -> list[Path]:
    """A readable file from each of some folders, for checking what workers can see."""
    by_folder = {os.path.dirname(file.label): file.path for file in files}
    paths = list(by_folder.values())
    return [path for path in paths[:: len(paths) // 20 + 1] if os.access(path, os.R_OK)]
