"""The catalogue: what to reduce, and how. docs/catalogue.md describes its keys."""

import glob
import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from corrpipe.calibration.resample import Resampling
from corrpipe.catalog import rules
from corrpipe.catalog.yaml_nodes import Node, load_yaml
from corrpipe.core.errors import DataError, UsageError
from corrpipe.core.limits import MAX_BOOTSTRAPS, MAX_DENSE_POINTS, MAX_STAR_POINTS, MIN_BOOTSTRAPS
from corrpipe.data.names import clean_name, name_key
from corrpipe.data.observation import KINDS, StatedDiameter
from corrpipe.data.setups import Interpolation
from corrpipe.fitting.models import ERROR_MODELS
from corrpipe.formats.calibrator_table import BANDS_UM, CalibratorTable
from corrpipe.formats.readers import ReadOptions, is_fits
from corrpipe.formats.visibility_table import COLUMN_KEYS, TableOptions
from corrpipe.sources.discs import Disc
from corrpipe.sources.laws import LAWS

PLACEHOLDER = "FILL_IN"
JACKKNIVES = ("baseline", "calibrator")
_TABLE_KEYS = ("target", "columns", "wavelength_um")
_ENTRY_KEYS = ("files", "kind", "calibrated", "instrument", "wavelength_range_um", "bin_channels")
_KEYS = (
    *("seed", "bootstraps", "block_length", "data", "calibrators", "calibrator_tables"),
    *("transfer_function", "wavelength_error", "error_models", "jackknives", "targets"),
    *("exclude", "setup_keywords", "bin_above_points"),
)
_INTEGERS = {
    "seed": (0, 2**63),
    "bootstraps": (MIN_BOOTSTRAPS, MAX_BOOTSTRAPS),
    "block_length": (1, 100_000),
}


@dataclass(frozen=True)
class Selection:
    """Which part of a file's spectra to use."""

    instruments: tuple[str, ...] = ()
    wavelength_range_um: tuple[float, float] | None = None
    bin_channels: int = 1
    calibrated: bool | None = None  # for pboot files


@dataclass(frozen=True)
class DataFile:
    """`label` is the path as the user would write it."""

    path: Path
    label: str
    options: ReadOptions
    selection: Selection = Selection()
    entry: int = 0


@dataclass(frozen=True)
class Catalog:
    """Stars are keyed by `name_key`."""

    files: tuple[DataFile, ...]
    resampling: Resampling = field(default_factory=Resampling)
    interpolation: Interpolation = field(default_factory=Interpolation)
    overrides: tuple[rules.Override, ...] = ()
    exclusions: tuple[rules.Exclusion, ...] = ()
    wavelength_error: float = 0.0035
    error_models: tuple[str, ...] = tuple(ERROR_MODELS)
    jackknives: tuple[str, ...] = JACKKNIVES
    bin_above_points: int = MAX_DENSE_POINTS
    calibrators: dict[str, StatedDiameter] = field(default_factory=dict)
    calibrator_tables: tuple[CalibratorTable, ...] = ()
    targets: dict[str, str] = field(default_factory=dict)  # their names as written
    sources: dict[str, Disc] = field(default_factory=dict)
    default_source: Disc | None = None
    aliases: dict[str, str] = field(default_factory=dict)

    def star_key(self, name: str) -> str:
        return self.aliases.get(name_key(name), name_key(name))


def _filled(node: Node) -> Node:
    if not node.is_mapping and [item.text() for item in node.items()] == [PLACEHOLDER]:
        raise node.error(f"replace {PLACEHOLDER} with a value")
    return node


def _matches(node: Node, folder: Path) -> list[str]:
    pattern = os.path.expanduser(node.text())
    for attempt in (glob.escape(pattern), pattern, pattern.replace("\\", "/")):
        found = glob.glob(attempt, root_dir=folder, recursive=True)
        if files := sorted(os.path.normpath(f) for f in found if not (folder / f).is_dir()):
            return files
    raise node.error(f"'{node.text()}' matches no file in {folder}")


