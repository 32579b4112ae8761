"""What each task is asked to do. A job holds all that decides its result, so it is its key."""

import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from corrpipe.calibration.resample import Resampling
from corrpipe.core.keys import content_key
from corrpipe.data.setups import Calibrator, SetUp
from corrpipe.formats.readers import ReadOptions
from corrpipe.sources.discs import Disc

# Raise a stage's number whenever its results change: its artefacts are then made again.
ALGORITHMS = {
    "index": 2,
    "bootstrap": 2,
    "calibrate": 2,
    "check": 2,
    "fit": 2,
    "jackknife": 2,
    "calibrator_jackknife": 2,
}


class FileToBootstrap(NamedTuple):
    path: str
    label: str
    sha256: str
    options: ReadOptions
    ticket: str  # for its content, if this run has already parsed it
    keys: dict[str, str]  # the bootstrap key of each wanted observation, by its digest


@dataclass(frozen=True)
class PackJob:
    files: tuple[FileToBootstrap, ...]
    resampling: Resampling


class Member(NamedTuple):
    """An observation as one star's calibration uses it."""

    key: str
    setup: int
    calibrator: int  # −1 for the star itself
    calibrated: bool
    without_pairs: tuple[str, ...] = ()
    without_um: tuple[tuple[float, float], ...] = ()


@dataclass(frozen=True)
class StarJob:
    """A star's observations and its calibrators', in order of set-up and time."""

    star: str
    setups: tuple[SetUp, ...]
    bin_channels: tuple[int, ...]  # per set-up
    calibrators: tuple[Calibrator, ...]
    members: tuple[Member, ...]
    seed: int
    bin_above_points: int


@dataclass(frozen=True)
class FitJob:
    star_artefact: str
    source: Disc
    wavelength_error: float
    error_models: tuple[str, ...]


@dataclass(frozen=True)
class Task:
    """One artefact to make. `packs` says where observations are, which never changes a result."""

    stage: str
    key: str
    pack: PackJob | None = None
    star: StarJob | None = None
    fit: FitJob | None = None
    wavelength_error: float = 0.0
    packs: tuple[str, ...] = ()
    size: int = 1  # in the unit that run.json counts: observations for a pack

    @property
    def name(self) -> str:
        return f"{self.stage}/{self.key}"

    @property
    def bundle(self) -> str:
        """The name that it shares with the tasks that run with it."""
        if self.fit is not None:
            return f"star/{self.fit.star_artefact}"
        return f"star/{self.key}" if self.stage == "calibrate" else self.name

    @property
    def needs(self) -> list[str]:
        """The artefacts that it reads."""
        star = [] if self.fit is None else [f"calibrate/{self.fit.star_artefact}"]
        return [f"bootstrap/{pack}" for pack in self.packs] + star


def artefact_key(stage: str, *deciders: object) -> str:
    return content_key(stage, ALGORITHMS[stage], *deciders)


def explain(error: BaseException) -> str:
    """One line for an error that corrpipe did not foresee, with enough to report it."""
    if isinstance(error, MemoryError):
        return "out of memory; use fewer workers or bootstraps, or bin the channels"
    frames = [f for f in traceback.extract_tb(error.__traceback__) if "corrpipe" in f.filename]
    place = f" in {Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else ""
    return f"unexpected {type(error).__name__}{place}: {error}"
