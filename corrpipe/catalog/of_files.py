"""The catalogue that `corrpipe fit` stands for: calibrated OIFITS files and tables."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from corrpipe.calibration.resample import Resampling
from corrpipe.catalog.catalog import INTEGERS, Catalog
from corrpipe.catalog.data_entries import WAVELENGTH_SCALES, DataFile, Selection
from corrpipe.catalog.limb_darkening import rule_of_text
from corrpipe.core.errors import DataError, UsageError
from corrpipe.data.names import clean_name, name_key, suggestion
from corrpipe.formats import readers
from corrpipe.formats.readers import ReadOptions
from corrpipe.formats.tables.any_table import parse_table
from corrpipe.formats.tables.columns import COLUMN_KEYS, TableOptions
from corrpipe.formats.tables.text import Column


@dataclass(frozen=True)
class TableHints:
    """What tables do not say of themselves. `columns` gives each key's title, or titles."""

    target: str | None = None
    columns: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    wavelength_um: float | None = None

    @property
    def named(self) -> list[tuple[str, str]]:
        return [
            (key, title)
            for key, titles in self.columns.items()
            for title in ([titles] if isinstance(titles, str) else titles)
        ]

    def check(self) -> None:
        for key in self.columns:
            if key not in COLUMN_KEYS:
                raise UsageError(f"columns: unknown key '{key}'{suggestion(key, COLUMN_KEYS)}")
        if ("visibility" in self.columns) != ("visibility_error" in self.columns):
            raise UsageError("columns: give visibility and visibility_error together")
        if self.wavelength_um is not None and not 0.1 <= self.wavelength_um <= 100:
            raise UsageError("wavelength_um must be from 0.1 to 100")


def _held(content: bytes, named: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Those of the named columns that a table has."""
    keys = {Column.parse(title).key for _, title in named}
    try:
        table = parse_table(content, lambda columns: sum(c.key in keys for c in columns))
    except DataError:
        return []
    present = {column.key for column in table.columns}
    return [(key, title) for key, title in named if Column.parse(title).key in present]


def _has_wavelengths(content: bytes, table: TableOptions) -> bool:
    try:
        found = readers.parse(content, ReadOptions("table", (), table)).observations
    except DataError:
        return False
    return not all(np.isnan(observation.v2.points.wavelength_m).all() for observation in found)


def _table_options(path: Path, hints: TableHints) -> TableOptions:
    """Several instruments' tables may be fitted together, so each takes the hints that suit it."""
    options = TableOptions(clean_name(hints.target or readers.star_named_by(path)))
    if not hints.columns and hints.wavelength_um is None:
        return options
    try:
        content = readers.load(path, ReadOptions("table"))
    except DataError as error:
        raise UsageError(f"{path}: {error}") from None
    held = _held(content, hints.named)
    quantities = [COLUMN_KEYS[key][0] for key, _ in held]
    for quantity in quantities:
        if quantities.count(quantity) > 1 or {"v2", "visibility"} <= set(quantities):
            raise UsageError(f"{path}: several of the named columns give its {quantity}")
    options = replace(options, columns=tuple(sorted(held)))
    if hints.wavelength_um is None or _has_wavelengths(content, options):
        return options
    return replace(options, wavelength_um=hints.wavelength_um)


def _check_hints_are_used(hints: TableHints, tables: Sequence[TableOptions]) -> None:
    for key, title in hints.named:
        if not any((key, title) in table.columns for table in tables):
            raise UsageError(f"columns: no text table among the files has a column '{title}'")
    if hints.wavelength_um is not None and not any(table.wavelength_um for table in tables):
        raise UsageError("wavelength_um is for a text table that gives none, and there is none")


def _check_settings(selection: Selection, resampling: Resampling) -> None:
    for name, (lowest, highest) in INTEGERS.items():
        if not lowest <= getattr(resampling, name) <= highest:
            raise UsageError(f"{name} must be from {lowest} to {highest}")
    shortest, longest = selection.wavelength_range_um or (0, math.inf)
    if selection.bin_channels < 1 or not 0 <= shortest < longest:
        raise UsageError("bin_channels must be at least 1, and a wavelength range must ascend")
    if not WAVELENGTH_SCALES[0] <= selection.wavelength_scale <= WAVELENGTH_SCALES[1]:
        raise UsageError("wavelength_scale must be from {} to {}".format(*WAVELENGTH_SCALES))


def catalog_of_files(
    paths: Iterable[str | os.PathLike[str]],
    selection: Selection,
    resampling: Resampling,
    limb_darkening: str | None,
    hints: TableHints,
    aliases: Sequence[str] = (),
) -> Catalog:
    """`aliases` are other names of the star `hints.target`."""
    hints.check()
    _check_settings(selection, resampling)
    files = {}
    for path in map(Path, paths):
        if not os.path.lexists(path) or path.is_dir():
            raise UsageError(f"{path}: {'is a folder' if path.is_dir() else 'no such file'}")
        table = None if readers.is_fits(path) else _table_options(path, hints)
        options = ReadOptions("table" if table else "calibrated", (), table)
        files[str(path)] = DataFile(path.absolute(), str(path), options, selection)
    if not files:
        raise UsageError("no files were given")
    tables = [file.options.table for file in files.values() if file.options.table]
    _check_hints_are_used(hints, tables)
    if hints.target and not tables and not aliases:
        raise UsageError("target names the star of a text table, and these files are all FITS")
    rule = rule_of_text(limb_darkening, "limb darkening") if limb_darkening else None
    catalog = Catalog(tuple(files.values()), resampling, default_darkening=rule)
    if not aliases:
        return catalog
    if not hints.target:
        raise UsageError("aliases are other names of the target, and no target is given")
    key = name_key(hints.target)
    return replace(
        catalog,
        targets={key: clean_name(hints.target)},
        aliases=dict.fromkeys([key, *map(name_key, aliases)], key),
    )