def _table_options(node: Node, entries: dict[str, Node], label: str) -> TableOptions:
    columns = _filled(entries["columns"]).mapping(COLUMN_KEYS) if "columns" in entries else {}
    if ("visibility" in columns) != ("visibility_error" in columns) or {"v2", "visibility"} <= set(
        columns
    ):
        raise node.error("give either v2 and v2_error, or visibility and visibility_error")
    return TableOptions(
        clean_name(entries["target"].text() if "target" in entries else Path(label).stem),
        tuple(sorted((key, value.text()) for key, value in columns.items())),
        entries["wavelength_um"].number(0.1, 100) if "wavelength_um" in entries else None,
    )


def _selection(entries: dict[str, Node]) -> Selection:
    values: dict[str, Any] = {}
    if "instrument" in entries:
        values["instruments"] = tuple(item.text() for item in entries["instrument"].items())
    if "wavelength_range_um" in entries:
        values["wavelength_range_um"] = rules.wavelength_range_um(entries["wavelength_range_um"])
    if "bin_channels" in entries:
        values["bin_channels"] = entries["bin_channels"].integer(1, 100_000)
    if "calibrated" in entries:
        values["calibrated"] = entries["calibrated"].boolean()
    return Selection(**values)


def _files(data: Node, folder: Path, keywords: tuple[str, ...]) -> tuple[DataFile, ...]:
    files: dict[str, DataFile] = {}
    for number, node in enumerate(data.items()):
        entries = node.mapping(_ENTRY_KEYS + _TABLE_KEYS)
        kind = _filled(entries["kind"]).choice(KINDS) if "kind" in entries else "scans"
        for key, only in (*((key, "table") for key in _TABLE_KEYS), ("calibrated", "pboot")):
            if key in entries and kind != only:
                raise entries[key].error(f"applies only to the kind '{only}'")
        selection = _selection(entries)
        patterns = node.require(entries, "files").items()
        for label in (label for pattern in patterns for label in _matches(pattern, folder)):
            table = _table_options(node, entries, label) if kind == "table" else None
            file = DataFile(
                folder / label, label, ReadOptions(kind, keywords, table), selection, number
            )
            first = files.setdefault(label, file)
            if replace(first, entry=number) != file:
                raise node.error(f"{label} is also in data[{first.entry}], with other settings")
    if not files:
        raise data.error("lists no files")
    return tuple(files.values())


def _calibrator_table(node: Node, folder: Path) -> list[CalibratorTable]:
    keys = ("name_column", "diameter_column", "error_column")
    entries = node.mapping(("file", "band", *keys)) if node.is_mapping else {"file": node}
    band = entries["band"].choice([*BANDS_UM, "Ks"])[0] if "band" in entries else ""
    columns = {key: entries[key].text() for key in keys if key in entries}
    tables = []
    for label in _matches(node.require(entries, "file"), folder):
        try:
            tables.append(CalibratorTable(folder / label, band, **columns))
        except DataError as error:
            raise node.error(f"{label}: {error}") from None
    return tables


def _source(node: Node) -> Disc:
    try:
        if not node.is_mapping:
            return Disc.parse(node.text())
        entries = node.mapping(("law", "value"))
        law = node.require(entries, "law").choice(LAWS)
        value = 0.0 if law == "uniform" else node.require(entries, "value").number(-1)
        return Disc.parse(f"{law}:{value}")
    except ValueError as error:
        raise node.error(str(error)) from None


def _stars(entries: dict[str, Node]) -> dict[str, Any]:
    """The `calibrators` and `targets` sections, and the aliases of both."""
    stars: dict[str, dict] = {"calibrators": {}, "targets": {}, "sources": {}, "aliases": {}}
    sections = {"calibrators": ("diameter_mas", "error_mas"), "targets": ("limb_darkening",)}
    for section, keys in sections.items():
        if section not in entries:
            continue
        listed = entries[section]
        named: list[tuple[str, Node, dict[str, Node]]]
        if section == "targets" and not listed.is_mapping:
            named = [(item.text(), item, {}) for item in listed.items()]
        else:
            named = [(n, v, v.mapping((*keys, "aliases"))) for n, v in listed.mapping().items()]
        for name, node, values in named:
            key = name_key(name)
            if key in stars[section]:
                raise node.error(
                    "this star is listed twice: case, spaces and underscores do not count"
                )
            for alias in (
                [name, *(a.text() for a in values["aliases"].items())]
                if "aliases" in values
                else [name]
            ):
                if stars["aliases"].setdefault(name_key(alias), key) != key:
                    raise node.error(f"'{alias}' already names another star")
            if section == "targets":
                stars[section][key] = clean_name(name)
                if "limb_darkening" in values:
                    stars["sources"][key] = _source(values["limb_darkening"])
                continue
            diameter = _filled(node.require(values, "diameter_mas")).number(0, 1000)
            error = _filled(
                node.require(values, "error_mas", ": a calibrator is never taken as exact")
            )
            stars[section][key] = StatedDiameter(
                clean_name(name), diameter, error.number(0, 1000, above=True), "the catalogue"
            )
    return stars


