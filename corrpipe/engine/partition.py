"""From corrpipe's tasks to Dask's: large ones are split, and small ones bundled, by their cost."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from corrpipe.engine.worker import Step, run_steps
from corrpipe.stages.stage import Task
from corrpipe.store.scratch import write_objects

T = TypeVar("T")
# Dask spends some milliseconds on a task, so shorter ones than this share one.
_BUNDLE_S = 0.1
# A part on another worker must load its star again, which shorter parts would not repay.
_LEAST_PART_S = 0.2
_TASKS_PER_WORKER = 3


@dataclass
class DaskTask:
    """A Dask task: some whole tasks, some `parts` of one, or the combining of its parts."""

    tasks: list[Task[Any]]
    cost_s: float
    parts: tuple[str, ...] = ()
    needs: list[str] = field(default_factory=list)  # the keys of other nodes
    steps: list[Step] = field(default_factory=list)  # one for each task, once it is in a graph

    @property
    def priority(self) -> float:
        """Its stage's. Long parts go before short ones, which can then fill the gaps at the end."""
        boost = self.cost_s / (1 + self.cost_s) if self.parts else 0.0
        return self.tasks[0].stage.priority + boost


def share_s(total_s: float, workers: int, least_s: float = _LEAST_PART_S) -> float:
    """The cost above which work is split. With one worker, nothing is."""
    return max(total_s / (_TASKS_PER_WORKER * workers), least_s) if workers > 1 else math.inf


def bundles(items: Iterable[T], costs_s: Iterable[float], most_s: float) -> Iterator[list[T]]:
    """Runs of consecutive items, each of at most `most_s` unless it is a single item."""
    bundle: list[T] = []
    total_s = 0.0
    for item, cost_s in zip(items, costs_s, strict=True):
        if bundle and total_s + cost_s >= most_s:
            yield bundle
            bundle, total_s = [], 0.0
        bundle.append(item)
        total_s += cost_s
    if bundle:
        yield bundle


def _split(parts: Mapping[str, float], most_s: float) -> list[tuple[str, ...]]:
    """Groups of about equal cost: the longest part left goes to the lightest group."""
    count = min(math.ceil(sum(parts.values()) / most_s), len(parts))
    groups: list[list[str]] = [[] for _ in range(max(count, 1))]
    for part in sorted(parts, key=lambda part: -parts[part]):
        min(groups, key=lambda group: (sum(parts[p] for p in group), len(group))).append(part)
    return [tuple(group) for group in groups]


def partition(
    tasks: Sequence[Task[Any]], workers: int, run: str, bundle: bool
) -> dict[str, DaskTask]:
    """The nodes by key, which the dashboard groups by stage and no other `run` shares."""
    # Each stage should fill the workers by itself, because the later ones wait for it.
    stage_s: dict[str, float] = defaultdict(float)
    for task in tasks:
        stage_s[task.stage.name] += task.cost_s
    nodes: dict[str, DaskTask] = {}
    makers: dict[str, str] = {}  # the key of the node that writes each artefact

    def add(node: DaskTask) -> str:
        key = f"{node.tasks[0].stage.task_name}-{run}{len(nodes):06d}"
        nodes[key] = node
        if not node.parts:
            makers.update(dict.fromkeys((task.name for task in node.tasks), key))
        return key

    unsplit = defaultdict(list)
    for task in tasks:
        groups = _split(task.parts, share_s(stage_s[task.stage.name], workers))
        if len(groups) == 1:
            unsplit[task.stage.name].append(task)
        else:
            keys = [add(DaskTask([task], sum(task.parts[p] for p in g), g)) for g in groups]
            add(DaskTask([task], 0.0, needs=keys))
    for own in unsplit.values():
        # Packs are bundles already, and one that fails takes the blame for its files.
        limit_s = _BUNDLE_S if bundle and not own[0].files else 0.0
        for group in bundles(own, (task.cost_s for task in own), limit_s):
            add(DaskTask(group, sum(task.cost_s for task in group)))

    needs = {task.name: makers.keys() & task.needs for task in tasks}
    # Without the needs that others imply, Dask keeps a star on the worker that has it cached.
    direct = {name: own.difference(*(needs[other] for other in own)) for name, own in needs.items()}
    for node in (node for node in nodes.values() if not node.needs):
        node.needs = sorted({makers[name] for task in node.tasks for name in direct[task.name]})
    return nodes


def dask_graph(root: Path, nodes: Mapping[str, DaskTask], run: str) -> dict[str, Any]:
    """The jobs go through the store, so that the graph stays small."""
    tasks = {task.name: task for node in nodes.values() for task in node.tasks}
    references = dict(zip(tasks, write_objects(root, tasks.values()), strict=True))
    graph = {}
    for key, node in nodes.items():
        node.steps = [Step(references[task.name], node.parts) for task in node.tasks]
        graph[key] = (partial(run_steps, str(root), run, node.steps), *node.needs)
    return graph
