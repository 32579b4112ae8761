"""No command replaces one of its own inputs."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

from corrpipe.core.errors import UsageError


def refuse_to_replace(output: Path, inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Refuse an output that is one of the inputs, under any spelling or through any link."""
    if not os.path.exists(output):
        return
    for path in inputs:
        with contextlib.suppress(OSError):
            if os.path.samefile(output, path):
                raise UsageError(f"{output} would replace the input {path}; choose another output")
