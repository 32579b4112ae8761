"""Sparse matrices as zarr variables."""

import numpy as np
from scipy import sparse

from corrpipe.core.arrays import Sparse
from corrpipe.store.chunks import Variable
from corrpipe.store.groups import GroupReader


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
