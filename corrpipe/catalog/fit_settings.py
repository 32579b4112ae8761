"""The arguments of `fit` that stand for a catalogue's keys, read by the catalogue's own rules."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from corrpipe.catalog.catalog import OUTPUTS, SHAPE_CHECKS, Catalog, read_subset
from corrpipe.catalog.rules import Exclusion
from corrpipe.catalog.star_entries import read_stars
from corrpipe.catalog.systematics import read_systematics
from corrpipe.catalog.yaml_nodes import Node
from corrpipe.core import arguments
from corrpipe.core.errors import DataError, UsageError
from corrpipe.core.notice import Notice
from corrpipe.data.names import short_list, star_suggestion
from corrpipe.formats import readers

NOT_CHOSEN = "another star was chosen"


@dataclass(frozen=True)
class FitSettings:
    """As the caller gave them; `fit` describes each."""

    only: object = None
    parallax_mas: object = None
    calibrators: object = None
    exclude: object = None
    wavelength_error: object = None
    systematics: object = None
    outputs: object = None
    shape_checks: object = None


def _stars_in(catalog: Catalog) -> dict[str, str]:
    """The name of each star in the files, by key. The run reports those that cannot be read."""
    names: dict[str, str] = {}
    for file in catalog.files:
        try:
            with np.errstate(all="ignore"):
                found = readers.parse(readers.load(file.path, file.options), file.options)
        except DataError:
            continue
        for observation in found.observations:
            names.setdefault(catalog.star_key(observation.info.target), observation.info.target)
    return names | {key: name for key, name in catalog.targets.items() if key in names}


def _chosen(catalog: Catalog, stars: dict[str, str], wanted: tuple[str, ...]) -> dict[str, str]:
    for name in wanted:
        if stars and catalog.star_key(name) not in stars:
            hint = star_suggestion(name, stars.values())
            held = f", which hold {short_list(sorted(stars.values()), 20)}"
            raise UsageError(f"'{name}' is not in the files{hint or held}")
    keys = set(map(catalog.star_key, wanted))
    return {key: name for key, name in stars.items() if key in keys or not keys}


def picked_by_target(catalog: Catalog, target: str | None) -> tuple[tuple[str, ...], list[Notice]]:
    """The star that `target` picks, where it has no table to name and no aliases to gather.

    A target that is not in the files only draws a warning, since earlier releases accepted it.
    """
    if not target or catalog.aliases or any(file.options.table for file in catalog.files):
        return (), []
    try:
        _chosen(catalog, _stars_in(catalog), (target,))
    except UsageError as error:
        return (), [Notice("the target", f"{error}", "Every star was fitted. Check its spelling.")]
    return (target,), []


def _with_error(name: str, given: object) -> tuple[float, float]:
    pair = arguments.items(given)
    if len(pair) != 2:
        raise arguments.refusal(name, "(value, error) in mas", given)
    return arguments.number(name, pair[0]), arguments.number(name, pair[1])


def _calibrators(given: object) -> dict[str, dict[str, float]]:
    if not isinstance(given, Mapping):
        raise arguments.refusal("calibrators", "a dictionary of (diameter, error) in mas", given)
    entries = {}
    for name, pair in given.items():
        diameter, error = _with_error(f"calibrators['{name}']", pair)
        entries[arguments.text("a calibrator's name", name)] = {
            "diameter_mas": diameter,
            "error_mas": error,
        }
    return entries


def _rule(given: object) -> Any:
    """One rule of `exclude`, from a dictionary or from its line in a catalogue."""
    if not isinstance(given, str):
        return given
    try:
        # This loader leaves every value as text, so that the star 007 keeps its name.
        return yaml.load(given, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError):
        raise arguments.refusal("exclude", "a rule like '{night: 2024-01-31}'", given) from None


def _plain(value: object) -> object:
    """As YAML can write it."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    return value if type(value) in (int, float) else "" if value is None else str(value)


def _written(catalog: Catalog, settings: FitSettings) -> dict[str, Any]:
    """The catalogue's keys that the settings stand for."""
    written = dict(catalog.written)
    rules = [] if settings.exclude is None else list(map(_rule, arguments.items(settings.exclude)))
    wanted = arguments.texts("only", settings.only)
    stars = _stars_in(catalog) if wanted or settings.parallax_mas is not None else {}
    chosen = _chosen(catalog, stars, wanted)
    rules += [{"star": stars[key], "reason": NOT_CHOSEN} for key in stars if key not in chosen]
    if rules:
        written["exclude"] = rules
    if settings.parallax_mas is not None:
        value, error = _with_error("parallax_mas", settings.parallax_mas)
        if len(chosen) > 1:
            raise UsageError(
                f"a parallax is of one star, and these are {short_list(chosen.values())}; "
                "pick one with --only"
            )
        targets = written["targets"] = dict(written.get("targets", {}))
        for name in chosen.values():
            parallax = {"parallax_mas": {"value": value, "error": error}}
            targets[name] = targets.get(name, {}) | parallax
    if settings.calibrators is not None:
        written["calibrators"] = _calibrators(settings.calibrators)
    if settings.systematics is not None:
        written["systematics"] = arguments.path("systematics", settings.systematics).absolute()
    for key in ("wavelength_error", "outputs", "shape_checks"):
        if getattr(settings, key) is not None:
            written[key] = getattr(settings, key)
    return {key: _plain(value) for key, value in written.items()}


def with_settings(catalog: Catalog, settings: FitSettings) -> Catalog:
    """The catalogue of some files, with these settings."""
    written = _written(catalog, settings)
    # The limb darkening has been read already.
    unread = {key: value for key, value in written.items() if key != "limb_darkening"}
    root = Node(yaml.compose(yaml.safe_dump(unread), yaml.SafeLoader), "")
    entries = root.mapping()
    try:
        values = read_stars(entries, Path())
        values["systematics"] = read_systematics(entries, Path())
        if "exclude" in entries:
            values["exclusions"] = tuple(map(Exclusion.parse, entries["exclude"].items()))
        if "outputs" in entries:
            values["outputs"] = entries["outputs"].choice(OUTPUTS)
        if "shape_checks" in entries:
            values["shape_checks"] = read_subset(entries["shape_checks"], SHAPE_CHECKS)
    except UsageError as error:
        # There is no file whose line it could name.
        raise UsageError(re.sub(r"^, line \d+: ", "", str(error))) from None
    if written.get("calibrators"):
        names = tuple(written["calibrators"])
        values["files"] = tuple(replace(file, calibrators=names) for file in catalog.files)
    return replace(catalog, written=written, inputs=(*catalog.inputs, *root.inputs), **values)
