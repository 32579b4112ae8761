"""Calibrate: divide every bootstrap of a star by the transfer function, and build Σ.

Σ is half of the work, and every fit waits for it, so it is a part of its own.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from corrpipe.calibration.closure import asymmetry
from corrpipe.calibration.star_data import Calibration, StarCalibrator, StarData
from corrpipe.calibration.suspects import Suspect
from corrpipe.calibration.transfer import FAR_CLOSENESS
from corrpipe.core.arrays import Array, group_codes, members
from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.data.points import Points
from corrpipe.data.star_job import StarJob
from corrpipe.stages.bootstrap import BOOTSTRAP
from corrpipe.stages.cache import Cache
from corrpipe.stages.stage import Output, SplitStage, Task
from corrpipe.store.groups import merge_groups
from corrpipe.store.loading import Loader
from corrpipe.store.stars import (
    baseline_labels,
    covariance_reader,
    encode_covariance,
    encode_star,
    read_star,
)

if TYPE_CHECKING:
    from corrpipe.stages.subject import Subject

# The calibrator jackknife leaves out each one that has this share of some point's weight.
_INFLUENTIAL_SHARE = 0.01
_AUTOCORRELATION_SIGMAS = 5.0
_LEAST_AUTOCORRELATION = 0.1


@dataclass(frozen=True)
class CalibrateJob:
    star: StarJob
    is_lean: bool = False


@dataclass(frozen=True)
class Baseline:
    label: str
    stations: str
    setup: int


@dataclass(frozen=True)
class Weight:
    """A calibrator's part in one night's transfer function."""

    calibrator: str
    night: str
    weight: float  # the largest, for time and position
    share: float  # the mean


@dataclass(frozen=True)
class CalibrateRecord:
    """What the calibration showed, for the tables and warnings."""

    n_points: int
    n_bootstraps: int
    most_bootstraps: int  # of any of its files
    binned_by: int
    resampled: bool  # whether any errors come from scans,
    parametric: bool  # from Gaussian draws,
    stated: bool  # or from the files
    longest_frequency: float
    baselines: list[Baseline]
    weights: list[Weight]
    influential: list[int]  # indices of calibrators
    uncalibrated: dict[str, int]  # points, by baseline
    far: dict[str, int]  # points far from every calibrator, by night
    unbracketed: dict[str, int]
    closure_rms_deg: float
    closure_chance: float
    closure_lost: int
    autocorrelated: int  # observations
    autocorrelation: float
    imprecise: dict[str, int]  # points of it or its calibrators, by the largest error that cut them
    suspects: list[Suspect] = field(default_factory=list)  # among its calibrators' exposures
    lacks_calibrators: bool = False  # some points came calibrated, and it is not known by what


def _loader(task: Task[Any], job: StarJob, cache: Cache) -> Loader:
    def load() -> Loader:
        loader = Loader.of(job, task.inputs(cache.root, BOOTSTRAP))
        loader.bin_if_needed()
        return loader

    return cache.get("loader", load)


def star_calibrator(task: Task[Any], job: StarJob, cache: Cache) -> StarCalibrator:
    """The star's raw bootstraps and its calibrators', for a task that needs their packs."""
    return cache.get("calibrator", lambda: _loader(task, job, cache).calibrator())


def _calibration(task: Task[CalibrateJob], cache: Cache) -> Calibration:
    return cache.get("calibration", lambda: star_calibrator(task, task.job.star, cache).calibrate())


def star_data(task: Task[Any], cache: Cache) -> StarData:
    """The calibrated star, for a task that comes after its calibration."""

    def load() -> StarData:
        (artefact,) = task.inputs(cache.root, CALIBRATE)
        if calibration := cache.peek("calibration"):  # it made the cubes here, and Σ elsewhere
            return calibration.data.with_stored(covariance_reader(artefact))
        return read_star(artefact)

    return cache.get("data", load)


def _weights(
    job: StarJob, raw: Points, observed: Points, calibration: Calibration
) -> tuple[list[Weight], list[int]]:
    """The weights by night, and the influential calibrators."""
    pairing, weights = calibration.transfer.neighbours, calibration.transfer.weights
    nights = np.array([setup.night for setup in job.setups])[raw.setup]
    is_calibrator = observed.calibrator[:, None] == np.arange(len(job.calibrators))
    shares = weights @ is_calibrator.astype(float)
    night = group_codes(nights)[pairing.science]
    calibrator = observed.calibrator[pairing.calibrator]
    rows = []
    for group in members(night * len(job.calibrators) + calibrator):
        date, index = nights[pairing.science[group[0]]], calibrator[group[0]]
        share = shares[(nights == date) & calibration.kept & ~raw.calibrated, index]
        closest, mean = pairing.closeness[group].max(), share.mean() if len(share) else 0.0
        rows.append(Weight(job.calibrators[index].key, str(date), float(closest), float(mean)))
    return rows, np.flatnonzero(shares.max(axis=0) >= _INFLUENTIAL_SHARE).tolist()


def _poorly_calibrated(raw: Points, calibration: Calibration) -> tuple[Array, Array]:
    """The raw points that are far from every calibrator, and the others that none bracket."""
    pairing, interpolated = calibration.transfer.neighbours, calibration.kept & ~raw.calibrated
    near = pairing.closeness > FAR_CLOSENESS
    far = interpolated & (pairing.total(near) == 0)
    before, after = (pairing.total(near & (sign * pairing.hours >= 0)) > 0 for sign in (-1, 1))
    return far, interpolated & ~far & ~(before & after)


def _lacks_calibrators(job: StarJob, points: Points) -> bool:
    observations = np.unique(points.observation[points.exact() & ~points.has_systematics])
    return any(not job.members[number].calibrated_with for number in observations)


def _autocorrelated(autocorrelations: Array) -> Array:
    """The correlations that are significant, each on its own or else all of them together."""
    value, error = autocorrelations[np.isfinite(autocorrelations[:, 1])].T
    pooled = value.sum() > _AUTOCORRELATION_SIGMAS * np.linalg.norm(error)
    if pooled and value.mean() > _LEAST_AUTOCORRELATION:
        return value
    return value[(value > _AUTOCORRELATION_SIGMAS * error) & (value > _LEAST_AUTOCORRELATION)]


class Calibrate(SplitStage[CalibrateJob, CalibrateRecord]):
    name, record_type = "calibrate", CalibrateRecord

    def plan(self, star: Subject, packs: list[str], outputs: str) -> Task[CalibrateJob]:
        size, is_lean = star.size, outputs == "lean"
        closure_points = 0 if is_lean else size.closure_points
        sides = [size.drawn * min(n, MAX_DENSE_POINTS) for n in (size.points, closure_points)]
        cubes = 1 if is_lean or all(entry.info.calibrated for entry in star.own) else 3
        stored = size.bootstraps * (cubes * size.points + closure_points)
        values = stored + size.bootstraps * size.calibrator_points
        v2_s, closure_s = (2e-11 * size.bootstraps * side**2 for side in sides)
        task = self.task(
            CalibrateJob(star.job, is_lean),
            packs=packs,
            parts={"cubes": 0.05 + 1.2e-8 * values + closure_s / 2, "covariance": 1.3 * v2_s},
            memory_bytes=size.memory_bytes,
            disk_bytes=4 * stored + sum(12 * side**2 for side in sides),
            star=star.job.star,
        )
        # No number depends on what is kept, so the fits outlast a change of `outputs`.
        return star.add(replace(task, known_as=self.key(star.job)))

    def run_part(self, task: Task[CalibrateJob], part: str, cache: Cache) -> Output:
        if part == "cubes":
            return self._cubes(task, cache)
        data = cache.get("data", lambda: _calibration(task, cache).data)
        return Output(None, encode_covariance(data))

    def combine(self, task: Task[CalibrateJob], results: Mapping[str, Output]) -> Output:
        cubes, covariance = results.values()
        assert cubes.group and covariance.group
        return cubes._replace(group=merge_groups(cubes.group, covariance.group))

    def _cubes(self, task: Task[CalibrateJob], cache: Cache) -> Output:
        job, is_lean = task.job.star, task.job.is_lean
        loader = _loader(task, job, cache)
        # First, so that the calibrators' phases are gone before their V² are loaded.
        closure, closure_lost = loader.closure_phases(with_bootstraps=not is_lean)
        calibrator, calibration = star_calibrator(task, job, cache), _calibration(task, cache)

        raw, points = calibrator.science.points, calibration.data.sample.points
        nights = np.array([setup.night for setup in job.setups])[raw.setup]
        labels = baseline_labels(points, job.setups)
        weights, influential = _weights(job, raw, calibrator.reference, calibration)
        far, unbracketed = _poorly_calibrated(raw, calibration)
        closure_rms_deg, closure_chance = asymmetry(closure.points)
        correlations = _autocorrelated(loader.autocorrelations())
        record = CalibrateRecord(
            n_points=len(points),
            n_bootstraps=loader.n_bootstraps,
            most_bootstraps=loader.most_bootstraps,
            binned_by=loader.binned_by,
            resampled=bool(points.n_scans.any()),
            parametric=bool((~points.calibrated & (points.n_scans == 0)).any()),
            stated=bool(points.exact().any()),
            longest_frequency=float(points.frequency.max()),
            baselines=[
                Baseline(str(labels[k]), str(points.stations[k]), int(points.setup[k]))
                for k, *_ in members(points.baselines())
            ],
            weights=weights,
            influential=influential,
            uncalibrated=Counter(baseline_labels(raw, job.setups)[~calibration.kept].tolist()),
            far=Counter(nights[far].tolist()),
            unbracketed=Counter(nights[unbracketed].tolist()),
            closure_rms_deg=closure_rms_deg,
            closure_chance=closure_chance,
            closure_lost=closure_lost,
            autocorrelated=len(correlations),
            autocorrelation=float(correlations.mean()) if len(correlations) else 0.0,
            imprecise={f"{limit:g}": count for limit, count in loader.imprecise.items()},
            suspects=calibrator.suspects(),
            lacks_calibrators=_lacks_calibrators(job, points),
        )
        return Output(record, encode_star(job, calibrator, calibration, closure, is_lean))

    def provenance(self, job: CalibrateJob) -> Any:
        return job


CALIBRATE = Calibrate()
