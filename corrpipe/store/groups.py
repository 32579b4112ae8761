"""Named variables to and from the zarr group of an artefact.

zarr spends milliseconds on each array, and a parallel file system wants few files. So columns of
one length may share a float64 *table*, whose attribute `columns` gives each one's name, type and
unit. A column of text holds indices into its `labels`.
"""

import functools
import json
from collections import defaultdict
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from corrpipe.core.arrays import Array, Sparse, members
from corrpipe.store.artefact import GROUP, Artefact
from corrpipe.store.chunks import METADATA, Group, Variable, read_array
from corrpipe.store.layout import FORMAT_VERSION

_TABLE = "_table"  # follows the name of the dimension


def _table(dimension: str, columns: Mapping[str, Variable]) -> Variable:
    described, numbers = [], []
    for name, variable in columns.items():
        values, description = variable.values, {"name": name, "units": variable.units}
        if values.dtype.kind == "U":
            labels, codes = np.unique(values, return_inverse=True)
            described.append(description | {"type": "int64", "labels": labels.tolist()})
            numbers.append(codes)
        else:
            described.append(description | {"type": values.dtype.name})
            numbers.append(values)
    axes = f"{dimension}_column", dimension
    return Variable(axes, np.array(numbers, float), attributes={"columns": described})


def _with_tables(variables: Mapping[str, Variable], tabled: Container[str]) -> dict[str, Variable]:
    by_dimension: dict[str, dict[str, Variable]] = defaultdict(dict)
    for name, variable in variables.items():
        if name in tabled and len(variable.dimensions) == 1:
            by_dimension[variable.dimensions[0]][name] = variable
    arrays = dict(variables)
    for dimension, columns in by_dimension.items():
        if len(columns) > 1:
            arrays = {name: variable for name, variable in arrays.items() if name not in columns}
            arrays[dimension + _TABLE] = _table(dimension, columns)
    return arrays


def encode_group(
    variables: Mapping[str, Variable], attributes: Mapping[str, Any], tabled: Container[str] = ()
) -> Group:
    """A group that xarray opens. The columns among the variables that are `tabled` share tables."""
    arrays = _with_tables(variables, tabled)
    coordinates = " ".join(name for name, array in arrays.items() if array.is_coordinate)
    return Group(
        arrays, {"format_version": FORMAT_VERSION, "coordinates": coordinates, **attributes}
    )


def merge_groups(first: Group, second: Group) -> Group:
    """The `first` group with the arrays of the `second`, which has no coordinates of its own."""
    variables = {**first.variables, **second.variables}
    return Group(variables, first.attributes, {**first.written, **second.written})


class GroupReader:
    """Reads arrays and the columns of tables alike, and only what matches the manifest."""

    def __init__(self, artefact: Artefact) -> None:
        self._artefact = artefact
        self._tables: dict[str, Array] = {}

    @functools.cached_property
    def _files(self) -> set[str]:
        names, prefix = self._artefact.manifest["files"], f"{GROUP}/"
        return {name.removeprefix(prefix) for name in names if name.startswith(prefix)}

    def _file(self, name: str) -> bytes:
        return self._artefact.read(f"{GROUP}/{name}")

    def _metadata(self, name: str) -> dict[str, Any]:
        return json.loads(self._file(f"{name}/{METADATA}"))

    @functools.cached_property
    def _columns(self) -> dict[str, tuple[str, int, dict[str, Any]]]:
        """Each column's table, its place there, and its description."""
        tables = [name.split("/")[0] for name in self._files if f"{_TABLE}/{METADATA}" in name]
        return {
            column["name"]: (table, place, column)
            for table in tables
            for place, column in enumerate(self._metadata(table)["attributes"]["columns"])
        }

    def __contains__(self, name: str) -> bool:
        return f"{name}/{METADATA}" in self._files or name in self._columns

    def read(self, name: str) -> Array:
        if f"{name}/{METADATA}" in self._files:
            return read_array(self._files, self._file, name)
        table, place, column = self._columns[name]
        if table not in self._tables:
            self._tables[table] = self.read(table)
        values = self._tables[table][place].astype(column["type"])
        return np.array(column["labels"], str)[values] if "labels" in column else values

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
