"""Keeping each observing night whole, where the files give no site, or times that belie it."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from corrpipe.core.notice import Note, Notice
from corrpipe.data.sky import (
    LEAST_MJD,
    SHORTEST_DAY_DAYS,
    longitude_of_nights,
    night_of,
    same_nights,
)
from corrpipe.survey.entry import Entry

_CHECK_TIMES = "Check the array's position, and that the times are MJD, not JD − 2400000."


def _rejoin(entries: Sequence[Entry]) -> float | None:
    """Put noon amid the hours when nothing was observed; its UT, if that regroups the nights."""
    longitude = longitude_of_nights(np.array([entry.info.mjd for entry in entries]))
    if longitude is None:
        return None
    nights = [night_of(entry.info.mjd, longitude) for entry in entries]
    if same_nights(nights, [entry.info.mode.night for entry in entries]):
        return None
    for entry, night in zip(entries, nights, strict=True):
        entry.info = replace(entry.info, mode=replace(entry.info.mode, night=night))
    return (12 - longitude / 15) % 24


def _first_cut(entries: Sequence[Entry]) -> str:
    """The first two observations that count as two nights with no day between them, or ''."""
    for before, after in itertools.pairwise(entries):
        apart = after.info.mjd - before.info.mjd
        if before.info.mode.night != after.info.mode.night and apart < SHORTEST_DAY_DAYS:
            files = " and ".join(dict.fromkeys((before.file.label, after.file.label)))
            return f"observations {24 * apart:.1f} h apart ({files}) lie either side of local noon"
    return ""


def _keep_whole(array: str, entries: Sequence[Entry]) -> Iterator[Notice]:
    is_placed, cut = entries[0].info.site is not None, _first_cut(entries)
    noon_h = _rejoin(entries) if cut or not is_placed else None
    if noon_h is not None:
        assumed = f"its nights are taken to change at {noon_h:.0f} h UT, when it never observed"
        if is_placed:
            yield Notice(array, f"{cut}, so {assumed}", _CHECK_TIMES)
        else:
            yield Note(array, f"its site is not known, so {assumed}")
        cut = _first_cut(entries)
    if cut:
        message = f"{cut}, and count as two nights, so the errors may be too small"
        yield Notice(array, message, _CHECK_TIMES)


def keep_nights_whole(entries: Sequence[Entry]) -> Iterator[Notice]:
    """Regroup each array's nights where noon would cut them, and warn of any that stay cut."""
    arrays = defaultdict(list)
    for entry in sorted((e for e in entries if e.info.mjd > LEAST_MJD), key=lambda e: e.info.mjd):
        arrays[entry.info.array or entry.info.mode.family, bool(entry.info.site)].append(entry)
    for (array, _), own in sorted(arrays.items()):
        yield from _keep_whole(array or "the array", own)
