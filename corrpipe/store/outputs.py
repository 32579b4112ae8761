"""Where a command that reads a store may write."""

import hashlib
import os
from pathlib import Path

from corrpipe.core import arguments
from corrpipe.core.errors import UsageError
from corrpipe.core.outputs import refuse_to_replace
from corrpipe.formats.files import writing_to
from corrpipe.store import layout
from corrpipe.store.reader import Store, store_state


def _is_part_of(store: Store, path: Path) -> bool:
    own = {layout.MARKER, layout.CURRENT, layout.INDEX, layout.RUN, layout.RUNS, layout.LOCKS}
    own |= {*layout.STAGES, *store_state(store).get("stages", ())}
    real, root = Path(os.path.realpath(path)), store.path.resolve()
    return any(real.is_relative_to(root / name) for name in own)


def output_path(store: Store, output: object) -> Path:
    """The file to write, unless it is part of the store or one of the inputs of its run.

    Data files are also known by their content, as they may have moved since.
    """
    path, state = arguments.path("output", output), store_state(store)
    if _is_part_of(store, path):
        raise UsageError(f"{path} is part of the store; choose another output")
    refuse_to_replace(path, state.get("inputs", ()))
    if os.path.isfile(path):
        with writing_to(path), path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
        for label in (label for label, known in state["files"].items() if known == digest):
            raise UsageError(f"{path} holds the input {label}; choose another output")
    return path
