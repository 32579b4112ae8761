"""The arguments of public functions: each is made a plain value, or refused by its name."""

import math
import numbers
import os
import reprlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from corrpipe.core.errors import UsageError

PathLike = str | os.PathLike[str]


def refusal(name: str, wanted: str, value: object) -> UsageError:
    return UsageError(f"{name} must be {wanted}, not {reprlib.repr(value)}")


def _plain(value: Any) -> Any:
    """NumPy's scalars as Python's. Subclasses of arrays stay, as they may have a unit or a mask."""
    is_scalar = isinstance(value, np.generic) or (type(value) is np.ndarray and value.ndim == 0)
    return value.item() if is_scalar else value


def path(name: str, value: object) -> Path:
    """With a leading ``~`` expanded, as a shell would."""
    if not isinstance(value, str | os.PathLike) or "\0" in os.fsdecode(value):
        raise refusal(name, "a path", value)
    return Path(os.path.expanduser(os.fsdecode(value)))


def text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise refusal(name, "text", value)
    return str(value)


def flag(name: str, value: object) -> bool:
    value = _plain(value)
    if value is not None and not isinstance(value, int):
        raise refusal(name, "True or False", value)
    return bool(value)


def number(name: str, value: object) -> float:
    plain = _plain(value)
    if not isinstance(plain, numbers.Real):
        raise refusal(name, "a number", value)
    try:
        return float(plain)
    except OverflowError:
        raise refusal(name, "a smaller number", value) from None


def whole_number(name: str, value: object) -> int:
    plain = _plain(value)
    if isinstance(plain, int):
        return int(plain)
    if not isinstance(plain, numbers.Real) or not math.isfinite(plain) or plain % 1:
        raise refusal(name, "a whole number", value)
    return int(float(plain))


def items(value: object) -> list[Any]:
    """The items of a list, a tuple, an array or an iterator. A single value is a list of one."""
    is_single = isinstance(value, str | bytes | Mapping) or getattr(value, "ndim", None) == 0
    return list(value) if isinstance(value, Iterable) and not is_single else [value]


def texts(name: str, value: object) -> tuple[str, ...]:
    """One text, several, or None for none."""
    return () if value is None else tuple(text(name, item) for item in items(value))
