"""`read`: files or arrays to one star's `Data`, by the steps of a run but with no store."""

import csv
import hashlib
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from corrpipe.calibration.resample import Resampling, resample
from corrpipe.catalog.catalog import Catalog
from corrpipe.catalog.data_entries import DataFile, Selection
from corrpipe.catalog.of_files import TableHints, catalog_of_arrays, catalog_of_files
from corrpipe.core import arguments
from corrpipe.core.arguments import PathLike
from corrpipe.core.errors import DataError, UsageError
from corrpipe.core.limits import MIN_BOOTSTRAPS
from corrpipe.core.notice import Note, warnings_and_notes
from corrpipe.data.names import short_list, star_suggestion
from corrpipe.data.observation import FileContent
from corrpipe.engine.plan import Plan, plan_of_records
from corrpipe.formats import readers
from corrpipe.formats.tables.columns import COLUMN_KEYS
from corrpipe.library.data import Data
from corrpipe.stages.subject import Subject
from corrpipe.store.loading import Loader
from corrpipe.store.packs import PackReader
from corrpipe.survey.index import FileRecord

# SYS/ML takes calibrated data with the covariance that they state, and uses no bootstrap.
_RESAMPLING = Resampling(bootstraps=MIN_BOOTSTRAPS)
_ARRAYS = "the arrays"


def is_arrays(value: object) -> bool:
    """A mapping of columns, an astropy table, a data frame or a record array."""
    is_records = isinstance(value, np.ndarray) and value.dtype.names is not None
    return is_records or hasattr(value, "keys")


def _as_text_table(arrays: Any) -> tuple[bytes, dict[str, str]]:
    """The arrays as CSV for the reader of tables, and the columns that are named by their keys."""
    names = arrays.dtype.names if isinstance(arrays, np.ndarray) else list(arrays.keys())
    titles, columns, named = [], [], {}
    for name in names:
        values, title = arrays[name], str(name)
        unit = str(getattr(values, "unit", None) or "")
        if title in COLUMN_KEYS and COLUMN_KEYS[title][1] and unit:
            try:
                values = values.to(COLUMN_KEYS[title][1].replace("Mlambda", "1e6/rad"))
            except ValueError as error:
                raise UsageError(f"{_ARRAYS}: {title}: {error}") from None
            unit = ""
        if title in COLUMN_KEYS and not unit:
            named[title] = title
        mask = getattr(arrays[name], "mask", False)
        mask = False if callable(mask) else np.asarray(mask)  # a method, on a data frame's column
        titles.append(f"{title} ({unit})" if unit else title)
        columns.append(np.where(mask, "", np.asarray(values).astype(str)))
    try:
        rows = np.column_stack([column.ravel() for column in np.broadcast_arrays(*columns)])
    except ValueError:
        shapes = ", ".join(f"{n} {column.shape}" for n, column in zip(names, columns, strict=True))
        raise UsageError(f"{_ARRAYS} do not have one shape: {shapes or 'there are none'}") from None
    text = io.StringIO()
    csv.writer(text).writerows([titles, *rows.tolist()])
    return text.getvalue().encode(), named


def _parse(file: DataFile, content: bytes | None) -> tuple[FileRecord, FileContent]:
    try:
        content = readers.load(file.path, file.options) if content is None else content
        with np.errstate(all="ignore"):
            found = readers.parse(content, file.options)
    except DataError as error:
        raise UsageError(f"{file.label}: {error}") from None
    sha256 = hashlib.sha256(content).hexdigest()
    return replace(FileRecord.of(sha256, found), key=f"{sha256} {file.label}"), found


def _chosen(plan: Plan, catalog: Catalog, target: str | None) -> Subject:
    names = [star.name for star in plan.stars.values()]
    if not names:
        causes = "".join(f"\n  {notice}" for notice in plan.warnings)
        raise UsageError(f"there is no usable V² of any star{causes}")
    if target is None and len(names) > 1:
        raise UsageError(
            f"the data are of several stars ({short_list(names)}); pick one with target="
        )
    key = next(iter(plan.stars)) if target is None else catalog.star_key(target)
    if key not in plan.stars:
        hint = star_suggestion(str(target), names) or f", which are of {short_list(names)}"
        raise UsageError(f"'{target}' is not in the data{hint}")
    return plan.stars[key]


