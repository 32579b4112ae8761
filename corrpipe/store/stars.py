"""The zarr group of a calibrated star. docs/store.md lists its variables."""

import functools
from collections.abc import Sequence

import numpy as np

from corrpipe.calibration.covariance import covariance_of
from corrpipe.calibration.noise import NoiseModel
from corrpipe.calibration.star_data import Calibration, StarCalibrator, StarData
from corrpipe.core.arrays import Array, as_slice
from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.data.setups import SetUp
from corrpipe.store.arrays import Variable
from corrpipe.store.artefact import Artefact, Files
from corrpipe.store.groups import GroupReader, encode_group
from corrpipe.store.variables import read_sparse, sparse_variables

# Columns of Points that are stored as coordinates, with their units.
_SHARED = {"stations": "", "channel": "", "mjd": "d", "u_m": "m", "v_m": "m", "wavelength_m": "m"}
_SHARED |= {"bandwidth_m": "m", "frequency": "rad-1", "observation": "", "setup": ""}
_V2 = _SHARED | {"n_scans": "", "calibrated": "", "final": ""}
_CLOSURE = _SHARED | {"second_u_m": "m", "second_v_m": "m"}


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
        prefix + name: Variable(
            (f"{prefix}point",), getattr(points, name), units, is_coordinate=True
        )
        for name, units in names.items()
    }


def setup_coordinates(points: Points, setups: Sequence[SetUp]) -> dict[str, Variable]:
    labels = {
        "night": np.array([setup.night for setup in setups])[points.setup],
        "baseline": baseline_labels(points, setups),
    }
    return {
        name: Variable(("point",), values, is_coordinate=True) for name, values in labels.items()
    }


def encode_star(
    name: str,
    calibrator: StarCalibrator,
    calibration: Calibration,
    closure: Sample,
    setups: Sequence[SetUp],
) -> Files:
    data, points = calibration.data, calibration.data.sample.points
    transfer, cube, row = calibration.transfer, ("point", "bootstrap"), ("point",)
    variables = coordinates(points, _V2) | setup_coordinates(points, setups)
    variables |= {
        "v2": Variable(row, points.value, "1"),
        "v2_err": Variable(row, points.error, "1"),
        "v2_variance": Variable(row, data.variances, "1"),
        "v2_bootstraps": Variable(cube, data.sample.cube, "1"),
        "ml_v2": Variable(row, data.noise.v2, "1"),
        "ml_modes": Variable(("point", "mode"), data.noise.modes, "1"),
        **sparse_variables("ml_scan", data.noise.scan),
        **sparse_variables("ml_transfer", data.noise.transfer),
    }
    if not points.calibrated.all():
        raw, kept = calibrator.science, as_slice(np.flatnonzero(calibration.kept))
        variables |= {
            "transfer": Variable(row, np.where(points.calibrated, 1, transfer.value[kept]), "1"),
            "raw_bootstraps": Variable(cube, raw.cube[kept], "1"),
            "transfer_bootstraps": Variable(cube, calibrator.transfer_cube[kept], "1"),
        }
    if data.covariance is not None:
        variables["covariance"] = Variable(("point", "other_point"), data.covariance, "1")
    if data.sample.links is not None:
        variables |= sparse_variables("links", data.sample.links)
    if len(closure):
        variables |= coordinates(closure.points, _CLOSURE, "closure_") | {
            "closure_phase": Variable(("closure_point",), closure.points.value, "deg"),
            "closure_phase_err": Variable(("closure_point",), closure.points.error, "deg"),
            "closure_bootstraps": Variable(("closure_point", "bootstrap"), closure.cube, "deg"),
        }
        if len(closure) <= MAX_DENSE_POINTS:
            axes = "closure_point", "other_closure_point"
            variables["closure_covariance"] = Variable(
                axes, covariance_of(closure, single=True), "deg2"
            )
    return encode_group(variables, {"star": name})


def encode_transfer(
    points: Points, transfer: Array, error: Array, setups: Sequence[SetUp]
) -> Files:
    """A calibrator's own transfer function."""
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
    return encode_group(variables, {"setups": [setup.key for setup in setups]})


def read_points(group: GroupReader) -> Points:
    columns = {name: group.read(name) for name in _V2}
    value = group.read("v2")
    return Points.build(len(value), value=value, error=group.read("v2_err"), **columns)


def read_closure_points(group: GroupReader) -> Points:
    if "closure_phase" not in group:
        return Points.build(0)
    columns = {name: group.read(f"closure_{name}") for name in _CLOSURE}
    value = group.read("closure_phase")
    return Points.build(len(value), value=value, error=group.read("closure_phase_err"), **columns)


def read_star(artefact: Artefact) -> StarData:
    group = GroupReader(artefact)
    points = read_points(group)
    scan, transfer, links = (
        read_sparse(group, name, len(points)) for name in ("ml_scan", "ml_transfer", "links")
    )
    return StarData(
        Sample(points, group.read("v2_bootstraps"), links),
        NoiseModel(group.read("ml_v2"), scan, transfer, group.read("ml_modes")),
        functools.partial(group.read, "covariance") if "covariance" in group else None,
    )
