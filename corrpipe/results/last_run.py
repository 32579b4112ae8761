"""The run before this one, and which of its files this one lacks."""

import contextlib
import os
from pathlib import Path
from typing import Any

from corrpipe.core.errors import StoreError
from corrpipe.core.notice import Notice, counted
from corrpipe.data.names import short_list
from corrpipe.engine.driver import Driver
from corrpipe.engine.plan import Plan
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.formats.tables.ecsv import EcsvRows
from corrpipe.stages.subject import Subject
from corrpipe.store.publication import Publication
from corrpipe.store.runs import run_number

VANISHED, FAILED, UNLISTED = "vanished", "failed", "no longer listed"


def _by_present_key(entries: dict[str, Any], subjects: dict[str, Subject]) -> dict[str, Any]:
    """A star keeps its name when an alias or a release gives it another key."""
    keys = {subject.name: key for key, subject in subjects.items() if key not in entries}
    return {
        key if key in subjects else keys.pop(entry["name"], key): entry
        for key, entry in entries.items()
    }


class LastRun:
    """`state` is its current.json, which is empty if there was no run or the file is damaged."""

    def __init__(self, driver: Driver, plan: Plan) -> None:
        self._root = driver.root
        self.published = Publication(driver.root, ["stars"])
        self.state: dict[str, Any] = {}
        with contextlib.suppress(StoreError):
            self.state = self.published.state
        self.fates = self._fates(driver, plan)
        self._entries = {
            group: _by_present_key(self.state.get(group, {}), subjects)
            for group, subjects in (("stars", plan.stars), ("calibrators", plan.calibrators))
        }

    @property
    def number(self) -> int:
        return run_number(self._root, self.published)

    @property
    def version(self) -> str:
        if "version" not in self.state:
            with contextlib.suppress(StoreError):
                return str(self.published.run["versions"]["corrpipe"])
        return str(self.state.get("version", ""))

    def entries(self, group: str) -> dict[str, Any]:
        """Of its `stars` or its `calibrators`, by key, in the order of its tables."""
        return self._entries[group]

    def results(self) -> list[dict[str, Any]] | None:
        """A row for each star's default model. None if no run, or none that can be read."""
        with contextlib.suppress(StoreError):
            return EcsvRows(self.published.read("stars.ecsv").decode()).all()
        with contextlib.suppress(StoreError):  # release 1.0.0 had no stars.ecsv
            rows = EcsvRows(Publication(self._root, ["results"]).read("results.ecsv").decode())
            return [row for row in rows.all() if row["error_model"] == DEFAULT_MODEL] or None
        return None

    def _fates(self, driver: Driver, plan: Plan) -> dict[str, str]:
        """What became of each of its files whose content is no longer used, if no rule did it."""
        catalog, fates = driver.catalog, {}
        contents = {record.sha256 for _, record in plan.files}
        listed = {file.label for file in catalog.files}
        files, folder = self.state.get("files", {}), catalog.folder
        # With a label in common it is the same survey, even if it has been moved or copied.
        if not listed & files.keys():
            folder = Path(self.state.get("folder", folder))
        for label, sha256 in files.items():
            if sha256 in contents:
                continue
            if label in driver.index.failures:
                fates[label] = FAILED
            elif label not in listed:
                fates[label] = UNLISTED if os.path.lexists(folder / label) else VANISHED
        return fates

    def warnings(self) -> list[Notice]:
        """A glob passes over a file that has gone, as on a purged scratch disk."""
        gone = sorted(label for label, fate in self.fates.items() if fate == VANISHED)
        if not gone:
            return []
        stars = self.entries("stars").values()
        users = [e["name"] for e in stars if VANISHED in map(self.fates.get, e["files"])]
        message = f"{counted(len(gone), 'file')} of the last run vanished: {short_list(gone, 20)}"
        if users:
            message += f"; {short_list(users)} had data from there"
        advice = (
            "Unless you meant that, restore them and run again. "
            f"Run {self.number} in the store's runs/ keeps the results that they gave."
        )
        return [Notice("the data", message, advice)]
