"""Nights: fit a star's nights, instruments, visits and halves of the band alone, and compare them.

Each night is a part of the stage, and so is each of the other three splits.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from corrpipe.fitting.agreement import PartFit
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.fitting.part_fits import JudgedPart, WholeStar, check_split, fit_part, judged
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.splits import (
    BAND,
    INSTRUMENT,
    MOST_NIGHTS_FOR_VISITS,
    NIGHT,
    SPLITS,
    VISIT,
    Part,
)
from corrpipe.fitting.sysml.default import model_of, summary_of
from corrpipe.stages.cache import Cache
from corrpipe.stages.fit import FIT, FitJob, FitRecord, fit_cost_s, star_problem
from corrpipe.stages.stage import Output, SplitStage, Task

if TYPE_CHECKING:
    from corrpipe.stages.subject import Subject


@dataclass(frozen=True)
class NightsRecord:
    parts: list[JudgedPart]  # none if the whole star has no fit

    def flagged(self, split: str) -> list[JudgedPart]:
        """The parts of one split that disagree, the worst first."""
        found = [own for own in self.parts if own.flagged and own.part.split == split]
        return sorted(found, key=lambda own: -round(abs(own.pull), 6))


@dataclass(frozen=True)
class _Done:
    """A night, to be judged once all are fitted; or a split's parts, judged already."""

    nights: dict[Part, PartFit]
    others: list[JudgedPart]


def _whole_star(problem: Problem, record: FitRecord) -> WholeStar | None:
    if record.details is None:
        return None
    return WholeStar(
        model_of(problem),
        summary_of(problem),
        record.fits[DEFAULT_MODEL],
        record.details,
        record.darkening.source,
        record.free_darkening,
    )


def check_splits(problem: Problem, record: FitRecord) -> NightsRecord:
    """The stage's whole work, in memory."""
    whole = _whole_star(problem, record)
    if whole is None:
        return NightsRecord([])
    return NightsRecord([part for split in SPLITS for part in check_split(whole, split)])


class Nights(SplitStage[FitJob, NightsRecord]):
    name, record_type, priority = "nights", NightsRecord, 2

    def plan(self, star: Subject, calibrated: Task[Any], fitted: Task[FitJob]) -> None:
        nights = sorted({setup.night for setup in star.job.setups})
        share = star.size._replace(points=star.size.points // len(nights))
        parts = dict.fromkeys(nights, fit_cost_s(DEFAULT_MODEL, share))
        # A night may be left with no points, so the visits are planned in any case.
        visits_s = fit_cost_s(DEFAULT_MODEL, star.size) * (len(nights) <= MOST_NIGHTS_FOR_VISITS)
        instruments = len({setup.instrument for setup in star.job.setups})
        parts[INSTRUMENT] = fit_cost_s(DEFAULT_MODEL, star.size) * (instruments > 1)
        parts[VISIT] = 2 * visits_s
        parts[BAND] = fit_cost_s(DEFAULT_MODEL, star.size)
        star.add(self.task(fitted.job, [calibrated, fitted], parts=parts))

    def run_part(self, task: Task[FitJob], part: str, cache: Cache) -> _Done:
        whole = _whole_star(star_problem(task, task.job, cache), FIT.record_for(task, cache))
        if whole is None:
            return _Done({}, [])
        if part in SPLITS:
            return _Done({}, check_split(whole, part))
        nights = cache.get("nights", lambda: SPLITS[NIGHT](whole.model))
        own = [night for night in nights if night.name == part]
        return _Done({night: fit_part(whole, night, nights[night])[0] for night in own}, [])

    def combine(self, task: Task[FitJob], results: Mapping[str, _Done]) -> Output:
        nights = {night: fit for done in results.values() for night, fit in done.nights.items()}
        others = [part for done in results.values() for part in done.others]
        return Output(NightsRecord(judged(list(nights), list(nights.values())) + others))

    def provenance(self, job: FitJob) -> Any:
        return {"fit": job}


NIGHTS = Nights()
