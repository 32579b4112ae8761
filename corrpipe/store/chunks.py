"""Arrays to and from zarr 3, with the size and checksum of every file that zarr writes or reads.

A chunk holds whole rows and ends in a CRC32C. It is not compressed, because bootstraps are noise
and shrink by only a fifth. zarr is imported when first needed: a run with nothing to do needs none.
"""

import os
from collections.abc import Callable, Collection, Iterator, Mapping, MutableMapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from corrpipe.core.arrays import Array, Sparse
from corrpipe.core.threads import warnings_ignored
from corrpipe.store.layout import checksum

METADATA = "zarr.json"
_CHUNK_BYTES = 4 * 2**20
_TILE = 512  # the side of a sparse matrix's chunks
_FILL = {"f": np.nan, "i": -1, "b": False, "U": ""}


class Variable(NamedTuple):
    """An array with the names of its axes; a coordinate labels the other variables.

    A sparse matrix reads back as a dense one, but only its tiles that hold entries are stored.
    """

    dimensions: tuple[str, ...]
    values: Array | Sparse
    units: str = ""
    is_coordinate: bool = False
    attributes: Mapping[str, Any] = {}


class Written(NamedTuple):
    """A file that is on the disk already."""

    path: str
    size: int
    checksum: str


class Group(NamedTuple):
    """A zarr group to write. Some of its arrays may be on the disk already, as `written` files."""

    variables: Mapping[str, Variable]
    attributes: Mapping[str, Any]
    written: Mapping[str, Written] = {}


def write_file(path: str, content: Any) -> Written:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with open(path, "wb") as stream:
        stream.write(content)
    return Written(path, len(content), checksum(content))


def read_file(path: str) -> bytes:
    with open(path, "rb") as stream:
        return stream.read()


class _Files(MutableMapping[str, Any]):
    """A group's files, as the mapping in which a store of zarr keeps its buffers.

    zarr's own store for folders would write each file twice over, aside and then renamed, and tell
    us no checksums. An artefact is renamed whole.
    """

    def __init__(self, names: Collection[str], read: Callable[[str], bytes]) -> None:
        self._names, self._read = names, read

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> Any:
        from zarr.buffer import default_buffer_prototype

        if name not in self:
            raise KeyError(name)
        return default_buffer_prototype().buffer.from_bytes(self._read(name))

    def __setitem__(self, name: str, buffer: Any) -> None:
        raise PermissionError(f"{name} is only for reading")

    def __delitem__(self, name: str) -> None:
        raise PermissionError(f"{name} is never deleted on its own")


class _NewFiles(_Files):
    def __init__(self, folder: str, written: dict[str, Written]) -> None:
        super().__init__(written, lambda name: read_file(written[name].path))
        self._folder, self._written = folder, written

    def __setitem__(self, name: str, buffer: Any) -> None:
        self._written[name] = write_file(f"{self._folder}/{name}", buffer.as_numpy_array())


def _chunk_shape(values: Array) -> tuple[int, ...]:
    """Equal shares of the rows, since the last chunk is padded to the size of the others."""
    n_chunks = max(-(-values.nbytes // _CHUNK_BYTES), 1)
    return tuple(max(size, 1) for size in (-(-len(values) // n_chunks), *values.shape[1:]))


def _write_array(store: Any, variable: Variable) -> None:
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec

    values: Any = variable.values
    is_sparse = sparse.issparse(values)
    array = zarr.create_array(
        store,
        shape=values.shape,
        dtype=str if values.dtype.kind == "U" else values.dtype.name,
        chunks=(min(_TILE, values.shape[0]),) * 2 if is_sparse else _chunk_shape(values),
        compressors=[ZstdCodec(level=1), Crc32cCodec()] if is_sparse else [Crc32cCodec()],
        fill_value=0 if is_sparse else _FILL[values.dtype.kind],
        chunk_key_encoding={"name": "default", "separator": "."},  # no folder for each chunk
        dimension_names=variable.dimensions,
        attributes={**variable.attributes, **({"units": variable.units} if variable.units else {})},
        zarr_format=3,
        config={"write_empty_chunks": True, "order": "C"},
    )
    if is_sparse:
        for corner in np.unique(np.column_stack(values.tocoo().coords) // _TILE, axis=0) * _TILE:
            tile = tuple(slice(start, start + _TILE) for start in corner.tolist())
            array[tile] = values[tile].toarray()
    elif values.size:
        # Given more than a chunk at a time, zarr first copies them all.
        for start in range(0, len(values), array.chunks[0]):
            rows = slice(start, start + array.chunks[0])
            array[rows] = values[rows]


def write_arrays(folder: str, variables: Mapping[str, Variable]) -> dict[str, Written]:
    """Write arrays that `finish_group` will join. Returns their files by name."""
    import zarr

    written: dict[str, Written] = {}
    for name, variable in variables.items():
        # Each is the root of a store of its own, which spares zarr a search for its parents.
        own: dict[str, Written] = {}
        _write_array(zarr.storage.MemoryStore(_NewFiles(f"{folder}/{name}", own)), variable)
        written |= {f"{name}/{key}": file for key, file in own.items()}
    return written


def finish_group(
    folder: str, arrays: Mapping[str, Written], attributes: Mapping[str, Any]
) -> Written:
    """Write the metadata of the group that holds `arrays`, with theirs consolidated for xarray."""
    import zarr

    written = {name: file for name, file in arrays.items() if name.endswith(METADATA)}
    store = zarr.storage.MemoryStore(_NewFiles(folder, written))
    zarr.create_group(store, attributes=dict(attributes), zarr_format=3)
    with warnings_ignored():  # that consolidated metadata are an extension of the format
        zarr.consolidate_metadata(store, zarr_format=3)
    return written[METADATA]


def read_array(names: Collection[str], read: Callable[[str], bytes], name: str) -> Array:
    """An array of the group whose files have these `names`, and come from `read`."""
    import zarr

    store = zarr.storage.MemoryStore(_Files(names, read), read_only=True)
    values = np.asarray(zarr.open_array(store, path=name, mode="r", zarr_format=3)[...])
    return np.array(values.tolist(), str) if values.dtype.kind in "OT" else values
