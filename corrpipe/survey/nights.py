"""Keeping each observing night whole, where the files do not say where on Earth it was."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from corrpipe.core.notice import Note, Notice
from corrpipe.data.sky import longitude_of_nights, night_of, same_nights
from corrpipe.survey.entry import Entry

# Even in winter, more than this passes between dawn and dusk at any observatory.
_SHORTEST_DAY_DAYS = 8 / 24
_UNDATED_MJD = 1000


def _rejoin(array: str, entries: Sequence[Entry]) -> list[Notice]:
    """Put noon at the time of day when nothing was observed, if that regroups the nights."""
    longitude = longitude_of_nights(np.array([entry.info.mjd for entry in entries]))
    if longitude is None:
        return []
    nights = [night_of(entry.info.mjd, longitude) for entry in entries]
    if same_nights(nights, [entry.info.mode.night for entry in entries]):
        return []
    for entry, night in zip(entries, nights, strict=True):
        entry.info = replace(entry.info, mode=replace(entry.info.mode, night=night))
    noon_h = (12 - longitude / 15) % 24
    message = (
        f"its site is not known, so its nights are taken to change at {noon_h:.0f} h UT, "
        "amid the hours when it never observed"
    )
    return [Note(array, message)]


def _cuts(array: str, entries: Sequence[Entry]) -> list[Notice]:
    for before, after in itertools.pairwise(entries):
        apart = after.info.mjd - before.info.mjd
        if before.info.mode.night != after.info.mode.night and apart < _SHORTEST_DAY_DAYS:
            files = " and ".join(dict.fromkeys((before.file.label, after.file.label)))
            message = (
                f"observations {24 * apart:.1f} h apart ({files}) lie either side of what is "
                "taken as local noon, and count as two nights, so the errors may be too small"
            )
            advice = "Check the array's position, and that the times are MJD, not JD − 2400000."
            return [Notice(array, message, advice)]
    return []


def keep_nights_whole(entries: Sequence[Entry]) -> list[Notice]:
    """Regroup the nights of arrays whose site is unknown, and warn of any that stay cut."""
    arrays = defaultdict(list)
    for entry in entries:
        if entry.info.mjd > _UNDATED_MJD:
            arrays[entry.info.array or entry.info.mode.family, bool(entry.info.site)].append(entry)
    notices = []
    for (array, is_placed), own in sorted(arrays.items()):
        own.sort(key=lambda entry: entry.info.mjd)
        notices += [] if is_placed else _rejoin(array or "the array", own)
        notices += _cuts(array or "the array", own)
    return notices
