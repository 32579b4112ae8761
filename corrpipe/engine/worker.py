"""The function that every task of the graph runs, and what it returns."""

import platform
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from corrpipe.core.errors import ClusterError, CorrpipeError, DamageError, DataError, StoreError
from corrpipe.core.threads import one_blas_thread
from corrpipe.engine.spool import redeem
from corrpipe.stages.jobs import ALGORITHMS, Task, explain
from corrpipe.stages.tasks import STAGE_FUNCTIONS, FileFailuresError
from corrpipe.stages.workbench import Workbench
from corrpipe.store.artefact import Artefact
from corrpipe.version import __version__


class Outcome(NamedTuple):
    """Tasks return their failures, so that one star cannot stop the graph."""

    name: str
    seconds: float = 0.0
    failure: str = ""  # of this star or calibrator
    files: dict[str, str] | None = None  # input files that failed, with their causes
    damage: DamageError | None = None
    fatal: CorrpipeError | None = None
    skipped: bool = False  # something that it needs was not made

    @property
    def made(self) -> bool:
        return not (self.failure or self.files or self.damage or self.fatal or self.skipped)


def software_versions() -> dict[str, str]:
    return {
        "corrpipe": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }


def _provenance(task: Task) -> dict[str, Any]:
    decided_by: Any = {
        "star": task.star,
        "fit": task.fit,
        "wavelength_error": task.wavelength_error,
    }
    if task.pack is not None:
        files = [
            {"file": f.label, "sha256": f.sha256, "options": f.options} for f in task.pack.files
        ]
        decided_by = {"files": files, "resampling": task.pack.resampling}
    return {"algorithm": ALGORITHMS[task.stage], "versions": software_versions(), "job": decided_by}


def _make(bench: Workbench, task: Task) -> Outcome:
    started, name = time.perf_counter(), task.name
    try:
        artefact = Artefact(bench.root, task.stage, task.key)
        if not artefact.is_whole():
            with one_blas_thread(), np.errstate(all="ignore"):
                record, files = STAGE_FUNCTIONS[task.stage](bench, task)
            artefact.write(record, _provenance(task), files)
        outcome = Outcome(name)
    except FileFailuresError as error:
        outcome = Outcome(name, files=error.args[0])
    except DamageError as error:
        outcome = Outcome(name, damage=error)
    except (StoreError, ClusterError) as error:
        outcome = Outcome(name, fatal=error)
    except DataError as error:
        outcome = Outcome(name, failure=str(error))
    except Exception as error:  # one odd star must not stop a survey
        outcome = Outcome(name, failure=explain(error))
    return outcome._replace(seconds=time.perf_counter() - started)


def perform(root: str, version: str, ticket: str, *needed: list[Outcome]) -> list[Outcome]:
    """Make the artefacts of one bundle, in order. Running it twice, even at once, does no harm."""
    try:
        if version != __version__:
            raise ClusterError(
                f"the worker on {platform.node()} runs corrpipe {__version__}, not {version}"
            )
        tasks = redeem(Path(root), ticket)
    except ClusterError as error:
        return [Outcome("", fatal=error)]
    missing = {o.name for bundle in needed for o in bundle if not o.made}
    bench, outcomes = Workbench(Path(root)), []
    for task in tasks:
        stuck = missing.intersection(task.needs)
        outcomes.append(Outcome(task.name, skipped=True) if stuck else _make(bench, task))
        if not outcomes[-1].made:
            missing.add(task.name)
    return outcomes
