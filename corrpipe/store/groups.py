"""Named variables to and from the zarr group of an artefact.

zarr spends milliseconds on each array, and a parallel file system wants few files. So small
variables may lie end to end in one float64 array, `small_arrays`. Its attribute `arrays` gives each
one's place, shape, type and unit; text is held as indices into its `labels`.
"""

import functools
import json
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from corrpipe.core.arrays import Array, Sparse, members
from corrpipe.store.artefact import GROUP, Artefact
from corrpipe.store.chunks import METADATA, Group, Variable, read_array
from corrpipe.store.layout import FORMAT_VERSION

_SMALL = "small_arrays"


def _joined(variables: Mapping[str, Variable]) -> Variable:
    described, numbers, start = {}, [], 0
    for name, variable in variables.items():
        values = variable.values
        described[name] = {"start": start, "shape": values.shape, "units": variable.units}
        if values.dtype.kind == "U":
            labels, values = np.unique(values, return_inverse=True)
            described[name]["labels"] = labels.tolist()
        described[name]["type"] = values.dtype.name
        numbers.append(values.ravel())
        start += values.size
    joined = np.concatenate(numbers, dtype=float)
    return Variable(("small_value",), joined, attributes={"arrays": described})


def encode_group(
    variables: Mapping[str, Variable], attributes: Mapping[str, Any], small: Collection[str] = ()
) -> Group:
    """A group that xarray opens, in which the `small` variables share one array."""
    arrays = {name: variable for name, variable in variables.items() if name not in small}
    if small:
        arrays[_SMALL] = _joined({name: variables[name] for name in sorted(small)})
    coordinates = " ".join(name for name, array in arrays.items() if array.is_coordinate)
    return Group(
        arrays, {"format_version": FORMAT_VERSION, "coordinates": coordinates, **attributes}
    )


def merge_groups(first: Group, second: Group) -> Group:
    """The `first` group with the arrays of the `second`, which has no coordinates of its own."""
    variables = {**first.variables, **second.variables}
    return Group(variables, first.attributes, {**first.written, **second.written})


class GroupReader:
    """Reads any variable by its name, and only what matches the manifest."""

    def __init__(self, artefact: Artefact) -> None:
        self._artefact = artefact

    @functools.cached_property
    def _files(self) -> set[str]:
        names, prefix = self._artefact.manifest["files"], f"{GROUP}/"
        return {name.removeprefix(prefix) for name in names if name.startswith(prefix)}

    def _file(self, name: str) -> bytes:
        return self._artefact.read(f"{GROUP}/{name}")

    def _metadata(self, name: str) -> dict[str, Any]:
        return json.loads(self._file(f"{name}/{METADATA}"))

    @functools.cached_property
    def _small(self) -> dict[str, dict[str, Any]]:
        """The description of each variable in `small_arrays`."""
        is_there = f"{_SMALL}/{METADATA}" in self._files
        return self._metadata(_SMALL)["attributes"]["arrays"] if is_there else {}

    @functools.cached_property
    def _small_values(self) -> Array:
        return self.read(_SMALL)

    def __contains__(self, name: str) -> bool:
        return f"{name}/{METADATA}" in self._files or name in self._small

    def read(self, name: str) -> Array:
        if f"{name}/{METADATA}" in self._files:
            return read_array(self._files, self._file, name)
        entry = self._small[name]
        values = self._small_values[entry["start"] :][: math.prod(entry["shape"])]
        values = values.astype(entry["type"]).reshape(entry["shape"])
        return np.array(entry["labels"], str)[values] if "labels" in entry else values

    def read_rows(self, name: str, rows: Array, out: Array, places: Array) -> None:
        """Set `out[places]` to some rows of a pack's array, cut to the width of `out`.

        This alone bypasses zarr, which takes several times as long over scattered rows.
        """
        metadata = self._metadata(name)
        shape = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        dtype = np.dtype(metadata["data_type"]).newbyteorder("<")
        numbers, offsets = np.divmod(rows, shape[0])
        for group in members(numbers):
            chunk = np.ndarray(shape, dtype, self._file(f"{name}/c.{numbers[group[0]]}.0"))
            # Copying runs of rows as slices saves the temporary array of fancy indexing.
            breaks = (np.diff(rows[group]) != 1) | (np.diff(places[group]) != 1)
            for run in np.split(group, np.flatnonzero(breaks) + 1):
                to, at = places[run[0]], offsets[run[0]]
                out[to : to + len(run)] = chunk[at : at + len(run), : out.shape[1]]


def sparse_variables(name: str, matrix: Sparse) -> dict[str, Variable]:
    """The entries of a square matrix, and the (row, column) of each."""
    entries = matrix.tocoo()
    positions = np.column_stack(entries.coords).astype(np.int32, copy=False)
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
