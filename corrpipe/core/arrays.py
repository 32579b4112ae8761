"""Array types and the grouping of points."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # scipy.sparse.csr_array, which has no type information


def has_masked(values: Any) -> bool:
    """Whether any value is masked, in an array or in lists of arrays."""
    if isinstance(values, list | tuple):
        return any(map(has_masked, values))
    return bool(np.ma.is_masked(values))


def masked_as_nan(values: Any, dtype: type = float) -> Array:
    """A plain array. `np.asarray` would uncover the masked values."""
    if not has_masked(values):
        return np.asarray(values, dtype=dtype)
    if isinstance(values, list | tuple):
        return np.array([masked_as_nan(item, dtype) for item in values])
    return np.where(np.ma.getmaskarray(values), np.nan, np.asarray(values, dtype=dtype))


def group_codes(*columns: Array) -> Array:
    """Number the distinct rows of the columns from 0, in sorted order."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        values, inverse = np.unique(column, return_inverse=True)
        codes = np.unique(codes * len(values) + inverse, return_inverse=True)[1]
    return codes


def members(codes: Array) -> list[Array]:
    """The ascending indices that hold each distinct code, in the codes' order."""
    if not len(codes):
        return []
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def as_slice(index: Array) -> Array | slice:
    """The same rows as a slice if they are evenly spaced, which spares copying them."""
    steps = np.diff(index)
    step = int(steps[0]) if len(steps) else 1
    even = len(index) and step > 0 and (steps == step).all()
    return slice(index[0], index[-1] + 1, step) if even else index


def group_mean(codes: Array, values: Array) -> Array:
    """Each element's group mean; `codes` are non-negative integers."""
    return np.bincount(codes, values)[codes] / np.bincount(codes)[codes]
