"""The `cautions` column of the results: what to know before quoting a star's diameter."""

from collections.abc import Callable

from corrpipe.results.records import Finished

# Each word, and the test of whether it applies.
CAUTIONS: dict[str, Callable[[Finished], bool]] = {
    "incomplete": lambda star: bool(star.lost_files),
}


def cautions_of(star: Finished) -> str:
    return " ".join(word for word, applies in CAUTIONS.items() if applies(star))
