"""XᵀC(s)⁻¹X and C(s)⁻¹X for C(s) = fixed + s·tuned, in cases that each leave some points out.

One factorisation at the strength s₀ serves the strengths near it. With P = C(s₀)⁻¹, the tuned terms
T and δ = s₀ − s, C(s)⁻¹X = Σₖ δᵏ Zₖ, where Zₖ = (P T)ᵏ P X. Each Zₖ gives two terms of
XᵀC(s)⁻¹X = Σₖ δᵏ Mₖ: M₂ₖ = ZₖᵀT Zₖ₋₁ and M₂ₖ₊₁ = ZₖᵀT Zₖ.

Where C has independent blocks, a case changes only its own and shares the others' terms. The cost
of all the cases is then linear in the number of blocks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array, as_slice
from corrpipe.fitting.published.covariance_terms import StructuredCovariance
from corrpipe.fitting.published.inverse import InverseOperator, inverse_operator

NOTHING = np.empty(0, dtype=int)
_SERIES_TOLERANCE = 1e-6  # the relative error that it leaves in χ²
_MOST_TERMS = 9


class _OwnWeights(NamedTuple):
    """What some cases add to the common weights, on the points of their block."""

    cases: Array
    rows: Array
    weights: Array  # (case, column, row)
    powers: Array  # (case, term) of each case's δ


@dataclass(frozen=True, eq=False)
class Weights:
    """C⁻¹X of some cases, in float32: a series in δ that they share, plus their own parts."""

    common: Array  # (term, column, point); no terms if all the points are one block
    own: list[_OwnWeights]

    def times(self, y: Array, columns: slice) -> Iterator[tuple[Array, Array]]:
        """Some cases at a time, with (C⁻¹X)ᵀy as (case, column, bootstrap), for float32 y."""

        def product(weights: Array, values: Array) -> Array:
            chosen = weights[:, columns]
            flat = chosen.reshape(-1, len(values)) @ values
            return flat.reshape(*chosen.shape[:2], values.shape[1])

        common = product(self.common, y)
        for cases, rows, weights, powers in self.own:
            own = product(weights, y[as_slice(rows)])
            yield cases, own + np.tensordot(powers, common, 1) if len(common) else own


class _Block:
    """The series of one independent block, with a variant for each set of `left_out`."""

    def __init__(
        self,
        terms: StructuredCovariance,
        tuned: StructuredCovariance | None,
        x: Array,
        left_out: Sequence[Array],
    ) -> None:
        self.times_inverse: InverseOperator | None = inverse_operator(terms, left_out)
        self._tuned = tuned
        self._next = x[None]
        self.vectors: list[Array] = []  # Zₖᵀ: (variant, column, point)

    def grow(self) -> Array:
        """Add a Zₖ, and return its Mₖ as (variant, term, column, column)."""
        assert self.times_inverse is not None
        vectors = self.times_inverse(self._next)
        self.vectors.append(vectors)
        moments = [vectors @ self._next.mT]
        if self._tuned is not None:
            self._next = self._tuned.times(vectors)
            moments.append(vectors @ self._next.mT)
        return np.stack(moments, axis=1)


def _sums_of_the_others(parts: Array) -> Array:
    """For each part along the first axis, the sum of all the others.

    Subtracting each from the total would lose the small beside a large.
    """
    total = np.zeros_like(parts)
    total[1:] += parts[:-1].cumsum(axis=0)
    total[:-1] += parts[:0:-1].cumsum(axis=0)[::-1]
    return total


class _Series:
    """The series of all the cases about one strength. A block's variant 0 leaves nothing out."""

    def __init__(
        self,
        fixed: StructuredCovariance,
        tuned: StructuredCovariance | None,
        x: Array,
        left_out: Sequence[Array],
        start: float,
    ) -> None:
        terms = fixed.plus(start, tuned)
        self._start = start
        self._is_tuned = tuned is not None
        self._size = len(x)
        whole = len(left_out) == 1 and terms.sigma is None
        self._rows = [np.arange(len(x))] if whole else terms.independent_blocks(left_out)
        block_of, place = np.zeros((2, len(x)), dtype=int)
        for number, rows in enumerate(self._rows):
            block_of[rows] = number
            place[rows] = np.arange(len(rows))
        self._block = np.array([block_of[rows[0]] if len(rows) else 0 for rows in left_out])
        self._variant = np.zeros(len(left_out), dtype=int)
        self._is_split = len(self._rows) > 1
        variants = [[NOTHING] if self._is_split else [] for _ in self._rows]
        for case, (number, rows) in enumerate(zip(self._block, left_out, strict=True)):
            if len(rows) or not self._is_split:
                variants[number].append(place[rows])
            self._variant[case] = len(variants[number]) - 1
        self._blocks = [
            _Block(terms[rows], None if tuned is None else tuned[rows], x[rows].T.copy(), own)
            for rows, own in zip(self._rows, variants, strict=True)
        ]
        self._moments = self._more_moments()  # (case, term, column, column)

    def _more_moments(self) -> Array:
        parts = [block.grow() for block in self._blocks]
        own = np.array([parts[b][v] for b, v in zip(self._block, self._variant, strict=True)])
        return own + _sums_of_the_others(np.array([part[0] for part in parts]))[self._block]

    def _terms_left(self) -> int:
        return _MOST_TERMS - len(self._blocks[0].vectors)

    def _grow(self) -> None:
        self._moments = np.concatenate([self._moments, self._more_moments()], axis=1)

    def complete(self) -> None:
        """Compute all the terms now, and free the factorisations."""
        while self._terms_left():
            self._grow()
        for block in self._blocks:
            block.times_inverse = None

    def _ratios(self, cases: Array, term: int, to: int) -> Array:
        upper, lower = (self._moments[cases, k].diagonal(axis1=1, axis2=2) for k in (term, to))
        return (upper / lower.clip(min=1e-300)).max(axis=1)

    def small_step(self) -> float:
        """A change of strength that alters no χ² by over 2%."""
        rate = self._ratios(np.arange(len(self._block)), 1, 0).max() if self._is_tuned else 0
        return 0.02 / rate if rate > 0 else np.inf

    def reaches(self, cases: Array, strengths: Array) -> Array:
        """A mask of the cases for which the series converges at their `strengths`.

        Terms are added until the last is negligible, or until they shrink too slowly for that.
        """
        step = np.abs(self._start - strengths)
        while self._is_tuned:
            size = step ** (self._moments.shape[1] - 1) * self._ratios(cases, -1, 0)
            reached = (size <= _SERIES_TOLERANCE) | (step == 0)
            ratio = (step * self._ratios(cases, -1, -2)).clip(max=1)
            best = size * ratio ** (2 * self._terms_left())
            if not (~reached & (best <= _SERIES_TOLERANCE)).any():
                return reached
            self._grow()
        return np.ones(len(cases), dtype=bool)

    def _powers(self, strengths: Array, count: int) -> Array:
        return np.vander(self._start - strengths, count, increasing=True)

    def grams(self, cases: Array, strengths: Array) -> Array:
        powers = self._powers(strengths, self._moments.shape[1])
        total = np.einsum("ck,ckij->cij", powers, self._moments[cases])
        return (total + total.mT) / 2

    def weights(self, cases: Array, strengths: Array, names: Array) -> Weights:
        """The weights of `cases`, which the result calls by their `names`."""
        first = self._blocks[0].vectors
        powers = self._powers(strengths, len(first))
        # Scaled by the largest δᵏ, the common terms stay within the range of float32.
        unit = np.abs(powers).max(axis=0).clip(min=1e-300)
        n_common = len(first) if self._is_split else 0
        common = np.zeros((n_common, first[0].shape[1], self._size), np.float32)
        own = []
        scaled = (powers / unit).astype(np.float32)
        for number, (rows, block) in enumerate(zip(self._rows, self._blocks, strict=True)):
            vectors = np.array(block.vectors)
            if self._is_split:
                common[..., rows] = vectors[:, 0] * unit[:, None, None]
                vectors -= vectors[:, :1].copy()
            here = np.flatnonzero(self._block[cases] == number)
            if len(here):
                chosen = vectors[:, self._variant[cases[here]]]
                summed = np.einsum("ck,kcij->cij", powers[here], chosen).astype(np.float32)
                own.append(_OwnWeights(names[here], rows, summed, scaled[here]))
        return Weights(common, own)


