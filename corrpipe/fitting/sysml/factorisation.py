"""The SYS/ML covariance within nights, factorised a level at a time.

With B the blocks and Z a level's modes, Woodbury's identity gives

    (B + Z Zᵀ)⁻¹ = B⁻¹ − H Hᵀ,   H = B⁻¹Z Rᵀ,   RᵀR = (I + ZᵀB⁻¹Z)⁻¹,

and ln|B + Z Zᵀ| = ln|B| − 2 ln|R|. The result is the B of the next level; structure.py defines the
levels. Each group of a level has its own Z, so the arrays are stacked as (group, point, mode),
and the cost grows linearly with the groups.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from corrpipe.core.arrays import Array, Sparse
from corrpipe.fitting.result import NoFitError
from corrpipe.fitting.sysml.structure import Level, Structure

_SINGULAR = "the covariance matrix is singular"
_LARGEST_STACKED = 24  # larger matrices are faster one by one, where symmetry halves the work


def _factor(matrix: Array) -> Array:
    """The lower Cholesky factor. The transpose is in Fortran's order, so it is overwritten."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise NoFitError(_SINGULAR)
    return factor


def inverse_roots(matrices: Array) -> Array:
    """R with RᵀR the inverse, for a stack of matrices, which may be overwritten."""
    if matrices.shape[1] > _LARGEST_STACKED or (len(matrices) == 1 and matrices.size):
        return np.array([lapack.dtrtri(_factor(matrix), lower=True)[0] for matrix in matrices])
    try:
        return np.linalg.inv(np.linalg.cholesky(matrices))
    except np.linalg.LinAlgError:
        raise NoFitError(_SINGULAR) from None


def _log_determinant(roots: Array) -> float:
    return -2 * float(np.log(roots.diagonal(axis1=1, axis2=2)).sum())


def invert(matrices: Array) -> float:
    """In place; return the sum of their log determinants."""
    if matrices.shape[1] == 1:
        if not (matrices > 0).all():
            raise NoFitError(_SINGULAR)
        return -float(np.log(np.reciprocal(matrices, out=matrices)).sum())
    if matrices.shape[1] <= _LARGEST_STACKED:
        roots = inverse_roots(matrices)
        np.matmul(roots.mT, roots, out=matrices)
        return _log_determinant(roots)
    total = 0.0
    for matrix in matrices:
        factor = _factor(matrix)
        total += 2 * float(np.log(factor.diagonal()).sum())
        lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        matrix[:] = lower + lower.T
        matrix.flat[:: len(matrix) + 1] /= 2
    return total


def _times(blocks: Array, x: Array) -> Array:
    return blocks * x if blocks.shape[1] == 1 else blocks @ x


