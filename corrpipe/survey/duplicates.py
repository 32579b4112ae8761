"""The same measurements in two files, and one observation reduced twice."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from corrpipe.core.notice import Notice, counted, exclusion_advice
from corrpipe.data.exposures import LONGEST_EXPOSURE_S
from corrpipe.data.observation import Row
from corrpipe.data.sky import DAY_S
from corrpipe.survey.entry import Entry

_SAME_TIME_S = 1.0
_SAME_LENGTH = 0.005
# Equal spectra of this many channels are no accident of rounding.
_TELLING_CHANNELS = 3


def _simultaneous(entries: Sequence[Entry]) -> Iterator[tuple[Entry, Entry]]:
    """Pairs that overlap by over half of the shorter one; without dates, those that are equal.

    Files split by baseline date one exposure's parts minutes apart, so an equal row will also do.
    """
    undated = defaultdict(list)
    for entry in (entry for entry in entries if math.isnan(entry.info.mjd)):
        undated[entry.info.rows].append(entry)
    for group in undated.values():
        yield from itertools.combinations(group, 2)
    dated = sorted((e for e in entries if not math.isnan(e.info.mjd)), key=lambda e: e.info.mjd)
    longest_s = max((entry.info.duration_s for entry in dated), default=0) + _SAME_TIME_S
    longest_s = max(longest_s, LONGEST_EXPOSURE_S)
    spectra = {
        entry: {row.digest for row in entry.info.rows if row.n_points >= _TELLING_CHANNELS}
        for entry in dated
    }
    for k, first in enumerate(dated):
        for second in (dated[later] for later in range(k + 1, len(dated))):
            apart_s = (second.info.mjd - first.info.mjd) * DAY_S
            if apart_s > longest_s:
                break
            half_s = max(first.info.duration_s, second.info.duration_s) / 2
            # Within one file, exposures that merely overlap are taken at their word.
            apart = first.file is not second.file
            if apart_s <= max(half_s * apart, _SAME_TIME_S) or (
                apart and spectra[first] & spectra[second]
            ):
                yield first, second


def _same_band(a: Entry, b: Entry) -> bool:
    first, second = a.info.mode, b.info.mode
    apart = max(first.shortest_um, second.shortest_um) > 1.01 * min(
        first.longest_um, second.longest_um
    )
    return first.arm == second.arm and not apart


def _same_baseline(a: Row, b: Row) -> bool:
    return abs(a.length_mm - b.length_mm) <= _SAME_LENGTH * a.length_mm


def drop_duplicates(entries: Sequence[Entry]) -> list[Notice]:
    """Mark repeated rows of one star's observations in `repeated`, and say what was found.

    The copy in the larger file is kept, so that adding a part of a merged file changes nothing.
    """
    repeats: Counter[tuple[str, str]] = Counter()
    overlaps = []
    for pair in _simultaneous(entries):
        kept, copy = sorted(
            pair,
            key=lambda e: (
                -e.file_size,
                -len(e.info.rows),
                -e.info.n_closure_points,
                e.info.rows,
                len(e.file.label),
                e.file.label,
            ),
        )
        if not _same_band(kept, copy):
            continue
        alike = [(a, b) for a in kept.info.rows for b in copy.info.rows if _same_baseline(a, b)]
        same = {b.stations for a, b in alike if a.digest == b.digest}
        if same:
            repeats[copy.file.label, kept.file.label] += len(same - copy.repeated)
            copy.repeated |= same
        elif alike and kept.file is not copy.file:
            overlaps.append((copy, kept))
    name = entries[0].info.target
    notices = [
        Notice(
            copy,
            counted(count, f"row of {name} repeats one", f"rows of {name} repeat those")
            + f" of {kept}; the duplicates count once",
            "If it is a stray copy, remove it.",
        )
        for (copy, kept), count in sorted(repeats.items())
        if count
    ]
    twice = {
        tuple(sorted((copy.file.label, kept.file.label), reverse=True))
        for copy, kept in overlaps
        if copy.pairs and kept.pairs
    }
    return notices + [
        Notice(
            name,
            f"one observation seems to be reduced twice, in {copy} and in {kept}; both are used",
            exclusion_advice("Keep one of them", file=copy),
        )
        for copy, kept in sorted(twice)
    ]
