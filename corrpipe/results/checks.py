"""The warnings from the checks of a star: its splits and its shape."""

from collections.abc import Iterator

from corrpipe.core.notice import Notice
from corrpipe.results.records import Records
from corrpipe.results.splits import split_warnings


def check_warnings(records: Records) -> Iterator[Notice]:
    for star in records.stars.values():
        yield from (Notice(star.name, *item) for item in split_warnings(star))
