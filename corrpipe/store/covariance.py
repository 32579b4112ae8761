"""The covariance between stars, expanded from its low-rank form.

Each shared cause c, at one σ, moves the diameter of star i by its loading Lᵢc. Between two stars
the covariance is Σc Lᵢc Lⱼc; a star's own variance is that of its fit.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from corrpipe.core.arrays import Array
from corrpipe.formats.tables.ecsv import Schema, ecsv_header, ecsv_lines

KINDS = ("calibrators", "wavelength")
LOADINGS, PAIRS = "star_loadings", "star_covariance"  # the tables of the two forms
_PAIR_COLUMNS: Schema = {
    "target": (str, ""),
    "other_target": (str, ""),
    "covariance_mas2": (float, "mas2"),
    "correlation": (float, ""),
    **{f"{kind}_mas2": (float, "mas2") for kind in KINDS},
}


class StarCovariance:
    """From the rows of star_loadings.ecsv."""

    def __init__(self, rows: Sequence[Mapping[str, Any]]) -> None:
        errors = {row["target"]: row["diameter_err_mas"] for row in rows}
        self.names: list[str] = list(errors)
        self._errors_mas = np.array(list(errors.values()), float)
        star = {name: k for k, name in enumerate(errors)}
        self._loadings = []  # (star, cause), for each kind
        for kind in KINDS:
            own = [row for row in rows if row["kind"] == kind]
            causes, cause = np.unique([row["cause"] for row in own], return_inverse=True)
            places = np.array([star[row["target"]] for row in own], int), cause
            values = np.array([row["loading_mas"] for row in own], float)
            self._loadings.append(sparse.csr_array((values, places), (len(star), len(causes))))

    def matrix(self) -> Array:
        """(star, star), in mas²."""
        matrix = np.diag(self._errors_mas**2)
        for first, others, totals, _ in self._pairs():
            matrix[first, others] = matrix[others, first] = totals
        return matrix

    def _pairs(self) -> Iterator[tuple[int, Array, Array, list[Array]]]:
        """For each star: it and the later stars that share a cause, their covariance, its parts."""
        by_cause = [loadings.T.tocsr() for loadings in self._loadings]
        for first, error in enumerate(self._errors_mas):
            shares = np.zeros(len(self.names), bool)
            parts = []
            for loadings, transposed in zip(self._loadings, by_cause, strict=True):
                own = slice(*loadings.indptr[first : first + 2])
                moved = transposed[loadings.indices[own]]
                shares[moved.indices] = True
                parts.append(loadings.data[own] @ moved)
            others = first + np.flatnonzero(shares[first:])
            parts = [part[others] for part in parts]
            yield first, others, np.where(others == first, error**2, np.sum(parts, 0)), parts

    def table_text(self) -> Iterator[str]:
        """star_covariance.ecsv, a star at a time: it grows as the square of the stars."""
        yield ecsv_header(_PAIR_COLUMNS)
        for first, others, totals, parts in self._pairs():
            correlations = totals / (self._errors_mas[first] * self._errors_mas[others])
            names = [self.names[first]] * len(others), [self.names[k] for k in others.tolist()]
            numbers = (column.tolist() for column in (totals, correlations, *parts))
            yield ecsv_lines(_PAIR_COLUMNS, [*names, *numbers])