class Factorisation:
    """C for the (kind, point) `amplitudes` and the `variances` of the components.

    Points that are not `kept` become independent of the others, with a variance of 1.
    """

    def __init__(
        self, structure: Structure, amplitudes: Array, variances: Array, kept: Array | None = None
    ) -> None:
        self.structure = structure
        self.size = amplitudes.shape[1]
        sigma = np.sqrt(variances)[structure.component]
        if kept is not None:
            amplitudes = amplitudes * kept
        self._values = structure.pattern * sigma[structure.mode]
        self._values *= amplitudes[structure.amplitude, structure.point]
        self._modes = [self._level_modes(level) for level in structure.levels]
        self._noise = self._scaled_noise(amplitudes[0], np.append(variances, 1), kept)

        self._inverse = self._noise.copy()
        self._fixed = []
        for part in structure.fixed:
            amplitude = amplitudes[part.amplitude]
            values = part.values * amplitude[part.rows] * amplitude[part.columns]
            self._inverse[part.cells] += values
            self._fixed.append((values, (part.rows, part.columns)))
        for level, modes in zip(structure.levels, self._modes, strict=True):
            for stack, cells in zip(level.stacks, level.cells or (), strict=False):
                z = stack.take(modes)
                self._inverse[cells] += z @ z.mT
        self._blocks = structure.by_block(self._inverse)
        self.log_determinant = sum(map(invert, self._blocks))
        self._corrections: list[tuple[Level, list[Array], list[Array]]] = []
        for level, modes in zip(structure.levels, self._modes, strict=True):
            if level.cells is None:
                self._add(level, modes)

    def _level_modes(self, level: Level) -> Array:
        """A level's Z, as (point, mode of the point's group)."""
        flat = np.bincount(level.places, self._values[level.entries], self.size * level.width)
        return flat.reshape(self.size, level.width)

    def _scaled_noise(self, model: Array, factors: Array, kept: Array | None) -> Array:
        """The flat blocks of factor·(scan + μ μᵀ ∘ transfer), where μ is the `model`."""
        structure = self.structure
        flat = structure.scan.copy() if structure.transfer is None else structure.transfer.copy()
        for stack, blocks, scan in zip(
            structure.blocks,
            structure.by_block(flat),
            structure.by_block(structure.scan),
            strict=True,
        ):
            if structure.transfer is not None:
                blocks *= model[stack.index][:, None]
                blocks *= model[stack.index][..., None]
                blocks += scan
            blocks *= factors[structure.noise_component[stack.index[:, :1, None]]]
            if kept is not None:
                block, row = np.nonzero(~kept[stack.index])
                blocks[block, row], blocks[block, :, row], blocks[block, row, row] = 0, 0, 1
        return flat

    def _add(self, level: Level, modes: Array) -> None:
        """Take in a level's modes by Woodbury's identity, and keep its H and R."""
        weighted = self.solve(modes)
        corrections = []
        roots = []
        for stack, components in zip(level.stacks, level.components, strict=True):
            count = components.shape[1]
            y = stack.take(weighted)[..., :count]
            root = inverse_roots(stack.take(modes)[..., :count].mT @ y + np.eye(count))
            self.log_determinant += _log_determinant(root)
            corrections.append(y @ root.mT)
            roots.append(root)
        self._corrections.append((level, corrections, roots))

    def _by_blocks(self, blocks: list[Array], x: Array) -> Array:
        result = np.zeros(x.shape)
        for stack, matrices in zip(self.structure.blocks, blocks, strict=True):
            stack.add(result, _times(matrices, stack.take(x)))
        return result

    def solve(self, x: Array) -> Array:
        """C⁻¹x, for (point, column) x."""
        result = self._by_blocks(self._blocks, x)
        for level, corrections, _ in self._corrections:
            for stack, h in zip(level.stacks, corrections, strict=True):
                stack.add(result, h @ -(h.mT @ stack.take(x)))
        return result

    def precisions(self, group: Array, pattern: Array) -> Array:
        """zᵀC⁻¹z for each group of a (point,) code, where z is the `pattern` on its points."""
        by_point = np.empty(self.size)
        for stack, matrices in zip(self.structure.blocks, self._blocks, strict=True):
            code = group[stack.index]
            z = pattern[stack.index]
            together = code[..., None] == code[:, None]
            by_point[stack.index] = z * np.einsum("bij,bij,bj->bi", matrices, together, z)
        result = np.bincount(group, by_point)
        for level, corrections, _ in self._corrections:
            for stack, h in zip(level.stacks, corrections, strict=True):
                # Each of the level's groups has its own modes, so their overlaps add as squares.
                points = stack.index.ravel()
                count = len(stack.index)
                home = np.repeat(np.arange(count), stack.index.shape[1])
                codes, piece = np.unique(group[points] * count + home, return_inverse=True)
                sums = sparse.csr_array((pattern[points], (piece, np.arange(len(points)))))
                overlap = sums @ h.reshape(len(points), -1)
                result -= np.bincount(codes // count, np.vecdot(overlap, overlap), len(result))
        return result

    def _fixed_matrices(self) -> list[Sparse]:
        return [sparse.csr_array(entries, (self.size, self.size)) for entries in self._fixed]

    def fixed_times(self, x: Array) -> Array:
        """The product with the part of C that the calibrators measured, for (point,) x."""
        return sum((matrix @ x for matrix in self._fixed_matrices()), np.zeros(self.size))

    def noise_times(self, x: Array) -> Array:
        """The product with the scaled noise, for (point, column) x."""
        return self._by_blocks(self.structure.by_block(self._noise), x)

    def modes_of(self, component: int) -> Array:
        """One component's modes at its σ: (point, mode)."""
        structure = self.structure
        own = self.structure.component == component
        entries = np.flatnonzero(own[structure.mode])
        column = own.cumsum() - 1
        modes = np.zeros((self.size, own.sum()))
        places = structure.point[entries], column[structure.mode[entries]]
        np.add.at(modes, places, self._values[entries])
        return modes

    def loads(self, x: Array) -> Array:
        """Zᵀx, (mode,), for (point,) x and every mode at its σ."""
        structure = self.structure
        return np.bincount(
            structure.mode, self._values * x[structure.point], len(structure.component)
        )

    def products(self, x: Array) -> Array:
        """Cₖ x for each component's part Cₖ of C: (point, component)."""
        structure = self.structure
        width = self.structure.n_components + 1
        places = structure.point * width + structure.component[structure.mode]
        result = np.bincount(
            places, self._values * self.loads(x)[structure.mode], self.size * width
        ).reshape(self.size, width)
        result = result.astype(float, copy=False)  # with no modes, bincount gives integers
        result[np.arange(self.size), structure.noise_component] = self.noise_times(x[:, None])[:, 0]
        return result[:, :-1]

    def traces(self, last: Array) -> Array:
        """tr P Cₖ for each component, where P = C⁻¹ − last·lastᵀ and `last` is (point, column).

        The levels are taken from the top down. `above` gathers the H of those already passed, each
        of which takes |Hᵀz|² from a lower mode's zᵀPz.
        """
        structure = self.structure
        traces = np.zeros(structure.n_components + 1)
        above = last
        pending = list(self._corrections)
        for level, modes in zip(structure.levels[::-1], self._modes[::-1], strict=True):
            if level.cells is None:
                _, corrections, roots = pending.pop()
                own = np.zeros((self.size, level.width))
            else:
                corrections, roots = [], []
                own = np.zeros((self.size, 0))
            for k, (stack, components) in enumerate(
                zip(level.stacks, level.components, strict=True)
            ):
                z = stack.take(modes)[..., : components.shape[1]]
                if level.cells is None:
                    values = 1 - (roots[k] ** 2).sum(axis=1)
                    stack.add(own, corrections[k])
                else:
                    values = (z * _times(self._inverse[level.cells[k]], z)).sum(axis=1)
                upper = stack.take(above)
                if z.shape[1] == 1:
                    values -= z[:, 0] ** 2 * np.vecdot(upper, upper)
                else:
                    overlap = z.mT @ upper
                    values -= np.vecdot(overlap, overlap)
                traces += np.bincount(components.ravel(), values.ravel(), len(traces))
            above = np.hstack([above, own]) if own.size else above
        by_point = -np.vecdot(above, self.noise_times(above))
        noises = structure.by_block(self._noise)
        for stack, inverse, noise in zip(structure.blocks, self._blocks, noises, strict=True):
            by_point[stack.index] += np.vecdot(inverse, noise)
        return (traces + np.bincount(structure.noise_component, by_point, len(traces)))[:-1]

    def matrix(self, mean: Sparse | None = None) -> Sparse:
        """C itself, which is dense within each night; or A C Aᵀ, for a (bin, point) `mean` A."""
        structure = self.structure
        noise = self._fixed_matrices()
        for stack, blocks in zip(structure.blocks, structure.by_block(self._noise), strict=True):
            rows, columns = np.broadcast_arrays(stack.index[..., None], stack.index[:, None])
            places = rows.ravel(), columns.ravel()
            noise.append(sparse.csr_array((blocks.ravel(), places), (self.size, self.size)))
        shape = self.size, len(structure.component)
        modes = sparse.csr_array((self._values, (structure.point, structure.mode)), shape)
        if mean is not None:
            noise = [mean @ part @ mean.T for part in noise]
            modes = mean @ modes
        return sum(noise, modes @ modes.T)
