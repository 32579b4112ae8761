"""The catalogue's `limb_darkening` entries, and the source that they give to a star."""

import itertools
import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import yaml

from corrpipe.catalog.options import read_range_um
from corrpipe.catalog.yaml_nodes import Node, range_problem
from corrpipe.core.errors import DataError, UsageError
from corrpipe.core.notice import Note, Notice
from corrpipe.data.measured import Measured, StarProperties
from corrpipe.data.names import short_list
from corrpipe.formats.tables.calibrators import BANDS_UM
from corrpipe.formats.tables.darkening import CHOICES, DarkeningTable
from corrpipe.formats.tables.profiles import read_profile
from corrpipe.formats.tables.text import parse_number
from corrpipe.sources.darkening import FIT, Band, LimbDarkening, parse_range_um, uncovered
from corrpipe.sources.fundamental import derive
from corrpipe.sources.grid import GridDarkening, OutsideGridError, Track, first_reaching
from corrpipe.sources.laws import LAWS, impossibility, law_named
from corrpipe.sources.profile import PROFILE, Profile

GRID = "grid"
# A filter of a grid serves wavelengths up to this ratio from its own, unless another is nearer.
_FILTER_REACH = 1.2
_FIRST_GUESS_K = 5800.0
_LAW_KEYS, _PROFILE_KEYS = ("value", "error", "filter"), ("file", "column", "radius_ratio")
_PROFILE_TEXT = re.compile(
    r"profile\s*:(?P<file>[^,]+?)(,\s*(column\s*=)?(?P<column>[^,]*?))?"
    r"(,\s*(radius_ratio\s*=)?(?P<ratio>[^,@]+))?(@(?P<span>[\d\s.-]+(um)?))?",
    re.IGNORECASE,
)
_RADIUS_RATIOS = (0.3, 1.0)
# How far the quoted radius may lie from where the light ends: with no radius_ratio, and with one.
_EXTENDED, _RATIO_SLACK = 0.0005, 0.003


