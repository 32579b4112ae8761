"""The zarr group of a calibrated star. docs/store.md lists its variables."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, replace
from typing import Any

import msgspec
import numpy as np

from corrpipe.calibration.band_means import BandMeans, Interpolator
from corrpipe.calibration.covariance import covariance_of
from corrpipe.calibration.noise_model import (
    SUPPLIED_BOOTSTRAPS,
    NoiseModel,
    SharedError,
    Visibilities,
)
from corrpipe.calibration.star_data import Calibration, StarCalibrator, StarData
from corrpipe.core.arrays import Array, as_slice
from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.data.setups import SetUp
from corrpipe.data.star_job import StarJob
from corrpipe.store.artefact import Artefact
from corrpipe.store.chunks import Group, Variable
from corrpipe.store.groups import GroupReader, encode_group, read_sparse, sparse_variables

# Columns of Points that are stored as coordinates, with their units.
_SHARED = {"stations": "", "channel": "", "mjd": "d", "u_m": "m", "v_m": "m", "wavelength_m": "m"}
_SHARED |= {"bandwidth_m": "m", "frequency": "rad-1", "observation": "", "setup": ""}
_V2 = _SHARED | {"n_scans": "", "calibrated": "", "has_systematics": ""}
_STORED_AS = {"has_systematics": "final"}
_BINS = {"n_channels": "", "bin_rms": "1", "bin_skew": "1"}
_AS_SCIENCE = "measured_"  # the prefix of a calibrator's points, as calibrated by the others
_CLOSURE = _SHARED | {"second_u_m": "m", "second_v_m": "m"}
# For users of xarray, these are arrays of their own even in a lean store.
_ALWAYS_APART = {
    *("v2", "v2_err", "v2_bootstraps", "transfer", "wavelength_m", "frequency"),
    *("ml_v2", "ml_modes", "ml_scan", "ml_scan_position", "ml_transfer", "ml_transfer_position"),
    *("links", "links_position", "closure_phase", "closure_phase_err", "closure_covariance"),
}


def baseline_labels(points: Points, setups: Sequence[SetUp]) -> Array:
    """'A0-G1 2024-01-31' per point, with the set-up's key if the night had several."""
    nights = [setups[index].night for index in np.unique(points.setup)]
    suffixes = [
        f" {setup.night}" + (f" [{setup.short_key}]" if nights.count(setup.night) > 1 else "")
        for setup in setups
    ]
    return np.char.add(points.stations, np.array(suffixes)[points.setup])


def coordinates(points: Points, names: dict[str, str], prefix: str = "") -> dict[str, Variable]:
    return {
        prefix + _STORED_AS.get(name, name): Variable(
            (f"{prefix}point",), getattr(points, name), units, is_coordinate=True
        )
        for name, units in names.items()
    }


def _interpolator_variables(
    interpolator: Interpolator, name: str, point: tuple[str]
) -> dict[str, Variable]:
    columns = vars(interpolator.means).items()
    return {
        **{f"{name}_{key}": Variable((f"{name}_mean",), column) for key, column in columns},
        **sparse_variables(f"{name}_weights", interpolator.weights),
        f"{name}_row": Variable(point, interpolator.row),
    }


def read_interpolator(group: GroupReader, prefix: str = "") -> Interpolator | None:
    name = f"{prefix}ml_band"
    if f"{name}_row" not in group:
        return None
    means = BandMeans(*(group.read(f"{name}_{column.name}") for column in fields(BandMeans)))
    weights = read_sparse(group, f"{name}_weights", len(means.level))
    return Interpolator(means, weights, group.read(f"{name}_row"))


