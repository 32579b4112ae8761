"""The plan: a survey's stars and calibrators, and the tasks that their results need."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from corrpipe.catalog.catalog import Catalog, DataFile
from corrpipe.core.notice import Notice
from corrpipe.stages.bootstrap import BOOTSTRAP, too_large
from corrpipe.stages.stage import Task
from corrpipe.stages.subject import Subject
from corrpipe.survey.assembly import Files, Survey, assemble_survey
from corrpipe.survey.entry import Entry
from corrpipe.survey.index import Index
from corrpipe.survey.selection import Selector
from corrpipe.survey.star_sources import source_of, spans_used


@dataclass
class Plan:
    survey: Survey
    files: Files
    warnings: list[Notice]
    stars: dict[str, Subject] = field(default_factory=dict)
    calibrators: dict[str, Subject] = field(default_factory=dict)
    packs: dict[str, Task[Any]] = field(default_factory=dict)  # by the key of each observation
    raw_files: list[dict[str, Any]] = field(default_factory=list)  # as the report needs them

    def subjects(self) -> list[Subject]:
        return [*self.stars.values(), *self.calibrators.values()]

    def observations(self) -> list[Entry]:
        """Those that some star or calibrator uses, in order of set-up and time."""
        used = {entry for subject in self.subjects() for entry in subject.entries}
        return [entry for entry in self.survey.entries if entry in used]

    def packs_of(self, subject: Subject) -> list[str]:
        return sorted({self.packs[entry.key].name for entry in subject.entries})

    def tasks(self) -> list[Task[Any]]:
        """Each after those that it needs."""
        packs = {task.key: task for task in self.packs.values()}
        return [*packs.values(), *(t for s in self.subjects() for t in s.tasks.values())]


def plan_subjects(catalog: Catalog, files: Sequence[DataFile], index: Index) -> Plan:
    """The stars and calibrators of those `files` that have not failed, with no tasks yet."""
    usable = []
    for file in files:
        if record := index.record(file):
            if cause := too_large(record, catalog.resampling):
                index.failures[file.label] = cause
            else:
                usable.append((file, record))
    return plan_of_records(catalog, usable)


def plan_of_records(catalog: Catalog, usable: Files) -> Plan:
    """The stars and calibrators of some files that have been read."""
    survey = assemble_survey(catalog, usable, BOOTSTRAP.settings_key(catalog.resampling))
    catalog = survey.catalog  # it tells apart stars like u Car and U Car, if the data hold both
    plan, selector = Plan(survey, usable, list(survey.warnings)), Selector(catalog, survey)
    laws, groups = {file.label: record.limb_darkening for file, record in usable}, defaultdict(list)
    for entry in survey.entries:
        groups[entry.star, entry.is_calibrator].append(entry)
    for (star, is_calibrator), entries in sorted(groups.items()):
        if selected := selector.job(star, entries):
            subject = Subject(survey.roles.names[star], *selected, catalog.resampling.bootstraps)
            (plan.calibrators if is_calibrator else plan.stars)[star] = subject
    for star, subject in plan.stars.items():
        exported_as = {laws[entry.file.label] for entry in subject.own}
        spans = spans_used(subject.job, subject.entries)
        subject.source, warnings = source_of(catalog, star, subject.name, spans, exported_as)
        subject.source_warnings = warnings
        plan.warnings += warnings
    plan.warnings += selector.unused_rules()
    return plan
