"""From raw bootstraps to a star's calibrated V² (Lachaume et al. 2019, §3.1.3).

With W the (star's point, calibrator point) weights of transfer.py, each bootstrap b is calibrated
as

    V²[:, b] = raw V²[:, b] / (W T[:, b]).

T[:, b] holds that bootstrap's draw of each calibrator's diameter, so the (point, bootstrap) cube
carries the correlations of shared scans, calibrator exposures and diameters. The propagated error
is √(Δraw² + (V² ΔT)²)/T. The `NoiseModel` for SYS/ML is built beside it.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from corrpipe.calibration.covariance import (
    checked_single_covariance,
    covariance_of,
    single_covariance,
)
from corrpipe.calibration.noise import NoiseBuilder
from corrpipe.calibration.noise_model import NoiseModel, Visibilities
from corrpipe.calibration.resample import spread
from corrpipe.calibration.suspects import Suspect, weighed_suspects
from corrpipe.calibration.transfer import (
    ChannelBlocks,
    Interpolated,
    Neighbours,
    divide_by_discs,
    error_floors,
    interpolate_transfer,
    measure_transfer,
)
from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.data.sample import Sample
from corrpipe.data.setups import Calibrator, SetUp

# With less of the weight left, subtracting a calibrator from T would magnify float32's rounding.
_LEAST_SHARE_LEFT = 0.3


@dataclass(frozen=True, eq=False)
class StarData:
    """All that the error models need. The points' errors are the propagated ones (eq 4b).

    Σ is computed when first used, unless `stored` can read it; `single` allows float32 for it.
    """

    sample: Sample
    noise: NoiseModel
    setups: Sequence[SetUp]
    stored: Callable[[], Array] | None = None
    single: bool = False

    def with_stored(self, stored: Callable[[], Array] | None) -> "StarData":
        """The same data, and all that has been computed of them."""
        other = replace(self)
        vars(other).update(vars(self), stored=stored)
        return other

    @property
    def visibilities(self) -> Visibilities:
        return Visibilities(self.sample.points, self.noise, self.setups)

    @functools.cached_property
    def deviations(self) -> Array:
        """Each bootstrap less the data: (point, bootstrap)."""
        return self.sample.cube - self.sample.cube[:, :1]

    @functools.cached_property
    def covariance(self) -> Array | None:
        """Σ, unless there are too many points."""
        if self.stored is not None:
            return self.stored()
        if len(self.sample) > MAX_DENSE_POINTS:
            return None
        if self.sample.points.exact().any():
            return covariance_of(self.sample)
        if self.single:
            return single_covariance(self.deviations)
        covariance = checked_single_covariance(self.deviations)
        return covariance_of(self.sample) if covariance is None else covariance

    @functools.cached_property
    def variances(self) -> Array:
        """The diagonal of Σ."""
        points = self.sample.points
        if points.exact().all():
            return points.error**2
        return np.where(points.exact(), points.error, spread(self.deviations)) ** 2


@dataclass(frozen=True, eq=False)
class Calibration:
    """`kept` marks the raw points that could be calibrated; `data` holds only those."""

    data: StarData
    kept: Array
    transfer: Interpolated  # at every raw point


class StarCalibrator:
    """Calibrates one star's `science` points on the `observed` calibrator points.

    The cube of `observed` is overwritten, because it is the largest array of a run. `applied` has
    the calibrators of each observation that came calibrated, where they are known.
    """

    def __init__(
        self,
        science: Sample,
        observed: Sample,
        calibrators: Sequence[Calibrator],
        setups: Sequence[SetUp],
        seed: int,
        applied: Mapping[int, Sequence[Calibrator]] | None = None,
    ) -> None:
        self.science = science
        self.reference = observed.points
        self._setups = setups
        self._measured = measure_transfer(observed.points, calibrators)
        self._floors = error_floors(observed.points, setups)
        self._neighbours = Neighbours.find(science.points, observed.points, setups)
        self._blocks = ChannelBlocks(self._neighbours)
        self._noise = NoiseBuilder(science, observed, calibrators, setups, applied)
        divide_by_discs(observed, calibrators, seed)
        self._cube = observed.cube
        self._transfer = interpolate_transfer(self._neighbours, *self._measured, self._floors)
        # Eq 3a for every raw point and bootstrap; 1 for input that came calibrated.
        self.transfer_cube = np.ones_like(science.cube)
        for rows, columns, block in self._blocks.of(self._transfer.weights):
            self.transfer_cube[rows] = block @ self._cube[columns]

    def suspects(self) -> list[Suspect]:
        return weighed_suspects(
            self._noise.measured, self._noise.weights(self._transfer.neighbours)
        )

    def _cube_without(self, calibrator: int, transfer: Interpolated) -> Array:
        """The V² bootstraps. Taking one calibrator out of T spares reading all the others."""
        raw = self.science.cube
        cube = np.empty_like(self.science.cube)
        cube[self.science.points.calibrated] = raw[self.science.points.calibrated]
        index = np.arange(len(self._cube))
        dropped = self.reference.calibrator == calibrator
        for (rows, columns, before), (_, _, after) in zip(
            self._blocks.of(self._transfer.weights), self._blocks.of(transfer.weights), strict=True
        ):
            own = dropped[columns]
            left = before[:, ~own].sum(axis=1, keepdims=True)
            if left.min() > _LEAST_SHARE_LEFT:
                level = before[:, own] @ self._cube[index[columns][own]]
                np.subtract(self.transfer_cube[rows], level, out=level)
                level /= left
            else:
                level = after @ self._cube[columns]
            cube[rows] = np.divide(raw[rows], level, out=level)
        return cube

    @np.errstate(divide="ignore", invalid="ignore")
    def calibrate(self, without: int | None = None, with_bootstraps: bool = True) -> Calibration:
        """Calibrate every bootstrap, leaving out the calibrator of index `without`.

        SYS/ML needs no bootstraps; without them the cube has no columns.
        """
        raw, transfer = self.science.points, self._transfer
        if without is not None:
            neighbours = self._neighbours.among(self.reference.calibrator != without)
            transfer = interpolate_transfer(neighbours, *self._measured, self._floors)
        if not with_bootstraps:
            cube = self.science.cube[:, :0]
        elif without is None:
            cube = self.science.cube / self.transfer_cube
        else:
            cube = self._cube_without(without, transfer)
        # This rule is part of the published models' numbers. It asks only for the sign of T under
        # both weightings, so nothing that SYS/ML does with its errors can take a point from them.
        kept = raw.calibrated | ((transfer.value > 0) & self._noise.reaches(transfer.neighbours))
        if not kept.any():
            raise DataError("no point has a usable calibrator")
        noise = self._noise.build(transfer.neighbours)

        level = np.where(raw.calibrated, 1, transfer.value)
        value = raw.value / level
        error = np.hypot(raw.error, value * np.where(raw.calibrated, 0, transfer.error)) / level
        sample = Sample(replace(raw, value=value, error=error), cube, self.science.links)
        data = StarData(sample[kept], noise if kept.all() else noise[kept], self._setups)
        return Calibration(data, kept, transfer)
