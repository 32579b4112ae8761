"""The stored records of a finished run, by star and by calibrator."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from corrpipe.calibration.suspects import Suspect
from corrpipe.engine.driver import Driver
from corrpipe.engine.plan import Plan
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.fitting.result import FALSE_ALARM_RATE, Fit
from corrpipe.fitting.shape.checks import Companion, CompanionSearch, Shape
from corrpipe.fitting.sysml.details import Details
from corrpipe.results.lost_files import lost_files
from corrpipe.sources.darkening import Coefficient
from corrpipe.stages.calibrate import CALIBRATE
from corrpipe.stages.calibrator_shape import CALIBRATOR_SHAPE
from corrpipe.stages.check import CHECK
from corrpipe.stages.fit import FIT
from corrpipe.stages.shape import SHAPE
from corrpipe.stages.stage import Record, Stage
from corrpipe.stages.subject import Subject
from corrpipe.store.artefact import Artefact

CLOSURE_CHANCE = 1e-3
# A calibrator's fault shows in its neighbours too, only less; one this much worse takes the blame.
_BLAME_RATIO = 1.15
WEIGHTY_SHARE = 0.02
# A star's companion is its own if it is this many times brighter than its calibrator's.
_MOST_ECHO = 1.5


@dataclass(frozen=True)
class StarRecords:
    """The records of those of a star's stages that were made."""

    records: dict[str, Any]
    failure: str
    lost_files: list[str]  # that failed, and may hold data of its own or of its calibrators
    two_places: bool = field(default=False, kw_only=True)  # it, or a calibrator, may be two stars
    shape: Shape | None = field(default=None, kw_only=True)  # as far as it is asked for and its own
    binary_calibrators: tuple[str, ...] = field(default=(), kw_only=True)  # their keys

    @property
    def shape_cautions(self) -> tuple[str, ...]:
        own = self.shape.cautions if self.shape else ()
        return (*own, "binary_calibrator") if self.binary_calibrators else own

    def record(self, stage: Stage[Any, Record]) -> Record | None:
        return self.records.get(stage.name)

    def fit(self, model: str) -> Fit:
        record = self.record(FIT)
        return record.fits[model] if record else Fit(reason=f"failed: {self.failure}")

    def coefficients(self) -> list[Coefficient]:
        """The limb-darkening coefficients of SYS/ML."""
        if not ((record := self.record(FIT)) and (details := record.details)):
            return []
        return record.darkening.source.coefficients(details.values, np.array(details.covariance))

    def weighty_suspects(self) -> list[Suspect]:
        """The doubtful calibrator exposures that have a part in its calibration."""
        record = self.record(CALIBRATE)
        return [s for s in record.suspects if s.share > WEIGHTY_SHARE] if record else []

    def companion(self) -> Companion | None:
        return self.shape.companion.found if self.shape else None

    def details(self) -> Details | None:
        record = self.record(FIT)
        return record.details if record else None


@dataclass(frozen=True)
class Finished(StarRecords):
    """A star or a calibrator of a run."""

    subject: Subject

    @property
    def name(self) -> str:
        return self.subject.name

    def source_model(self, model: str) -> str:
        """The limb darkening at the coefficients of a model's fit, as text."""
        if not (record := self.record(FIT)):
            return str(self.subject.source)
        values = record.details.values if record.details and model == DEFAULT_MODEL else None
        return str(record.darkening.source.held(values or record.darkening.held))

    def influential_calibrators(self) -> list[str]:
        record = self.record(CALIBRATE)
        return [self.subject.job.calibrators[k].key for k in record.influential] if record else []


@dataclass(frozen=True)
class Verdict:
    """Whether a calibrator disagrees with the others, or has a companion."""

    wrong_diameter: bool = False
    asymmetric: bool = False
    binary: bool = False

    @property
    def flagged(self) -> bool:
        return self.wrong_diameter or self.asymmetric or self.binary


