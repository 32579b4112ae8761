"""The catalogue's `data` entries: which files to read, and how."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from corrpipe.catalog.options import columns_problem, read_number, read_range_um
from corrpipe.catalog.yaml_nodes import Node
from corrpipe.data.names import clean_name
from corrpipe.data.observation import KINDS
from corrpipe.data.sky import Position
from corrpipe.formats.raw.pavo import pavo_options
from corrpipe.formats.readers import ReadOptions, star_named_by
from corrpipe.formats.tables.columns import COLUMN_KEYS, TableOptions

_TABLE_KEYS = ("target", "columns", "wavelength_um")
_ENTRY_KEYS = (
    "files",
    "kind",
    "calibrated",
    "calibrators",
    "instrument",
    "wavelength_range_um",
    "bin_channels",
    "wavelength_scale",
)


@dataclass(frozen=True)
class Selection:
    """Which part of a file's spectra to use. The range applies after the scale."""

    instruments: tuple[str, ...] = ()
    wavelength_range_um: tuple[float, float] | None = None
    bin_channels: int = 1
    calibrated: bool | None = None  # for pboot files
    wavelength_scale: float = 1.0


@dataclass(frozen=True)
class DataFile:
    """`label` is the path as the user would write it."""

    path: Path
    label: str
    options: ReadOptions
    selection: Selection = Selection()
    entry: int = 0
    calibrators: tuple[str, ...] | None = None  # that calibrated it; None leaves it to the header


def _table_options(node: Node, entries: dict[str, Node], label: str) -> TableOptions:
    columns = entries["columns"].filled().mapping(COLUMN_KEYS) if "columns" in entries else {}
    problem = columns_problem(columns)
    if problem:
        raise node.error(problem)
    if "wavelength_um" in entries:
        entries["wavelength_um"].filled()
    named = entries["instrument"].items() if "instrument" in entries else []
    return TableOptions(
        clean_name(
            entries["target"].filled().text() if "target" in entries else star_named_by(Path(label))
        ),
        tuple(sorted((key, value.text()) for key, value in columns.items())),
        read_number(entries, "wavelength_um") if "wavelength_um" in entries else None,
        # It selects among a table's instruments, and names that of a table which does not.
        named[0].text() if len(named) == 1 else "",
    )


def _selection(entries: dict[str, Node]) -> Selection:
    values: dict[str, Any] = {}
    if "instrument" in entries:
        values["instruments"] = tuple(item.text() for item in entries["instrument"].items())
    if "wavelength_range_um" in entries:
        values["wavelength_range_um"] = read_range_um(entries["wavelength_range_um"])
    if "bin_channels" in entries:
        values["bin_channels"] = read_number(entries, "bin_channels")
    if "calibrated" in entries:
        values["calibrated"] = entries["calibrated"].boolean()
    if "wavelength_scale" in entries:
        values["wavelength_scale"] = read_number(entries, "wavelength_scale")
    return Selection(**values)


def _calibrators(node: Node, kind: str) -> tuple[str, ...]:
    if kind == "pboot":
        raise node.error("a pboot file's bootstraps already hold its calibrators' errors")
    if kind not in ("calibrated", "table"):
        raise node.error(
            "applies only to data that are already calibrated; to choose among the calibrators "
            "of others, use 'exclude'"
        )
    if node.is_mapping or node.is_empty:
        raise node.error("expected a list of names, whose diameters are under the top-level key")
    return tuple(clean_name(item.filled().text()) for item in node.items())


def read_data(
    data: Node,
    folder: Path,
    keywords: tuple[str, ...],
    position_of: Callable[[str], Position | None],
) -> tuple[DataFile, ...]:
    files: dict[str, DataFile] = {}
    for number, node in enumerate(data.items()):
        entries = node.mapping(_ENTRY_KEYS + _TABLE_KEYS)
        kind = entries["kind"].filled().choice(KINDS) if "kind" in entries else "scans"
        for key, only in (*((key, "table") for key in _TABLE_KEYS), ("calibrated", "pboot")):
            if key in entries and kind != only:
                raise entries[key].error(f"applies only to the kind '{only}'")
        selection = _selection(entries)
        named = entries.get("calibrators")
        calibrators = None if named is None else _calibrators(named, kind)
        patterns = node.require(entries, "files").items()
        for label in (label for pattern in patterns for label in pattern.files(folder)):
            table = _table_options(node, entries, label) if kind == "table" else None
            pavo = pavo_options(folder / label, position_of) if kind == "pavo" else None
            options = ReadOptions(kind, keywords, table, pavo)
            file = DataFile(folder / label, label, options, selection, number, calibrators)
            first = files.setdefault(label, file)
            if first is not file and replace(first, entry=number) != file:
                raise node.error(f"{label} is also in data[{first.entry}], with other settings")
    if not files:
        raise data.error("lists no files")
    return tuple(files.values())
