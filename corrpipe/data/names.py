"""Star names: how they match and how they are shown."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Iterable


@functools.lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """What two spellings of one name share: case, spaces and underscores do not count."""
    return re.sub(
        r"[\s_\x00-\x1f\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name)
    ).casefold()


@functools.lru_cache(maxsize=4096)
def clean_name(name: str) -> str:
    """The name on one line, without padding or control characters."""
    return " ".join("".join(c if c.isprintable() else " " for c in name).split())


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A clause that offers the nearest valid word."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower()[:200], by_lower, n=1, cutoff=0)
    return f"; did you mean '{by_lower[nearest[0]]}'?" if nearest else ""


def some(names: Iterable[str], most: int = 6) -> str:
    """A list for a message, cut short when it is long."""
    items = list(names)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
