"""`scans`: raw PIONIER files to per-scan OIFITS, with no catalogue and no store."""

import functools
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np

from corrpipe.core import arguments
from corrpipe.core.arguments import PathLike
from corrpipe.core.errors import CorrpipeError, DataError, UsageError, explain
from corrpipe.core.notice import Notice
from corrpipe.core.outputs import refuse_to_replace
from corrpipe.core.threads import one_blas_thread
from corrpipe.formats.files import write_atomically, writing_to
from corrpipe.formats.fits import read_bytes
from corrpipe.formats.raw.pionier import is_raw_pionier
from corrpipe.formats.raw.scans import (
    gathered,
    inspect_raw,
    needs_dark_frames,
    reduce_raw,
    scans_oifits,
)
from corrpipe.pionier.association import CalibrationFiles, RawFile
from corrpipe.pionier.exposure import Exposure

T = TypeVar("T")
_SUFFIXES = re.compile(r"(\.fits?)?(\.(Z|gz|bz2))?$", re.IGNORECASE)


@dataclass
class ScansResult:
    """The outcome of `scans`.

    Attributes
    ----------
    files : list of Path
        The files written.
    warnings : list of Notice
        What to check in the raw files.
    failures : list of Notice
        The raw files that could not be used.
    ok : bool
        Whether nothing failed.

    Examples
    --------
    >>> result = corrpipe.scans("raw/nights", output="scans")
    >>> print(result.files[0])
    scans/PIONI..._scans.fits
    """

    files: list[Path] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    failures: list[Notice] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return not self.failures


def _raw_files(folder: Path) -> list[str]:
    paths = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    visible = (path.relative_to(folder) for path in paths if path.is_file())
    return sorted(
        str(path)
        for path in visible
        if not any(part.startswith(".") for part in path.parts) and is_raw_pionier(folder / path)
    )


@dataclass
class _NightConverter:
    """The work on one folder. One file's frames are in memory at a time, with its dark's."""

    folder: Path
    output: Path
    precession: bool
    inputs: list[Path] = field(default_factory=list)
    result: ScansResult = field(default_factory=ScansResult)
    reduced: dict[Exposure, str] = field(default_factory=dict)
    notes: list[tuple[str, str]] = field(default_factory=list)

    def attempt(self, name: str, step: Callable[[], T]) -> T | None:
        try:
            with np.errstate(all="ignore"):
                return step()
        except DataError as error:
            self.result.failures.append(Notice(name, str(error)))
        except CorrpipeError:
            raise
        except Exception as error:  # one odd file must not stop a night
            self.result.failures.append(Notice(name, explain(error)))
        return None

    def inspect(self, name: str) -> RawFile:
        record = inspect_raw(read_bytes(self.folder / name))
        self.notes += [(name, note) for note in record.notes]
        return RawFile(name, record.exposure, record.measured)

    def target(self, name: str) -> Path:
        """Named after the raw file, and after its folder too if another has the same name."""
        stem = _SUFFIXES.sub("", name, count=1)
        path = self.output / f"{Path(stem).name}_scans.fits"
        taken = path in self.result.files
        return self.output / f"{name.replace(os.sep, '_')}_scans.fits" if taken else path

    def reduce(self, file: RawFile, calibrations: CalibrationFiles) -> None:
        if file.exposure in self.reduced:
            copy = f"is a copy of {self.reduced[file.exposure]}, and is reduced once; remove one"
            self.notes.append((file.name, copy))
            return
        chosen = calibrations.choose(file.exposure)
        whole = needs_dark_frames(file.exposure.setup)
        dark = (
            read_bytes(self.folder / chosen.dark.name) if whole else np.array(chosen.dark.measured)
        )
        reduced = reduce_raw(read_bytes(self.folder / file.name), dark, chosen.kappa.matrix)
        content = scans_oifits(reduced, chosen.wavelength_um, self.precession)
        path = self.target(file.name)
        refuse_to_replace(path, self.inputs)
        with writing_to(self.output):
            self.output.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content, durable=False)
        self.result.files.append(path)
        self.reduced[file.exposure] = file.name
        self.notes += [(file.name, note) for note in (*reduced.notes, *chosen.cautions)]


def scans(folder: PathLike, *, output: PathLike, precession: bool = True) -> ScansResult:
    """Reduce raw PIONIER files to per-scan OIFITS, one per fringe file, by pndrs's method.

    Parameters
    ----------
    folder : path
        Holds the fringes, darks, kappa files and lamp fringes of one night or more, at any depth,
        plain or compressed. Other files are ignored.
    output : path
        The folder for ``NAME_scans.fits``. Files of those names are replaced, unless they are raw.
    precession : bool, default True
        Project the baselines with each star's place of the date. False keeps J2000, as pndrs
        does, which serves only to compare with it.

    Returns
    -------
    ScansResult
        The files written, the warnings, and a failure for each raw file that could not be used.

    Raises
    ------
    UsageError
        If the folder holds no raw fringes of a star, or an output would replace a raw file.

    Examples
    --------
    >>> result = corrpipe.scans("raw/nights", output="scans")
    >>> result.ok, len(result.files)
    (True, 3)
    """
    night = _NightConverter(
        arguments.path("folder", folder),
        arguments.path("output", output),
        arguments.flag("precession", precession),
    )
    if not night.folder.is_dir():
        raise UsageError(f"{night.folder} is not a folder")
    if night.output.exists() and not night.output.is_dir():
        raise UsageError(f"{night.output} is a file; the output is a folder")
    names = _raw_files(night.folder)
    if not names:
        raise UsageError(f"{night.folder} holds no raw PIONIER file")
    night.inputs = [night.folder / name for name in names]
    # The matrices are small, and more threads would only spin.
    with one_blas_thread():
        looks = (night.attempt(name, functools.partial(night.inspect, name)) for name in names)
        files = [file for file in looks if file is not None]
        fringes = [file for file in files if file.exposure.kind == "fringes"]
        if not fringes and night.result.ok:
            raise UsageError(f"{night.folder} holds calibrations, but no fringes of a star")
        calibrations = CalibrationFiles(files)
        for file in fringes:
            night.attempt(file.name, functools.partial(night.reduce, file, calibrations))
    night.result.warnings = gathered(night.notes)
    return night.result
