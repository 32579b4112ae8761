"""The checks that every public figure makes of its arguments."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, ParamSpec

from matplotlib.axes import Axes

from corrpipe.core import arguments
from corrpipe.store.reader import Store

P = ParamSpec("P")


def _store(name: str, value: object) -> Store:
    if not isinstance(value, Store):
        raise arguments.refusal(name, "an open corrpipe.Store", value)
    return value


def _axes(name: str, value: object) -> Axes:
    if not isinstance(value, Axes):
        raise arguments.refusal(name, "one matplotlib Axes", value)
    return value


def _label(name: str, value: object) -> str:
    """A file as the catalogue names it, which has its ``~`` expanded."""
    given = os.fspath(value) if isinstance(value, os.PathLike) else value
    return os.path.expanduser(arguments.text(name, given))


def _labels(name: str, value: object) -> list[str]:
    return [_label(name, item) for item in arguments.items(value)]


_CHECKS: dict[str, Callable[[str, object], Any]] = {
    "store": _store,
    "ax": _axes,
    "target": arguments.text,
    "night": arguments.text,
    "stations": arguments.text,
    "setup": arguments.text,
    "channel": arguments.whole_number,
    "raw_v2": arguments.flag,
    "file": _label,
    "files": _labels,
}


def checked(figure: Callable[P, Axes]) -> Callable[P, Axes]:
    """Check a figure's arguments by their names, before anything is drawn."""
    signature = inspect.signature(figure)

    @functools.wraps(figure)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Axes:
        call = signature.bind(*args, **kwargs)
        for name, value in call.arguments.items():
            if name in _CHECKS and value is not signature.parameters[name].default:
                call.arguments[name] = _CHECKS[name](name, value)
        return figure(*call.args, **call.kwargs)

    return wrapper
