"""Errors whose messages are written for the user."""

import os
import traceback


class CorrpipeError(Exception):
    """Base of every error that corrpipe explains in its message."""


class UsageError(CorrpipeError):
    """The call or the catalogue is wrong; nothing was changed."""


class DataError(CorrpipeError):
    """One file or one star cannot be used."""


class StoreError(CorrpipeError):
    """The store cannot be read or written."""


class ClusterError(CorrpipeError):
    """The workers cannot do the job."""


class DamageError(StoreError):
    """A stored file is missing or differs from what was written."""

    def __init__(self, artefact: str, problem: str) -> None:
        super().__init__(artefact, problem)
        self.artefact = artefact
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.artefact}/{self.problem}; run again to rebuild it"


def explain(error: BaseException) -> str:
    """One line for an error that corrpipe did not foresee, with enough to report it."""
    if isinstance(error, MemoryError):
        return "out of memory; use fewer workers or bootstraps, or bin the channels"
    frames = [f for f in traceback.extract_tb(error.__traceback__) if "corrpipe" in f.filename]
    place = (
        f" in {os.path.basename(frames[-1].filename)}, line {frames[-1].lineno}" if frames else ""
    )
    return f"unexpected {type(error).__name__}{place}: {error}"
