"""Index: parse the files that changed. What they hold decides the rest of the graph.

Its records are kept together in index.json, because an artefact for each file would cost more
than the file.
"""

import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from corrpipe.core.code import code_key, require_same_source, source_digest
from corrpipe.core.errors import DataError, explain
from corrpipe.data.observation import FileContent
from corrpipe.formats import readers
from corrpipe.formats.raw.scans import inspect_raw  # keyed apart
from corrpipe.store.scratch import write_objects
from corrpipe.survey.index import FileRecord, Reading, stable_signature

INDEX_CODE = code_key(__name__)  # the index adds that of each file's reader
INDEX_SOURCE = source_digest(__name__)
_FILE_S, _BYTE_S = 3e-3, 1e-8


def reading_cost_s(path: Path) -> float:
    try:
        return _FILE_S + _BYTE_S * os.stat(path).st_size
    except OSError:
        return _FILE_S


def read_file(
    path: Path, options: readers.ReadOptions, parse: bool = True
) -> tuple[Reading, FileContent | None]:
    sha256 = ""
    try:
        signature = stable_signature(path)
        content = readers.load(path, options)
        sha256 = hashlib.sha256(content).hexdigest()
        if not parse:
            return Reading(signature, sha256), None
        with np.errstate(all="ignore"):
            if options.kind == "raw":
                raw = inspect_raw(content)
                record = replace(FileRecord.of(sha256, FileContent()), warnings=raw.notes, raw=raw)
                return Reading(signature, sha256, record), None
            found = readers.parse(content, options)
    except DataError as error:
        return Reading(sha256=sha256, failure=str(error)), None
    except Exception as error:  # one odd file must not stop a survey
        return Reading(failure=explain(error), transient=True), None
    return Reading(signature, sha256, FileRecord.of(sha256, found)), found


def read_files(
    files: Sequence[tuple[str, readers.ReadOptions]], root: Path | None, source: str = INDEX_SOURCE
) -> list[Reading]:
    """Parse some files: a task of the graph.

    Each observation is left in the store at `root`, so that no bootstrap need parse its file
    again, however many tasks share that file. `source` is the driver's `INDEX_SOURCE`.
    """
    require_same_source(__name__, source)
    readings, counts = [], []

    def contents() -> Iterator[Any]:
        for path, options in files:
            reading, found = read_file(Path(path), options)
            pieces = [*found.observations, found.correlations] if found and root else []
            readings.append(reading)
            counts.append(len(pieces))
            yield from pieces

    references = iter(write_objects(root, contents()) if root else list(contents()))
    return [
        reading._replace(parsed=tuple(next(references) for _ in range(count)))
        for reading, count in zip(readings, counts, strict=True)
    ]
