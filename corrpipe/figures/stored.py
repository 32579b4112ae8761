"""What the figures read of a store, at a cost that does not grow with its number of stars."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from corrpipe.calibration.noise_model import Visibilities
from corrpipe.fitting.sysml.offsets import FittedPoints
from corrpipe.store.groups import GroupReader
from corrpipe.store.reader import Store, remembered, rows_of, star_internals
from corrpipe.store.stars import read_visibilities
from corrpipe.store.stored_fit import fitted_points

T = TypeVar("T")
Row = dict[str, Any]


@remembered
def _last_results(store: Store, _: str) -> dict[Any, tuple[str, Any]]:
    return {}


def remembered_last(function: Callable[[Store, str], T]) -> Callable[[Store, str], T]:
    """Keep only the latest result, which the figures of one star or night share."""

    @functools.wraps(function)
    def wrapper(store: Store, name: str) -> T:
        last = _last_results(store, "")
        known = last.get(function)
        if known is None or known[0] != name:
            known = last[function] = name, function(store, name)
        return known[1]

    return wrapper


def star_rows(store: Store, table: str, target: str) -> list[Row]:
    return rows_of(store, table, store.star(target).name)


@remembered_last
def star_group(store: Store, target: str) -> GroupReader:
    return GroupReader(star_internals(store.star(target))[0]["calibrate"])


@remembered_last
def star_visibilities(store: Store, target: str) -> Visibilities:
    return read_visibilities(star_group(store, target))


@remembered_last
def star_fitted(store: Store, target: str) -> FittedPoints | None:
    return fitted_points(store.star(target))
