"""Each stage on a worker: read from the store, call the science, return what to store."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from corrpipe.calibration.closure import calibrate_closure
from corrpipe.calibration.resample import Resampling, autocorrelation, resample
from corrpipe.calibration.transfer import measure_transfer
from corrpipe.core.errors import DataError
from corrpipe.data.observation import FileContent, Observation
from corrpipe.data.sample import Sample
from corrpipe.engine.spool import redeem
from corrpipe.fitting.calibrator_check import check_calibrator
from corrpipe.fitting.models import (
    DEFAULT_MODEL,
    ERROR_MODELS,
    fit_models,
    jackknife_baselines,
    jackknife_calibrator,
)
from corrpipe.fitting.result import NoFitError
from corrpipe.fitting.sysml.default import error_budget, examine_baselines
from corrpipe.formats import readers
from corrpipe.stages import facts
from corrpipe.stages.jobs import FileToBootstrap, StarJob, Task
from corrpipe.stages.loading import Loader
from corrpipe.stages.workbench import Workbench
from corrpipe.store import stars
from corrpipe.store.arrays import Variable
from corrpipe.store.artefact import Artefact, Files
from corrpipe.store.groups import encode_group
from corrpipe.store.packs import encode_pack

Made = tuple[dict[str, Any], Files]  # an artefact's record and its zarr files


class FileFailuresError(Exception):
    """Some files of a pack failed; the argument maps each label to its cause."""


def _content(root: Path, file: FileToBootstrap) -> FileContent:
    if file.ticket:
        return redeem(root, file.ticket)
    content = readers.load(Path(file.path), file.options)
    if hashlib.sha256(content).hexdigest() != file.sha256:
        raise DataError("it changed during the run")
    return readers.parse(content, file.options)


def _bootstrap_file(
    root: Path, file: FileToBootstrap, settings: Resampling
) -> tuple[list[Observation], Sample, Sample]:
    found = _content(root, file)
    # OI_CORR mixes the draws of all of a file's observations, wanted or not.
    wanted = {
        o.info.digest: o for o in found.observations if o.info.digest in file.keys or o.info.linked
    }
    observations = list(wanted.values())
    return observations, *resample(observations, found.correlations, settings)


def bootstrap(bench: Workbench, task: Task) -> Made:
    assert task.pack is not None
    keys, observations, v2, closure, failures = [], [], [], [], {}
    for file in task.pack.files:
        try:
            found, *samples = _bootstrap_file(bench.root, file, task.pack.resampling)
        except DataError as error:
            failures[file.label] = str(error)
            continue
        keys += [file.keys.get(observation.info.digest, "") for observation in found]
        observations += found
        v2.append(samples[0])
        closure.append(samples[1])
    if failures:
        raise FileFailuresError(failures)
    sizes = {
        "v2": [len(o.v2.points) for o in observations],
        "closure": [len(o.closure.points) for o in observations],
    }
    record, files = encode_pack(
        keys, {"v2": Sample.join(v2), "closure": Sample.join(closure)}, sizes
    )
    return record | {"autocorrelation": [autocorrelation(o.v2) for o in observations]}, files


def _closure(loader: Loader, job: StarJob) -> tuple[Sample, int]:
    """The calibrated closure phases, and the number of raw ones."""
    phases, observed = loader.samples("closure")
    return calibrate_closure(phases, observed, job.calibrators, job.setups), len(phases)


def calibrate(bench: Workbench, task: Task) -> Made:
    job = task.star
    assert job is not None
    loader = bench.loader(task)
    # First, so that the calibrators' phases are gone before their V² are loaded.
    closure, n_phases = _closure(loader, job)
    calibrator = bench.calibrator(task)
    calibration = calibrator.calibrate()
    bench.data = calibration.data
    record = facts.of_calibration(job, calibrator.science.points, calibrator.reference, calibration)
    record |= facts.of_closure(closure.points, n_phases) | facts.of_scans(loader.autocorrelations())
    record |= {
        "binned_by": loader.binned_by,
        "n_bootstraps": loader.n_bootstraps,
        "most_bootstraps": loader.most_bootstraps,
    }
    return record, stars.encode_star(job.star, calibrator, calibration, closure, job.setups)


def check(bench: Workbench, task: Task) -> Made:
    job = task.star
    assert job is not None
    loader = Loader(bench.root, job, task.packs)
    v2, closure = (loader.samples(name, with_bootstraps=False)[1] for name in ("v2", "closure"))
    index = [calibrator.key for calibrator in job.calibrators].index(job.star)
    result = check_calibrator(
        index, v2, closure, job.calibrators, job.setups, task.wavelength_error
    )
    own = v2.points[v2.points.calibrator == index]
    return vars(result), stars.encode_transfer(
        own, *measure_transfer(own, job.calibrators), job.setups
    )


def fit(bench: Workbench, task: Task) -> Made:
    """VAR and SYS/ML are always fitted: the warnings and the error budget rest on them."""
    assert task.fit is not None
    problem, names = bench.problem(task.fit), task.fit.error_models
    fits = fit_models(problem, dict.fromkeys([*names, "VAR", DEFAULT_MODEL]))
    record: dict[str, Any] = {"fits": fits, "rival_mas2": problem.start.rival_mas2}
    record["plain_chi2_r"] = fits["VAR"].chi2_r
    if not fits[DEFAULT_MODEL].reason:
        record["budget"] = error_budget(problem)._asdict()
    refits = {n: ERROR_MODELS[n].bootstrap_fits(problem) for n in names if not fits[n].reason}
    squared = {name: values for name, values in refits.items() if values is not None}
    if not squared:
        return record, {}
    table = np.array(list(squared.values()))
    variables = {
        "error_model": Variable(("error_model",), np.array(list(squared)), is_coordinate=True),
        "diameter_mas": Variable(
            ("error_model", "bootstrap"), np.sign(table) * np.sqrt(np.abs(table)), "mas"
        ),
    }
    return record, encode_group(variables, {})


def jackknife(bench: Workbench, task: Task) -> Made:
    assert task.fit is not None
    problem = bench.problem(task.fit)
    record: dict[str, Any] = {
        "fits": jackknife_baselines(problem, task.fit.error_models),
        "flagged": {},
    }
    try:
        test = problem.shared(examine_baselines)
    except NoFitError as error:
        return record | {"untested": str(error)}, {}
    flagged = {int(b): float(test.offset[b]) for b in np.flatnonzero(test.flagged)}
    return record | {"flagged": flagged}, {}


def calibrator_jackknife(bench: Workbench, task: Task) -> Made:
    job, fitting = task.star, task.fit
    assert job is not None and fitting is not None
    influential = Artefact(bench.root, "calibrate", fitting.star_artefact).record["influential"]
    problem, names = bench.problem(fitting), fitting.error_models
    single = not any(fit.reason for fit in fit_models(problem, names).values())
    fits = {
        index: jackknife_calibrator(problem, bench.calibrator(task), index, names, single)
        for index in influential
    }
    return {"fits": {job.calibrators[index].key: fit for index, fit in fits.items()}}, {}


STAGE_FUNCTIONS: dict[str, Callable[[Workbench, Task], Made]] = {
    function.__name__: function
    for function in (bootstrap, calibrate, check, fit, jackknife, calibrator_jackknife)
}
