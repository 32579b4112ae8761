"""The plan: every artefact that the results need, and which of them are yet to be made."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.limits import MAX_CUBE_VALUES, MAX_DENSE_POINTS
from corrpipe.core.notice import Notice
from corrpipe.sources.discs import UNIFORM_DISC, Disc
from corrpipe.stages.jobs import FileToBootstrap, FitJob, PackJob, StarJob, Task, artefact_key
from corrpipe.store.artefact import Artefact, keys_in
from corrpipe.survey.assembly import Files, Survey, assemble_survey
from corrpipe.survey.entry import Entry
from corrpipe.survey.selection import Selector

# A pack is closed at either size: small enough to share out, large enough to keep files few.
_PACK_VALUES = 12_000_000
_PACK_OBSERVATIONS = 400


@dataclass
class Subject:
    """A star or a calibrator: its observations, its calibrators', and its tasks by stage."""

    name: str
    job: StarJob
    entries: list[Entry]
    tasks: dict[str, Task] = field(default_factory=dict)

    @property
    def own(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.star == self.job.star]


@dataclass
class Plan:
    survey: Survey
    files: Files
    stars: dict[str, Subject] = field(default_factory=dict)
    calibrators: dict[str, Subject] = field(default_factory=dict)
    packs: dict[str, str] = field(default_factory=dict)  # of each wanted observation
    todo: list[Task] = field(default_factory=list)  # each after those that it needs
    stored: dict[str, Artefact] = field(default_factory=dict)  # whole, by name
    broken: list[Artefact] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    bytes_needed: int = 0
    values_to_draw: int = 0

    def totals(self) -> dict[str, int]:
        """How many observations, stars or calibrators each stage covers."""
        totals = defaultdict(int, bootstrap=len(self.packs))
        for subject in (*self.stars.values(), *self.calibrators.values()):
            for stage in subject.tasks:
                totals[stage] += 1
        return totals


def _cube_values(entries: Iterable[Entry], catalog: Catalog) -> int:
    return sum(
        (e.info.n_points + e.info.n_closure_points)
        * (e.info.n_bootstraps or catalog.resampling.bootstraps)
        for e in entries
    )


def oversized_files(catalog: Catalog, files: Files) -> dict[str, str]:
    """Files whose bootstraps would pass the limit, with the reason."""
    limit = MAX_CUBE_VALUES // catalog.resampling.bootstraps
    return {
        file.label: f"an observation has {info.n_points} points; the limit is {limit} for "
        f"{catalog.resampling.bootstraps} bootstraps"
        for file, record in files
        for info in record.observations
        if info.n_points > limit
    }


def _is_stored(plan: Plan, artefact: Artefact) -> bool:
    if artefact.is_whole():
        plan.stored[artefact.name] = artefact
    elif artefact.path.exists():
        plan.broken.append(artefact)
    return artefact.name in plan.stored


def _plan_packs(plan: Plan, catalog: Catalog, root: Path, tickets: Mapping[str, str]) -> None:
    subjects = (*plan.stars.values(), *plan.calibrators.values())
    wanted = {entry.key for subject in subjects for entry in subject.entries}
    # Where several packs hold an observation, prefer the fuller, so that the other can be cleaned.
    packs = [Artefact(root, "bootstrap", key) for key in keys_in(root / "bootstrap")]
    held = {
        p.key: wanted.intersection(p.record["observations"]) for p in packs if _is_stored(plan, p)
    }
    for key in sorted(held, key=lambda key: len(held[key])):
        plan.packs |= dict.fromkeys(held[key], key)

    missing = defaultdict(list)
    for entry in plan.survey.entries:
        if entry.key in wanted and entry.key not in plan.packs:
            missing[entry.file.label].append(entry)
    # OI_CORR ties a file's observations, so they are drawn together and stay in one pack.
    linked = {label for label, entries in missing.items() if entries[0].info.linked}
    for entry in plan.survey.entries:
        if entry.file.label in linked and entry not in missing[entry.file.label]:
            missing[entry.file.label].append(entry)

    batches: list[list[Entry]] = []
    values, shape = 0, None
    for label, entries in missing.items():
        for part in [entries] if label in linked else [[entry] for entry in entries]:
            full = values > _PACK_VALUES or (batches and len(batches[-1]) >= _PACK_OBSERVATIONS)
            if full or part[0].info.n_bootstraps != shape:
                batches.append([])
                values, shape = 0, part[0].info.n_bootstraps
            batches[-1] += part
            values += _cube_values(part, catalog)

    digests = {file.label: record.sha256 for file, record in plan.files}
    for batch in batches:
        files: dict[str, FileToBootstrap] = {}
        for e in batch:
            label, ticket = e.file.label, tickets.get(e.file.label, "")
            new = FileToBootstrap(
                str(e.file.path), label, digests[label], e.file.options, ticket, {}
            )
            files.setdefault(label, new).keys[e.info.digest] = e.key
        key = artefact_key("bootstrap", sorted(entry.key for entry in batch))
        keys = wanted.intersection(entry.key for entry in batch)
        job = PackJob(tuple(files.values()), catalog.resampling)
        plan.todo.append(Task("bootstrap", key, pack=job, size=len(keys)))
        plan.packs |= dict.fromkeys(keys, key)
        plan.values_to_draw += _cube_values(batch, catalog)
    plan.bytes_needed += 4 * plan.values_to_draw


