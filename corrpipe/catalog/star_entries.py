"""The catalogue's stars: `calibrators`, `targets`, and the tables that stand for them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from corrpipe.catalog.limb_darkening import read_rule, read_tables
from corrpipe.catalog.yaml_nodes import Node
from corrpipe.data.measured import NEED_ERRORS, POSSIBLE, Measured, StarProperties
from corrpipe.data.names import (
    cased_key,
    clean_name,
    differ_by_case,
    name_key,
    spelling_key,
    uncased,
)
from corrpipe.data.observation import StatedDiameter
from corrpipe.data.sky import Position
from corrpipe.formats.tables.calibrators import BANDS_UM, CalibratorTable
from corrpipe.formats.tables.targets import COLUMN_KEYS, TargetTable

STAR_KEYS = (
    *("calibrators", "calibrator_tables", "targets", "target_tables"),
    *("limb_darkening", "limb_darkening_tables"),
)
_BANDS = (*BANDS_UM, "Ks")
# Each key's property, and the factor to that property's unit.
_PROPERTY_KEYS = {name: (name, 1.0) for name in POSSIBLE}
_PROPERTY_KEYS["bolometric_flux_erg_s_cm2"] = "bolometric_flux_w_m2", 1e-3
_POSITION_KEYS = ("ra_deg", "dec_deg")


def _calibrator_tables(node: Node, folder: Path) -> list[CalibratorTable]:
    keys = ("name_column", "diameter_column", "error_column")
    entries = node.mapping(("file", "band", *keys)) if node.is_mapping else {"file": node}
    band = entries["band"].choice(_BANDS)[0] if "band" in entries else ""
    columns = {key: entries[key].text() for key in keys if key in entries}
    files = node.require(entries, "file")
    return files.read_files(folder, lambda path: CalibratorTable(path, band, **columns))


def _target_tables(node: Node, folder: Path) -> list[TargetTable]:
    entries = node.mapping(("file", "columns", "flux_unit")) if node.is_mapping else {"file": node}
    named = entries["columns"].mapping(COLUMN_KEYS) if "columns" in entries else {}
    titles = {key: title.text() for key, title in named.items()}
    unit = entries["flux_unit"].text() if "flux_unit" in entries else ""
    files = node.require(entries, "file")
    return files.read_files(folder, lambda path: TargetTable(path, titles, unit))


class _Names:
    """The names that the catalogue lists. `aliases` gives the star's key for the key of each."""

    def __init__(self) -> None:
        self.aliases: dict[str, str] = {}
        self._first: dict[str, str] = {}

    def _key(self, name: str) -> str:
        first = self._first.setdefault(name_key(name), name)
        return cased_key(name) if differ_by_case(name, first) else name_key(name)

    def listed(
        self, section: Node, keys: tuple[str, ...], may_be_list: bool = False
    ) -> Iterator[tuple[str, str, Node, dict[str, Node]]]:
        """Each star's key, name, node and values."""
        named: list[tuple[str, Node, dict[str, Node]]]
        if may_be_list and not section.is_mapping:
            named = [(item.filled().text(), item, {}) for item in section.items()]
        else:
            named = [(n, v, v.mapping((*keys, "aliases"))) for n, v in section.mapping().items()]
        seen: dict[str, tuple[str, object]] = {}
        for name, node, values in named:
            key = self._key(name)
            stated = {k: v.plain() for k, v in values.items() if k != "aliases"}
            first, as_first = seen.get(key, ("", stated))
            # Two designations of one star may both be listed, if they say the same.
            if first and (spelling_key(first) == spelling_key(name) or stated != as_first):
                raise node.error(f"this star is listed twice, first as '{first}'")
            seen.setdefault(key, (name, stated))
            others = values["aliases"].items() if "aliases" in values else []
            for alias in (name, *(other.text() for other in others)):
                if self.aliases.setdefault(self._key(alias), key) != key:
                    raise node.error(f"'{alias}' already names another star")
            yield key, clean_name(name), node, values


