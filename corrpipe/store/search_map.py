"""The map of a star's search for a companion, as its artefact holds it."""

import io

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.store.artefact import Artefact

_NAME = "search_map.npz"


def encode_search_map(axis_mas: Array, significance: Array) -> dict[str, bytes]:
    """The attachment. It is only drawn, so half precision is enough."""
    packed = io.BytesIO()
    np.savez(packed, axis_mas=axis_mas, significance=significance.astype(np.float16))
    return {_NAME: packed.getvalue()}


def read_search_map(artefact: Artefact) -> tuple[Array, Array]:
    """The offsets in mas along either axis, and the (east, north) significance."""
    arrays = np.load(io.BytesIO(artefact.attachment(_NAME)))
    return arrays["axis_mas"], arrays["significance"].astype(float)
