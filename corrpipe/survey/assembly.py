"""From indexed files to a survey: observations with their set-ups and roles."""

import math
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from corrpipe.catalog.catalog import Catalog, DataFile
from corrpipe.catalog.rules import instrument_matches
from corrpipe.core.errors import UsageError
from corrpipe.core.notice import Note, Notice
from corrpipe.data.names import short_list
from corrpipe.data.observation import ObservationInfo
from corrpipe.formats.instruments import product_named
from corrpipe.survey.calibrated_with import assign_calibrated_with
from corrpipe.survey.duplicates import drop_duplicates
from corrpipe.survey.entry import Entry
from corrpipe.survey.index import FileRecord, observation_key
from corrpipe.survey.namesakes import find_namesakes
from corrpipe.survey.nights import keep_nights_whole
from corrpipe.survey.places import check_places, tell_apart
from corrpipe.survey.roles import Roles, absent_stars, assign_roles
from corrpipe.survey.setup_groups import assign_setups
from corrpipe.survey.stated_roles import conflicts_between_files
from corrpipe.survey.table_checks import assumptions, with_sightings
from corrpipe.survey.unreached import idle_choices, out_of_reach

Files = Sequence[tuple[DataFile, FileRecord]]


@dataclass
class Survey:
    catalog: Catalog  # as given, but for stars that only the data tell apart
    entries: list[Entry] = field(default_factory=list)
    roles: Roles = field(default_factory=Roles)
    setups: dict[str, dict[str, Any]] = field(default_factory=dict)  # descriptions, by key
    warnings: list[Notice] = field(default_factory=list)


def _tracked_twice(catalog: Catalog, infos: Sequence[ObservationInfo]) -> set[int]:
    """The ids of what GRAVITY's fringe tracker saw of stars that its science channel saw too."""
    in_science = {catalog.star_key(info.target) for info in infos if info.mode.arm[:2] == "SC"}
    return {
        id(info)
        for info in infos
        if info.mode.arm[:2] == "FT" and catalog.star_key(info.target) in in_science
    }


def _selected(
    catalog: Catalog, files: Files, settings_key: str, warnings: list[Notice]
) -> tuple[list[Entry], list[Entry]]:
    """The observations to use, and the fringe tracker's views that repeat some of them."""
    entries: list[Entry] = []
    spare: list[Entry] = []
    for file, record in files:
        warnings += [Notice(file.label, text) for text in record.warnings]
        warnings += [Note(file.label, text) for text in record.notes]
        named = product_named(os.path.basename(file.label))
        if record.observations and named and not named.is_observation:
            message = f"not used: its pipeline's name for it says that it is {named.value}"
            warnings.append(Notice(file.label, message, "If it holds observations, rename it."))
            continue
        infos, wanted = list(record.observations), file.selection.instruments
        twice = set() if wanted else _tracked_twice(catalog, infos)
        if wanted:
            infos = [i for i in infos if any(instrument_matches(w, i.mode) for w in wanted)]
            if record.observations and not infos:
                held = short_list(sorted({info.mode.instrument for info in record.observations}))
                warnings.append(
                    Notice(
                        file.label,
                        f"has no instrument '{short_list(wanted)}', only {held}",
                        "Check the entry's 'instrument' and 'files'.",
                    )
                )
        elif twice:
            message = (
                "using GRAVITY's science channel, not the fringe tracker's view of the same light"
            )
            warnings.append(
                Note(file.label, message, "For the other, set 'instrument: GRAVITY_FT'.")
            )
        used = set(map(id, infos))
        for place, info in enumerate(record.observations):
            if id(info) in used:
                key = observation_key(settings_key, record.key, place)
                size, star = len(infos) - len(twice), catalog.star_key(info.target)
                entry = Entry(info, file, size, star, key, place)
                if file.selection.calibrated is not None:
                    entry.info = replace(info, calibrated=file.selection.calibrated)
                (spare if id(info) in twice else entries).append(entry)
    return entries, spare


def _for_tracked_stars(survey: Survey, spare: Sequence[Entry]) -> list[Entry]:
    """The calibrators' views that a star needs, which only the fringe tracker saw."""
    nights = {
        entry.info.mode.night
        for entry in survey.entries
        if entry.info.mode.arm[:2] == "FT"
        and not (entry.info.calibrated or entry.star in survey.roles.diameters)
    }
    needed = [
        entry
        for entry in spare
        if entry.star in survey.roles.diameters
        and entry.info.mode.night in nights
        and not entry.info.calibrated
    ]
    for entries in _by_star(needed).values():
        drop_duplicates(entries)
    return [entry for entry in needed if entry.pairs]


