"""Looking after a store: status, verify and clean."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from corrpipe.core import arguments
from corrpipe.core.arguments import PathLike
from corrpipe.core.errors import DamageError, StoreError, UsageError
from corrpipe.core.notice import Notice
from corrpipe.store import layout
from corrpipe.store.artefact import MANIFEST, Artefact, keys_in, sweep_scratch
from corrpipe.store.lock import WriterLock, active_writer
from corrpipe.store.publication import Publication
from corrpipe.store.runs import drop_run, earlier_folders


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
    runs : int
        How many runs' tables it keeps.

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
    runs: int = 0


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
        len(earlier_folders(root, published)) + bool(state),
    )


def _table_problems(root: Path, published: Publication) -> Iterator[str]:
    if layout.RUN not in published and layout.CURRENT not in published:
        return
    for name in (layout.CURRENT, *published.names):
        try:
            published.check(name)
        except DamageError as error:
            yield error.problem
        if not (root / name).exists():
            yield f"{name} is missing"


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
    published = Publication(root, None)
    try:
        artefacts |= _used(root, _state(published))
        if (root / layout.INDEX).exists():
            layout.read_sealed(root / layout.INDEX, root.name)
    except DamageError as error:
        problems.append(error.problem)
    problems = list(dict.fromkeys([*problems, *_table_problems(root, published)]))
    for artefact in sorted(artefacts, key=lambda artefact: artefact.name):
        found = [f"{artefact.name}/{error.problem}" for error in artefact.damage()]
        if found:
            artefact.mark_damaged()
            problems += found
    return problems


def _removals(root: Path, earlier_runs: bool) -> list[Callable[[], int]]:
    """Each removes something that is not needed, and returns the bytes freed."""
    published = Publication(root)
    try:
        used = _used(root, _state(published))
    except DamageError as error:
        raise StoreError(f"cannot tell what is in use: {error}") from None
    folders = earlier_folders(root, published) if earlier_runs else []
    return [
        functools.partial(sweep_scratch, root),
        *(artefact.remove for artefact in _all(root) - used),
        *(functools.partial(drop_run, root, folder) for folder in folders),
    ]


def clean(store: PathLike, *, earlier_runs: bool = False) -> int:
    """Remove the artefacts that the current results do not use. It works on a full disk.

    Parameters
    ----------
    store : path
        The store's folder.
    earlier_runs : bool, default False
        Also drop the tables and catalogues of all runs but the last.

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
    root, earlier_runs = _open(store), arguments.flag("earlier_runs", earlier_runs)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(WriterLock(root))
            locked = True
        except StoreError:
            # No room even for a claim. Then look for a writer before each step: a run that starts
            # within one makes again whatever that step removes.
            locked = False
        freed = 0
        for remove in _removals(root, earlier_runs):
            if not locked and (writer := active_writer(root)):
                raise UsageError(f"{root} is in use: another corrpipe is writing to it ({writer})")
            freed += remove()
        return freed
