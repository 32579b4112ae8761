"""The check, on a worker, that it runs the software that the driver's keys and records state.

It is part of each task, because Dask gives a new worker tasks before the driver has seen it.
"""

import platform
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy

from corrpipe import version
from corrpipe.core.code import require_same_source, source_digest
from corrpipe.core.errors import ClusterError

_ENGINE = "corrpipe.engine.graph"  # it imports every stage and reader


def _versions() -> dict[str, str]:
    return {"corrpipe": version.__version__, "NumPy": np.__version__, "SciPy": scipy.__version__}


def _run_if_same(
    versions: Mapping[str, str], source: str, function: Callable[..., Any], *needed: Any
) -> Any:
    for name, own in _versions().items():
        if own != versions[name]:
            raise ClusterError(
                f"the worker on {platform.node()} runs {name} {own}, not {versions[name]} as this "
                "process does; install the same on both, and restart them"
            )
    require_same_source(_ENGINE, source)
    return function(*needed)


def checking_software(graph: Mapping[str, Any]) -> dict[str, Any]:
    """The same graph, whose tasks refuse to run on software other than this process's."""
    expected = _versions(), source_digest(_ENGINE)
    return {
        key: (partial(_run_if_same, *expected, function), *needs)
        for key, (function, *needs) in graph.items()
    }
