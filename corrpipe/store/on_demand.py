"""What a star's group does not keep, made again from the packs by the steps of a run."""

from typing import Any

import msgspec
import numpy as np

from corrpipe.calibration.covariance import covariance_of
from corrpipe.core.arrays import Array
from corrpipe.core.errors import UsageError
from corrpipe.core.threads import one_blas_thread
from corrpipe.data.star_job import StarJob
from corrpipe.store.artefact import MANIFEST, Artefact
from corrpipe.store.loading import Loader
from corrpipe.store.stars import raw_cubes


def _loader(calibrated: Artefact, state: dict[str, Any]) -> Loader:
    job = msgspec.convert(calibrated.manifest["provenance"]["job"]["star"], StarJob)
    names = (name.split("/") for name in state["artefacts"] if name.startswith("bootstrap/"))
    # In the order of a run, which decides between packs that hold the same observation.
    packs = [Artefact(calibrated.root, *name) for name in sorted(names)]
    wanted = {member.key for member in job.members}
    packs = [
        pack
        for pack in packs
        if (pack.path / MANIFEST).exists() and not wanted.isdisjoint(pack.record["observations"])
    ]
    if wanted.difference(*(pack.record["observations"] for pack in packs)):
        raise UsageError(
            f"the bootstraps of the observations of {job.star} are no longer in the store, and "
            "this needs them; run its catalogue again, with 'outputs: full' to keep every cube"
        )
    loader = Loader.of(job, packs)
    loader.bin_if_needed()
    return loader


@np.errstate(all="ignore")
def remade_raw_cubes(calibrated: Artefact, state: dict[str, Any]) -> dict[str, Array]:
    with one_blas_thread():
        calibrator = _loader(calibrated, state).calibrator()
        return raw_cubes(calibrator, calibrator.calibrate(with_bootstraps=False))


@np.errstate(all="ignore")
def remade_closure_covariance(calibrated: Artefact, state: dict[str, Any]) -> Array:
    with one_blas_thread():
        closure, _ = _loader(calibrated, state).closure_phases(with_bootstraps=True)
        return covariance_of(closure, single=True)