class Records:
    def __init__(self, driver: Driver, plan: Plan) -> None:
        lost = lost_files(driver, plan)

        def finished(subject: Subject) -> Finished:
            records, failure = {}, ""
            for stage, task in subject.tasks.items():
                if cause := driver.log.failures.get(task.name):
                    prefix = "" if task.stage in (CALIBRATE, FIT) else f"its {stage} failed: "
                    failure = failure or prefix + cause
                elif task.name not in driver.log.missing:
                    artefact = driver.artefacts.find(stage, task.key)
                    records[stage] = task.stage.read(
                        artefact or Artefact(driver.root, stage, task.key)
                    )
            files = lost.get(subject.job.star, [])
            two_places = any(entry.two_places for entry in subject.entries)
            shape = records.get(SHAPE.name) or records.get(CALIBRATOR_SHAPE.name)
            shape = shape and shape.only(plan.survey.catalog.shape_checks)
            return Finished(records, failure, files, subject, two_places=two_places, shape=shape)

        self.names = plan.survey.roles.names
        self.diameters = plan.survey.roles.diameters
        self.stars = {key: finished(subject) for key, subject in plan.stars.items()}
        self.calibrators = {key: finished(subject) for key, subject in plan.calibrators.items()}
        self._trace_companions()
        self.verdicts = self._judge_calibrators()

    def _trace_companions(self) -> None:
        """A calibrator's companion shows, more faintly, in all that it calibrates."""

        def without_echo(star: Finished, source: str) -> Finished:
            assert star.shape
            search = CompanionSearch(f"its calibrator {self.names[source]} has a companion")
            return replace(star, shape=replace(star.shape, companion=search))

        strengths = {
            key: found.flux * calibrator.shape.companion.sigma
            for key, calibrator in self.calibrators.items()
            if calibrator.shape and (found := calibrator.companion())
        }
        fluxes: dict[str, float] = {}
        for key in sorted(strengths, key=lambda key: -strengths[key]):
            calibrator = self.calibrators[key]
            sources = [
                other.key for other in calibrator.subject.job.calibrators if other.key in fluxes
            ]
            if sources:
                self.calibrators[key] = without_echo(calibrator, sources[0])
            elif found := calibrator.companion():
                fluxes[key] = found.flux
        for key, star in self.stars.items() if fluxes else ():
            sources = [other for other in star.influential_calibrators() if other in fluxes]
            if sources:
                star = replace(star, binary_calibrators=tuple(sources))
                brightest, found = max(sources, key=fluxes.__getitem__), star.companion()
                is_echo = found and found.flux < _MOST_ECHO * fluxes[brightest]
                self.stars[key] = without_echo(star, brightest) if is_echo else star

    def _judge_calibrators(self) -> dict[str, Verdict]:
        checks = {key: r for key, c in self.calibrators.items() if (r := c.record(CHECK))}
        # Each is one of several tests on a star, whose false alarms must add up to the stated rate.
        tests = dict.fromkeys(checks, 2)
        for star in self.stars.values():
            used = star.influential_calibrators()
            for key in used:
                tests[key] = max(tests.get(key, 2), len(used))

        def is_worst(key: str, measure: str) -> bool:
            own = abs(getattr(checks[key], measure))
            near = (
                checks.get(other.key) for other in self.calibrators[key].subject.job.calibrators
            )
            return not any(abs(getattr(c, measure)) > _BLAME_RATIO * own for c in near if c)

        verdicts = {}
        for key, check in checks.items():
            deviation = check.deviation_sigma
            chance = 1.0 if math.isnan(deviation) else 2 * special.ndtr(-abs(deviation))
            verdicts[key] = Verdict(
                bool(chance * tests[key] < FALSE_ALARM_RATE) and is_worst(key, "deviation_sigma"),
                check.closure_chance < CLOSURE_CHANCE and is_worst(key, "closure_rms_deg"),
                self.calibrators[key].companion() is not None,
            )
        return verdicts
