"""The function that the graph's tasks run on a worker, and what it returns."""

import contextlib
import os
import platform
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from corrpipe.core.code import require_same_source
from corrpipe.core.errors import (
    ClusterError,
    CorrpipeError,
    DamageError,
    DataError,
    StoreError,
    explain,
)
from corrpipe.core.keys import content_key
from corrpipe.core.threads import one_blas_thread
from corrpipe.formats.files import writing_to
from corrpipe.stages.cache import Cache, borrowed_cache
from corrpipe.stages.stage import Failure, FileFailuresError, Output, SplitStage, Task
from corrpipe.store.artefact import RUNNING, Artefact, write_aside
from corrpipe.store.layout import SCRATCH
from corrpipe.store.scratch import read_object, write_objects
from corrpipe.version import __version__


class Step(NamedTuple):
    """A reference to a task, and the parts of it to run; with none, make its artefact."""

    task: str
    parts: tuple[str, ...] = ()

    def marker(self, root: Path) -> Path:
        """A file that exists while it runs, and so still does if it kills its worker.

        Dask itself blames every task that was waiting on that worker.
        """
        return root / SCRATCH / self.task.split()[0] / (RUNNING + content_key(*self))


class Outcome(NamedTuple):
    """Tasks return their failures, so that one star cannot stop the graph."""

    name: str
    seconds: float = 0.0
    parts: str = ""  # a reference to the results of the parts that it ran
    failure: Failure | None = None
    files: dict[str, Failure] | None = None  # of input files, by label
    damage: DamageError | None = None
    fatal: CorrpipeError | None = None
    skipped: bool = False  # something that it needs was not made

    @property
    def done(self) -> bool:
        return not (self.failure or self.files or self.damage or self.fatal or self.skipped)


@contextlib.contextmanager
def _marked(path: Path) -> Iterator[None]:
    with writing_to(path.parent):
        path.touch()
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            path.unlink()


def refresh_folders(root: Path, stages: Iterable[str]) -> None:
    """Let this machine see the artefacts that others have added to the folders of these stages.

    NFS remembers for up to a minute that a name was absent, unless its folder is opened.
    """
    for folder in (root, *(root / stage for stage in stages)):
        with contextlib.suppress(OSError):
            os.scandir(folder).close()


def software_versions() -> dict[str, str]:
    return {
        "corrpipe": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }


def _work(task: Task[Any], parts: Sequence[str], earlier: Sequence[Outcome], cache: Cache) -> str:
    """Run some `parts` and return a reference to their results; else write the artefact."""
    stage, artefact = task.stage, Artefact(cache.root, task.stage.name, task.key)
    if isinstance(stage, SplitStage) and parts:
        results = {part: stage.run_part(task, part, cache) for part in parts}
        for part, result in results.items():
            if isinstance(result, Output):
                results[part] = result._replace(group=write_aside(cache.root, result.group))
        return write_objects(cache.root, [results])[0]
    if artefact.is_whole():
        return ""
    if isinstance(stage, SplitStage) and earlier:
        results = {p: r for o in earlier for p, r in read_object(cache.root, o.parts).items()}
        output = stage.combine(task, {part: results[part] for part in task.parts})
    else:
        output = stage.run(task, cache)
    provenance = {
        "algorithm": stage.source,
        "versions": software_versions(),
        "job": stage.provenance(task.job),
    }
    artefact.write(output.record, provenance, output.group, output.attachments)
    return ""


def _attempt(root: Path, run: str, step: Step, needed: Sequence[Outcome]) -> Outcome:
    name = ""
    try:
        task = read_object(root, step.task)
        name = task.name
        require_same_source(type(task.stage).__module__, task.stage.source)
        earlier = [outcome for outcome in needed if outcome.name == name]
        failed = next((outcome for outcome in earlier if not outcome.done), None)
        if failed:
            return failed
        if any(not outcome.done and outcome.name in task.needs for outcome in needed):
            return Outcome(name, skipped=True)
        refresh_folders(root, {need.split("/")[0] for need in task.needs})
        with (
            _marked(step.marker(root)),
            borrowed_cache(root, run, task.star, task.memory_bytes) as cache,
            np.errstate(all="ignore"),
        ):
            return Outcome(name, parts=_work(task, step.parts, earlier, cache))
    except FileFailuresError as error:
        return Outcome(name, files=error.args[0])
    except DamageError as error:
        return Outcome(name, damage=error)
    except (StoreError, ClusterError) as error:
        return Outcome(name, fatal=error)
    except DataError as error:
        return Outcome(name, failure=Failure(str(error)))
    except Exception as error:  # one odd star must not stop a survey
        return Outcome(name, failure=Failure(explain(error), transient=True))


def run_steps(root: str, run: str, steps: Sequence[Step], *needed: list[Outcome]) -> list[Outcome]:
    """One Dask task. Running it twice, even at once, does no harm."""
    before, outcomes = [outcome for node in needed for outcome in node], []
    with one_blas_thread():
        for step in steps:
            started = time.perf_counter()
            outcome = _attempt(Path(root), run, step, before)
            outcomes.append(outcome._replace(seconds=time.perf_counter() - started))
    return outcomes