@dataclass(frozen=True)
class _Entry:
    """A band as the catalogue gives it. With `tables`, its coefficients are still to find."""

    band: Band
    tables: tuple[DarkeningTable, ...] = ()
    filter: str = ""
    has_model_error: bool = False  # the user gave none
    profile_file: Path | None = None
    doubts: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class DarkeningRule:
    """One `limb_darkening` key; `place` says where it stands."""

    place: str
    entries: tuple[_Entry, ...]

    @property
    def inputs(self) -> tuple[Path, ...]:
        """The files of its profiles."""
        return tuple(entry.profile_file for entry in self.entries if entry.profile_file)

    @property
    def uses_grid(self) -> bool:
        return any(entry.tables for entry in self.entries)

    def _error(self, name: str, problem: object) -> UsageError:
        return UsageError(f"{self.place}: for {name}, {problem}")

    def _used(self, name: str, wavelengths_um: Sequence[float] | None) -> list[_Entry]:
        if wavelengths_um is None:
            return list(self.entries)
        bands = LimbDarkening(tuple(entry.band for entry in self.entries))
        found = bands.band_of(wavelengths_um)
        if (found < 0).any():
            raise self._error(name, uncovered(wavelengths_um[int(found.argmin())]))
        return [self.entries[k] for k in np.unique(found)] or list(self.entries)

    def _tracks(self, name: str, entry: _Entry, star: StarProperties) -> list[tuple[str, Track]]:
        """Those of the entry's grids that may hold the star, each with its file's name."""
        assert star.logg is not None and star.feh is not None
        found, faults = [], []
        for table in entry.tables:
            try:
                track = table.grid(entry.band.disc.law, entry.filter).track(star.logg, star.feh)
                if star.teff_k and not star.bolometric_flux_w_m2:
                    return [(table.name, first_reaching([track], star.teff_k.value))]
                found.append((table.name, track))
            except OutsideGridError as error:
                faults.append(f"{error} ({table.name})")
            except DataError as error:
                raise UsageError(f"{self.place}: {table.name}: {error}") from None
        if faults and not found:
            raise self._error(name, "; ".join(faults))
        return found

    def source(
        self,
        name: str,
        star: StarProperties,
        wavelengths_um: Sequence[float] | None = None,
        why_unknown: str = "",
    ) -> tuple[LimbDarkening, list[Notice]]:
        """The source of the star `name`, with only the bands that these wavelengths need.

        `why_unknown` tells why the tables of targets give nothing for it, if that is so.
        """
        entries = self._used(name, wavelengths_um)
        bands, flux = tuple(entry.band for entry in entries), star.bolometric_flux_w_m2
        notices = [Notice(name, *doubt) for entry in entries for doubt in entry.doubts]
        if not any(entry.tables for entry in entries):
            return LimbDarkening(bands), notices
        needs = {"teff_k (or a bolometric flux)": star.teff_k or flux}
        needs |= {"logg": star.logg, "feh": star.feh}
        missing = " and ".join(key for key, given in needs.items() if given is None)
        if missing:
            cause = f", and {why_unknown}" if why_unknown else ""
            raise self._error(name, f"the grid needs {missing}{cause}")
        assert star.logg is not None and star.feh is not None
        held = [self._tracks(name, entry, star) for entry in entries]
        tracks = tuple(tuple(track for _, track in own) for own in held)
        model_errors = tuple(entry.has_model_error for entry in entries)
        source = GridDarkening(bands, (), tracks, model_errors, star.logg, star.feh)
        try:
            guess = Measured(source.nearest_teff_k(_FIRST_GUESS_K))
            source = source.at_temperature(star.teff_k or guess)
        except OutsideGridError as error:
            raise self._error(name, error) from None
        files = [[file for file, _ in own] for own in held]
        choices = (" or else ".join(own) for own in files if own)
        used = short_list(dict.fromkeys(choices))
        if any(len(entry.tables) > 1 for entry in entries):
            notices.append(Note(name, f"its limb darkening comes from {used}"))
        if flux is not None:
            return replace(source, teff_at_1mas_k=derive("teff_k", Measured(1.0), star)), notices
        if source.impossibility():
            raise self._error(name, f"{source.impossibility()} ({used})")
        return LimbDarkening(source.bands, source.shared), notices


def _possible(band: Band) -> Band:
    """Raises ValueError for coefficients that no star has."""
    problem = "" if any(band.fitted) else impossibility(band.disc.law, band.disc.coefficients)
    if problem:
        raise ValueError(problem)
    return band


def _by_wavelength(entries: Sequence[_Entry]) -> tuple[_Entry, ...]:
    """Raises ValueError unless each wavelength has one band at most."""
    if len(entries) > 1 and not all(entry.band.range_um for entry in entries):
        raise ValueError("with several bands, each needs its wavelength_um")
    ordered = sorted(entries, key=lambda entry: entry.band.range_um or (0, 0))
    for first, second in itertools.pairwise(entry.band.range_um or (0, 0) for entry in ordered):
        if second[0] < first[1]:
            raise ValueError(
                "the bands {:g}–{:g} µm and {:g}–{:g} µm overlap".format(*first, *second)
            )
    return tuple(ordered)


def _doubts(profile: Profile, file: str, radius_ratio: float | None) -> Iterator[tuple[str, str]]:
    """Each is a warning's message and its advice."""
    # The light ends between the Rosseland radius and the outer one, the further out the bluer.
    slack = _RATIO_SLACK + 0.7 * (1 - radius_ratio) if radius_ratio else _EXTENDED
    if profile.edge < 1 and abs(profile.edge - profile.radius_ratio) > slack:
        quoted = f"{radius_ratio:g} of that" if radius_ratio else "the outer one"
        yield (
            f"the profile in {file} fades at {profile.edge:.4f} of its outer radius, but the "
            f"radius that is quoted is {quoted}",
            "Set radius_ratio to the model's Rosseland radius over its outer radius.",
        )
    if np.interp(0.5, profile.mu, profile.intensity) > 1.01 * profile.intensity[-1]:
        yield (
            f"the profile in {file} brightens towards the limb",
            "Check that its column 1 is μ, which is 1 at the centre, and not the radius.",
        )


