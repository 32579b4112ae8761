"""Keeping the garbage collector out of the serial phases."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector(enabled: bool) -> Iterator[None]:
    """Turn Python's collector of cycles on or off.

    Imports, the index, the plan and the tables make millions of small objects and no garbage.
    Searching them again and again takes longer than making them, and all the workers wait.
    """
    was_enabled = gc.isenabled()
    (gc.enable if enabled else gc.disable)()
    try:
        yield
    finally:
        (gc.enable if was_enabled else gc.disable)()
