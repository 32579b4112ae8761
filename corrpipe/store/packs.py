"""Packs: the raw bootstraps of some dozens of observations in one artefact.

A zarr group per observation would mean a million files for a large survey. Each observation
keeps its own key, so what is reused does not depend on how observations were packed.

A lean pack has no cube of closure phases, which no diameter needs. It keeps each scan's bispectrum
and the name of the random stream, and its reader draws the same cube again when asked.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import msgspec
import numpy as np

from corrpipe.calibration.resample import (
    Resampling,
    autocorrelation,
    bispectrum_terms,
    redraw_gaussian_phases,
    redraw_scan_phases,
)
from corrpipe.core.arrays import Array, Sparse
from corrpipe.data.observation import Observation
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.store.artefact import Artefact
from corrpipe.store.chunks import Group, Variable
from corrpipe.store.groups import GroupReader, encode_group, read_sparse, sparse_variables

OBSERVABLES = {"v2": "1", "closure": "deg"}
_FIELDS = (
    *("stations", "channel", "mjd", "u_m", "v_m", "second_u_m", "second_v_m", "wavelength_m"),
    *("bandwidth_m", "frequency", "value", "error", "n_scans", "pointing_deg", "has_systematics"),
)


@dataclass(frozen=True)
class PackedPoints:
    sizes: list[int]  # observation k has this many consecutive points
    stations: list[str]  # by their codes


@dataclass(frozen=True)
class Redrawing:
    """What draws the closure phases of a lean pack's observations again."""

    resampling: Resampling
    streams: list[str]
    scans: list[int]  # 0 for Gaussian draws


@dataclass(frozen=True)
class PackRecord:
    observations: list[str]  # their keys
    v2: PackedPoints
    closure: PackedPoints
    n_bootstraps: int
    autocorrelation: list[tuple[float, float]]  # between consecutive scans, and its error
    redrawing: Redrawing | None = None


class _Packed(NamedTuple):
    """What a pack keeps of an observation, besides its points and cubes."""

    key: str
    sizes: dict[str, int]
    autocorrelation: tuple[float, float]
    stream: str
    bispectra: Array  # (2·point, scan), if the closure phases are to be redrawn from scans


class Drawn(NamedTuple):
    """The observations of one file, with their bootstraps."""

    observations: list[_Packed]
    samples: dict[str, Sample]

    @classmethod
    def of(
        cls,
        keys: Sequence[str],
        observations: Sequence[Observation],
        v2: Sample,
        closure: Sample,
    ) -> "Drawn":
        packed = []
        for key, o in zip(keys, observations, strict=True):
            from_scans = not closure.cube.shape[1] and o.closure.scans is not None
            bispectra = bispectrum_terms(o.closure) if from_scans else np.empty((0, 0), np.float32)
            sizes = {"v2": len(o.v2.points), "closure": len(o.closure.points)}
            packed.append(_Packed(key, sizes, autocorrelation(o.v2), o.stream, bispectra))
        return cls(packed, {"v2": v2, "closure": closure})


def _pack_variables(files: Sequence[Drawn]) -> tuple[PackRecord, dict[str, Variable]]:
    observations, packed, variables = [o for file in files for o in file.observations], {}, {}
    for name, units in OBSERVABLES.items():
        sample, row = Sample.join([file.samples[name] for file in files]), f"{name}_point"
        labels, codes = np.unique(sample.points.stations, return_inverse=True)
        columns = vars(sample.points) | {"stations": codes}
        table = np.column_stack([columns[field] for field in _FIELDS]).astype(float)
        packed[name] = PackedPoints([o.sizes[name] for o in observations], labels.tolist())
        variables[f"{name}_points"] = Variable((row, "field"), table, is_coordinate=True)
        if sample.cube.shape[1]:
            variables[f"{name}_raw"] = Variable((row, "bootstrap"), sample.cube, units)
        if sample.links is not None:
            variables |= sparse_variables(f"{name}_links", sample.links)
    record = PackRecord(
        [o.key for o in observations],
        packed["v2"],
        packed["closure"],
        variables["v2_raw"].values.shape[1],
        [o.autocorrelation for o in observations],
    )
    return record, variables


def encode_pack(files: Sequence[Drawn], resampling: Resampling) -> tuple[PackRecord, Group]:
    record, variables = _pack_variables(files)
    variables["field"] = Variable(("field",), np.array(_FIELDS), is_coordinate=True)
    if "closure_raw" not in variables:
        observations = [o for file in files for o in file.observations]
        streams, scans = (
            [o.stream for o in observations],
            [o.bispectra.shape[1] for o in observations],
        )
        record = replace(record, redrawing=Redrawing(resampling, streams, scans))
        bispectra = np.concatenate([o.bispectra.ravel() for o in observations])
        variables["bispectra"] = Variable(("bispectrum_term",), bispectra)
    return record, encode_group(variables, {})


