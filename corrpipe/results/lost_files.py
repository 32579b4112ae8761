"""Which stars lack data because a file failed."""

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Iterator

from corrpipe.catalog.catalog import DataFile
from corrpipe.core.errors import DataError
from corrpipe.engine.driver import Driver
from corrpipe.engine.plan import Plan
from corrpipe.formats.compression import read_start

_START_BYTES = 2**16
_OBJECT = re.compile(r"OBJECT  = '(?!MULTI)([^']*\w[^']*)'")


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def _mentioned(file: DataFile, driver: Driver, plan: Plan) -> set[str]:
    """The stars that an unreadable file still names, in its own name or in its first bytes."""
    start = ""
    with contextlib.suppress(OSError, DataError):
        if file.path.is_file():
            with file.path.open("rb") as stream:
                start = read_start(stream, _START_BYTES).decode("latin-1")
    text = _letters(f"{file.path.name} {start}")
    names = {name: key for key, name in plan.survey.roles.names.items()} | driver.catalog.aliases
    found = {key for name, key in names.items() if _letters(name) in text}
    return found | {driver.catalog.star_key(name.strip()) for name in _OBJECT.findall(start)}


def _losers(file: DataFile, driver: Driver, plan: Plan, near: set[str]) -> Iterator[str]:
    """`near` holds the stars that use other files of its folder."""
    catalog, diameters = driver.catalog, plan.survey.roles.diameters
    record = driver.index.record(file, even_if_failed=True)
    if record:
        seen = [(info.target, info.mode.night, info.calibrated) for info in record.observations]
        if record.raw and record.raw.exposure.kind == "fringes":
            seen.append((record.raw.exposure.target, record.raw.exposure.night, False))
        named = {catalog.star_key(target) for target, _, _ in seen}
        nights = {
            night
            for target, night, calibrated in seen
            if catalog.star_key(target) in {*diameters, *catalog.calibrators} and not calibrated
        }
        for key, star in plan.stars.items():
            if key in named or any(
                e.setup.night in nights for e in star.own if not e.info.calibrated
            ):
                yield key
    elif named := _mentioned(file, driver, plan):
        yield from named & plan.stars.keys()
        # A calibrator whose files all failed is in no star's job.
        never_read = (named & catalog.calibrators.keys()) - diameters.keys()
        for key in near:
            if never_read or any(
                calibrator.key in named for calibrator in plan.stars[key].job.calibrators
            ):
                yield key
    else:
        yield from near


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
