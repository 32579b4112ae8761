"""A warning or a failure, as the user will read it."""

import json
from dataclasses import dataclass


@dataclass(frozen=True)
class Notice:
    """What happened to a star or a file (`subject`), and what to do about it (`advice`)."""

    subject: str
    message: str
    advice: str = ""

    def __str__(self) -> str:
        return f"{self.subject}: {self.message}"


def quoted(text: str) -> str:
    """Any text as one YAML value."""
    return json.dumps(text, ensure_ascii=False)


def exclusion_advice(reason: str, **conditions: str) -> str:
    """Advice that ends with catalogue lines to paste."""
    rule = ", ".join(f"{key}: {quoted(value)}" for key, value in conditions.items())
    return f"{reason}, by adding to the catalogue:\nexclude:\n  - {{{rule}}}"
