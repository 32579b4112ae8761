"""The exact fit at many variances, in the small space that the varied components span.

Whiten by the covariance at the peak, which here includes the errors that nights share. Multiplying
the variances by ρₖ then turns it into

    M(ρ) = I + Σₖ (ρₖ − 1) Rₖ Rₖᵀ,

where Rₖ holds a component's whitened modes. Outside their span nothing changes. With U the whitened
[X, y] inside the span, and G₀ their Gram matrix outside it plus the priors' precision,

    G₀ + UᵀM⁻¹U = [[A, b], [bᵀ, c]]

gives the unknowns' mean A⁻¹b, their covariance A⁻¹, and the restricted likelihood
−2 ln L = ln|M| + ln|A| + c − bᵀA⁻¹b. A draw thus costs one Cholesky factor of the size of the span,
however many points there are.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from corrpipe.core.arrays import Array
from corrpipe.fitting.sysml.factorisation import inverse_roots
from corrpipe.fitting.sysml.linear import Estimate
from corrpipe.fitting.sysml.terms import NOISE, TERMS

_RANK_TOLERANCE = 1e-7  # a mode that the others reproduce to this share of its power adds nothing
_CHUNK_VALUES = 2**17  # matrices are built a few at a time, to stay in the processor's cache


class ConditionalFits(NamedTuple):
    """The fit given each draw of the variances. The unknowns are those of `Linearised`."""

    log_likelihood: Array  # (draw,) up to a constant
    mean: Array  # (draw, unknown)
    covariance: Array  # (draw, unknown, unknown)


def _modes_of(estimate: Estimate, component: int) -> Array:
    """Z, (point, mode), with Z Zᵀ the component's part of C. The noise's are its eigenvectors."""
    structure, within = estimate.linear.model.structure, estimate.within
    if component % len(TERMS) != NOISE:
        return within.modes_of(component)
    powers, axes = np.linalg.eigh(
        within.noise_times(np.diag(structure.noise_component == component) * 1.0)
    )
    return (axes * np.sqrt(powers.clip(min=0)))[:, powers > 0]


class SubspaceFit:
    """The fit of `estimate` as a function of the variances of some `components`."""

    def __init__(self, estimate: Estimate, components: Array) -> None:
        linear, fitted = estimate.linear, estimate.linear.n_fitted
        modes = [_modes_of(estimate, component) for component in components]
        others = linear.columns[:, fitted:]
        x = np.column_stack([*modes, linear.columns[:, :fitted], linear.data])
        weighted = estimate.within.solve(np.hstack([others, x]))
        gram = x.T @ weighted[:, others.shape[1] :]
        cross = others.T @ weighted
        information = cross[:, : len(cross)] + np.eye(len(cross))
        cross = inverse_roots(information[None])[0] @ cross[:, len(cross) :]
        gram -= cross.T @ cross

        count = len(gram) - fitted - 1
        whitened = np.zeros((0, len(gram)))
        if count:
            unit = np.sqrt(gram.diagonal()[:count].clip(min=1e-300))
            scaled = gram[:count, :count] / np.outer(unit, unit)
            factor, order, rank, _ = lapack.dpstrf(scaled, tol=_RANK_TOLERANCE, lower=True)
            basis = order[:rank] - 1
            right = gram[basis] / unit[basis, None]
            whitened = lapack.dtrtrs(factor[:rank, :rank], right, lower=True)[0]
        self._columns = whitened[:, count:]
        self._rest = gram[count:, count:] - self._columns.T @ self._columns
        self._rest[range(fitted), range(fitted)] += linear.precision[:fitted]
        ends = np.cumsum([0] + [part.shape[1] for part in modes])
        roots = [whitened[:, a:b] for a, b in itertools.pairwise(ends)]

        # With the columns as a border, one Cholesky factor also gives them whitened.
        self.size = size = len(whitened)
        self._parts = np.zeros((len(components) + 1, size + fitted + 1, size + fitted + 1))
        for part, root in zip(self._parts, roots, strict=False):
            part[:size, :size] = root @ root.T
        self._parts[-1] = np.diag([1 + 1e-10] * size + [1e100] * (fitted + 1))
        self._parts[-1, :size, size:] = self._columns

    def information(self) -> Array:
        """The (component, component) Fisher information in ln σ²: tr(P Cⱼ P Cₖ)/2."""
        columns = self._columns[:, :-1]
        inner = np.linalg.solve(self._rest[:-1, :-1] + columns.T @ columns, columns.T)
        kernels = self._parts[:-1, : len(columns), : len(columns)]
        projected = kernels - columns @ (inner @ kernels)
        flat, turned = (p.reshape(len(kernels), -1) for p in (projected, projected.mT))
        return flat @ turned.T / 2

    def fit(self, ratios: Array) -> ConditionalFits:
        """For (draw, component) factors on the variances."""
        size = self.size
        full = self._parts.shape[1]
        weights = np.column_stack([ratios - 1, np.ones(len(ratios))])
        pivots, borders = np.empty((len(ratios), size)), np.empty((len(ratios), size, full - size))
        step = max(_CHUNK_VALUES // full**2, 4)
        for start in range(0, len(ratios), step):
            rows = slice(start, start + step)
            stack = (weights[rows] @ self._parts.reshape(-1, full**2)).reshape(-1, full, full)
            for matrix in stack:
                if lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)[1]:
                    matrix[:] = np.nan
            pivots[rows] = stack.diagonal(axis1=1, axis2=2)[:, :size]
            borders[rows] = stack[:, :size, size:]
        gram = self._rest + borders.mT @ borders
        # Rounding can break a draw far out in the tails; it then has no weight.
        sign, log_determinant = np.linalg.slogdet(np.nan_to_num(gram[:, :-1, :-1]))
        gram[sign <= 0] = np.eye(full - size)
        covariance = np.linalg.inv(gram[:, :-1, :-1])
        mean = (covariance @ gram[:, :-1, -1:])[..., 0]
        deviance = 2 * np.log(pivots).sum(axis=1) + log_determinant
        deviance += gram[:, -1, -1] - np.vecdot(mean, gram[:, :-1, -1])
        return ConditionalFits(np.where(sign > 0, -deviance / 2, -np.inf), mean, covariance)
