"""Content keys and keyed random streams."""

import dataclasses
import hashlib
import json
from typing import Any

import numpy as np


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        digest = hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()
        return [value.shape, digest]
    if isinstance(value, np.generic):
        return value.item()
    if dataclasses.is_dataclass(value):
        return vars(value)
    raise TypeError(f"cannot make a key from {type(value).__name__}")


def content_key(*parts: Any) -> str:
    """A 96-bit hash of JSON values, arrays and dataclasses."""
    text = json.dumps(parts, default=_plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def random_stream(seed: int, *identity: Any) -> np.random.Generator:
    """The generator of one observation or calibrator, whatever else the survey holds."""
    return np.random.Generator(np.random.PCG64([seed, int(content_key(*identity), 16)]))