def _visibility_variables(visibilities: Visibilities, prefix: str = "") -> dict[str, Variable]:
    points, noise, setups = visibilities
    row = (f"{prefix}point",)
    variables = coordinates(points, _V2 | (_BINS if points.bin_rms.any() else {}), prefix)
    for name in ("night", "instrument", "smearing"):
        values = np.array([getattr(setup, name) for setup in setups])[points.setup]
        variables[prefix + name] = Variable(row, values, is_coordinate=True)
    if noise.interpolator:
        variables |= _interpolator_variables(noise.interpolator, f"{prefix}ml_band", row)
    causes = [msgspec.json.encode(error).decode() for error in noise.shared]
    return variables | {
        f"{prefix}ml_v2": Variable(row, noise.v2, "1"),
        f"{prefix}ml_modes": Variable((*row, "mode"), noise.modes, "1"),
        f"{prefix}ml_mode_causes": Variable(("mode",), np.array(causes, dtype=str)),
        **sparse_variables(f"{prefix}ml_scan", noise.scan),
        **sparse_variables(f"{prefix}ml_transfer", noise.transfer),
    }


def _closure_variables(closure: Sample, is_lean: bool) -> dict[str, Variable]:
    points, row = closure.points, ("closure_point",)
    variables = coordinates(points, _CLOSURE, "closure_") | {
        "closure_phase": Variable(row, points.value, "deg"),
        "closure_phase_err": Variable(row, points.error, "deg"),
    }
    if not is_lean:
        variables["closure_bootstraps"] = Variable((*row, "bootstrap"), closure.cube, "deg")
    is_stated = points.exact().all()
    if len(closure) <= MAX_DENSE_POINTS and (is_stated or not is_lean):
        matrix = closure.stated_covariance() if is_stated else covariance_of(closure, single=True)
        variables["closure_covariance"] = Variable((*row, "other_closure_point"), matrix, "deg2")
    return variables


def raw_cubes(calibrator: StarCalibrator, calibration: Calibration) -> dict[str, Array]:
    """The two cubes whose ratio is the calibrated one, by their names in a full store."""
    kept = as_slice(np.flatnonzero(calibration.kept))
    return {
        "raw_bootstraps": calibrator.science.cube[kept],
        "transfer_bootstraps": calibrator.transfer_cube[kept],
    }


def encode_star(
    job: StarJob,
    calibrator: StarCalibrator,
    calibration: Calibration,
    closure: Sample,
    is_lean: bool,
) -> Group:
    """A full store keeps every array of release 1.1.0 under its own name."""
    data, points = calibration.data, calibration.data.sample.points
    cube, row = ("point", "bootstrap"), ("point",)
    variables = _visibility_variables(data.visibilities) | {
        "baseline": Variable(row, baseline_labels(points, job.setups), is_coordinate=True),
        "v2": Variable(row, points.value, "1"),
        "v2_err": Variable(row, points.error, "1"),
        "v2_variance": Variable(row, data.variances, "1"),
        "v2_bootstraps": Variable(cube, data.sample.cube, "1"),
    }
    if not points.calibrated.all():
        transfer = np.where(points.calibrated, 1, calibration.transfer.value[calibration.kept])
        variables["transfer"] = Variable(row, transfer, "1")
        if not is_lean:
            cubes = raw_cubes(calibrator, calibration)
            variables |= {name: Variable(cube, values, "1") for name, values in cubes.items()}
    if data.sample.links is not None:
        variables |= sparse_variables("links", data.sample.links)
    if len(closure):
        variables |= _closure_variables(closure, is_lean)
    if is_lean:
        small = variables.keys() - _ALWAYS_APART
    else:
        small = {name for name in variables if name.startswith(("ml_band", "ml_mode_causes"))}
    return encode_group(variables, {"star": job.star}, small)


def encode_covariance(data: StarData) -> Group:
    """Σ, to be merged into the star's group. Past the limit on its size there is none."""
    sample = data.sample
    if len(sample) > MAX_DENSE_POINTS:
        return encode_group({}, {})
    n_drawn = (~sample.points.exact()).sum()
    if not n_drawn:
        covariance = sample.stated_covariance()
    elif n_drawn < sample.cube.shape[1]:
        covariance = data.covariance
    else:  # `data` would keep Σ in memory, which is of use only if a fit can invert it
        covariance = covariance_of(sample)
    return encode_group({"covariance": Variable(("point", "other_point"), covariance, "1")}, {})


