"""Which observations share a set-up, however their files were merged, split or converted."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.arrays import members
from corrpipe.core.keys import content_key
from corrpipe.core.notice import Notice
from corrpipe.data.exposures import exposures_of
from corrpipe.data.observation import SAME_CHANNELS, Mode
from corrpipe.data.setups import SetUp
from corrpipe.survey.entry import Entry

# Calibrated channels need no partners. Two wavelength calibrations of one night share their error.
_SAME_SPECTROGRAPH, _SAME_FILTER = 0.01, 0.1


def _settings(entry: Entry) -> tuple[tuple[str, str], ...]:
    """Settings choose calibrators. Of calibrated data, which often lost their headers when they
    were merged, only those that the catalogue asks for count."""
    asked, settings = entry.file.options.setup_keywords, entry.info.mode.settings
    return tuple(s for s in settings if s[0] in asked) if entry.info.calibrated else settings


def _by_spectrum(entries: Sequence[Entry]) -> Iterator[list[Entry]]:
    """Groups whose wavelength tables are one, but for rounding or another calibration."""
    by_table = defaultdict(list)
    for entry in entries:
        mode = entry.info.mode
        by_table[mode.spectrum, mode.n_channels, entry.info.kind == "table"].append(entry)
    groups = list(by_table.values())
    if len(groups) == 1:
        yield from groups
        return
    modes = [group[0].info.mode for group in groups]
    low, high = np.log([(mode.shortest_um, mode.longest_um) for mode in modes]).T
    count = np.array([mode.n_channels for mode in modes])
    if entries[0].info.calibrated:
        tolerance = np.where(count == 1, _SAME_FILTER, _SAME_SPECTROGRAPH)
    else:
        spacing = np.where(count == 1, math.inf, (high - low) / (count - 1).clip(min=1))
        tolerance = np.minimum(SAME_CHANNELS, spacing / 4)
    apart = np.maximum(np.abs(low - low[:, None]), np.abs(high - high[:, None]))
    same = (count == count[:, None]) & (apart <= tolerance)
    # A table lists only the channels that were good, and may give no wavelengths at all.
    is_table = np.array([key[2] for key in by_table])
    overlap = (low <= high[:, None]) & (high >= low[:, None])
    unknown = np.isnan(low) & np.isnan(low[:, None])
    family = np.array([mode.family for mode in modes])
    same |= (is_table | is_table[:, None]) & (family == family[:, None]) & (overlap | unknown)
    for numbers in members(connected_components(same, directed=False)[1]):
        yield [entry for number in numbers for entry in groups[number]]


def _stations_in_use(entries: Sequence[Entry]) -> dict[Entry, frozenset[str]]:
    """Each observation's stations, with those of its other baselines in other files."""
    stations = {entry: entry.info.stations for entry in entries}
    if len(set(stations.values())) == 1:
        return stations
    by_star: dict[str, list[tuple[Entry, str]]] = defaultdict(list)
    for entry in sorted(entries, key=lambda entry: entry.info.mjd):
        by_star[entry.star] += [(entry, row.stations) for row in entry.info.rows]
    for rows in by_star.values():
        mjd = np.array([entry.info.mjd for entry, _ in rows])
        for exposure in exposures_of(mjd, [pair for _, pair in rows]):
            together = {rows[k][0] for k in exposure}
            every = frozenset().union(*(entry.info.stations for entry in together))
            stations |= {entry: stations[entry] | every for entry in together}
    return stations


def _by_stations(entries: Sequence[Entry]) -> dict[frozenset[str], list[Entry]]:
    """An observation that lost a telescope joins the nearest set-up that has its stations."""
    if entries[0].info.calibrated:
        return {frozenset().union(*(entry.info.stations for entry in entries)): list(entries)}
    found = defaultdict(list)
    for entry, stations in _stations_in_use(entries).items():
        found[stations].append(entry)
    whole = [s for s in sorted(found, key=sorted) if not any(s < other for other in found)]
    groups = {stations: list(found[stations]) for stations in whole}
    for own in found.keys() - set(whole):
        for entry in found[own]:
            apart = {
                stations: min(abs(other.info.mjd - entry.info.mjd) for other in found[stations])
                for stations in whole
                if own < stations
            }
            groups[min(apart, key=apart.__getitem__)].append(entry)
    return groups


def _groups(entries: Sequence[Entry]) -> Iterator[tuple[str, frozenset[str], list[Entry]]]:
    """Each set-up's key, stations and observations."""
    by_mode = defaultdict(list)
    for entry in entries:
        mode = entry.info.mode
        by_mode[mode.night, mode.arm, _settings(entry), entry.info.calibrated].append(entry)
    for (night, arm, settings, calibrated), alike in by_mode.items():
        for same in _by_spectrum(alike):
            spectrum = min(entry.info.mode.spectrum for entry in same)
            for stations, group in _by_stations(same).items():
                identity = (night, arm, spectrum, settings), calibrated
                yield content_key(identity, sorted(stations)), stations, group


def assign_setups(
    catalog: Catalog, entries: Sequence[Entry]
) -> tuple[dict[str, dict[str, Any]], list[Notice]]:
    """Give each entry its set-up; return the set-ups' descriptions by key, and any warnings."""
    descriptions, unused = {}, set(catalog.overrides)
    for key, stations, group in _groups(entries):
        modes: set[Mode] = {entry.info.mode for entry in group}
        mode = min(modes, key=lambda m: (m.instrument, -m.n_channels, m.spectrum, m.settings))
        interpolation = catalog.interpolation
        for override in catalog.overrides:
            if any(override.scope.covers(other, key) for other in modes):
                interpolation = override.apply(interpolation)
                unused.discard(override)
        # Calibrated data need no interpolation, so changing it must not redo them.
        calibrated = group[0].info.calibrated
        setup = SetUp(key, mode.night) if calibrated else SetUp(key, mode.night, interpolation)
        smearing = mode.smearing if catalog.smearing == "auto" else catalog.smearing
        setup = replace(setup, instrument=mode.family, smearing=smearing)
        for entry in group:
            entry.setup = setup
        descriptions[key] = {
            "setup": setup.short_key,
            "night": mode.night,
            "stations": sorted(stations),
            "instrument": mode.instrument,
            "family": mode.family,
            "smearing": smearing,
            "channels": mode.n_channels,
            "settings": {
                k: v for k, v in mode.settings if all((k, v) in m.settings for m in modes)
            },
        }
    warnings = [Notice(o.place, "matches no set-up") for o in catalog.overrides if o in unused]
    return descriptions, warnings