def _profile_entry(
    path: Path, column: str, radius_ratio: float | None, range_um: tuple[float, float] | None
) -> _Entry:
    """Raises ValueError for a file that holds no profile."""
    try:
        profile = read_profile(path, column, radius_ratio or 1.0)
    except DataError as error:
        raise ValueError(f"{path.name}: {error}") from None
    doubts = tuple(_doubts(profile, path.name, radius_ratio))
    return _Entry(Band.of_profile(profile, range_um), profile_file=path, doubts=doubts)


def _entry_of_text(text: str, folder: Path) -> _Entry:
    match = _PROFILE_TEXT.fullmatch(text.strip())
    if not match:
        return _Entry(_possible(Band.parse(text)))
    ratio = parse_number(match["ratio"]) if match["ratio"] else None
    problem = "" if ratio is None else range_problem(ratio, *_RADIUS_RATIOS)
    if problem:
        raise ValueError(f"radius_ratio {problem}, not {ratio:g}")
    path = folder / os.path.expanduser(match["file"].strip())
    range_um = parse_range_um(match["span"]) if match["span"] else None
    return _profile_entry(path, (match["column"] or "").strip(), ratio, range_um)


def rule_of_text(text: str, place: str, folder: Path | None = None) -> DarkeningRule:
    """'power:0.14', or by band as in 'linear:0.68+-0.02@0.6-0.9; linear:fit@2-2.4'.

    A profile is 'profile:FILE,COLUMN,RADIUS_RATIO'; its path starts in `folder`.
    """
    try:
        entries = [_entry_of_text(part, folder or Path.cwd()) for part in text.split(";")]
        return DarkeningRule(place, _by_wavelength(entries))
    except ValueError as error:
        raise UsageError(f"{place}: {error}") from None


def rule_of_values(values: object, place: str) -> DarkeningRule:
    """From a caller's dictionary with the keys of a catalogue's band, or a list of them."""
    node = Node(yaml.compose(json.dumps(values, default=str, ensure_ascii=False)), place)
    try:
        return replace(read_rule(node, (), Path.cwd()), place=place)
    except UsageError as error:
        # There is no file whose line it could name.
        raise UsageError(str(error).replace(", line 1", "", 1)) from None


def _filter_ranges(filters: Sequence[str]) -> dict[str, tuple[float, float]]:
    """The wavelengths in µm that are nearest to each of the standard filters among these."""
    centres = {name: um for name, um in BANDS_UM.items() if name in filters}
    ranges = {}
    for name, um in centres.items():
        borders = [math.sqrt(um * other) for other in centres.values() if other != um]
        shortest = max([um / _FILTER_REACH, *(b for b in borders if b < um)])
        longest = min([um * _FILTER_REACH, *(b for b in borders if b > um)])
        ranges[name] = round(shortest, 2), round(longest, 2)
    return ranges


def _from_grid(
    node: Node, keys: dict[str, Node], band: Band, tables: Sequence[DarkeningTable]
) -> list[_Entry]:
    """An entry for the filter that is named, or else for each standard filter of the tables."""
    law = band.disc.law
    holders: dict[str, tuple[DarkeningTable, ...]] = defaultdict(tuple)
    for table in (table for table in tables if law in table.laws):
        for name in table.filters:
            holders[name] += (table,)
    if not holders:
        others = short_list(f"{t.name} has the {' and '.join(t.laws)} law" for t in tables)
        raise node.error(
            f"no table under limb_darkening_tables has coefficients of the {law} law"
            + (f"; {others}" if others else "")
        )
    held = short_list(sorted(holders), 30)
    entry = _Entry(band, has_model_error="error" not in keys)
    if "filter" in keys:
        name = keys["filter"].text()
        if name not in holders:
            raise keys["filter"].error(f"the tables have the {law} law in {held}, not in '{name}'")
        return [replace(entry, tables=holders[name], filter=name)]
    ranges = _filter_ranges(list(holders))
    if band.range_um or not ranges:
        raise node.error(f"'filter' is missing: choose among {held}")
    return [
        replace(entry, band=replace(band, range_um=span), tables=holders[name], filter=name)
        for name, span in ranges.items()
    ]


