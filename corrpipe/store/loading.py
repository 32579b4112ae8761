"""Gathering a star's observations from the packs that hold them, for their calibration."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from corrpipe.calibration.binning import bin_channels
from corrpipe.calibration.closure import calibrate_closure, needs_bootstraps
from corrpipe.calibration.star_data import StarCalibrator
from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_CUBE_VALUES, MAX_STAR_POINTS, MIN_CHANNELS_TO_BIN
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.data.star_job import StarJob
from corrpipe.store.artefact import Artefact
from corrpipe.store.packs import PackReader


@dataclass(frozen=True, eq=False)
class _Located:
    """Points in the job's order, with the pack and the row that hold each one's bootstraps."""

    points: Points
    pack: Array
    row: Array

    def __getitem__(self, index: Array) -> "_Located":
        return _Located(self.points[index], self.pack[index], self.row[index])


class Loader:
    def __init__(self, job: StarJob, packs: list[PackReader]) -> None:
        self._job = job
        self._readers = packs
        # In one order for all, so that observations which OI_CORR ties come from the same pack.
        keys = [member.key for member in job.members]
        order = sorted(range(len(packs)), key=lambda p: -len(self._readers[p].position))
        self._held: dict[int, list[int]] = defaultdict(list)
        for number, key in enumerate(keys):
            self._held[next(p for p in order if key in self._readers[p].position)].append(number)
        counts = {self._readers[pack].record.n_bootstraps for pack in self._held}
        self.n_bootstraps, self.most_bootstraps = min(counts), max(counts)
        self.imprecise: Counter[float] = Counter()  # the points that each largest error cuts
        self._located = {"v2": self._locate("v2")}
        self.widths, self.binned_by = np.array(job.bin_channels), 1

    @classmethod
    def of(cls, job: StarJob, packs: list[Artefact]) -> "Loader":
        return cls(job, [PackReader.of(pack) for pack in packs])

    def _locate(self, observable: str) -> _Located:
        members, parts, packs, rows = self._job.members, [], [], []
        for pack, numbers in self._held.items():
            points, row = self._readers[pack].points(observable, [members[n].key for n in numbers])
            parts.append(replace(points, observation=np.array(numbers)[points.observation]))
            packs.append(np.full(len(row), pack))
            rows.append(row)
        points = Points.join(parts)
        labels = {
            name: np.array([getattr(member, name) for member in members])[points.observation]
            for name in ("setup", "calibrator", "calibrated")
        }
        scale = np.array([member.wavelength_scale for member in members])[points.observation]
        points = replace(
            points,
            **labels,
            wavelength_m=points.wavelength_m * scale,
            bandwidth_m=points.bandwidth_m * scale,
            frequency=points.frequency / scale,
        )
        located = _Located(points, np.concatenate(packs), np.concatenate(rows))
        located = located[np.argsort(points.observation, kind="stable")]
        return located[~self._cut(located.points, observable)]

    def _cut(self, points: Points, observable: str) -> Array:
        """The points that the members exclude; a triangle goes with any of its sides."""
        cut = np.zeros(len(points), dtype=bool)
        starts = np.searchsorted(points.observation, np.arange(len(self._job.members) + 1))
        for number, member in enumerate(self._job.members):
            own = slice(starts[number], starts[number + 1])
            for pair in member.without_pairs:
                ends = set(pair.split("-"))
                cut[own] |= np.array(
                    [ends <= set(s.split("-")) for s in points.stations[own]], bool
                )
            for shortest, longest in member.without_um:
                if np.isnan(points.wavelength_m[own]).any():
                    raise DataError("a wavelength range is set, but its table gives no wavelengths")
                microns = points.wavelength_m[own] * 1e6
                cut[own] |= (microns > shortest) & (microns < longest)
            if member.largest_v2_error and observable == "v2":
                above = (points.error[own] > member.largest_v2_error) & ~cut[own]
                self.imprecise[member.largest_v2_error] += int(above.sum())
                cut[own] |= above
        return cut

    def bin_if_needed(self) -> None:
        """Widen the bins of long spectra until the star is within its limit."""
        points = self._located["v2"].points
        own, asked = points[points.calibrator < 0], self.widths
        channels = np.zeros(len(asked), dtype=int)
        np.maximum.at(channels, own.setup, own.channel + 1)
        spans = channels // asked
        # A row is one pair of one observation, and the points are ordered by row and channel.
        same_row = (np.diff(own.observation) == 0) & (own.stations[1:] == own.stations[:-1])
        factor, size = 1, len(own)
        for factor in range(1, max(spans.max() // 2, 1) + 1):
            self.widths = np.where(spans >= MIN_CHANNELS_TO_BIN, asked * factor, asked)
            size = (
                len(own) - (same_row & (np.diff(own.channel // self.widths[own.setup]) == 0)).sum()
            )
            if size <= self._job.bin_above_points:
                break
        if not size:
            raise DataError("the wavelength range or the largest error leaves no point")
        limit = min(MAX_STAR_POINTS, MAX_CUBE_VALUES // self.n_bootstraps)
        if size > limit:
            raise DataError(
                f"it has {size} points; the limit is {limit} for {self.n_bootstraps} bootstraps"
            )
        self.binned_by = factor if (self.widths != asked).any() else 1

    def _gather(self, observable: str, located: _Located, n_bootstraps: int) -> Sample:
        size = len(located.points)
        cube, links = np.empty((size, n_bootstraps), dtype=np.float32), None
        for pack in np.unique(located.pack):
            here, reader = np.flatnonzero(located.pack == pack), self._readers[pack]
            if n_bootstraps:
                reader.read_cube(observable, located.row[here], cube, here)
            stated = reader.links(observable, located.row[here])
            if stated is not None and stated.nnz:
                found = stated.tocoo()
                part = sparse.csr_array(
                    (found.data, (here[found.row], here[found.col])), (size, size)
                )
                links = part if links is None else links + part
        return Sample(located.points, cube, links)

    def samples(self, observable: str, with_bootstraps: bool = True) -> tuple[Sample, Sample]:
        """The star's own points and its calibrators', read together since they share chunks."""
        if observable not in self._located:
            self._located[observable] = self._locate(observable)
        located, n_bootstraps = self._located[observable], self.n_bootstraps * with_bootstraps
        if (self.widths == 1).all() or not len(located.points):
            order = np.argsort(located.points.calibrator >= 0, kind="stable")
            both = self._gather(observable, located[order], n_bootstraps)
        else:
            # A pack at a time, so that the full resolution is never all in memory.
            both = Sample.join(
                [
                    bin_channels(
                        self._gather(observable, located[located.pack == pack], n_bootstraps),
                        self.widths,
                        is_phase=observable == "closure",
                    )
                    for pack in np.unique(located.pack)
                ]
            )
            both = both.reordered(
                np.lexsort([both.points.observation, both.points.calibrator >= 0])
            )
        n_own = int((both.points.calibrator < 0).sum())
        return both.reordered(slice(n_own)), both.reordered(slice(n_own, None))

    def calibrator(self) -> StarCalibrator:
        """What calibrates the star's V²."""
        job = self._job
        applied = {k: m.calibrated_with for k, m in enumerate(job.members) if m.calibrated_with}
        return StarCalibrator(*self.samples("v2"), job.calibrators, job.setups, job.seed, applied)

    def closure_phases(self, with_bootstraps: bool = False) -> tuple[Sample, int]:
        """The star's calibrated closure phases, and the number that have no calibrator.

        Their values and errors are the same with or without bootstraps, since those are drawn
        anyway where the errors need them.
        """
        settings = self._job.calibrators, self._job.setups
        # Only the bootstraps know how the channels of a bin are correlated in the scans.
        binned = (self.widths > 1).any() and self._located["v2"].points.n_scans.any()
        with_bootstraps = with_bootstraps or bool(binned)
        phases, observed = self.samples("closure", with_bootstraps)
        if not with_bootstraps and needs_bootstraps(phases, observed, *settings):
            phases, observed = self.samples("closure")
        calibrated = calibrate_closure(phases, observed, *settings)
        return calibrated, len(phases) - len(calibrated)

    def autocorrelations(self) -> Array:
        """Each member's correlation between consecutive scans, and its error: (member, 2)."""
        result = np.empty((len(self._job.members), 2))
        for pack, numbers in self._held.items():
            reader = self._readers[pack]
            for number in numbers:
                result[number] = reader.record.autocorrelation[
                    reader.position[self._job.members[number].key]
                ]
        return result
