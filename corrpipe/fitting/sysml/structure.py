"""The layout of the SYS/ML covariance, which depends on neither the model nor the variances.

Within nights, C = B + Z Zᵀ. B is the noise: a dense block for each set of points that it ties,
which for independent errors is one point. Z is the sparse (point, mode) matrix of the terms' modes,
with

    Z[i, m] = σ[component of m] · pattern[i, m] · amplitude[kind of m, i].

The modes nest around the blocks:

    block ⊂ pair ⊂ observation ⊂ pointing ⊂ night

Each mode goes to the smallest level with a group that holds all its points, so that
factorisation.py can invert C one level at a time, in small independent groups.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from corrpipe.calibration.noise_model import NoiseModel
from corrpipe.core.arrays import Array, Sparse, members
from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.data.points import Points
from corrpipe.data.setups import SetUp
from corrpipe.fitting.result import NoFitError
from corrpipe.fitting.sysml.sharing import Sharing
from corrpipe.fitting.sysml.terms import CLOSURE_MODES, INDEX, NOISE, TERMS, Amplitude


class Stack:
    """Equally large groups of points, which are worked on as one array."""

    def __init__(self, index: Array) -> None:
        self.index = index  # (group, point in it)
        start = int(index[0, 0])
        in_order = np.array_equal(index.ravel(), np.arange(start, start + index.size))
        self._rows = slice(start, start + index.size) if in_order else index.ravel()

    def take(self, x: Array) -> Array:
        """(point, column) to (group, point in it, column)."""
        return x[self._rows].reshape(*self.index.shape, x.shape[1])

    def add(self, x: Array, stack: Array) -> None:
        """Add (group, point in it, column) values to the first columns of x, in place."""
        x[self._rows, : stack.shape[2]] += stack.reshape(self.index.size, stack.shape[2])


def stacked(group: Array, kinds: Array | None = None) -> list[Stack]:
    """The groups of a code from 0, by size and kind. Those of kind 0 are left out."""
    sizes = np.bincount(group)
    kinds = np.ones_like(sizes) if kinds is None else kinds
    order = np.argsort(group, kind="stable")
    starts = np.cumsum(sizes) - sizes
    return [
        Stack(order[starts[alike, None] + np.arange(sizes[alike[0]])])
        for alike in members(sizes * (kinds.max() + 1) + kinds)
        if kinds[alike[0]]
    ]


def _in_order(codes: Array) -> Array:
    """The same groups, numbered from 0 by their first points."""
    _, first, which = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[which]


def _joined(group: Array, other: Array) -> Array:
    """The smallest groups that split none of either."""
    other = _in_order(other)
    for fine, coarse in ((group, other), (other, group)):
        home = np.empty(fine.max() + 1, dtype=int)
        home[fine] = coarse
        if np.array_equal(home[fine], coarse):
            return coarse
    size = group.max() + other.max() + 2
    ties = sparse.csr_array((np.ones(len(group)), (group, size - 1 - other)), shape=(size, size))
    return _in_order(connected_components(ties, directed=False)[1][group])


class Level(NamedTuple):
    """Modes as a (point, `width`) array, in which each group has its own columns.

    A level that lies inside the blocks is added to them, at the `cells` of each stack.
    """

    entries: Array  # its part of the structure's entries
    places: Array  # of those in the flattened array
    width: int
    stacks: list[Stack]
    components: list[Array]  # per stack: (group, mode)
    cells: list[Array] | None


class MeasuredPart(NamedTuple):
    """A part of the covariance that the calibrators measured.

    It fills little of the blocks, so it is kept as entries, each with its cell in them.
    """

    rows: Array
    columns: Array
    values: Array
    cells: Array
    amplitude: Amplitude


class Structure:
    """The blocks of the noise, the modes, and their levels, for one star's points.

    Variances are flat over (instrument, term), and a mode's `component` indexes them. Z is held as
    its non-zero entries, each with its `point`, `mode`, `pattern` and `amplitude` kind. `present`
    marks the components that these points have.
    """

    def __init__(self, points: Points, noise: NoiseModel, setups: Sequence[SetUp]) -> None:
        self.points = points
        self.sharing = Sharing(points, setups)
        self.n_components = len(TERMS) * len(self.sharing.instruments)
        self._find_blocks(noise)
        self._set_noise(noise)
        self._list_modes()
        self._nest()

    def _find_blocks(self, noise: NoiseModel) -> None:
        self.block = self.sharing.point
        for matrix in (noise.transfer, noise.scan, noise.interpolation, noise.faint_bias):
            if matrix is not None and np.diff(matrix.indptr).max() > 1:
                self.block = _joined(self.block, connected_components(matrix, directed=False)[1])
        largest = np.bincount(self.block).max()
        if largest > MAX_DENSE_POINTS:
            raise NoFitError(f"{largest} points are correlated (limit {MAX_DENSE_POINTS})")
        self.blocks = stacked(self.block)
        # The blocks lie end to end in one flat array, where (i, j) is at row[i] + column[j].
        self._row, self._column = np.empty((2, len(self.block)), dtype=int)
        self.spans = []
        end = 0
        for stack in self.blocks:
            size = stack.index.shape[1]
            self._row[stack.index] = end + size * np.arange(stack.index.size).reshape(-1, size)
            self._column[stack.index] = np.arange(size)
            start = end
            end = start + size * stack.index.size
            self.spans.append(slice(start, end))
        # A covariance that already holds its systematics is neither scaled nor added to.
        component = len(TERMS) * self.sharing.instrument + NOISE
        self.noise_component = np.where(self.points.has_systematics, self.n_components, component)
        for stack in self.blocks:
            self.noise_component[stack.index] = self.noise_component[stack.index[:, :1]]

    def _flattened(self, matrix: Sparse) -> Array:
        size = self.spans[-1].stop
        if matrix.nnz == size and matrix.has_sorted_indices and (np.diff(self._row) > 0).all():
            return matrix.data  # it fills the blocks, in their order
        flat = np.zeros(size)
        rows = np.repeat(self._row, np.diff(matrix.indptr))
        flat[rows + self._column[matrix.indices]] = matrix.data
        return flat

    def _set_noise(self, noise: NoiseModel) -> None:
        self.noise = noise
        self.scan = self._flattened(noise.scan)
        self.transfer = self._flattened(noise.transfer) if noise.transfer.nnz else None
        self.fixed = []
        for matrix, amplitude in (
            (noise.interpolation, Amplitude.RELATIVE),
            (noise.faint_bias, Amplitude.ADDITIVE),
        ):
            if matrix is not None:
                entries = matrix.tocoo()
                cells = self._row[entries.row] + self._column[entries.col]
                self.fixed.append(
                    MeasuredPart(entries.row, entries.col, entries.data, cells, amplitude)
                )

    def with_noise(self, noise: NoiseModel) -> "Structure":
        """For the same points calibrated with fewer calibrators, which ties no new ones."""
        other = copy.copy(self)
        other._set_noise(noise)
        return other

    def by_block(self, flat: Array) -> list[Array]:
        """Views of a flat array of blocks, as (block, point, point) for each stack."""
        return [
            flat[span].reshape(*stack.index.shape, -1)
            for stack, span in zip(self.blocks, self.spans, strict=True)
        ]

    def _list_modes(self) -> None:
        """List the entries of Z, from each term's groups and patterns."""
        sharing = self.sharing
        is_closure = self.points.is_closure()
        parts = []
        for k, row in enumerate(TERMS):
            for code, pattern in row.modes(sharing):
                parts.append((k, code, pattern * ~is_closure))
        for name, modes in CLOSURE_MODES.items() if is_closure.any() else ():
            for code, pattern in modes(sharing):
                parts.append((INDEX[name], code, pattern * is_closure))
        term = np.array([k for k, _, _ in parts])
        codes = np.array([code for _, code, _ in parts])
        patterns = np.array([pattern for _, _, pattern in parts])
        codes = 2 * codes + is_closure
        part, self.point = np.nonzero((np.abs(patterns) > 1e-6) & ~self.points.has_systematics)
        self.pattern = patterns[part, self.point]
        self.amplitude = np.array([t.amplitude for t in TERMS])[term[part]]
        _, self._first, self.mode = np.unique(
            term[part] * (codes.max() + 1) + codes[part, self.point],
            return_index=True,
            return_inverse=True,
        )
        self.component = (len(TERMS) * sharing.instrument[self.point] + term[part])[self._first]
        self.present = np.zeros(self.n_components + 1, dtype=bool)
        self.present[self.component] = self.present[self.noise_component] = True
        self.present = self.present[:-1]

    def _level(self, entries: Array, group: Array, inside_blocks: bool) -> Level:
        """The level of some `entries`, whose modes each lie in one `group` of points."""
        modes = np.flatnonzero(np.bincount(self.mode[entries]))
        home = group[self.point[self._first[modes]]]
        order = np.argsort(home, kind="stable")
        counts = np.bincount(home, None, group.max() + 1)
        starts = np.cumsum(counts) - counts
        column = np.empty(len(self.component), dtype=int)
        column[modes[order]] = np.arange(len(modes)) - starts[home[order]]
        stacks = stacked(group, counts)
        components = []
        for stack in stacks:
            own = group[stack.index[:, 0]]
            components.append(
                self.component[modes[order]][starts[own, None] + np.arange(counts[own[0]])]
            )
        cells = None
        if inside_blocks:
            cells = [self._row[s.index][..., None] + self._column[s.index][:, None] for s in stacks]
        places = self.point[entries] * counts.max() + column[self.mode[entries]]
        return Level(entries, places, int(counts.max()), stacks, components, cells)

    def _nest(self) -> None:
        """Give each mode to the first level, from the finest, that does not split it."""
        sharing, group = self.sharing, self.block
        levels = [(sharing.point, True)]
        if len(self.scan) > len(group):
            codes = (sharing.pair, sharing.observation)
            levels += [(_in_order(code * len(group) + group), True) for code in codes]
        for code in (sharing.pair, sharing.observation, sharing.pointing, sharing.night):
            group = _joined(group, code)
            levels.append((group, False))
        self.night = group  # nights, unless the noise ties some together
        self.levels = []
        left = np.arange(len(self.point))
        for group, inside_blocks in levels:
            mode = self.mode[left]
            astray = group[self.point[left]] != group[self.point[self._first]][mode]
            held = np.bincount(mode[astray], None, len(self.component))[mode] == 0
            if held.any():
                self.levels.append(self._level(left[held], group, inside_blocks))
            left = left[~held]
