"""What `fit_star` and `fit_model` take: any form of a star's data, and the errors' settings."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy import sparse

from corrpipe.calibration.scan_noise import block_matrix
from corrpipe.catalog.systematics import read_systematics
from corrpipe.catalog.yaml_nodes import Node
from corrpipe.core.arrays import Sparse, members
from corrpipe.core.errors import UsageError
from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.core.notice import Notice
from corrpipe.data.points import Points
from corrpipe.fitting.sysml.priors import Systematics
from corrpipe.library.data import Data
from corrpipe.library.reading import is_arrays, read
from corrpipe.store.groups import GroupReader
from corrpipe.store.reader import Star, star_internals, store_of, store_state
from corrpipe.store.stars import read_closure_points, read_star
from corrpipe.store.stored_fit import stored_darkening

_OF_THE_DATA = ("doubtful_calibration", "binary_calibrator", "incomplete", "two_places")


def _closure_covariance(star: Star, closure: Points, v2: Points, n_bootstraps: int) -> Sparse:
    """A block for each set-up. One that was bootstrapped is shrunk, to keep it regular."""
    matrix, blocks = star.closure_covariance(), []
    for rows in members(closure.setup):
        block = matrix[np.ix_(rows, rows)]
        if not v2.exact()[v2.setup == closure.setup[rows[0]]].all():
            shrink = len(rows) / (len(rows) + n_bootstraps)
            block = (1 - shrink) * block + shrink * np.diag(block.diagonal())
        blocks.append((rows, block))
    covariance = block_matrix(len(closure), blocks)
    covariance.eliminate_zeros()
    return covariance


def _cautions_of_data(star: Star) -> tuple[str, ...]:
    """Those of a store's cautions that concern its files and calibrators, and so any fit."""
    results = store_of(star).table("results")
    if "cautions" not in results.colnames:  # release 1.0.0 gave none
        return ()
    words = str(results["cautions"][results["target"] == star.name][0]).split()
    return tuple(word for word in words if word in _OF_THE_DATA)


def _of_store(star: Star, correlated_closure: bool) -> Data:
    artefacts, entry = star_internals(star)
    if "fit" not in artefacts:
        raise UsageError(f"{star.name} was not fitted: {entry['failure']}")
    calibrated = read_star(artefacts["calibrate"])
    closure, notes = read_closure_points(GroupReader(artefacts["calibrate"])), []
    covariance = sparse.csr_array(sparse.diags_array(closure.error**2))
    if correlated_closure and len(closure) <= MAX_DENSE_POINTS:
        sample = calibrated.sample
        covariance = _closure_covariance(star, closure, sample.points, sample.cube.shape[1])
    elif correlated_closure:
        message = f"its closure phases are taken as independent, being over {MAX_DENSE_POINTS}"
        notes.append(Notice(star.name, message))
    return Data(
        star.name,
        [],
        notes,
        calibrated,
        closure,
        covariance,
        stored_darkening(star).source,
        {key: own["name"] for key, own in store_state(star)["calibrators"].items()},
        _systematics=Systematics.from_settings(star.provenance()["settings"]),
        _cautions=_cautions_of_data(star),
    )


def as_data(value: Any, correlated_closure: bool = True) -> Data:
    """Without `correlated_closure`, a store need not redraw its closure phases' bootstraps."""
    if isinstance(value, Data):
        return value
    if isinstance(value, Star):
        return _of_store(value, correlated_closure)
    if is_arrays(value) or isinstance(value, str | os.PathLike | list | tuple):
        return read(value)
    raise UsageError(
        "data must be what `read` returns, files, arrays, or a Star of a store; "
        f"not a {type(value).__name__}"
    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return os.fspath(value) if isinstance(value, os.PathLike) else repr(value)


def with_settings(known: Systematics, caller: str, **settings: Any) -> Systematics:
    """`known`, changed by those `settings` that are not None. They are keys of a catalogue."""
    given = {key: value for key, value in settings.items() if value is not None}
    text = json.dumps(given, default=_plain, ensure_ascii=False)
    parsed = read_systematics(Node(yaml.compose(text), caller).mapping(), Path.cwd())
    changed = {"priors" if key == "systematics" else key for key in given}
    if "wavelength_error" in given:
        changed.add("wavelength_error_common")  # which follows it, unless it is given too
    return replace(known, **{name: getattr(parsed, name) for name in changed})