def _source(catalog: Catalog, star: Subject, exported_as: dict[str, str]) -> Disc:
    """The catalogue's law, else the one under which the star's files were all exported."""
    chosen = catalog.sources.get(star.job.star) or catalog.default_source
    laws = {exported_as[entry.file.label] for entry in star.own}
    if chosen is None and len(laws) == 1:
        try:
            return Disc.parse(laws.pop() or "uniform")
        except ValueError:
            return UNIFORM_DISC
    return chosen or UNIFORM_DISC


def _star_tasks(
    star: Subject, catalog: Catalog, packs: tuple[str, ...], source: Disc
) -> list[Task]:
    key = artefact_key("calibrate", star.job)
    fit = FitJob(key, source, catalog.wavelength_error, catalog.error_models)
    stages = ["fit"] + ["jackknife"] * ("baseline" in catalog.jackknives)
    tasks = [Task("calibrate", key, star=star.job, packs=packs)]
    tasks += [Task(stage, artefact_key(stage, fit), fit=fit) for stage in stages]
    if "calibrator" in catalog.jackknives and star.job.calibrators:
        stage = "calibrator_jackknife"
        tasks.append(replace(tasks[0], stage=stage, key=artefact_key(stage, fit), fit=fit))
    return tasks


def _star_bytes(star: Subject, catalog: Catalog) -> int:
    own = star.own
    sizes = sum(e.info.n_points for e in own), sum(e.info.n_closure_points for e in own)
    cubes = 1 if all(entry.info.calibrated for entry in own) else 3
    matrices = sum(12 * min(size, MAX_DENSE_POINTS) ** 2 for size in sizes)
    return 4 * catalog.resampling.bootstraps * (cubes * sizes[0] + sizes[1]) + matrices


def _subjects(plan: Plan, catalog: Catalog) -> None:
    selector, groups = Selector(catalog, plan.survey), defaultdict(list)
    for entry in plan.survey.entries:
        groups[entry.star, entry.is_calibrator].append(entry)
    for (star, is_calibrator), entries in sorted(groups.items()):
        if selected := selector.job(star, entries):
            subject = Subject(plan.survey.roles.names[star], *selected)
            (plan.calibrators if is_calibrator else plan.stars)[star] = subject
    plan.warnings += selector.unused_rules()


def make_plan(catalog: Catalog, files: Files, root: Path, tickets: Mapping[str, str]) -> Plan:
    """`tickets` gives, by label, the content of the files that this run has parsed."""
    survey = assemble_survey(catalog, files)
    plan = Plan(survey, files, warnings=list(survey.warnings))
    _subjects(plan, catalog)
    _plan_packs(plan, catalog, root, tickets)

    def packs_of(subject: Subject) -> tuple[str, ...]:
        return tuple(sorted({plan.packs[entry.key] for entry in subject.entries}))

    def add(subject: Subject, tasks: Sequence[Task]) -> None:
        subject.tasks = {task.stage: task for task in tasks}
        plan.todo += [t for t in tasks if not _is_stored(plan, Artefact(root, t.stage, t.key))]

    exported_as = {file.label: record.limb_darkening for file, record in files}
    for star in plan.stars.values():
        add(star, _star_tasks(star, catalog, packs_of(star), _source(catalog, star, exported_as)))
        if star.tasks["calibrate"].name not in plan.stored:
            plan.bytes_needed += _star_bytes(star, catalog)
    for calibrator in plan.calibrators.values():
        job, error = calibrator.job, catalog.wavelength_error
        task = Task("check", artefact_key("check", job, error), star=job)
        add(calibrator, [replace(task, wavelength_error=error, packs=packs_of(calibrator))])
    return plan
