"""A warning, a note or a failure, as the user will read it."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

RULES_HEADING = ", by adding to the catalogue:\nexclude:"


@dataclass(frozen=True)
class Notice:
    """What happened to a star or a file (`subject`), and what to do about it (`advice`)."""

    subject: str
    message: str
    advice: str = ""

    def __str__(self) -> str:
        return f"{self.subject}: {self.message}"


class Note(Notice):
    """Only information. A warning, unlike it, is something that the user should act on."""


def warnings_and_notes(notices: Sequence[Notice]) -> tuple[list[Notice], list[Notice]]:
    warnings = [notice for notice in notices if not isinstance(notice, Note)]
    return warnings, [Notice(**vars(note)) for note in notices if isinstance(note, Note)]


def files_last(notices: Sequence[Notice], files: Collection[str]) -> list[Notice]:
    """In the order of their weight: what concerns one file comes after all else."""
    return sorted(notices, key=lambda notice: notice.subject in files)


def quoted(text: str) -> str:
    """Any text as one YAML value."""
    return json.dumps(text, ensure_ascii=False)


def _flow(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)


def rules_advice(reason: str, rules: Sequence[Mapping[str, Any]]) -> str:
    """Advice that ends with catalogue lines to paste."""
    lines = dict.fromkeys(f"\n  - {_flow(rule)}" for rule in rules)
    return reason + RULES_HEADING + "".join(lines)


def exclusion_advice(reason: str, **conditions: str) -> str:
    return rules_advice(reason, [conditions])


def counted(number: int, noun: str, plural: str = "") -> str:
    """'1 point' or '2 points'. `plural` is for a noun that does not just take an s."""
    return f"{number} {noun if number == 1 else plural or noun + 's'}"
