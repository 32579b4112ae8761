"""The Dask graphs. Arrays go through the store; tasks pass only tickets and outcomes.

    files ─ index ─┬ bootstrap ─┬ per star: calibrate, fit, jackknife, calibrator_jackknife
                   ├ bootstrap ─┤
                   └ …          └ per calibrator: check

The index comes first and alone, because its result decides the rest. A star's missing stages are
bundled into one Dask task, since they share its cubes and its fits.
"""

import secrets
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from corrpipe.catalog.catalog import DataFile
from corrpipe.engine.spool import deposit
from corrpipe.engine.worker import perform
from corrpipe.stages.jobs import Task
from corrpipe.survey.index import read_files
from corrpipe.version import __version__

Graph = dict[str, Any]
_FILES_PER_TASK = 100


def _key(name: str, run: str) -> str:
    """A key that the dashboard groups by stage, and that no other run on the scheduler has."""
    return f"{name.replace('/', '-')}{run}"


def index_graph(
    files: Sequence[DataFile], root: Path | None
) -> tuple[Graph, dict[str, Sequence[DataFile]]]:
    """The graph that reads `files`, and the files of each of its tasks."""
    run = secrets.token_hex(4)
    batches = {
        _key(f"index/{start:024x}", run): files[start : start + _FILES_PER_TASK]
        for start in range(0, len(files), _FILES_PER_TASK)
    }
    graph = {
        key: (partial(read_files, [(str(file.path), file.options) for file in batch], root),)
        for key, batch in batches.items()
    }
    return graph, batches


def work_graph(root: Path, tasks: Sequence[Task]) -> tuple[Graph, dict[str, list[Task]]]:
    """The graph that makes the missing artefacts, and the bundle of tasks behind each key."""
    run = secrets.token_hex(4)
    keys = {task.name: _key(task.bundle, run) for task in tasks}
    bundles: dict[str, list[Task]] = defaultdict(list)
    for task in tasks:
        bundles[keys[task.name]].append(task)
    graph = {}
    for (key, bundle), ticket in zip(bundles.items(), deposit(root, bundles.values()), strict=True):
        needed = {keys[name] for task in bundle for name in task.needs if name in keys} - {key}
        graph[key] = (perform, str(root), __version__, ticket, *sorted(needed))
    return graph, bundles


def priorities(bundles: dict[str, list[Task]]) -> dict[str, int]:
    """All else waits for bootstraps. Checks are short, so they fill the gaps at the end."""
    ranks = {"bootstrap": 1, "check": -1}
    return {key: ranks.get(bundle[0].stage, 0) for key, bundle in bundles.items()}