def encode_calibrator(
    points: Points, transfer: Array, error: Array, measured: Visibilities
) -> Group:
    """A calibrator's own transfer function, and its V² as the other calibrators measure them."""
    names = {
        "stations": "",
        "channel": "",
        "mjd": "d",
        "wavelength_m": "m",
        "pointing_deg": "deg",
        "setup": "",
    }
    variables = coordinates(points, names) | {
        "transfer": Variable(("point",), transfer, "1"),
        "transfer_err": Variable(("point",), error, "1"),
    }
    if len(measured.points):
        variables |= _visibility_variables(measured, _AS_SCIENCE)
    attributes = {"setups": [setup.key for setup in measured.setups]}
    return encode_group(variables, attributes, variables.keys() - {"transfer", "transfer_err"})


def read_closure_points(group: GroupReader) -> Points:
    if "closure_phase" not in group:
        return Points.build(0)
    columns = {name: group.read(f"closure_{name}") for name in _CLOSURE}
    value = group.read("closure_phase")
    return Points.build(len(value), value=value, error=group.read("closure_phase_err"), **columns)


def read_points(group: GroupReader, prefix: str = "") -> tuple[Points, list[SetUp]]:
    """Stores of release 1.0.0 name no instruments, and knew no smearing."""

    def found(names: Iterable[str]) -> dict[str, Array]:
        stored = {name: prefix + _STORED_AS.get(name, name) for name in names}
        return {name: group.read(key) for name, key in stored.items() if key in group}

    columns, labels = found(_V2 | _BINS), found(("night", "instrument", "smearing"))
    points = Points.build(len(columns["setup"]), **columns)
    setups = [SetUp("", "")] * (points.setup.max() + 1)
    for number, first in zip(*np.unique(points.setup, return_index=True), strict=True):
        own: dict[str, Any] = {name: str(values[first]) for name, values in labels.items()}
        setups[number] = SetUp("", **own)
    return points, setups


def read_visibilities(group: GroupReader, prefix: str = "") -> Visibilities:
    points, setups = read_points(group, prefix)
    scan, transfer = (
        read_sparse(group, f"{prefix}ml_{n}", len(points)) for n in ("scan", "transfer")
    )
    v2, modes = (group.read(f"{prefix}ml_{name}") for name in ("v2", "modes"))
    if f"{prefix}ml_mode_causes" in group:
        causes = group.read(f"{prefix}ml_mode_causes").tolist()
        shared = tuple(msgspec.json.decode(cause, type=SharedError) for cause in causes)
    else:  # releases before 1.2 did not name them
        shared = (SUPPLIED_BOOTSTRAPS,) * modes.shape[1]
    noise = NoiseModel(v2, scan, transfer, modes, shared, read_interpolator(group, prefix))
    return Visibilities(points, noise, setups)


def read_measured_calibrator(artefact: Artefact) -> Visibilities | None:
    """None if no other calibrator was near it."""
    group = GroupReader(artefact)
    return read_visibilities(group, _AS_SCIENCE) if f"{_AS_SCIENCE}ml_v2" in group else None


def covariance_reader(artefact: Artefact) -> Callable[[], Array] | None:
    group = GroupReader(artefact)
    return functools.partial(group.read, "covariance") if "covariance" in group else None


def read_star(artefact: Artefact) -> StarData:
    group = GroupReader(artefact)
    points, noise, setups = read_visibilities(group)
    points = replace(points, value=group.read("v2"), error=group.read("v2_err"))
    return StarData(
        Sample(points, group.read("v2_bootstraps"), read_sparse(group, "links", len(points))),
        noise,
        setups,
        covariance_reader(artefact),
    )
