"""What every stage has: a key, needs, a way to split, a way to run, and a typed record."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import msgspec
import numpy as np

from corrpipe.core.code import code_key, source_digest
from corrpipe.core.keys import content_key
from corrpipe.stages.cache import Cache
from corrpipe.store.artefact import Artefact
from corrpipe.store.chunks import Group

Job = TypeVar("Job")
Record = TypeVar("Record")
WHOLE = ""  # the only part of a task that cannot be split


@dataclass(frozen=True)
class Task(Generic[Job]):
    """One artefact to make. Its `job` and its `needs` decide the result; the rest are estimates."""

    stage: "Stage[Job, Any]"
    key: str
    job: Job
    needs: tuple[str, ...] = ()  # the names of the artefacts that it may read
    parts: Mapping[str, float] = field(default_factory=lambda: {WHOLE: 0.0})  # seconds on one core
    size: int = 1  # in the stage's unit
    memory_bytes: int = 0
    disk_bytes: int = 0
    star: str = ""  # tasks of one star share a worker's cache
    files: tuple[str, ...] = ()  # labels of the input files that fail if it does
    # Its name in the keys of later tasks, if its own key holds a setting that cannot affect them.
    known_as: str = ""

    @functools.cached_property
    def name(self) -> str:
        return f"{self.stage.name}/{self.key}"

    @property
    def cost_s(self) -> float:
        return sum(self.parts.values())

    def inputs(self, root: Path, stage: "Stage[Any, Any]") -> list[Artefact]:
        """The artefacts of one stage that it needs."""
        named = (name.split("/") for name in self.needs)
        return [Artefact(root, folder, key) for folder, key in named if folder == stage.name]


class Output(NamedTuple):
    """What an artefact holds."""

    record: Any  # the stage's, which is stored as JSON
    group: Group | None = None  # from `encode_group`
    attachments: Mapping[str, bytes] = {}


class Failure(NamedTuple):
    """A `transient` failure, such as a lack of memory, is worth another try."""

    cause: str
    transient: bool = False


class FileFailuresError(Exception):
    """Some input files of a task failed; the argument maps their labels to each `Failure`."""


class Stage(Generic[Job, Record]):
    """A subclass adds a `plan` method, for the graph to call, and `run`."""

    name: str  # its folder in the store, and its entry in run.json
    record_type: type[Record]
    unit = "stars"
    priority = 0  # a worker takes the highest first

    def __init__(self) -> None:
        # Now, lest the files be edited between their import and the first run.
        self.source = source_digest(type(self).__module__)

    @property
    def task_name(self) -> str:
        """On Dask's dashboard."""
        return self.name

    def key(self, *deciders: Any) -> str:
        """A hash of `deciders` and of all the code that the stage's file imports."""
        return content_key(self.name, code_key(type(self).__module__), *deciders)

    def task(
        self, job: Job, after: Sequence[Task[Any]] = (), packs: Iterable[str] = (), **estimates: Any
    ) -> Task[Job]:
        """A task that may read the artefacts of the tasks that it comes `after`, and some `packs`.

        Which packs hold the observations is history, so it is no part of the key.
        """
        names = [task.name for task in after]
        if after:
            estimates = {"star": after[0].star, "memory_bytes": after[0].memory_bytes} | estimates
        key = self.key(job, [task.known_as or task.name for task in after])
        return Task(self, key, job, (*names, *packs), **estimates)

    def run(self, task: Task[Job], cache: Cache) -> Output:
        """Do the work, on a worker. Raise `DataError` for what no second try would mend."""
        raise NotImplementedError

    def provenance(self, job: Job) -> Any:
        """The job as its artefact's manifest gives it."""
        return job

    def read(self, artefact: Artefact) -> Record:
        return msgspec.convert(
            artefact.record, self.record_type, str_keys=True, dec_hook=lambda _, v: np.array(v)
        )

    def record_for(self, task: Task[Any], cache: Cache) -> Record:
        """This stage's record of a star, for a `task` that comes after it."""
        return cache.get(f"{self.name} record", lambda: self.read(*task.inputs(cache.root, self)))


class SplitStage(Stage[Job, Record]):
    """A stage whose `parts` may run as separate Dask tasks, in any order.

    Unsplit, it takes the same steps, so that how it was split cannot change a bit.
    """

    def run_part(self, task: Task[Job], part: str, cache: Cache) -> Any:
        """Something small, or an `Output`, whose arrays are then written where they were made."""
        raise NotImplementedError

    def combine(self, task: Task[Job], results: Mapping[str, Any]) -> Output:
        """`results` has each part's, in the order of `task.parts`."""
        raise NotImplementedError

    def run(self, task: Task[Job], cache: Cache) -> Output:
        return self.combine(task, {part: self.run_part(task, part, cache) for part in task.parts})
