"""Arrays to and from the zarr group of an artefact."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from corrpipe.core.arrays import Array, Sparse, members
from corrpipe.store.artefact import GROUP, Artefact, GroupFiles
from corrpipe.store.chunks import (
    Variable,
    array_metadata,
    chunk_name,
    chunk_shape,
    decode_chunk,
    encode_chunks,
)
from corrpipe.store.layout import FORMAT_VERSION


def encode_group(variables: Mapping[str, Variable], attributes: Mapping[str, Any]) -> GroupFiles:
    """The files of a zarr 3 group that xarray opens."""
    coordinates = " ".join(name for name, v in variables.items() if v.is_coordinate)
    arrays = {name: array_metadata(variable) for name, variable in variables.items()}
    group = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {"format_version": FORMAT_VERSION, "coordinates": coordinates, **attributes},
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    files = {"zarr.json": [json.dumps(group).encode()]}
    for name, variable in variables.items():
        files[f"{name}/zarr.json"] = [json.dumps(arrays[name]).encode()]
        files |= {f"{name}/{key}": part for key, part in encode_chunks(variable.values).items()}
    return files


def merge_groups(first: GroupFiles, second: GroupFiles) -> GroupFiles:
    """The `first` group with the arrays of the `second`, which has no coordinates of its own."""
    group, other = (json.loads(b"".join(files["zarr.json"])) for files in (first, second))
    group["consolidated_metadata"]["metadata"] |= other["consolidated_metadata"]["metadata"]
    return {**first, **second, "zarr.json": [json.dumps(group).encode()]}


class GroupReader:
    """Hands out only what matches the artefact's manifest."""

    def __init__(self, artefact: Artefact) -> None:
        self._artefact = artefact

    def __contains__(self, name: str) -> bool:
        return f"{GROUP}/{name}/zarr.json" in self._artefact.manifest["files"]

    def _file(self, array: str, name: str) -> bytes:
        return self._artefact.read(f"{GROUP}/{array}/{name}")

    def _chunk(self, name: str, metadata: dict[str, Any], number: int) -> Array:
        content = self._file(name, chunk_name(number, len(metadata["shape"])))
        chunk = decode_chunk(content, metadata)
        return _decode_with_zarr(content, metadata) if chunk is None else chunk

    def read(self, name: str) -> Array:
        metadata = json.loads(self._file(name, "zarr.json"))
        shape, is_text = metadata["shape"], metadata["data_type"] == "string"
        values = np.empty(shape, object if is_text else metadata["data_type"])
        step = chunk_shape(metadata)[0]
        for start in range(0, len(values) if values.size else 0, step):
            part = values[start : start + step]
            part[:] = self._chunk(name, metadata, start // step)[: len(part)]
        return values.astype(str) if is_text else values

    def read_rows(self, name: str, rows: Array, out: Array, places: Array) -> None:
        """Set `out[places]` to some rows of a cube, cut to its width, one chunk at a time."""
        metadata = json.loads(self._file(name, "zarr.json"))
        numbers, offsets = np.divmod(rows, chunk_shape(metadata)[0])
        for group in members(numbers):
            chunk = self._chunk(name, metadata, numbers[group[0]])
            # Copying runs of rows as slices saves the temporary array of fancy indexing.
            breaks = (np.diff(rows[group]) != 1) | (np.diff(places[group]) != 1)
            for run in np.split(group, np.flatnonzero(breaks) + 1):
                to, at = places[run[0]], offsets[run[0]]
                out[to : to + len(run)] = chunk[at : at + len(run), : out.shape[1]]


def _decode_with_zarr(content: bytes, metadata: dict[str, Any]) -> Array:
    """A compressed chunk, read as an array of its own."""
    import zarr
    from zarr.core.buffer import default_buffer_prototype

    shape = chunk_shape(metadata)
    files = {
        "zarr.json": json.dumps(metadata | {"shape": shape}).encode(),
        chunk_name(0, len(shape)): content,
    }
    buffer = default_buffer_prototype().buffer
    store = zarr.storage.MemoryStore({k: buffer.from_bytes(v) for k, v in files.items()})
    return np.asarray(zarr.open_array(store, mode="r", zarr_format=3)[...])


def sparse_variables(name: str, matrix: Sparse) -> dict[str, Variable]:
    """The entries of a square matrix, and the (row, column) of each."""
    entries = matrix.tocoo()
    positions = np.column_stack(entries.coords).astype(np.int32)
    return {
        name: Variable((f"{name}_entry",), entries.data),
        f"{name}_position": Variable((f"{name}_entry", "axis"), positions),
    }


def read_sparse(group: GroupReader, name: str, size: int) -> Sparse | None:
    if name not in group:
        return None
    return sparse.csr_array(
        (group.read(name), tuple(group.read(f"{name}_position").T)), (size, size)
    )
