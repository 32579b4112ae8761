"""The catalogue: what to reduce, and how. docs/catalogue.md describes its keys."""

import functools
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from corrpipe.calibration.resample import Resampling
from corrpipe.catalog import options, rules
from corrpipe.catalog.data_entries import DataFile, read_data
from corrpipe.catalog.limb_darkening import DarkeningRule
from corrpipe.catalog.star_entries import STAR_KEYS, read_stars
from corrpipe.catalog.systematics import SYSTEMATICS_KEYS, read_systematics
from corrpipe.catalog.yaml_nodes import Node, load_yaml
from corrpipe.core.errors import DataError, UsageError
from corrpipe.core.limits import MAX_DENSE_POINTS, MAX_STAR_POINTS
from corrpipe.data.measured import StarProperties
from corrpipe.data.names import cased_key, short_list, uncased
from corrpipe.data.observation import StatedDiameter
from corrpipe.data.setups import Interpolation
from corrpipe.data.sky import Position
from corrpipe.fitting.models import ERROR_MODELS
from corrpipe.fitting.sysml.priors import Prior, Systematics
from corrpipe.formats.instruments import current_family
from corrpipe.formats.tables.calibrators import CalibratorTable
from corrpipe.formats.tables.darkening import DarkeningTable
from corrpipe.formats.tables.star_rows import Sighting
from corrpipe.formats.tables.targets import TargetTable
from corrpipe.sources.bandpass import SMEARINGS

JACKKNIVES = ("baseline", "calibrator")
SHAPE_CHECKS = ("companion", "flattening")
OUTPUTS = ("full", "lean")
_KEYS = (
    *(*options.RESAMPLING_KEYS, "data", *STAR_KEYS),
    *("transfer_function", "error_models", "jackknives", "shape_checks", "outputs"),
    *("folder", "exclude", "setup_keywords", "bin_above_points"),
    *("smearing", *SYSTEMATICS_KEYS),
)


@dataclass(frozen=True)
class Catalog:
    """Stars are keyed by `name_key`."""

    files: tuple[DataFile, ...]
    resampling: Resampling = field(default_factory=Resampling)
    interpolation: Interpolation = field(default_factory=Interpolation)
    overrides: tuple[rules.Override, ...] = ()
    exclusions: tuple[rules.Exclusion, ...] = ()
    systematics: Systematics = field(default_factory=Systematics)
    smearing: str = "auto"
    error_models: tuple[str, ...] = tuple(ERROR_MODELS)
    jackknives: tuple[str, ...] = JACKKNIVES
    shape_checks: tuple[str, ...] = SHAPE_CHECKS
    outputs: str = "full"
    bin_above_points: int = MAX_DENSE_POINTS
    calibrators: dict[str, StatedDiameter] = field(default_factory=dict)
    calibrator_bands: dict[str, dict[str, StatedDiameter]] = field(default_factory=dict)
    calibrator_tables: tuple[CalibratorTable, ...] = ()
    targets: dict[str, str] = field(default_factory=dict)  # their names as written
    own_calibrators: dict[str, tuple[str, ...]] = field(default_factory=dict)  # as written
    properties: dict[str, StarProperties] = field(default_factory=dict)
    target_tables: tuple[TargetTable, ...] = ()
    darkening: dict[str, DarkeningRule] = field(default_factory=dict)
    darkening_tables: tuple[DarkeningTable, ...] = ()
    default_darkening: DarkeningRule | None = None
    aliases: dict[str, str] = field(default_factory=dict)
    positions: dict[str, Position] = field(default_factory=dict)
    # How the data name each star and where they put it, once they have been read.
    sightings: Mapping[str, Sighting] = field(default_factory=dict, compare=False, repr=False)
    # Where relative paths start, the top-level keys as given, and the files read besides the data.
    folder: Path = field(default_factory=Path.cwd, compare=False, repr=False)
    written: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    inputs: tuple[Path, ...] = field(default=(), compare=False, repr=False)

    def star_key(self, name: str) -> str:
        """Case counts only where two stars share a name but for it, as u Car and U Car do."""
        cased = cased_key(name)
        return self.aliases.get(cased) or self.aliases.get(uncased(cased), uncased(cased))

    @functools.cached_property
    def _other_names(self) -> dict[str, list[str]]:
        others = defaultdict(list)
        for alias, star in self.aliases.items():
            if alias != star:
                others[star].append(alias)
        return others

    def spellings(self, star: str) -> list[str]:
        """A star's key, then those of its aliases."""
        return [uncased(key) for key in (star, *self._other_names.get(star, ()))]

    def sighting(self, star: str) -> Sighting:
        """What a table's row must agree with: the data's word, and failing that the catalogue's."""
        names, positions = self.sightings.get(star, Sighting())
        listed = self.calibrators[star].name if star in self.calibrators else self.targets.get(star)
        if not positions and star in self.positions:
            positions = (self.positions[star],)
        return Sighting((*names, listed) if listed else names, positions)

    def properties_of(self, star: str) -> StarProperties:
        """The catalogue's value wins over a table's, and an earlier table's over a later one's."""
        found = self.properties.get(star, StarProperties())
        for table in self.target_tables:
            try:
                found = found.completed_by(table.look_up(self.spellings(star), self.sighting(star)))
            except DataError as error:
                raise UsageError(f"{table.name}: {error}") from None
        return found

    def why_unlisted(self, star: str) -> str:
        """Why the tables of targets give nothing for a star; '' if they do, or there are none."""
        tables = [table for table in self.target_tables if not table.has_only_positions]
        keys, seen = self.spellings(star), self.sighting(star)
        if not tables or any(table.stars.of(keys, seen) for table in tables):
            return ""
        for table in tables:
            if table.stars.mismatch(keys, seen):
                return f"{table.name} does not list it: {table.stars.mismatch(keys, seen)}"
        names = short_list(table.name for table in tables)
        return f"no row of {names} has its name; add the table's name for it to its 'aliases'"

    def position_of(self, name: str) -> Position | None:
        """The catalogue's, else the first that a table of targets or of calibrators gives."""
        star = self.star_key(name)
        if star in self.positions:
            return self.positions[star]
        tables: list[TargetTable | CalibratorTable] = [*self.target_tables, *self.calibrator_tables]
        for table in tables:
            try:
                position = table.stars.position(self.spellings(star), Sighting((name,)))
                if position:
                    return position
            except DataError as error:
                raise UsageError(f"{table.name}: {error}") from None
        return None

    def calibrators_of(self, star: str) -> frozenset[str] | None:
        """The keys of the only calibrators that a star may use; None if it may use any."""
        names = self.own_calibrators.get(star)
        return None if names is None else frozenset(map(self.star_key, names))

    def darkening_of(self, star: str) -> DarkeningRule | None:
        return self.darkening.get(star, self.default_darkening)