class Solver:
    """All the cases share one series; a case that strays beyond its reach gets its own.

    X is (point, column). `left_out` holds, for each case, the points that it gives no weight;
    no point is in two of them.
    """

    def __init__(
        self,
        fixed: StructuredCovariance,
        tuned: StructuredCovariance | None,
        x: Array,
        left_out: Sequence[Array],
        start: float,
    ) -> None:
        self._fixed, self._tuned = fixed, tuned
        self._x = x
        self._left_out = left_out
        self._common_series = _Series(fixed, tuned, x, left_out, start)
        self._strays: dict[int, _Series] = {}
        self.small_step = self._common_series.small_step()

    def _own_series(self, case: int, strength: Array) -> _Series:
        series = self._strays.get(case)
        if series is None or not series.reaches(np.zeros(1, dtype=int), strength)[0]:
            series = _Series(self._fixed, self._tuned, self._x, [self._left_out[case]], strength[0])
            # There may be too many strays to keep a factor for each.
            if len(self._left_out) > 1 and self._fixed.sigma is not None:
                series.complete()
            self._strays[case] = series
        return series

    def _serving(self, cases: Array, strengths: Array) -> Iterator[tuple[_Series, Array, Array]]:
        """Each series in use, the places in `cases` that it serves, and its numbers for them."""
        near = ~np.isin(cases, list(self._strays))
        near[near] = self._common_series.reaches(cases[near], strengths[near])
        if near.any():
            yield self._common_series, np.flatnonzero(near), cases[near]
        for place in np.flatnonzero(~near)[:, None]:
            series = self._own_series(int(cases[place[0]]), strengths[place])
            yield series, place, np.zeros_like(place)

    def grams(self, cases: Array, strengths: Array) -> Array:
        """XᵀC⁻¹X, (case, column, column), for some cases at a strength each."""
        width = self._x.shape[1]
        grams = np.empty((len(cases), width, width))
        for series, places, numbers in self._serving(cases, strengths):
            grams[places] = series.grams(numbers, strengths[places])
        return grams

    def weights(self, strengths: Array) -> list[Weights]:
        """C⁻¹X for every case. The result holds on to no large matrix."""
        serving = self._serving(np.arange(len(strengths)), strengths)
        return [series.weights(n, strengths[places], places) for series, places, n in serving]
