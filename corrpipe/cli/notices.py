"""Warnings, notes and failures on the terminal: those about stars first, and alike ones as one."""

import re
import sys
import textwrap
from collections.abc import Collection, Sequence
from dataclasses import replace

from corrpipe.core.notice import Notice, counted
from corrpipe.data.names import short_list

_MOST_NAMED = 3


def grouped(notices: Sequence[Notice]) -> list[Notice]:
    """One notice for all that differ only in their subject and their numbers."""
    groups: dict[tuple[str, str], list[Notice]] = {}
    for notice in notices:
        # A number also decides whether a noun is plural.
        pattern = re.sub(r"\S*\d\S*|s\b", "", notice.message)
        groups.setdefault((pattern, notice.advice), []).append(notice)
    merged = []
    for first, *rest in groups.values():
        others = dict.fromkeys(n.subject for n in rest if n.subject != first.subject)
        alike = f"likewise {short_list(others, _MOST_NAMED)}" if others else f"{len(rest)} alike"
        merged.append(replace(first, message=f"{first.message} ({alike})") if rest else first)
    return merged


def show_notices(kind: str, notices: Sequence[Notice], most: int | None = None) -> None:
    """Print up to `most`, each with its advice unless that has been given."""
    given = {""}
    for notice in notices[:most]:
        print(f"{kind}: {notice}", file=sys.stderr)
        if notice.advice not in given:
            given.add(notice.advice)
            print(textwrap.indent(notice.advice, "    "), file=sys.stderr)
    if most is not None and len(notices) > most:
        print(f"see run.json for {counted(len(notices) - most, f'more {kind}')}", file=sys.stderr)


def show_warnings(
    warnings: Sequence[Notice], stars: Collection[str], calibrators: Collection[str], most: int
) -> None:
    """Calibrators lead, as each may move several stars. No part can crowd another out."""
    rest = [w for w in warnings if w.subject not in stars and w.subject not in calibrators]
    show_notices("warning", [w for w in warnings if w.subject in calibrators], most)
    show_notices("warning", [w for w in warnings if w.subject in stars], most)
    show_notices("warning", grouped(rest), most)
