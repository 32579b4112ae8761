"""Arrays to and from the zarr group of an artefact."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from corrpipe.core.arrays import Array, members
from corrpipe.store.artefact import GROUP, Artefact
from corrpipe.store.layout import FORMAT_VERSION

_CHUNK_BYTES = 4 * 2**20


class Variable(NamedTuple):
    """An array with the names of its axes; a coordinate labels the other variables."""

    dimensions: tuple[str, ...]
    values: Array
    units: str = ""
    is_coordinate: bool = False


def encode_group(
    variables: Mapping[str, Variable], attributes: Mapping[str, Any]
) -> dict[str, Any]:
    """The files of a zarr 3 group that xarray opens, by name."""
    files: dict[str, Any] = {}
    store = MemoryStore(files)
    coordinates = " ".join(name for name, v in variables.items() if v.is_coordinate)
    group = zarr.create_group(
        store,
        attributes={"format_version": FORMAT_VERSION, "coordinates": coordinates, **attributes},
    )
    for name, (dimensions, values, units, _) in variables.items():
        is_text = values.dtype.kind == "U"
        rows = _CHUNK_BYTES // max(values[:1].nbytes, 1)
        array = group.create_array(
            name,
            shape=values.shape,
            dtype=str if is_text else values.dtype,
            chunks=tuple(max(size, 1) for size in (min(rows, len(values)), *values.shape[1:])),
            compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()],
            fill_value={"f": np.nan, "i": -1, "b": False, "U": ""}[values.dtype.kind],
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=dimensions,
            attributes={"units": units} if units else {},
            config={"write_empty_chunks": True},
        )
        if values.size:
            array[...] = values
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(store)
    return {name: buffer.as_numpy_array() for name, buffer in files.items()}


class CheckedStore(MemoryStore):
    """A read-only zarr store that hands out only bytes that match the artefact's manifest."""

    def __init__(self, artefact: Artefact) -> None:
        names = [name.removeprefix(f"{GROUP}/") for name in artefact.manifest["files"]]
        super().__init__(dict.fromkeys(names), read_only=True)  # type: ignore[arg-type]
        self._artefact = artefact

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        content = self._artefact.read(f"{GROUP}/{key}")
        if content is None:
            return None
        assert byte_range is None, "chunks are not sharded"
        return (prototype or default_buffer_prototype()).buffer.from_bytes(content)


class GroupReader:
    def __init__(self, artefact: Artefact) -> None:
        self._names = {name.split("/")[1] for name in artefact.manifest["files"]}
        self._store = CheckedStore(artefact)

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def _open(self, name: str) -> Any:
        return zarr.open_array(self._store, path=name, mode="r", zarr_format=3)

    def read(self, name: str) -> Array:
        values = np.asarray(self._open(name)[...])
        return np.array(values.tolist(), dtype=str) if values.dtype.kind in "TO" else values

    def read_rows(self, name: str, rows: Array, out: Array, places: Array) -> None:
        """Set `out[places]` to some rows of a cube, cut to its width, one chunk at a time."""
        array = self._open(name)
        for group in members(rows // array.chunks[0]):
            first = rows[group].min()
            span = array[first : rows[group].max() + 1, : out.shape[1]]
            # Copying runs of rows as slices saves the temporary array of fancy indexing.
            breaks = (np.diff(rows[group]) != 1) | (np.diff(places[group]) != 1)
            for run in np.split(group, np.flatnonzero(breaks) + 1):
                to, at = places[run[0]], rows[run[0]] - first
                out[to : to + len(run)] = span[at : at + len(run)]
