"""What the stages of one star hand to each other in memory."""

from pathlib import Path

from corrpipe.calibration.star_data import StarCalibrator, StarData
from corrpipe.fitting.problem import Problem
from corrpipe.stages.jobs import FitJob, Task
from corrpipe.stages.loading import Loader
from corrpipe.store.artefact import Artefact
from corrpipe.store.stars import read_star


class Workbench:
    """What no earlier stage left here comes from the store, so that a resumed run is the same."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.data: StarData | None = None
        self._loader: Loader | None = None
        self._calibrator: StarCalibrator | None = None
        self._problem: Problem | None = None

    def loader(self, task: Task) -> Loader:
        assert task.star is not None
        if self._loader is None:
            loader = Loader(self.root, task.star, task.packs)
            loader.bin_if_needed()
            self._loader = loader
        return self._loader

    def calibrator(self, task: Task) -> StarCalibrator:
        job = task.star
        assert job is not None
        if self._calibrator is None:
            raw, observed = self.loader(task).samples("v2")
            self._calibrator = StarCalibrator(raw, observed, job.calibrators, job.setups, job.seed)
        return self._calibrator

    def problem(self, job: FitJob) -> Problem:
        if self._problem is None:
            data = self.data or read_star(Artefact(self.root, "calibrate", job.star_artefact))
            self._problem = Problem(data, job.source, job.wavelength_error)
        return self._problem
