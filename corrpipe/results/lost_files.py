"""Which stars lack data because a file failed."""

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from corrpipe.catalog.catalog import DataFile
from corrpipe.core.errors import DataError
from corrpipe.data.observation import FileContent
from corrpipe.data.sky import LEAST_MJD, SHORTEST_DAY_DAYS, night_of
from corrpipe.engine.driver import Driver
from corrpipe.engine.plan import Plan
from corrpipe.formats.compression import read_start
from corrpipe.formats.fits import parse_fits, read_bytes
from corrpipe.formats.oifits.references import Resolver
from corrpipe.formats.oifits.times import date_span
from corrpipe.formats.raw.pavo import read_frames
from corrpipe.survey.entry import Entry
from corrpipe.survey.index import FileRecord

_START_BYTES = 2**16
_OBJECT = re.compile(r"OBJECT  = '(?!MULTI)([^']*\w[^']*)'")
_MJD_OBS = re.compile(r"MJD-OBS = +([4-9]\d{4}\.\d*) ")
_DATE_OBS = re.compile(r"DATE-OBS= '([^']+)'")
_DATE_IN_NAME = re.compile(r"(\d{4}-\d\d-\d\d)T")
_RAW_CALIBRATION = re.compile(r"ESO DPR TYPE *= '(DARK|KAPPA|WAVE|FRINGE,LAMP)")
_LONGEST_NIGHT_DAYS = 1 - SHORTEST_DAY_DAYS


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def _start(file: DataFile) -> str:
    with contextlib.suppress(OSError, DataError):
        if file.path.is_file():
            with file.path.open("rb") as stream:
                return read_start(stream, _START_BYTES).decode("latin-1")
    return ""


def _mentioned(file: DataFile, start: str, driver: Driver, plan: Plan) -> set[str]:
    """The stars that an unreadable file still names, in its name, entry or first bytes."""
    target = file.options.table.target if file.options.table else ""
    text = _letters(f"{file.path.name} {target} {start}")
    names = {name: key for key, name in plan.survey.roles.names.items()} | driver.catalog.aliases
    found = {key for name, key in names.items() if _letters(name) in text}
    return found | {plan.survey.catalog.star_key(name.strip()) for name in _OBJECT.findall(start)}


def _row_times(file: DataFile) -> list[float]:
    """The times in a file whose container is whole, though its data are of no use."""
    with contextlib.suppress(DataError), np.errstate(all="ignore"):
        if file.options.kind == "pavo":
            return [float(read_frames(read_bytes(file.path)).mjd.mean())]
        if file.options.kind not in ("raw", "table"):
            v2, _ = Resolver(parse_fits(read_bytes(file.path)), FileContent()).all_rows()
            return np.unique([mjd for table in v2 for mjd in table.mjd.round(3)]).tolist()
    return []


def _stated_times(file: DataFile, start: str) -> list[float]:
    """Times that cover what its first headers, or else its name, say of its date."""
    spans = [(float(mjd), float(mjd)) for mjd in _MJD_OBS.findall(start)]
    dates = _DATE_OBS.findall(start) or _DATE_IN_NAME.findall(file.path.name)
    pavo = re.match(r"(\d\d)(\d\d)(\d\d)_\d+_", file.path.name)
    if pavo:
        dates = dates or ["20{}-{}-{}".format(*pavo.groups())]
    spans = spans or list(filter(None, map(date_span, dates)))
    return [mjd for span in spans for mjd in span]


def _may_serve(times: Sequence[float], entry: Entry) -> bool:
    """Whether a calibration at one of these times may be of an observation's night."""
    if entry.info.calibrated:
        return False
    if not times or not all(mjd > LEAST_MJD for mjd in times):
        return True
    site, own_mjd = entry.info.site, entry.info.mjd
    if site is None or night_of(own_mjd, site.longitude_deg) != entry.setup.night:
        return any(abs(mjd - own_mjd) < _LONGEST_NIGHT_DAYS for mjd in times)
    return any(
        night_of(mjd, site.longitude_deg) == entry.setup.night
        or abs(mjd - own_mjd) < SHORTEST_DAY_DAYS
        for mjd in times
    )


def _losers_by_record(record: FileRecord, plan: Plan) -> Iterator[str]:
    catalog = plan.survey.catalog
    calibrators = plan.survey.roles.diameters.keys() | catalog.calibrators.keys()
    seen = [(i.target, i.mode.night, i.mode.family, i.calibrated) for i in record.observations]
    if record.raw and record.raw.exposure.kind == "fringes":
        seen.append((record.raw.exposure.target, record.raw.exposure.night, "PIONIER", False))
    named = {catalog.star_key(target) for target, *_ in seen}
    served = {
        (night, family)
        for target, night, family, calibrated in seen
        if catalog.star_key(target) in calibrators and not calibrated
    }
    for key, star in plan.stars.items():
        needs = {(e.setup.night, e.setup.instrument) for e in star.own if not e.info.calibrated}
        if key in named or needs & served:
            yield key


def _losers(file: DataFile, driver: Driver, plan: Plan, near: set[str]) -> Iterator[str]:
    """`near` holds the stars that use other files of its folder."""
    record = driver.index.record(file, even_if_failed=True)
    if record:
        yield from _losers_by_record(record, plan)
        return
    start = _start(file)
    named = _mentioned(file, start, driver, plan)
    is_raw = file.options.kind == "raw"
    if not (named or (is_raw and _RAW_CALIBRATION.search(start))):
        yield from near
        return
    yield from named & plan.stars.keys()
    # The headers of a file of several stars may date only the first of many nights.
    times = _row_times(file) or (_stated_times(file, start) if is_raw or len(named) == 1 else [])
    # A calibrator whose files all failed is in no star's job.
    diameters = plan.survey.roles.diameters.keys()
    serves_any = not named or (named & driver.catalog.calibrators.keys()) - diameters
    for key in near:
        star = plan.stars[key]
        uses = any(calibrator.key in named for calibrator in star.job.calibrators)
        uses |= bool(times and named & diameters)
        if (serves_any or uses) and any(_may_serve(times, entry) for entry in star.own):
            yield key


def lost_files(driver: Driver, plan: Plan) -> dict[str, list[str]]:
    """By star, the failed files that hold its observations or its calibrators', or that may."""
    if not driver.index.failures:
        return {}
    by_folder, lost = defaultdict(set), defaultdict(list)
    for key, star in plan.stars.items():
        for entry in star.entries:
            by_folder[os.path.dirname(entry.file.label)].add(key)
    for file in driver.catalog.files:
        if file.label in driver.index.failures:
            for key in set(_losers(file, driver, plan, by_folder[os.path.dirname(file.label)])):
                lost[key].append(file.label)
    return lost