def _by_star(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    stars = defaultdict(list)
    for entry in entries:
        stars[entry.star].append(entry)
    return dict(sorted(stars.items()))


def _settle_pboot(survey: Survey) -> None:
    """A pboot file may be raw or calibrated, and need not say which."""
    pboot = [entry for entry in survey.entries if entry.info.kind == "pboot"]
    with_calibrators = {e.file.entry for e in pboot if e.star in survey.roles.diameters}
    for number in sorted({entry.file.entry for entry in pboot} - with_calibrators):
        unsure = [
            e
            for e in pboot
            if e.file.entry == number
            and e.file.selection.calibrated is None
            and not e.info.calibrated
        ]
        for entry in unsure:
            entry.info = replace(entry.info, calibrated=True)
        if unsure:
            message = "these pboot files hold no calibrator, so they are taken as calibrated"
            advice = "Say which they are with 'calibrated: true' or 'calibrated: false'."
            survey.warnings.append(Notice(f"data[{number}]", message, advice))


def assemble_survey(catalog: Catalog, files: Files, settings_key: str) -> Survey:
    """`settings_key` stands for all that decides a bootstrap, besides its file."""
    catalog, warnings = tell_apart(catalog, (i for _, record in files for i in record.observations))
    survey = Survey(catalog, warnings=warnings)
    selected, spare = _selected(catalog, files, settings_key, survey.warnings)
    sky = check_places(catalog, _by_star(selected))
    survey.entries = [entry for entry in selected if entry not in sky.strays]
    survey.warnings += [*sky.warnings, *keep_nights_whole(survey.entries + spare)]
    stars = _by_star(survey.entries)
    for entries in stars.values():
        survey.warnings += drop_duplicates(entries)
    survey.entries = [entry for entry in survey.entries if entry.pairs]

    stated = [
        diameter._replace(source=f"{diameter.source} of {file.label}")
        for file, record in files
        for diameter in record.diameters
    ]
    # A calibrator that is excluded outright needs no diameter.
    ignored = {catalog.star_key(rule.whole_star) for rule in catalog.exclusions}
    observed = {star: [entry.info for entry in entries] for star, entries in stars.items()}
    catalog = survey.catalog = with_sightings(catalog, observed)
    survey.roles = assign_roles(catalog, observed, stated, ignored)
    survey.warnings += survey.roles.warnings + find_namesakes(catalog, observed, survey.roles)
    science = ((name, file.label) for file, record in files for name in record.science)
    survey.warnings += conflicts_between_files(catalog, survey.roles, stated, science)
    survey.entries += _for_tracked_stars(survey, spare)
    _settle_pboot(survey)
    in_headers = {file.label: record.calibrated_with for file, record in files}
    names, warnings = assign_calibrated_with(catalog, survey.entries, in_headers)
    survey.roles.names |= {star: name for star, name in names.items() if star not in observed}
    survey.warnings += warnings + absent_stars(catalog, survey.roles) + assumptions(catalog)
    for entry in survey.entries:
        entry.is_calibrator = entry.star in survey.roles.diameters and not entry.info.calibrated
        entry.two_places = entry.star in sky.doubtful
    survey.setups, warnings = assign_setups(catalog, survey.entries)
    survey.warnings += warnings
    survey.warnings += idle_choices(catalog, survey.entries, survey.roles)
    survey.warnings += out_of_reach(catalog, survey.entries, survey.roles)
    blind = {
        entry.file.label
        for entry in survey.entries
        if entry.setup.interpolation.angle_scale_deg < math.inf
        and math.isnan(entry.info.pointing_deg)
    }
    if blind:
        raise UsageError(
            "angle_scale_deg needs the site and the star's coordinates, which are not in "
            + short_list(sorted(blind))
        )
    # Ties go by the data, not by a key: keys follow the code, and the order decides the last bits.
    survey.entries.sort(
        key=lambda e: (e.setup.night, e.setup.key, max(0, e.info.mjd), e.info.rows, e.file.label)
    )
    return survey