class _GroupInMemory(GroupReader):
    def __init__(self, variables: dict[str, Variable]) -> None:
        self._variables = variables

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def read(self, name: str) -> Array:
        return self._variables[name].values

    def read_rows(self, name: str, rows: Array, out: Array, places: Array) -> None:
        out[places] = self.read(name)[rows, : out.shape[1]]


class PackReader:
    def __init__(self, record: PackRecord, group: GroupReader) -> None:
        self.record, self._group = record, group
        self._packed = {"v2": self.record.v2, "closure": self.record.closure}
        self.position = {key: k for k, key in enumerate(self.record.observations)}

    @classmethod
    def of(cls, artefact: Artefact) -> "PackReader":
        return cls(msgspec.convert(artefact.record, PackRecord), GroupReader(artefact))

    @classmethod
    def in_memory(
        cls, keys: Sequence[str], observations: Sequence[Observation], v2: Sample, closure: Sample
    ) -> "PackReader":
        """A pack of calibrated observations, which have no scans, that is never stored."""
        record, variables = _pack_variables([Drawn.of(keys, observations, v2, closure)])
        return cls(record, _GroupInMemory(variables))

    def points(self, observable: str, keys: Sequence[str]) -> tuple[Points, Array]:
        """The points of some observations, numbered in the order of `keys`, and their rows."""
        ends = np.cumsum([0, *self._packed[observable].sizes])
        spans = [np.arange(ends[k], ends[k + 1]) for k in map(self.position.__getitem__, keys)]
        rows = np.concatenate(spans)
        table = np.empty((len(rows), len(_FIELDS)))
        self._group.read_rows(f"{observable}_points", rows, table, np.arange(len(rows)))
        columns: dict[str, Array] = dict(zip(_FIELDS, table.T, strict=True))
        for name in ("stations", "channel", "n_scans"):
            columns[name] = columns[name].astype(int)
        columns["stations"] = np.array(self._packed[observable].stations, str)[columns["stations"]]
        columns["has_systematics"] = columns["has_systematics"].astype(bool)
        columns["observation"] = np.repeat(np.arange(len(keys)), [len(span) for span in spans])
        return Points.build(len(rows), **columns), rows

    def read_cube(self, observable: str, rows: Array, out: Array, places: Array) -> None:
        """Set `out[places]` to some rows of the bootstraps, cut to the width of `out`."""
        if observable == "closure" and self.record.redrawing:
            for own, cube in self._redrawn(rows, self.record.redrawing):
                wanted = np.isin(rows, own)
                out[places[wanted]] = cube[np.searchsorted(own, rows[wanted]), : out.shape[1]]
        else:
            self._group.read_rows(f"{observable}_raw", rows, out, places)

    def _redrawn(self, rows: Array, redrawing: Redrawing) -> Iterator[tuple[Array, Array]]:
        """The rows and the closure-phase cubes of the observations that hold some `rows`."""
        keys, streams, settings = self.record.observations, redrawing.streams, redrawing.resampling
        sizes, scans = np.array(self.record.closure.sizes), np.array(redrawing.scans)
        wanted = np.unique(np.repeat(np.arange(len(keys)), sizes)[rows])
        terms = np.split(self._group.read("bispectra"), np.cumsum(2 * sizes * scans))
        points, own = self.points("closure", keys)
        for k in wanted[scans[wanted] > 0]:
            here, bispectra = own[points.observation == k], terms[k].reshape(-1, scans[k])
            yield here, redraw_scan_phases(points[here], bispectra, streams[k], settings)
        # OI_CORR may tie the wanted observations to the others.
        gaussian = (
            np.flatnonzero(scans == 0)
            if "closure_links" in self._group
            else wanted[scans[wanted] == 0]
        )
        if len(gaussian):
            points, own = self.points("closure", [keys[k] for k in gaussian])
            links = self.links("closure", own)
            yield (
                own,
                redraw_gaussian_phases(points, [streams[k] for k in gaussian], links, settings),
            )

    def links(self, observable: str, rows: Array) -> Sparse | None:
        """The stated correlations between some rows."""
        size = sum(self._packed[observable].sizes)
        links = read_sparse(self._group, f"{observable}_links", size)
        return None if links is None else links[rows][:, rows]