def _from_profile(
    node: Node, keys: dict[str, Node], range_um: tuple[float, float] | None, folder: Path
) -> _Entry:
    labels = node.require(keys, "file").files(folder)
    if len(labels) > 1:
        raise keys["file"].error(f"a band takes one profile, and this is {short_list(labels)}")
    column = keys["column"].text() if "column" in keys else ""
    ratio = keys["radius_ratio"].number(*_RADIUS_RATIOS) if "radius_ratio" in keys else None
    return _profile_entry(folder / labels[0], column, ratio, range_um)


def _entries(node: Node, tables: Sequence[DarkeningTable], folder: Path) -> list[_Entry]:
    keys = node.mapping(("law", "wavelength_um", *_LAW_KEYS, *_PROFILE_KEYS))
    law = law_named(node.require(keys, "law").text())
    range_um = read_range_um(keys["wavelength_um"]) if "wavelength_um" in keys else None
    for key in _LAW_KEYS if law == PROFILE else _PROFILE_KEYS:
        if key in keys:
            raise keys[key].error(f"does not apply to 'law: {law}'")
    if law == PROFILE:
        return [_from_profile(node, keys, range_um, folder)]
    items = [] if law == "uniform" else node.require(keys, "value").items()
    words = [item.text().lower() for item in items]
    count = len(LAWS[law].symbols)
    errors = [item.number(0, 1) for item in keys["error"].items()] if "error" in keys else []
    if "error" in keys and len(errors) != count:
        raise keys["error"].error(f"the {law} law takes {count}, one for each coefficient")
    if words == [GRID]:
        return _from_grid(node, keys, Band.of(law, LAWS[law].typical, errors, range_um), tables)
    if "filter" in keys:
        raise keys["filter"].error(f"applies only to 'value: {GRID}'")
    if errors and set(words) == {FIT}:
        raise keys["error"].error("a fitted coefficient takes its error from the data")
    values = [None if w == FIT else _number(item) for w, item in zip(words, items, strict=True)]
    return [_Entry(_possible(Band.stated(law, values, errors, range_um)))]


def _number(node: Node) -> float:
    if node.text()[0].isalpha():
        raise node.error(f"'{node.text()}' is not a number, '{FIT}' or '{GRID}'")
    return node.number(-100, 100)


def read_rule(node: Node, tables: Sequence[DarkeningTable], folder: Path) -> DarkeningRule:
    """A `limb_darkening` key: text, one band, or a list of bands."""
    entries: list[_Entry] = []
    for item in node.items():
        try:
            if item.is_mapping:
                entries += _entries(item, tables, folder)
            else:
                entries += rule_of_text(item.text(), item.place, folder).entries
        except ValueError as error:
            raise item.error(str(error)) from None
    if not entries:
        raise node.error("expected a law, as in {law: power, value: 0.14}")
    try:
        rule = DarkeningRule(node.place, _by_wavelength(entries))
    except ValueError as error:
        raise node.error(str(error)) from None
    node.inputs.extend(rule.inputs)
    return rule


def read_tables(node: Node, folder: Path) -> list[DarkeningTable]:
    """One item of `limb_darkening_tables`."""
    keys = node.mapping(("file", "filter", *CHOICES)) if node.is_mapping else {"file": node}
    chosen = {key: value.text() for key, value in keys.items() if key != "file"}
    if "microturbulence_km_s" in keys:
        chosen["microturbulence_km_s"] = f"{keys['microturbulence_km_s'].number(0, 100):g}"
    return node.require(keys, "file").read_files(folder, lambda path: DarkeningTable(path, chosen))
