"""The catalogue that `corrpipe fit` stands for: calibrated OIFITS files and tables."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from corrpipe.calibration.resample import Resampling
from corrpipe.catalog.catalog import Catalog
from corrpipe.catalog.data_entries import DataFile, Selection
from corrpipe.catalog.limb_darkening import DarkeningRule, rule_of_text, rule_of_values
from corrpipe.catalog.options import RESAMPLING_KEYS, columns_problem, given_number, given_range_um
from corrpipe.core import arguments
from corrpipe.core.arguments import PathLike
from corrpipe.core.errors import DataError, UsageError
from corrpipe.data.names import clean_name, name_key, suggestion
from corrpipe.formats import readers
from corrpipe.formats.readers import ReadOptions
from corrpipe.formats.tables.any_table import parse_table
from corrpipe.formats.tables.columns import COLUMN_KEYS, TableOptions
from corrpipe.formats.tables.text import Column, count_known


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


def _checked_hints(hints: TableHints) -> TableHints:
    if not isinstance(hints.columns, Mapping):
        raise arguments.refusal("columns", "a dictionary of titles", hints.columns)
    columns = {}
    for key, titles in hints.columns.items():
        if key not in COLUMN_KEYS:
            raise UsageError(f"columns: unknown key '{key}'{suggestion(str(key), COLUMN_KEYS)}")
        columns[key] = arguments.texts(f"columns['{key}']", titles)
    # One table may give V² and another the visibility.
    problem = columns_problem(columns.keys() - {"v2"})
    if problem:
        raise UsageError(f"columns: {problem}")
    target, wavelength_um = hints.target, hints.wavelength_um
    return TableHints(
        None if target is None else arguments.text("target", target),
        columns,
        None if wavelength_um is None else given_number("wavelength_um", wavelength_um),
    )


def _checked_selection(selection: Selection) -> Selection:
    return replace(
        selection,
        instruments=tuple(filter(None, arguments.texts("instrument", selection.instruments))),
        wavelength_range_um=given_range_um("wavelength_range_um", selection.wavelength_range_um),
        bin_channels=given_number("bin_channels", selection.bin_channels),
        wavelength_scale=given_number("wavelength_scale", selection.wavelength_scale),
    )


def _checked_resampling(resampling: Resampling) -> Resampling:
    numbers = {key: given_number(key, getattr(resampling, key)) for key in RESAMPLING_KEYS}
    return replace(resampling, **numbers)


def darkening_rule(text: object) -> DarkeningRule | None:
    # A coefficient of 0 is a uniform disc under every law.
    if text is None or (isinstance(text, str | int | float) and not text):
        return None
    bands: Sequence[Any] = text if isinstance(text, list | tuple) else [text]
    if bands and all(isinstance(band, Mapping) for band in bands):
        listed = [dict(band) for band in bands]
        return rule_of_values(listed if len(listed) > 1 else listed[0], "limb_darkening")
    if not isinstance(text, str):
        wanted = "text that names its law, as in 'linear:0.3' or 'power:0.14'"
        raise arguments.refusal("limb_darkening", wanted, text)
    return rule_of_text(text, "limb darkening")


def _held(content: bytes, named: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Those of the named columns that a table has."""
    keys = {Column.parse(title).key for _, title in named}
    try:
        table = parse_table(content, count_known(keys))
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


def catalog_of_arrays(
    label: str, selection: Selection, resampling: Resampling, hints: TableHints
) -> Catalog:
    """For one table that is in memory, and that messages call `label`."""
    hints, selection = _checked_hints(hints), _checked_selection(selection)
    instrument = selection.instruments[0] if len(selection.instruments) == 1 else ""
    table = TableOptions(
        clean_name(hints.target or "star"),
        tuple(sorted(hints.named)),
        hints.wavelength_um,
        instrument,
    )
    return Catalog(
        (DataFile(Path(), label, ReadOptions("table", (), table), selection),), resampling
    )


def catalog_of_files(
    paths: Iterable[PathLike],
    selection: Selection,
    resampling: Resampling,
    limb_darkening: object,
    hints: TableHints,
    aliases: Sequence[str] = (),
) -> Catalog:
    """`aliases` are other names of the star `hints.target`."""
    hints, selection = _checked_hints(hints), _checked_selection(selection)
    resampling, aliases = _checked_resampling(resampling), arguments.texts("aliases", aliases)
    files = {}
    for given in paths:
        path = arguments.path("files", given)
        if not os.path.lexists(path) or path.is_dir():
            raise UsageError(f"{path}: {'is a folder' if path.is_dir() else 'no such file'}")
        table = None if readers.is_fits(path) else _table_options(path, hints)
        options = ReadOptions("table" if table else "calibrated", (), table)
        files[str(path)] = DataFile(path.absolute(), str(path), options, selection)
    if not files:
        raise UsageError("no files were given")
    tables = [file.options.table for file in files.values() if file.options.table]
    _check_hints_are_used(hints, tables)
    rule = darkening_rule(limb_darkening)
    written: dict[str, object] = {} if rule is None else {"limb_darkening": limb_darkening}
    catalog = Catalog(tuple(files.values()), resampling, default_darkening=rule, written=written)
    catalog = replace(catalog, inputs=rule.inputs if rule else ())
    if not aliases:
        return catalog
    if not hints.target:
        raise UsageError("aliases are other names of the target, and no target is given")
    key = name_key(hints.target)
    return replace(
        catalog,
        targets={key: clean_name(hints.target)},
        aliases=dict.fromkeys([key, *map(name_key, aliases)], key),
        written=written | {"targets": {clean_name(hints.target): {"aliases": list(aliases)}}},
    )
