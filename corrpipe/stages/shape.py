"""Shape: search a star for a companion, and test it for flattening."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from corrpipe.data.points import Points
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.shape.checks import Checked, Shape, check_star
from corrpipe.stages.cache import Cache
from corrpipe.stages.calibrate import CALIBRATE
from corrpipe.stages.fit import FIT, FitJob, FitRecord, checked_problem, star_problem
from corrpipe.stages.stage import WHOLE, Output, Stage, Task
from corrpipe.store.groups import GroupReader
from corrpipe.store.search_map import encode_search_map
from corrpipe.store.stars import read_closure_points

if TYPE_CHECKING:
    from corrpipe.stages.subject import Subject


def check_fitted(problem: Problem, record: FitRecord, closure: Points) -> Checked:
    if record.details is None:
        return Checked.untested("it has no fit")
    return check_star(checked_problem(problem, record), closure)


class ShapeStage(Stage[FitJob, Shape]):
    name, record_type, priority = "shape", Shape, 2

    def plan(self, star: Subject, calibrated: Task[Any], fitted: Task[FitJob]) -> None:
        cost_s = 0.03 + 2e-4 * (star.size.points + star.size.closure_points)
        star.add(self.task(fitted.job, [calibrated, fitted], parts={WHOLE: cost_s}))

    def run(self, task: Task[FitJob], cache: Cache) -> Output:
        closure = read_closure_points(GroupReader(*task.inputs(cache.root, CALIBRATE)))
        problem, record = star_problem(task, task.job, cache), FIT.record_for(task, cache)
        shape, search_map = check_fitted(problem, record, closure)
        return Output(shape, attachments=encode_search_map(*search_map) if search_map else {})

    def provenance(self, job: FitJob) -> Any:
        return {"fit": job}


SHAPE = ShapeStage()
