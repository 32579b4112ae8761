"""Packs: the raw bootstraps of some dozens of observations in one artefact.

A zarr group per observation would mean a million files for a large survey. Each observation
keeps its own key, so what is reused does not depend on how observations were packed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np
from scipy import sparse

from corrpipe.data.observation import Observation
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.store.artefact import Artefact, GroupFiles
from corrpipe.store.chunks import Variable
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
class PackRecord:
    observations: list[str]  # their keys
    v2: PackedPoints
    closure: PackedPoints
    n_bootstraps: int
    autocorrelation: list[tuple[float, float]]  # between consecutive scans, and its error


def _pack_variables(
    keys: Sequence[str],
    samples: dict[str, Sample],
    sizes: dict[str, list[int]],
    autocorrelation: list[tuple[float, float]],
) -> tuple[PackRecord, dict[str, Variable]]:
    packed = {}
    variables = {"field": Variable(("field",), np.array(_FIELDS), is_coordinate=True)}
    for name, sample in samples.items():
        labels, codes = np.unique(sample.points.stations, return_inverse=True)
        columns = vars(sample.points) | {"stations": codes}
        table = np.column_stack([columns[field] for field in _FIELDS]).astype(float)
        packed[name] = PackedPoints(sizes[name], labels.tolist())
        variables[f"{name}_points"] = Variable(
            (f"{name}_point", "field"), table, is_coordinate=True
        )
        variables[f"{name}_raw"] = Variable(
            (f"{name}_point", "bootstrap"), sample.cube, OBSERVABLES[name]
        )
        if sample.links is not None:
            variables |= sparse_variables(f"{name}_links", sample.links)
    n_bootstraps = samples["v2"].cube.shape[1]
    record = PackRecord(list(keys), packed["v2"], packed["closure"], n_bootstraps, autocorrelation)
    return record, variables


def encode_pack(
    keys: Sequence[str],
    samples: dict[str, Sample],
    sizes: dict[str, list[int]],
    autocorrelation: list[tuple[float, float]],
) -> tuple[PackRecord, GroupFiles]:
    """A pack's record and files. Observation k has `sizes[observable][k]` consecutive points."""
    record, variables = _pack_variables(keys, samples, sizes, autocorrelation)
    return record, encode_group(variables, {})


class _GroupInMemory(GroupReader):
    def __init__(self, variables: dict[str, Variable]) -> None:
        self._variables = variables

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def read(self, name: str) -> np.ndarray:
        return self._variables[name].values

    def read_rows(self, name: str, rows: np.ndarray, out: np.ndarray, places: np.ndarray) -> None:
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
        sizes = {name: [len(getattr(o, name).points) for o in observations] for name in OBSERVABLES}
        no_scans = [(0.0, np.inf)] * len(keys)
        record, variables = _pack_variables(keys, {"v2": v2, "closure": closure}, sizes, no_scans)
        return cls(record, _GroupInMemory(variables))

    def points(self, observable: str, keys: Sequence[str]) -> tuple[Points, np.ndarray]:
        """The points of some observations, numbered in the order of `keys`, and their rows."""
        ends = np.cumsum([0, *self._packed[observable].sizes])
        spans = [np.arange(ends[k], ends[k + 1]) for k in map(self.position.__getitem__, keys)]
        rows = np.concatenate(spans)
        columns = dict(zip(_FIELDS, self._group.read(f"{observable}_points")[rows].T, strict=True))
        for name in ("stations", "channel", "n_scans"):
            columns[name] = columns[name].astype(int)
        columns["stations"] = np.array(self._packed[observable].stations, str)[columns["stations"]]
        columns["has_systematics"] = columns["has_systematics"].astype(bool)
        columns["observation"] = np.repeat(np.arange(len(keys)), [len(span) for span in spans])
        return Points.build(len(rows), **columns), rows

    def read_cube(
        self, observable: str, rows: np.ndarray, out: np.ndarray, places: np.ndarray
    ) -> None:
        self._group.read_rows(f"{observable}_raw", rows, out, places)

    def links(self, observable: str, rows: np.ndarray) -> sparse.coo_array | None:
        size = sum(self._packed[observable].sizes)
        links = read_sparse(self._group, f"{observable}_links", size)
        return None if links is None else links[rows][:, rows].tocoo()