def read_subset(node: Node, choices: Iterable[str]) -> tuple[str, ...]:
    names = list(choices)
    chosen = {item.choice([*names, "all"]) for item in node.items()}
    return tuple(name for name in names if name in chosen or "all" in chosen)


def _by_current_family(systematics: Systematics) -> Systematics:
    """Priors that release 1.1.0 took under a spectrograph's name, as its instrument's.

    Of rivals for one term, the instrument's own wins, else the largest. Those that differ from it
    keep their name, so the run warns that they match nothing.
    """
    chosen: dict[tuple[str, str], Prior] = {}
    rivals = []
    for prior in sorted(
        systematics.priors, key=lambda p: (p.instrument != current_family(p.instrument), -p.median)
    ):
        renamed = prior._replace(instrument=current_family(prior.instrument))
        first = chosen.setdefault((renamed.instrument.upper(), prior.term), renamed)
        if (first.median, first.factor) != (prior.median, prior.factor):
            rivals.append(prior)
    return replace(systematics, priors=tuple(sorted([*chosen.values(), *rivals])))


def read_catalog(path: Path) -> Catalog:
    """Read and check a catalogue, and expand its globs. Of the data, only PAVO's .ind are read."""
    root, folder = load_yaml(path), path.absolute().parent
    entries = root.mapping(_KEYS)
    if "folder" in entries:
        folder /= os.path.expanduser(entries["folder"].text())
        if not folder.is_dir():
            raise entries["folder"].error(f"there is no folder {folder}; say where the files are")
    values: dict[str, Any] = read_stars(entries, folder)

    def listed(key: str) -> list[Node]:
        return entries[key].items() if key in entries else []

    integers = {k: options.read_number(entries, k) for k in options.RESAMPLING_KEYS if k in entries}
    values["resampling"] = Resampling(**integers)
    if "transfer_function" in entries:
        transfer = entries["transfer_function"].mapping((*rules.INTERPOLATION_KEYS, "overrides"))
        values["interpolation"] = Interpolation(**rules.interpolation_values(transfer))
        if "overrides" in transfer:
            values["overrides"] = tuple(map(rules.Override.parse, transfer["overrides"].items()))
    values["systematics"] = _by_current_family(read_systematics(entries, folder))
    if "smearing" in entries:
        values["smearing"] = entries["smearing"].choice(("auto", *SMEARINGS))
    if "error_models" in entries:
        values["error_models"] = read_subset(entries["error_models"], ERROR_MODELS)
        if not values["error_models"]:
            raise entries["error_models"].error("lists no model")
    if "jackknives" in entries:
        values["jackknives"] = read_subset(entries["jackknives"], JACKKNIVES)
    if "shape_checks" in entries:
        if entries["shape_checks"].is_empty:
            raise entries["shape_checks"].error("expected a value; write [] for none")
        values["shape_checks"] = read_subset(entries["shape_checks"], SHAPE_CHECKS)
    if "outputs" in entries:
        values["outputs"] = entries["outputs"].choice(OUTPUTS)
    if "bin_above_points" in entries:
        values["bin_above_points"] = entries["bin_above_points"].integer(1, MAX_STAR_POINTS)
    values["exclusions"] = tuple(map(rules.Exclusion.parse, listed("exclude")))
    keywords = tuple(sorted(rules.header_keyword(item.text()) for item in listed("setup_keywords")))
    catalog = Catalog((), folder=folder, written=entries, **values)
    files = read_data(root.require(entries, "data"), folder, keywords, catalog.position_of)
    catalog = replace(catalog, files=files, inputs=tuple(dict.fromkeys(root.inputs)))
    for star, name in catalog.targets.items():
        properties = catalog.properties_of(star)
        if star in catalog.darkening:
            # Whatever it lacks for a grid is then refused before any file is read.
            catalog.darkening[star].source(name, properties, None, catalog.why_unlisted(star))
    return catalog
