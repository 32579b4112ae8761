"""The runs that a store keeps."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from corrpipe.core import arguments
from corrpipe.core.errors import UsageError
from corrpipe.data.names import short_list
from corrpipe.store.layout import CATALOG, CURRENT, RUN
from corrpipe.store.publication import Publication, number_of, remove_files, run_folders


@dataclass(frozen=True)
class Run:
    """One finished run of a store.

    Attributes
    ----------
    number : int
        It counts the store's runs from 1.
    identifier : str
        A hash of the data, the settings, the version and the results, so runs with one identifier
        gave the same numbers. Empty for a run of release 1.0.0 or 1.1.0.
    version : str
        Of the corrpipe that made it.
    finished : str
        When it ended, in ISO form.
    settings : dict
        As in run.json, with every default filled in.
    catalog : Path or None
        The catalogue that repeats it. Releases 1.0.0 and 1.1.0 kept none.

    Examples
    --------
    >>> run = corrpipe.Store("store").run
    >>> run.number, run.settings["bootstraps"], run.catalog.name
    (1, 400, 'catalog_used.yaml')
    """

    number: int
    identifier: str
    version: str
    finished: str
    settings: dict[str, Any] = field(repr=False)
    catalog: Path | None


def run_number(root: Path, published: Publication) -> int:
    """A run that has no numbered folder yet will get the next number."""
    return number_of(published.folder) or max(map(number_of, run_folders(root)), default=0) + 1


def describe_run(root: Path, published: Publication) -> Run:
    report, folder = published.run, published.folder or root
    return Run(
        run_number(root, published),
        report.get("run_id", ""),
        report["versions"]["corrpipe"],
        report["finished"],
        report["settings"],
        folder / CATALOG if "run_id" in report else None,
    )


def earlier_folders(root: Path, last: Publication) -> list[Path]:
    """The folders of the runs before the `last`, the oldest first."""
    number = run_number(root, last)
    # `clean` leaves the folder of a dropped run if a user has put files there.
    return [f for f in run_folders(root) if number_of(f) < number and (f / RUN).exists()]


def find_run(root: Path, given: object) -> Path | None:
    """The folder of the latest run that has this number or identifier; None for the last run."""
    text = given.strip() if isinstance(given, str) else str(arguments.whole_number("run", given))
    last = Publication(root)
    number, folders = run_number(root, last), earlier_folders(root, last)
    if text.lstrip("0") == str(number) or (text and text == last.run.get("run_id")):
        return None
    for folder in reversed(folders):
        if text.lstrip("0") == str(number_of(folder)) or folder.name.endswith(f"-{text}"):
            return folder
    kept = short_list(map(str, [number, *map(number_of, reversed(folders))]))
    raise UsageError(f"{root} keeps no run '{text}'; its runs are {kept}")


def drop_run(root: Path, folder: Path) -> int:
    """Return the bytes freed."""
    names = {*Publication(root, folder=folder).names, CATALOG} - {RUN}
    return remove_files(folder, [*names, CURRENT, RUN])  # run.json last: it shows what is left
