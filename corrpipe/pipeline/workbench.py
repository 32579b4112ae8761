"""What the stages of one star hand to each other in memory."""

from pathlib import Path

from corrpipe.fitting.problem import Problem
from corrpipe.pipeline.jobs import FitJob, Task
from corrpipe.pipeline.loading import Loader
from corrpipe.science.calibration import StarCalibrator, StarData
from corrpipe.store.artefact import Artefact
from corrpipe.store.stars import read_star


class Workbench:
    """What no earlier stage left here comes from the store, so that a resumed run is the same."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.data: StarData | None = None
        self._loaded: tuple[Loader, StarCalibrator] | None = None
        self._problem: Problem | None = None

    def loaded(self, task: Task) -> tuple[Loader, StarCalibrator]:
        job = task.star
        assert job is not None
        if self._loaded is None:
            loader = Loader(self.root, job, task.packs)
            loader.bin_if_needed()
            raw, observed = loader.samples("v2")
            calibrator = StarCalibrator(raw, observed, job.calibrators, job.setups, job.seed)
            self._loaded = loader, calibrator
        return self._loaded

    def problem(self, job: FitJob) -> Problem:
        if self._problem is None:
            data = self.data or read_star(Artefact(self.root, "calibrate", job.star_artefact))
            self._problem = Problem(data, job.source, job.wavelength_error)
        return self._problem