def _loader(star: Subject, contents: Mapping[str, FileContent]) -> Loader:
    packs = []
    for label, found in contents.items():
        entries = [entry for entry in star.entries if entry.file.label == label]
        if entries:
            observations = [found.observations[entry.place] for entry in entries]
            drawn = resample(observations, found.correlations, _RESAMPLING)
            packs.append(
                PackReader.in_memory([entry.key for entry in entries], observations, *drawn)
            )
    loader = Loader(star.job, packs)
    loader.bin_if_needed()
    return loader


def _data_of(catalog: Catalog, target: str | None, content: bytes | None = None) -> Data:
    parsed = [(file, *_parse(file, content)) for file in catalog.files]
    plan = plan_of_records(catalog, [(file, record) for file, record, _ in parsed])
    star = _chosen(plan, catalog, target)
    try:
        loader = _loader(star, {file.label: found for file, _, found in parsed})
        closure = loader.closure_phases()[0]
        calibrated = loader.calibrator().calibrate().data
    except DataError as error:
        raise UsageError(f"{star.name}: {error}") from None
    others = {other.name for other in plan.stars.values()} - {star.name}
    said = [n for n in plan.warnings if n.subject not in others and n not in star.source_warnings]
    if loader.binned_by > 1:
        limit = catalog.bin_above_points
        message = f"channels were binned by {loader.binned_by} to stay within {limit} points"
        said.append(Note(star.name, message, "Choose for yourself with bin_channels."))
    warnings, notes = warnings_and_notes(said)
    return Data(
        star.name,
        warnings,
        notes,
        calibrated,
        closure.points,
        closure.stated_covariance(),
        star.source,
        plan.survey.roles.names,
        star.source_warnings,
        _cautions=("two_places",) if any(entry.two_places for entry in star.entries) else (),
    )


def read(
    files: PathLike | Iterable[PathLike] | Any,
    target: str | None = None,
    *,
    aliases: str | Sequence[str] = (),
    columns: Mapping[str, str | Sequence[str]] | None = None,
    wavelength_um: float | None = None,
    wavelength_scale: float = 1.0,
    instrument: str | None = None,
    wavelength_range_um: tuple[float, float] | None = None,
    bin_channels: int = 1,
) -> Data:
    """Read one star's calibrated data into memory, for `fit_star` and `fit_model`.

    Observations are grouped into set-ups, and duplicates are dropped, as in a run. Nothing is
    written.

    Parameters
    ----------
    files : path, paths or arrays
        Calibrated OIFITS files or text tables. Or arrays of V²: a dict or a table with the columns
        of a text table, such as ``u_m``, ``v_m``, ``wavelength_m``, ``v2``, ``v2_error``, ``mjd``
        and ``stations``. They are broadcast to one shape, and masked values are left out.
    target : str, optional
        The star, if there are several. It also names the star of tables that name none.
    aliases : str or list of str
        That star's other names in the files.
    columns, wavelength_um, wavelength_scale, instrument, wavelength_range_um, bin_channels
        As for `fit`.

    Returns
    -------
    Data

    Raises
    ------
    UsageError
        If a file cannot be read, or the data are not of one star.

    Examples
    --------
    >>> corrpipe.read(["star.fits"], target="SCI 01")
    <Data of SCI 01: 72 V² and 48 closure phases from 2 nights>
    >>> corrpipe.read({"stations": "E1-W1", "baseline_m": [250, 280, 310], "wavelength_um": 2.13,
    ...                "v2": [0.52, 0.43, 0.35], "v2_error": 0.02}, target="HD 1")
    <Data of HD 1: 3 V² and 0 closure phases from 1 night>
    """
    target = None if target is None else arguments.text("target", target)
    instruments, aliases = (
        arguments.texts("instrument", instrument),
        arguments.texts("aliases", aliases),
    )
    selection = Selection(instruments, wavelength_range_um, bin_channels, None, wavelength_scale)
    columns = {} if columns is None else columns
    if is_arrays(files):
        content, named = _as_text_table(files)
        hints = TableHints(target, columns or named, wavelength_um)
        return _data_of(catalog_of_arrays(_ARRAYS, selection, _RESAMPLING, hints), target, content)
    paths = [arguments.path("files", path) for path in arguments.items(files)]
    names_a_star = aliases or not all(map(readers.is_fits, paths))
    hints = TableHints(target if names_a_star else None, columns, wavelength_um)
    return _data_of(catalog_of_files(paths, selection, _RESAMPLING, None, hints, aliases), target)
