"""The check that a worker on another machine finds the driver's data at each path.

A path may lead to a node's own disk, with an older copy of a file, or with none. On a shared file
system both see one signature (size, times and inode), and nothing need be read again.
"""

import os
from collections.abc import Sequence

from corrpipe.catalog.catalog import DataFile
from corrpipe.core.errors import ClusterError
from corrpipe.engine.clusters.executor import Executor
from corrpipe.stages.indexing import read_file
from corrpipe.survey.index import Reading, stable_signature


def _hashed(file: DataFile) -> Reading:
    return read_file(file.path, file.options, parse=False)[0]


def _refusal(worker: str, file: DataFile, sha256: str) -> ClusterError:
    problem = "finds other data than this process at" if sha256 else "cannot see the data file"
    return ClusterError(
        f"{worker} {problem} {file.path}; put the data on a file system that all the workers share"
    )


def confirmed(file: DataFile, reading: Reading, before: list[int] | None) -> Reading:
    """A worker's reading of a file whose signature was `before` here, if the bytes are the same."""
    if reading.transient or (before is not None and reading.signature == before):
        return reading
    own = _hashed(file)
    if own.sha256 == reading.sha256:
        return reading._replace(signature=own.signature)
    if before is None or before != stable_signature(file.path):
        return Reading(failure="it changed during the run", transient=True)
    raise _refusal("a worker", file, reading.sha256)


def _hash_if_other(file: DataFile, signature: list[int]) -> str | None:
    same = stable_signature(file.path) == signature and os.access(file.path, os.R_OK)
    return None if same else _hashed(file).sha256


def confirm_failures(executor: Executor, files: Sequence[DataFile]) -> None:
    """Before `files` are given up as changed or unreadable, see that no worker is to blame."""
    for file in files:
        own = _hashed(file)
        if own.signature is None:
            continue  # it has gone, or is being written
        for worker, sha256 in executor.ask_workers(_hash_if_other, file, own.signature).items():
            if sha256 not in (None, own.sha256) and stable_signature(file.path) == own.signature:
                raise _refusal(f"the worker at {worker}", file, sha256)
