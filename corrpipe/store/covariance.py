"""The covariance between stars, expanded from its low-rank form.

Each shared cause c, at one σ, moves the diameter of star i by its loading Lᵢc. Between two stars
the covariance is Σc Lᵢc Lⱼc; a star's own variance is that of its fit.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from corrpipe.core.arrays import Array
from corrpipe.data.measured import Measured, StarProperties
from corrpipe.formats.tables.ecsv import Schema, ecsv_header, ecsv_lines
from corrpipe.sources.fundamental import joint_covariance

if TYPE_CHECKING:
    from astropy.table import Table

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


def matrix_of_pairs(pairs: "Table") -> tuple[list[str], Array]:
    """The stars and their covariance in mas², from the table that releases before 1.2 wrote."""
    index = {str(name): k for k, name in enumerate(dict.fromkeys(pairs["target"]))}
    matrix = np.zeros((len(index), len(index)))
    for first, second, value in pairs.iterrows("target", "other_target", "covariance_mas2"):
        matrix[index[first], index[second]] = matrix[index[second], index[first]] = value
    return list(index), matrix


def _properties(row: Any) -> StarProperties:
    """From a row of stars.ecsv, in which an empty text is masked."""
    parallax = Measured(row["parallax_mas"], row["parallax_err_mas"])
    flux = Measured(row["bolometric_flux_w_m2"], row["bolometric_flux_err_w_m2"])
    return StarProperties(
        parallax if parallax.value > 0 else None,
        flux if flux.value > 0 else None,
        system=str(row["system"] or ""),
    )


def stellar_covariance(
    quantities: Sequence[str], stars: "Table", names: list[str], diameters_mas2: Array
) -> tuple[list[str], Array]:
    """Those `names` that have all the `quantities` in stars.ecsv, and their joint covariance."""
    rows = {str(row["target"]): row for row in stars}
    kept = [k for k, n in enumerate(names) if all(np.isfinite(rows[n][q]) for q in quantities)]
    own = [rows[names[k]] for k in kept]
    return [names[k] for k in kept], joint_covariance(
        quantities,
        np.array([row["diameter_mas"] for row in own]),
        diameters_mas2[np.ix_(kept, kept)],
        [_properties(row) for row in own],
    )
