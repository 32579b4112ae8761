"""What is stored of a raw fringe file.

Its arrays share one NumPy archive: as a zarr group, a night's would be ten thousand small files.
"""

import io
from dataclasses import fields
from typing import Any

import numpy as np

from corrpipe.formats.raw.scans import ReducedFile
from corrpipe.pionier.reduction import Reduction
from corrpipe.store.artefact import Artefact

_ARRAYS = "scans.npz"


def encode_scans(reduced: ReducedFile) -> dict[str, bytes]:
    """The attachments of a `scans` artefact."""
    arrays: dict[str, Any] = {"mjd": reduced.mjd, "elapsed_s": reduced.elapsed_s}
    arrays |= vars(reduced.scans)
    arrays["header"] = np.frombuffer(reduced.header, np.uint8)
    arrays["waterfall"] = arrays["waterfall"].clip(max=6e4).astype(np.float16)
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    return {_ARRAYS: stream.getvalue()}


def read_scans(artefact: Artefact) -> ReducedFile:
    with np.load(io.BytesIO(artefact.attachment(_ARRAYS))) as arrays:
        scans = Reduction(**{item.name: arrays[item.name] for item in fields(Reduction)})
        header, notes = arrays["header"].tobytes(), tuple(artefact.record["notes"])
        return ReducedFile(header, arrays["mjd"], arrays["elapsed_s"], scans, notes)