def _diameters(name: str, node: Node, values: dict[str, Node]) -> dict[str, StatedDiameter]:
    """A calibrator's diameter by band; the band '' serves all."""
    given = node.require(values, "diameter_mas").filled()
    error = node.require(values, "error_mas", ": a calibrator is never taken as exact").filled()
    error_mas = error.number(0, 1000, above=True)
    if not given.is_mapping:
        return {"": StatedDiameter(name, given.number(0, 1000), error_mas, "the catalogue")}
    by_band = given.mapping(_BANDS)
    if not by_band or {"K", "Ks"} <= by_band.keys():
        raise given.error("expected one diameter for each band, as in {H: 0.941, K: 0.946}")
    return {
        band[0]: StatedDiameter(
            name, value.number(0, 1000, above=True), error_mas, f"the catalogue ({band[0]} band)"
        )
        for band, value in by_band.items()
    }


def _measured(node: Node, name: str, factor: float) -> Measured:
    values = node.mapping(("value", "error")) if node.is_mapping else {"value": node}
    lowest, highest = (limit / factor for limit in POSSIBLE[name])
    value = node.require(values, "value").number(lowest, highest, above=True)
    if name in NEED_ERRORS:
        node.require(values, "error", f": write {{value: {value:g}, error: …}}")
    error = values["error"].number(0, highest - lowest) if "error" in values else 0.0
    return Measured(factor * value, factor * error)


def _properties(values: dict[str, Node]) -> StarProperties:
    found: dict[str, Any] = {"system": values["system"].text()} if "system" in values else {}
    for key, (name, factor) in _PROPERTY_KEYS.items():
        if key in values:
            if name in found:
                raise values[key].error(f"{name} is given too; keep one")
            found[name] = _measured(values[key], name, factor)
    return StarProperties(**found)


def _own_calibrators(node: Node, target: str) -> tuple[str, ...]:
    if node.is_mapping or not node.items():
        raise node.error("expected a list of names, whose diameters are under the top-level key")
    names = tuple(clean_name(item.filled().text()) for item in node.items())
    if cased_key(target) in map(cased_key, names):
        raise node.error(f"{target} cannot calibrate itself")
    return names


def _note_position(
    key: str, node: Node, values: dict[str, Node], positions: dict[str, Position]
) -> None:
    if not values.keys() & _POSITION_KEYS:
        return
    ra, dec = (node.require(values, k, ": a position needs both").filled() for k in _POSITION_KEYS)
    position = Position(ra.number(0, 360), dec.number(-90, 90))
    if positions.setdefault(key, position) != position:
        raise node.error("this star has another position under 'calibrators'")


def read_stars(entries: dict[str, Node], folder: Path) -> dict[str, Any]:
    """The fields of a `Catalog` that come from the STAR_KEYS among its top-level `entries`."""

    def tables(key: str, read: Any) -> tuple[Any, ...]:
        nodes = entries[key].items() if key in entries else []
        return tuple(table for node in nodes for table in read(node, folder))

    sections = "calibrators", "calibrator_bands", "targets", "properties", "darkening"
    stars: dict[str, Any] = {section: {} for section in (*sections, "positions", "own_calibrators")}
    names = _Names()
    stars["aliases"] = names.aliases
    stars["calibrator_tables"] = tables("calibrator_tables", _calibrator_tables)
    if "calibrators" in entries:
        keys = "diameter_mas", "error_mas", *_POSITION_KEYS
        for key, name, node, values in names.listed(entries["calibrators"], keys):
            _note_position(key, node, values, stars["positions"])
            if values.keys() - {"aliases"} == set(_POSITION_KEYS):
                spellings = [uncased(k) for k, star in names.aliases.items() if star == key]
                if any(table.lists(k) for table in stars["calibrator_tables"] for k in spellings):
                    continue
            by_band = _diameters(name, node, values)
            stars["calibrators"][key] = next(iter(by_band.values()))
            if "" not in by_band:
                stars["calibrator_bands"][key] = by_band
    grids = stars["darkening_tables"] = tables("limb_darkening_tables", read_tables)
    if "limb_darkening" in entries:
        stars["default_darkening"] = read_rule(entries["limb_darkening"], grids, folder)
    if "targets" in entries:
        own = "limb_darkening", "calibrators", "system", *_POSITION_KEYS, *_PROPERTY_KEYS
        for key, name, node, values in names.listed(entries["targets"], own, may_be_list=True):
            _note_position(key, node, values, stars["positions"])
            stars["targets"][key], stars["properties"][key] = name, _properties(values)
            if "calibrators" in values:
                stars["own_calibrators"][key] = _own_calibrators(values["calibrators"], name)
            if "limb_darkening" in values:
                stars["darkening"][key] = read_rule(values["limb_darkening"], grids, folder)
    stars["target_tables"] = tables("target_tables", _target_tables)
    return stars
