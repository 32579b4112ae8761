"""The limits and checks of the options that both a catalogue and a call can give."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from corrpipe.catalog.yaml_nodes import Node, range_problem
from corrpipe.core import arguments
from corrpipe.core.errors import UsageError
from corrpipe.core.limits import MAX_BOOTSTRAPS, MIN_BOOTSTRAPS

LONGEST_UM = 1000.0
RESAMPLING_KEYS = ("seed", "bootstraps", "block_length")


class _Limits(NamedTuple):
    lowest: float
    highest: float
    is_whole: bool = False


_LIMITS = {
    "seed": _Limits(0, 2**63, is_whole=True),
    "bootstraps": _Limits(MIN_BOOTSTRAPS, MAX_BOOTSTRAPS, is_whole=True),
    "block_length": _Limits(1, 100_000, is_whole=True),
    "bin_channels": _Limits(1, 100_000, is_whole=True),
    "wavelength_um": _Limits(0.1, 100),
    # A larger correction would be a mistake of units.
    "wavelength_scale": _Limits(0.9, 1.1),
}


def read_number(entries: dict[str, Node], key: str) -> Any:
    """The catalogue's value of a numerical option."""
    lowest, highest, is_whole = _LIMITS[key]
    if is_whole:
        return entries[key].integer(int(lowest), int(highest))
    return entries[key].number(lowest, highest)


def given_number(key: str, value: object) -> Any:
    """A caller's value of a numerical option."""
    lowest, highest, is_whole = _LIMITS[key]
    number = arguments.whole_number(key, value) if is_whole else arguments.number(key, value)
    problem = range_problem(number, lowest, highest)
    if problem:
        raise UsageError(f"{key} {problem}, not {number}")
    return number


def _is_range(ends: Sequence[float]) -> bool:
    return len(ends) == 2 and 0 <= ends[0] < ends[1]


def read_range_um(node: Node) -> tuple[float, float]:
    ends = [item.number(0, LONGEST_UM) for item in node.items()]
    if not _is_range(ends):
        raise node.error("expected [shortest, longest] in µm")
    return ends[0], ends[1]


def given_range_um(key: str, value: object) -> tuple[float, float] | None:
    listed = [] if value is None else arguments.items(value)
    # A caller may leave the long end open with infinity.
    ends = [min(arguments.number(key, end), LONGEST_UM) for end in listed]
    if ends and not _is_range(ends):
        raise arguments.refusal(key, "(shortest, longest) in µm", value)
    return (ends[0], ends[1]) if ends else None


def columns_problem(keys: Collection[str]) -> str:
    """Why one table cannot have these keys of `columns`, or ''."""
    if ("visibility" in keys) != ("visibility_error" in keys) or {"v2", "visibility"} <= set(keys):
        return "give either v2 and v2_error, or visibility and visibility_error"
    return ""
