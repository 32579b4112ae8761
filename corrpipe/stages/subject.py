"""A star or a calibrator, as the stages plan their work on it."""

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.core.notice import Notice
from corrpipe.data.star_job import StarJob
from corrpipe.sources.darkening import LimbDarkening
from corrpipe.stages.stage import Task
from corrpipe.survey.entry import Entry

AnyTask = TypeVar("AnyTask", bound=Task[Any])


class Size(NamedTuple):
    """For estimates of time and memory. Binning is allowed for only roughly."""

    points: int
    closure_points: int
    calibrator_points: int
    baselines: int
    bootstraps: int
    drawn: bool  # whether Σ comes from bootstraps or OI_CORR, and so is not diagonal

    @property
    def dense_points(self) -> int:
        """The side of the dense Σ that the correlated models factorise, or 0."""
        return self.points * (self.drawn and self.points < min(self.bootstraps, MAX_DENSE_POINTS))

    @property
    def memory_bytes(self) -> int:
        cubes = 4 * self.bootstraps * (7 * self.points + self.calibrator_points)
        return cubes + 32 * min(self.points, MAX_DENSE_POINTS) ** 2


@dataclass
class Subject:
    """`entries` holds its observations and its calibrators', and `tasks` its tasks by stage."""

    name: str
    job: StarJob
    entries: list[Entry]
    bootstraps: int
    source: LimbDarkening = field(default_factory=LimbDarkening)
    source_warnings: list[Notice] = field(default_factory=list)
    tasks: dict[str, Task[Any]] = field(default_factory=dict)

    @functools.cached_property
    def own(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.star == self.job.star]

    @functools.cached_property
    def size(self) -> Size:
        own, job = [entry.info for entry in self.own], self.job
        points = sum(info.n_points for info in own)
        others = sum(entry.info.n_points for entry in self.entries) - points
        share = 1 / min(job.bin_channels)
        if max(info.mode.n_channels for info in own) * share >= 10:
            share = min(share, job.bin_above_points / max(points, 1))
        return Size(
            round(share * points),
            round(share * sum(info.n_closure_points for info in own)),
            round(share * others),
            len({(e.setup.key, row.stations) for e in self.own for row in e.info.rows}),
            min(info.n_bootstraps or self.bootstraps for info in own),
            any(info.linked or info.n_bootstraps or not info.calibrated for info in own),
        )

    def add(self, task: AnyTask) -> AnyTask:
        self.tasks[task.stage.name] = task
        return task
