"""The stored records of a finished run, by star and by calibrator."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scipy import special

from corrpipe.engine.plan import Plan, Subject
from corrpipe.fitting.result import Fit
from corrpipe.fitting.sysml.default import FALSE_ALARM_RATE
from corrpipe.store.artefact import Artefact

CLOSURE_CHANCE = 1e-3
# A calibrator's fault shows in its neighbours too, only less; one this much worse takes the blame.
_BLAME_RATIO = 1.15


@dataclass(frozen=True)
class Finished:
    """`records` holds those of the subject's stages that were made."""

    subject: Subject
    records: dict[str, dict[str, Any]]
    failure: str

    @property
    def name(self) -> str:
        return self.subject.name

    def fit(self, model: str) -> Fit:
        if "fit" not in self.records:
            return Fit(reason=f"failed: {self.failure}")
        return Fit(**self.records["fit"]["fits"][model])


@dataclass(frozen=True)
class Verdict:
    """Whether a calibrator disagrees with the others, in its diameter or its closure phase."""

    wrong_diameter: bool = False
    asymmetric: bool = False

    @property
    def flagged(self) -> bool:
        return self.wrong_diameter or self.asymmetric


class Records:
    def __init__(self, root: Path, plan: Plan, task_failures: Mapping[str, str]) -> None:
        def finished(subject: Subject) -> Finished:
            records, failure = {}, ""
            for stage, task in subject.tasks.items():
                artefact = plan.stored.get(task.name) or Artefact(root, stage, task.key)
                if task.name in task_failures:
                    prefix = "" if stage in ("calibrate", "fit") else f"its {stage} failed: "
                    failure = failure or prefix + task_failures[task.name]
                elif not task_failures.keys() & task.needs:
                    records[stage] = artefact.record
            return Finished(subject, records, failure)

        self.names = plan.survey.roles.names
        self.diameters = plan.survey.roles.diameters
        self.stars = {key: finished(subject) for key, subject in plan.stars.items()}
        self.calibrators = {key: finished(subject) for key, subject in plan.calibrators.items()}
        self.verdicts = self._judge_calibrators()

    def _judge_calibrators(self) -> dict[str, Verdict]:
        checks = {key: c.records["check"] for key, c in self.calibrators.items() if c.records}
        # Each is one of several tests on a star, whose false alarms must add up to the stated rate.
        tests = dict.fromkeys(checks, 2)
        for star in self.stars.values():
            used = star.records.get("calibrate", {}).get("influential", [])
            for key in (star.subject.job.calibrators[index].key for index in used):
                tests[key] = max(tests.get(key, 2), len(used))

        def is_worst(key: str, measure: str) -> bool:
            own = abs(checks[key][measure])
            near = (
                checks.get(other.key) for other in self.calibrators[key].subject.job.calibrators
            )
            return not any(abs(check[measure]) > _BLAME_RATIO * own for check in near if check)

        verdicts = {}
        for key, check in checks.items():
            deviation = check["deviation_sigma"]
            chance = 1.0 if math.isnan(deviation) else 2 * special.ndtr(-abs(deviation))
            verdicts[key] = Verdict(
                bool(chance * tests[key] < FALSE_ALARM_RATE) and is_worst(key, "deviation_sigma"),
                check["closure_chance"] < CLOSURE_CHANCE and is_worst(key, "closure_rms_deg"),
            )
        return verdicts
