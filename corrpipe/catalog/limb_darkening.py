"""The catalogue's `limb_darkening` entries, and the source that they give to a star."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from corrpipe.catalog.options import read_range_um
from corrpipe.catalog.yaml_nodes import Node
from corrpipe.core.errors import DataError, UsageError
from corrpipe.data.measured import Measured, StarProperties
from corrpipe.data.names import short_list
from corrpipe.formats.tables.calibrators import BANDS_UM
from corrpipe.formats.tables.darkening import CHOICES, DarkeningTable
from corrpipe.sources.darkening import FIT, Band, LimbDarkening, uncovered
from corrpipe.sources.fundamental import derive
from corrpipe.sources.grid import GridDarkening, OutsideGridError, Track
from corrpipe.sources.laws import LAWS, impossibility, law_named

GRID = "grid"
# A filter of a grid serves wavelengths up to this ratio from its own, unless another is nearer.
_FILTER_REACH = 1.2
_FIRST_GUESS_K = 5800.0


@dataclass(frozen=True)
class _Entry:
    """A band as the catalogue gives it. With a `table`, its coefficients are still to find."""

    band: Band
    table: DarkeningTable | None = None
    filter: str = ""


@dataclass(frozen=True)
class DarkeningRule:
    """One `limb_darkening` key; `place` says where it stands."""

    place: str
    entries: tuple[_Entry, ...]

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

    def _track(self, entry: _Entry, logg: Measured, feh: Measured) -> Track | None:
        if entry.table is None:
            return None
        try:
            return entry.table.grid(entry.band.disc.law, entry.filter).track(logg, feh)
        except DataError as error:
            raise UsageError(f"{self.place}: {entry.table.name}: {error}") from None

    def source(
        self, name: str, star: StarProperties, wavelengths_um: Sequence[float] | None = None
    ) -> LimbDarkening:
        """The source of the star `name`, with only the bands that these wavelengths need."""
        entries = self._used(name, wavelengths_um)
        bands, flux = tuple(entry.band for entry in entries), star.bolometric_flux_w_m2
        if not any(entry.table for entry in entries):
            return LimbDarkening(bands)
        needs = {"teff_k (or a bolometric flux)": star.teff_k or flux}
        needs |= {"logg": star.logg, "feh": star.feh}
        missing = [key for key, given in needs.items() if given is None]
        if missing:
            raise self._error(name, f"the grid needs {' and '.join(missing)}")
        assert star.logg is not None and star.feh is not None
        try:
            tracks = tuple(self._track(entry, star.logg, star.feh) for entry in entries)
            source = GridDarkening(bands, (), tracks, star.logg, star.feh)
            guess = Measured(float(np.clip(_FIRST_GUESS_K, *source.teff_range_k)))
            source = source.at_temperature(star.teff_k or guess)
        except OutsideGridError as error:
            raise self._error(name, error) from None
        if flux is None:
            return LimbDarkening(source.bands, source.shared)
        return replace(source, teff_at_1mas_k=derive("teff_k", Measured(1.0), star))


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


def rule_of_text(text: str, place: str) -> DarkeningRule:
    """'power:0.14', or by band as in 'linear:0.68+-0.02@0.6-0.9; linear:fit@2-2.4'."""
    try:
        entries = [_Entry(_possible(Band.parse(part))) for part in text.split(";")]
        return DarkeningRule(place, _by_wavelength(entries))
    except ValueError as error:
        raise UsageError(f"{place}: {error}") from None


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
    holders = {name: t for t in reversed(tables) if law in t.laws for name in t.filters}
    if not holders:
        raise node.error(f"no table under limb_darkening_tables has coefficients of the {law} law")
    held = short_list(sorted(holders), 30)
    if "filter" in keys:
        name = keys["filter"].text()
        if name not in holders:
            raise keys["filter"].error(f"the tables have the {law} law in {held}, not in '{name}'")
        return [_Entry(band, holders[name], name)]
    ranges = _filter_ranges(list(holders))
    if band.range_um or not ranges:
        raise node.error(f"'filter' is missing: choose among {held}")
    return [
        _Entry(replace(band, range_um=span), holders[name], name) for name, span in ranges.items()
    ]


def _entries(node: Node, tables: Sequence[DarkeningTable]) -> list[_Entry]:
    keys = node.mapping(("law", "value", "error", "wavelength_um", "filter"))
    law = law_named(node.require(keys, "law").text())
    range_um = read_range_um(keys["wavelength_um"]) if "wavelength_um" in keys else None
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


def read_rule(node: Node, tables: Sequence[DarkeningTable]) -> DarkeningRule:
    """A `limb_darkening` key: text, one band, or a list of bands."""
    entries: list[_Entry] = []
    for item in node.items():
        try:
            if item.is_mapping:
                entries += _entries(item, tables)
            else:
                entries += rule_of_text(item.text(), item.place).entries
        except ValueError as error:
            raise item.error(str(error)) from None
    if not entries:
        raise node.error("expected a law, as in {law: power, value: 0.14}")
    try:
        return DarkeningRule(node.place, _by_wavelength(entries))
    except ValueError as error:
        raise node.error(str(error)) from None


def read_tables(node: Node, folder: Path) -> list[DarkeningTable]:
    """One item of `limb_darkening_tables`."""
    keys = node.mapping(("file", "filter", *CHOICES)) if node.is_mapping else {"file": node}
    chosen = {key: value.text() for key, value in keys.items() if key != "file"}
    if "microturbulence_km_s" in keys:
        chosen["microturbulence_km_s"] = f"{keys['microturbulence_km_s'].number(0, 100):g}"
    return node.require(keys, "file").read_files(folder, lambda path: DarkeningTable(path, chosen))
