"""The graph's first part for raw files: choose their calibrations, and make them observations."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from corrpipe.catalog.catalog import Catalog, DataFile
from corrpipe.core.errors import DataError
from corrpipe.core.keys import content_key
from corrpipe.core.notice import Notice
from corrpipe.engine.driver import Driver
from corrpipe.formats.raw.scans import gathered
from corrpipe.pionier.association import CalibrationFiles, Calibrations, RawFile
from corrpipe.pionier.exposure import Exposure
from corrpipe.stages.fringe_scans import SCANS, IndexedFile
from corrpipe.stages.raw_oifits import OIFITS, OifitsJob
from corrpipe.stages.stage import Task


class _Fringes(NamedTuple):
    file: DataFile
    exposure: Exposure
    chosen: Calibrations
    scans: Task[Any]
    oifits: Task[Any]


@dataclass
class RawPlan:
    tasks: list[Task[Any]] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    described: list[dict[str, Any]] = field(default_factory=list)  # for the report, in time order
    unreduced: list[Exposure] = field(default_factory=list)  # only in a dry run

    def added_to(self, warnings: list[Notice], catalog: Catalog) -> list[Notice]:
        """A dry run cannot judge a star whose frames it has not reduced."""
        unknown = {catalog.star_key(exposure.target) for exposure in self.unreduced}
        return self.warnings + [w for w in warnings if catalog.star_key(w.subject) not in unknown]


def _plan(driver: Driver) -> list[_Fringes]:
    """The fringe files that have not failed. One that lacks a calibration fails here."""
    index, files, sources = driver.index, {}, {}
    for file in driver.files:
        record = index.record(file) if file.options.kind == "raw" else None
        if record and record.raw:
            files[file] = RawFile(file.label, record.raw.exposure, record.raw.measured)
            sources[file.label] = IndexedFile(str(file.path), file.label, record.sha256)
    calibrations, planned = CalibrationFiles(files.values()), []
    for file, (label, exposure, _) in sorted(files.items(), key=lambda item: item[1].exposure.mjd):
        if exposure.kind != "fringes":
            continue
        try:
            chosen = calibrations.choose(exposure)
        except DataError as error:
            index.failures[label] = str(error)
            continue
        scans = SCANS.plan(sources[label], chosen, sources)
        lamp = sources[chosen.spectral.name] if chosen.spectral else None
        job = OifitsJob(lamp, tuple(chosen.wavelength_um.tolist()), file.options.setup_keywords)
        planned.append(_Fringes(file, exposure, chosen, scans, OIFITS.plan(scans, job)))
    return planned


def _tasks(planned: list[_Fringes]) -> list[Task[Any]]:
    """Copies of one file share their tasks."""
    return list({task.name: task for f in planned for task in (f.scans, f.oifits)}.values())


def reduce_raw_files(driver: Driver) -> RawPlan:
    """Run `scans` and `oifits` where the store lacks them, and tell the index what they found."""
    while True:
        with driver.log.timing("plan"):
            planned = _plan(driver)
        if driver.dry_run or not planned or driver.compute(_tasks(planned)):
            break
    raw, notes, described = RawPlan(_tasks(planned)), [], set()
    for file, exposure, chosen, scans, oifits in planned:
        notes += [(file.label, caution) for caution in chosen.cautions]
        reduced, indexed = (driver.artefacts.find(t.stage.name, t.key) for t in (scans, oifits))
        if reduced is None or indexed is None:
            raw.unreduced.append(exposure)
            continue
        notes += [(file.label, note) for note in SCANS.read(reduced).notes]
        record = replace(OIFITS.read(indexed), key=oifits.key, stored=oifits.name)
        driver.index.adopt(file, record)
        if exposure not in described:
            described.add(exposure)
            entry = {"file": file.label, "night": exposure.night, "target": exposure.target}
            entry |= {"kappa": chosen.kappa.files[0].name, "scans": scans.key}
            entry["setup"] = content_key(exposure.setup, exposure.stations)
            raw.described.append(entry)
    raw.warnings = gathered(notes)
    if raw.unreduced:
        message = (
            f"{len(raw.unreduced)} raw fringe files are yet to be reduced, so the work on their "
            "observations and stars is not counted"
        )
        raw.warnings.append(Notice("the dry run", message))
    return raw
