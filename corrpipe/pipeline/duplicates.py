"""The same measurements in two files, and one observation reduced twice."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

from corrpipe.core.notice import Notice, exclusion_advice
from corrpipe.pipeline.entry import Entry

_DAY_S = 86400.0
_SAME_TIME_S = 1.0


def _overlap(a: Entry, b: Entry) -> bool:
    """Whether over half of the shorter one lies within the other."""
    apart_s = abs(a.info.mjd - b.info.mjd) * _DAY_S
    return not apart_s > max(a.info.duration_s / 2, b.info.duration_s / 2, _SAME_TIME_S)


def _same_light(a: Entry, b: Entry) -> bool:
    first, second = a.info.mode, b.info.mode
    return (
        first.arm == second.arm
        and max(first.shortest_um, second.shortest_um)
        <= 1.01 * min(first.longest_um, second.longest_um)
        and bool(set(a.pairs) & set(b.pairs))
    )


def drop_duplicates(entries: Sequence[Entry]) -> list[Notice]:
    """Mark repeated rows of one star's observations in `repeated`, and say what was found.

    The copy in the larger file is kept, so that adding a part of a merged file changes nothing.
    """
    repeats: Counter[tuple[str, str]] = Counter()
    twice: set[tuple[str, str]] = set()
    by_dating = defaultdict(list)
    for entry in entries:
        by_dating[math.isnan(entry.info.mjd)].append(entry)
    for undated, group in by_dating.items():
        group.sort(key=lambda entry: 0 if undated else entry.info.mjd)
        longest_days = max(entry.info.duration_s for entry in group) / _DAY_S + 1 / _DAY_S
        close = []
        if undated:
            alike = defaultdict(list)
            for entry in group:
                close += [(other, entry) for other in alike[entry.info.rows]]
                alike[entry.info.rows].append(entry)
        else:
            for k, entry in enumerate(group):
                for later in range(k + 1, len(group)):
                    if group[later].info.mjd - entry.info.mjd > longest_days:
                        break
                    close += [(entry, group[later])] if _overlap(entry, group[later]) else []
        for pair in close:
            kept, copy = sorted(
                pair, key=lambda e: (-e.file_size, e.key, len(e.file.label), e.file.label)
            )
            same = set(kept.info.rows) & set(copy.info.rows)
            if (
                kept.file is copy.file
                and abs(kept.info.mjd - copy.info.mjd) * _DAY_S > _SAME_TIME_S
            ):
                continue
            if same and kept.info.mode.spectrum == copy.info.mode.spectrum:
                new = {row.stations for row in same} - copy.repeated
                repeats[copy.file.label, kept.file.label] += len(new)
                copy.repeated |= new
            elif not undated and kept.file is not copy.file and _same_light(kept, copy):
                twice.add((copy.file.label, kept.file.label))
    name = entries[0].info.target
    notices = [
        Notice(copy, f"{count} rows of {name} repeat those of {kept}; the duplicates count once")
        for (copy, kept), count in sorted(repeats.items())
        if count
    ]
    return notices + [
        Notice(
            name,
            f"one observation seems to be reduced twice, in {copy} and in {kept}; both are used",
            exclusion_advice("Keep one of them", file=copy),
        )
        for copy, kept in sorted(twice)
    ]
