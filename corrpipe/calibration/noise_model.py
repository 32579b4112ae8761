"""What SYS/ML is given: a star's V², and the part of their covariance that is known.

For a (point,) model μ, that part is

    scan + faint_bias + (μ μᵀ) ∘ (transfer + interpolation + modes modesᵀ),

where ∘ is the product entry by entry. The errors of the calibration are held as fractions so that
the model scales them, and not the data, which would bias the fit (Peelle's puzzle).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from corrpipe.calibration.band_means import Interpolator
from corrpipe.core.arrays import Array, Sparse
from corrpipe.data.points import Points
from corrpipe.data.setups import Calibrator, SetUp

CALIBRATOR_DIAMETER = "calibrator diameter"


@dataclass(frozen=True)
class SharedError:
    """An error that moves the points of several nights together.

    Its `scope` says how far it reaches:

    - "instrument": all the nights of one star and instrument alike, so no night's own error has it;
    - "star": any of one star's points;
    - "survey": every star that has an error of the same `term` and `name`.
    """

    term: str  # its line in the budget
    scope: Literal["instrument", "star", "survey"]
    name: str = ""  # the calibrator's key, or the instrument
    diameter_sigmas: float = 0.0  # a calibrator's diameter over its error

    @classmethod
    def of_calibrator(cls, calibrator: Calibrator) -> Self:
        sigmas = calibrator.diameter_mas / calibrator.error_mas if calibrator.error_mas else 0.0
        return cls(CALIBRATOR_DIAMETER, "survey", calibrator.key, sigmas)


SUPPLIED_BOOTSTRAPS = SharedError("shared by the supplied bootstraps", "star")


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """A star's calibrated `v2`, and the terms of the covariance above.

    `interpolation` and `faint_bias` depend on priors: the fit makes them from the `interpolator`.
    """

    v2: Array  # (point,) calibrated with the unbiased weights
    scan: Sparse  # (point, point) the star's own noise, or what its file states
    transfer: Sparse  # (point, point) the calibrators' scan noise, relative
    modes: Array  # (point, shared error) ΔV²/V² for +1σ in each
    shared: tuple[SharedError, ...]
    interpolator: Interpolator | None = None  # None for data that came calibrated
    interpolation: Sparse | None = None  # (point, point) relative
    faint_bias: Sparse | None = None  # (point, point) in V²

    def __getitem__(self, mask: Array) -> Self:
        def part(matrix: Sparse | None) -> Sparse | None:
            return None if matrix is None else matrix[mask][:, mask]

        return replace(
            self,
            v2=self.v2[mask],
            scan=part(self.scan),
            transfer=part(self.transfer),
            modes=self.modes[mask],
            interpolator=self.interpolator and self.interpolator[mask],
            interpolation=part(self.interpolation),
            faint_bias=part(self.faint_bias),
        )

    def errors(self) -> Array:
        """The root of the diagonal, with the data in place of a model: for error bars."""
        relative = self.transfer.diagonal() + (self.modes**2).sum(axis=1)
        return np.sqrt(self.scan.diagonal() + self.v2**2 * relative)


class Visibilities(NamedTuple):
    """All that SYS/ML needs of a star's data. `points.setup` indexes `setups`."""

    points: Points
    noise: NoiseModel
    setups: Sequence[SetUp]

    def only(self, mask: Array) -> "Visibilities":
        return Visibilities(self.points[mask], self.noise[mask], self.setups)
