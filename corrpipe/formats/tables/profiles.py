"""Intensity profiles of model atmospheres: μ, then a column of I(μ) for each band."""

from pathlib import Path

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.formats.tables.any_table import read_table
from corrpipe.formats.tables.matching import Matcher, Quantity
from corrpipe.formats.tables.text import TextTable
from corrpipe.sources.profile import Profile

_FEWEST_ROWS, _MOST_ROWS = 3, 20_000
# μ must reach these, so that little of the disc's flux is extrapolated.
_NEAR_LIMB, _NEAR_CENTRE = 0.2, 0.9
_BRIGHTEST = 1.5  # times the centre
_MU = Quantity("μ", ("mu", "μ", "cos theta", "cos θ"))
_RADII = ("r", "radius", "rho", "rr", "rrstar", "rmas", "p")


def _columns(table: TextTable, column: str) -> tuple[int, int]:
    """Those of μ, which is the first unless another has that title, and of the intensity."""
    count, titled = len(table.columns), Matcher(table).find(_MU)
    mu = titled.column if titled else 0
    if table.columns[mu].key in _RADII:
        raise DataError(f"column 1 must be μ = √(1 − r²), and is '{table.columns[0].title}'")
    if not column:
        if count != 2:
            raise DataError(f"it has {count} columns; say with 'column' which holds the intensity")
        return mu, 1 - mu
    found = int(column) - 1 if column.isdecimal() and len(column) < 9 else table.named(column)
    if not 0 <= found < count or found == mu:
        raise DataError(f"'column' cannot be {column}: it has {count}, and μ is column {mu + 1}")
    return mu, found


def _refuse(table: TextTable, wrong: Array, column: int, fault: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        cell = table.rows[row][column] or "an empty cell"
        raise DataError(f"{table.places[row]}, column {column + 1}: {cell} {fault}")


def read_profile(path: Path, column: str = "", radius_ratio: float = 1.0) -> Profile:
    """`column` is the intensity's number, from 1, or its title. Rows may be in any order."""
    table = read_table(path, None)
    if not _FEWEST_ROWS <= len(table.rows) <= _MOST_ROWS or len(table.columns) < 2:
        raise DataError(f"a profile needs μ and I in {_FEWEST_ROWS} to {_MOST_ROWS} rows")
    of_mu, chosen = _columns(table, column)
    mu, intensity = table.numbers(of_mu), table.numbers(chosen)
    _refuse(table, ~((mu >= 0) & (mu <= 1)), of_mu, "is no μ, which runs from 0 to 1")
    possible = (intensity >= 0) & (intensity < 1e100)
    _refuse(table, ~possible, chosen, "is no intensity, which must be 0 or more")
    ascending, first, place = np.unique(mu.round(12), return_index=True, return_inverse=True)
    _refuse(table, intensity != intensity[first][place], of_mu, "is a μ that has another I too")
    if ascending[0] > _NEAR_LIMB or ascending[-1] < _NEAR_CENTRE:
        raise DataError(
            f"its μ runs from {ascending[0]:g} to {ascending[-1]:g}, and must reach from under "
            f"{_NEAR_LIMB} to over {_NEAR_CENTRE}; is the file complete, with μ in column 1?"
        )
    # A wrong number on the central row must not put the blame on all the others.
    inner = np.median(intensity[first][-3:])
    at_centre = np.arange(len(mu)) == first[-1]
    faint = at_centre & (_BRIGHTEST * intensity <= inner)
    _refuse(table, faint, chosen, "is too faint for the centre; is column 1 the radius, not μ?")
    fault = f"is over {_BRIGHTEST} times the intensity near the centre; is column 1 really μ?"
    _refuse(table, intensity > _BRIGHTEST * inner, chosen, fault)
    scaled = (intensity[first] / intensity[first[-1]]).round(12)
    return Profile(tuple(ascending.tolist()), tuple(scaled.tolist()), radius_ratio)
