"""Objects handed between tasks through the store's scratch folder.

The graph then carries only a short reference to each. A reference holds the object's digest, and
travels over the scheduler's connection, so nothing else is ever unpickled.
"""

import hashlib
import pickle
import platform
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from corrpipe.core.errors import ClusterError
from corrpipe.formats.files import writing_to
from corrpipe.store.artefact import PICKLES, new_scratch
from corrpipe.store.layout import SCRATCH


def write_objects(root: Path, objects: Iterable[Any]) -> list[str]:
    """Leave objects where every worker can read them, and return a reference to each."""
    path, references = new_scratch(root) / PICKLES, []
    with writing_to(root), path.open("wb") as stream:
        for item in objects:
            content = pickle.dumps(item, protocol=pickle.HIGHEST_PROTOCOL)
            digest = hashlib.sha256(content).hexdigest()[:32]
            references.append(f"{path.parent.name} {stream.tell()} {len(content)} {digest}")
            stream.write(content)
    return references


def read_object(root: Path, reference: str) -> Any:
    """The object behind a reference of `write_objects`."""
    folder, offset, size, digest = reference.split()
    try:
        with (root / SCRATCH / folder / PICKLES).open("rb") as stream:
            stream.seek(int(offset))
            content = stream.read(int(size))
    except OSError:
        content = b""
    if hashlib.sha256(content).hexdigest()[:32] != digest:
        raise ClusterError(f"the worker on {platform.node()} cannot see the store {root}")
    return pickle.loads(content)
