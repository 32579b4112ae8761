"""Points together with their bootstraps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from corrpipe.core.arrays import Array, Sparse
from corrpipe.data.points import Points


@dataclass(frozen=True, eq=False)
class Sample:
    """`cube` is (point, bootstrap) in float32, and its column 0 is the data.

    `links` holds the off-diagonal correlation coefficients that the files state.
    """

    points: Points
    cube: Array
    links: Sparse | None = None

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, mask: Array) -> Self:
        return self if mask.all() else self.reordered(np.flatnonzero(mask))

    def reordered(self, index: Array | slice) -> Self:
        links = None if self.links is None else self.links[index][:, index]
        return type(self)(self.points[index], self.cube[index], links)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Independent samples end to end."""
        if len(parts) == 1:
            return parts[0]
        links = None
        if any(part.links is not None for part in parts):
            blocks = [
                sparse.csr_array((len(p),) * 2) if p.links is None else p.links for p in parts
            ]
            links = sparse.csr_array(sparse.block_diag(blocks))
        cube = np.concatenate([part.cube for part in parts])
        return cls(Points.join([part.points for part in parts]), cube, links)

    def stated_covariance(self) -> Sparse:
        """σᵢ σⱼ ρᵢⱼ from the points' errors and the links."""
        error = sparse.diags_array(self.points.error)
        if self.links is None:
            return sparse.csr_array(error @ error)
        return sparse.csr_array(error @ error + error @ self.links @ error)