def _subset(node: Node, choices: Iterable[str]) -> tuple[str, ...]:
    options = list(choices)
    chosen = {item.choice([*options, "all"]) for item in node.items()}
    return tuple(name for name in options if name in chosen or "all" in chosen)


def read_catalog(path: Path) -> Catalog:
    """Read and check a catalogue, and expand its globs. No data file is opened."""
    root, folder = load_yaml(path), path.absolute().parent
    entries = root.mapping(_KEYS)
    values = _stars(entries)

    def listed(key: str) -> list[Node]:
        return entries[key].items() if key in entries else []

    integers = {k: entries[k].integer(*limits) for k, limits in _INTEGERS.items() if k in entries}
    values["resampling"] = Resampling(**integers)
    if "transfer_function" in entries:
        transfer = entries["transfer_function"].mapping((*rules.INTERPOLATION_KEYS, "overrides"))
        values["interpolation"] = Interpolation(**rules.interpolation_values(transfer))
        if "overrides" in transfer:
            values["overrides"] = tuple(map(rules.Override.parse, transfer["overrides"].items()))
    if "wavelength_error" in entries:
        values["wavelength_error"] = entries["wavelength_error"].number(0, 0.1)
    if "error_models" in entries:
        values["error_models"] = _subset(entries["error_models"], ERROR_MODELS)
        if not values["error_models"]:
            raise entries["error_models"].error("lists no model")
    if "jackknives" in entries:
        values["jackknives"] = _subset(entries["jackknives"], JACKKNIVES)
    if "bin_above_points" in entries:
        values["bin_above_points"] = entries["bin_above_points"].integer(1, MAX_STAR_POINTS)
    values["exclusions"] = tuple(map(rules.Exclusion.parse, listed("exclude")))
    keywords = tuple(sorted(rules.header_keyword(item.text()) for item in listed("setup_keywords")))
    files = _files(root.require(entries, "data"), folder, keywords)
    tables = [t for node in listed("calibrator_tables") for t in _calibrator_table(node, folder)]
    return Catalog(files, calibrator_tables=tuple(tables), **values)


def catalog_of_files(
    paths: Iterable[str | os.PathLike[str]],
    selection: Selection,
    resampling: Resampling,
    limb_darkening: str | None,
    target: str | None,
) -> Catalog:
    """The catalogue that `corrpipe fit` stands for: calibrated OIFITS files and tables."""
    files = {}
    for path in map(Path, paths):
        if not os.path.lexists(path) or path.is_dir():
            raise UsageError(f"{path}: {'is a folder' if path.is_dir() else 'no such file'}")
        table = None if is_fits(path) else TableOptions(clean_name(target or path.stem))
        options = ReadOptions("table" if table else "calibrated", (), table)
        files[str(path)] = DataFile(path.absolute(), str(path), options, selection)
    if not files:
        raise UsageError("no files were given")
    if target and not any(file.options.table for file in files.values()):
        raise UsageError("target names the star of a text table, and these files are all FITS")
    for name, (lowest, highest) in _INTEGERS.items():
        if not lowest <= getattr(resampling, name) <= highest:
            raise UsageError(f"{name} must be from {lowest} to {highest}")
    shortest, longest = selection.wavelength_range_um or (0, 1)
    if selection.bin_channels < 1 or not 0 <= shortest < longest:
        raise UsageError("bin_channels must be at least 1, and a wavelength range must ascend")
    try:
        source = Disc.parse(limb_darkening) if limb_darkening else None
    except ValueError as error:
        raise UsageError(f"limb darkening: {error}") from None
    return Catalog(tuple(files.values()), resampling, default_source=source)
