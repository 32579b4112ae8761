"""From raw bootstraps to a star's calibrated V² (Lachaume et al. 2019, §3.1.3)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.core.sample import Sample
from corrpipe.core.survey import Calibrator, SetUp
from corrpipe.science.covariance import covariance_of
from corrpipe.science.noise import NoiseBuilder, NoiseModel
from corrpipe.science.resample import spread
from corrpipe.science.transfer import (
    Interpolated,
    dense_blocks,
    interpolate_transfer,
    measure_transfer,
    transfer_bootstraps,
)


@dataclass(frozen=True, eq=False)
class StarData:
    """All that the error models need. The points' errors are the propagated ones (eq 4b)."""

    sample: Sample
    variances: Array  # the diagonal of Σ
    covariance: Array | None  # Σ, unless there are too many points
    noise: NoiseModel


@dataclass(frozen=True, eq=False)
class Calibration:
    """`kept` marks the raw points that could be calibrated; `data` holds only those."""

    data: StarData
    kept: Array
    transfer: Interpolated  # at every raw point
    transfer_cube: Array  # (kept point, bootstrap); 1 for input that came calibrated


class StarCalibrator:
    """Calibrates one star's `science` points on the `observed` calibrator points."""

    def __init__(
        self,
        science: Sample,
        observed: Sample,
        calibrators: Sequence[Calibrator],
        setups: Sequence[SetUp],
        seed: int,
    ) -> None:
        self._science, self._reference, self._setups = science, observed.points, setups
        self._measured = measure_transfer(observed.points, calibrators)
        # In this order, the calibrator points of one baseline and channel are one slice.
        self._order = np.argsort(observed.points.channels(), kind="stable")
        self._cube = transfer_bootstraps(observed, calibrators, seed, np.argsort(self._order))
        self._noise = NoiseBuilder(science, observed, calibrators, setups)

    def _interpolate_cube(self, transfer: Interpolated) -> Array:
        """Eq 3a for every bootstrap."""
        cube = np.empty_like(self._science.cube)
        cube[self._science.points.calibrated] = 1
        for rows, span, block in dense_blocks(
            transfer.weights[:, self._order], self._science.points.channels()
        ):
            cube[rows] = block @ self._cube[span]
        return cube

    def calibrate(self, without: int | None = None) -> Calibration:
        """Calibrate every bootstrap, leaving out the calibrator of index `without`."""
        raw = self._science.points
        usable = self._reference.calibrator != (-1 if without is None else without)
        transfer = interpolate_transfer(raw, self._reference, *self._measured, self._setups, usable)
        noise = self._noise.build(transfer.neighbours)
        kept = raw.calibrated | ((transfer.value > 0) & np.isfinite(noise.v2))
        if not kept.any():
            raise DataError("no point has a usable calibrator")

        science = self._science[kept]
        level = np.where(raw.calibrated, 1, transfer.value)[kept]
        level_error = np.where(raw.calibrated, 0, transfer.error)[kept]
        value = science.points.value / level
        error = np.hypot(science.points.error, value * level_error) / level
        transfer_cube = self._interpolate_cube(transfer)
        if not kept.all():
            transfer_cube, noise = transfer_cube[kept], noise[kept]
        points = replace(science.points, value=value, error=error)
        sample = Sample(points, science.cube / transfer_cube, science.links)

        if len(points) <= MAX_DENSE_POINTS:
            covariance = covariance_of(sample)
            data = StarData(sample, covariance.diagonal().copy(), covariance, noise)
        else:
            drawn = spread(sample.cube - sample.cube[:, :1])
            data = StarData(sample, np.where(points.exact(), error, drawn) ** 2, None, noise)
        return Calibration(data, kept, transfer, transfer_cube)
