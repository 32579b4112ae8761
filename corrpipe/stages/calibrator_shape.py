"""Calibrator shape: the checks of a star's shape, on a calibrator as the others calibrate it."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from corrpipe.calibration.closure import calibrate_closure
from corrpipe.fitting.calibrator_check import as_science_star, find_sound_points
from corrpipe.fitting.result import FALSE_ALARM_RATE, NoFitError
from corrpipe.fitting.shape.binary import SingleStar
from corrpipe.fitting.shape.checks import Checked, Shape, check_shape
from corrpipe.fitting.sysml.linear import Model
from corrpipe.fitting.sysml.peak import find_peak
from corrpipe.sources.discs import UNIFORM_DISC
from corrpipe.stages.bootstrap import BOOTSTRAP
from corrpipe.stages.cache import Cache
from corrpipe.stages.check import CheckJob
from corrpipe.stages.stage import WHOLE, Output, Stage, Task
from corrpipe.store.loading import Loader

if TYPE_CHECKING:
    from corrpipe.stages.subject import Subject

# A false alarm falls on every star that the calibrator serves, and a star may have ten of them.
_RATE = FALSE_ALARM_RATE / 10


def _check(loader: Loader, task: Task[CheckJob]) -> Checked:
    """Its channels stay apart, since their mean would smear a companion's fringe away."""
    job = task.job.star
    v2, closure = (loader.samples(name, with_bootstraps=False)[1] for name in ("v2", "closure"))
    index = [calibrator.key for calibrator in job.calibrators].index(job.star)
    sound = find_sound_points(index, v2, job.calibrators, job.setups)[0]
    measured = as_science_star(index, v2[sound], job.calibrators, job.setups, spectral=True)
    points = measured.points
    if not len(points):
        return Checked.untested("no other calibrator is near")
    # `as_science_star` scales them by band to one diameter, which would displace a companion.
    frequency = np.hypot(points.u_m, points.v_m) / points.wavelength_m
    points = replace(points, frequency=np.where(frequency > 0, frequency, points.frequency))
    try:
        model = Model.of(measured._replace(points=points), UNIFORM_DISC, task.job.systematics)
        peak = find_peak(model, model.start(job.calibrators[index].diameter_mas ** 2))
    except NoFitError as error:
        return Checked.untested(str(error))
    own = closure.points.calibrator == index
    phases = calibrate_closure(closure[own], closure[~own], job.calibrators, job.setups)
    return check_shape(SingleStar.at(peak), phases.points, _RATE)


class CalibratorShape(Stage[CheckJob, Shape]):
    name, record_type, unit, priority = "calibrator_shape", Shape, "calibrators", -1

    def plan(self, calibrator: Subject, checked: Task[CheckJob]) -> None:
        """With the job and the packs of its check, whose result it does not need."""
        cost_s = 0.04 + 3e-4 * (calibrator.size.points + calibrator.size.closure_points)
        calibrator.add(self.task(checked.job, packs=checked.needs, parts={WHOLE: cost_s}))

    def run(self, task: Task[CheckJob], cache: Cache) -> Output:
        loader = Loader.of(task.job.star, task.inputs(cache.root, BOOTSTRAP))
        return Output(_check(loader, task).shape)


CALIBRATOR_SHAPE = CalibratorShape()
