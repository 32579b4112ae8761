"""Looking after a store: status, verify and clean."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from corrpipe.core import arguments
from corrpipe.core.arguments import PathLike
from corrpipe.core.errors import DamageError, StoreError
from corrpipe.core.notice import Notice
from corrpipe.store import layout
from corrpipe.store.artefact import MANIFEST, Artefact, keys_in, sweep_scratch
from corrpipe.store.lock import WriterLock, active_writer
from corrpipe.store.publication import Publication
from corrpipe.store.reader import TABLES


@dataclass(frozen=True)
class Status:
    """What `status` finds in a store.

    Attributes
    ----------
    finished : str or None
        When the last whole run ended.
    writer : str or None
        Whoever is running now.
    observations_by_night : dict of str to int
        By the date on which each night began.
    stars, calibrators : list of str
        Their names.
    failures : list of Notice
        The files and stars that failed.
    disk_bytes : int
        The store's size.
    unused_bytes : int
        What `clean` would free.

    Examples
    --------
    >>> status = corrpipe.status("store")
    >>> status.writer, status.failures
    (None, [])
    """

    finished: str | None
    writer: str | None
    observations_by_night: dict[str, int]
    stars: list[str]
    calibrators: list[str]
    failures: list[Notice]
    disk_bytes: int
    unused_bytes: int


def _open(store: PathLike) -> Path:
    root = arguments.path("store", store)
    layout.require_store(root)
    return root.absolute()


def _state(published: Publication) -> dict[str, Any] | None:
    """None before the first run has finished."""
    return published.state if layout.CURRENT in published or layout.RUN in published else None


def _all(root: Path) -> set[Artefact]:
    stages = set(layout.STAGES)
    with contextlib.suppress(DamageError):
        stages.update(layout.read_sealed(root / layout.CURRENT, root.name).get("stages", ()))
    return {Artefact(root, stage, key) for stage in stages for key in keys_in(root / stage)}


def _used(root: Path, state: dict[str, Any] | None) -> set[Artefact]:
    """With no finished run, all work so far is kept for the run that resumes it."""
    if state is None:
        return _all(root)
    if "artefacts" in state:
        return {Artefact(root, *name.split("/")) for name in state["artefacts"]}
    entries = (*state["stars"].values(), *state["calibrators"].values())
    named = {Artefact(root, *item) for entry in entries for item in entry["artefacts"].items()}
    return named | {Artefact(root, "bootstrap", key) for key in state["packs"]}


def _size(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(OSError):
                total += os.lstat(os.path.join(parent, name)).st_size
    return total


def status(store: PathLike) -> Status:
    """The nights, stars, failures and disk use of a store.

    Parameters
    ----------
    store : path
        The store's folder.

    Returns
    -------
    Status
        It can be read while a run is going on.

    Raises
    ------
    UsageError
        If the folder is not a store.

    Examples
    --------
    >>> corrpipe.status("store").stars
    ['SCI 01', 'SCI 02']
    """
    root = _open(store)
    published = Publication(root)
    state, run = _state(published), published.run if layout.RUN in published else {}
    stars, calibrators = (
        [entry["name"] for entry in state[group].values()] if state else []
        for group in ("stars", "calibrators")
    )
    return Status(
        run.get("finished"),
        active_writer(root),
        state["observations_by_night"] if state else {},
        stars,
        calibrators,
        [Notice(**notice) for notice in run.get("failures", [])],
        _size(root),
        sum(_size(artefact.path) for artefact in _all(root) - _used(root, state)),
    )


def verify(store: PathLike) -> list[str]:
    """Read every stored byte and name what is damaged. The next run rebuilds it.

    Parameters
    ----------
    store : path
        The store's folder.

    Returns
    -------
    list of str
        A line for each damaged file.

    Raises
    ------
    UsageError
        If the folder is not a store.

    Examples
    --------
    >>> corrpipe.verify("store")
    []
    """
    root = _open(store)
    # A folder without a manifest is damage only if the results need it.
    problems, artefacts = [], {a for a in _all(root) if (a.path / MANIFEST).exists()}
    published = Publication(root, TABLES)
    try:
        artefacts |= _used(root, _state(published))
        if (root / layout.INDEX).exists():
            layout.read_sealed(root / layout.INDEX, root.name)
    except DamageError as error:
        problems.append(error.problem)
    for name in (layout.RUN, *(f"{t}.ecsv" for t in TABLES)) if layout.RUN in published else ():
        try:
            if not published.lacks(name):
                published.read(name)
        except DamageError as error:
            if error.problem not in problems:
                problems.append(error.problem)
    for artefact in sorted(artefacts, key=lambda artefact: artefact.name):
        found = [f"{artefact.name}/{error.problem}" for error in artefact.damage()]
        if found:
            artefact.mark_damaged()
            problems += found
    return problems


def clean(store: PathLike) -> int:
    """Remove the artefacts that the current results do not use.

    Parameters
    ----------
    store : path
        The store's folder.

    Returns
    -------
    int
        The bytes freed.

    Raises
    ------
    UsageError
        If the folder is not a store, or a run is writing to it.
    StoreError
        If damage hides what is in use.

    Examples
    --------
    >>> freed_bytes = corrpipe.clean("store")
    >>> corrpipe.status("store").unused_bytes
    0
    """
    root = _open(store)
    with WriterLock(root):
        try:
            used = _used(root, _state(Publication(root)))
        except DamageError as error:
            raise StoreError(f"cannot tell what is in use: {error}") from None
        return sweep_scratch(root) + sum(artefact.remove() for artefact in _all(root) - used)
