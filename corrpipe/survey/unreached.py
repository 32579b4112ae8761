"""Why a star cannot use a calibrator that was observed that night, or that it names."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import Notice
from corrpipe.data.names import short_list, star_suggestion
from corrpipe.data.observation import Mode
from corrpipe.survey.entry import Entry
from corrpipe.survey.exclusions import Exclusions
from corrpipe.survey.roles import Roles


def _channels(mode: Mode) -> str:
    return f"{mode.n_channels} at {mode.shortest_um:.4f}–{mode.longest_um:.4f} µm"


def _differences(own: Entry, other: Entry) -> Iterator[str]:
    """What `other` has, that `own` has not."""
    mode, its_mode = own.info.mode, other.info.mode
    settings, its_settings = dict(mode.settings), dict(its_mode.settings)
    for key in sorted(settings.keys() | its_settings.keys()):
        if settings.get(key) != its_settings.get(key):
            yield f"{key} ({its_settings.get(key, 'absent')}, not {settings.get(key, 'absent')})"
    if mode.arm != its_mode.arm:
        yield f"the channel ({its_mode.instrument}, not {mode.instrument})"
    elif _channels(mode) != _channels(its_mode):
        yield f"the wavelengths ({_channels(its_mode)}, not {_channels(mode)})"
    if not (own.info.stations <= other.info.stations or other.info.stations <= own.info.stations):
        stations, its_stations = ("-".join(sorted(e.info.stations)) for e in (own, other))
        yield f"the stations ({its_stations}, not {stations})"


def _obstacle(
    catalog: Catalog, exclusions: Exclusions, own: Entry, calibrator: Entry
) -> tuple[int, str]:
    """How many things keep a calibrator's observation from serving another, and which."""
    if calibrator.setup.key != own.setup.key:
        differences = list(_differences(own, calibrator)) or ["its set-up"]
        return 1 + len(differences), f"it differs in {short_list(differences)}"
    allowed = catalog.calibrators_of(own.star)
    if allowed and calibrator.star not in allowed:
        return 1, "the star's own 'calibrators' leave it out"
    if exclusions.cuts(calibrator, own.star) is None:
        return 1, "an 'exclude' rule leaves it out"
    return 0, ""


def out_of_reach(catalog: Catalog, entries: Sequence[Entry], roles: Roles) -> Iterator[Notice]:
    """For each star and set-up without a calibrator, what keeps the night's nearest one away."""
    calibrators, science, exclusions = defaultdict(list), defaultdict(list), Exclusions(catalog)
    for entry in entries:
        if entry.is_calibrator:
            calibrators[entry.setup.night].append(entry)
        elif not entry.info.calibrated:
            science[entry.star, entry.setup.key].append(entry)
    for (star, setup), own in sorted(science.items()):
        kept = [entry for entry in own if not exclusions.leave_nothing(entry)]
        if not kept or kept[0].setup.night not in calibrators:
            continue
        entry = kept[0]
        obstacle = functools.partial(_obstacle, catalog, exclusions, entry)
        offered = calibrators[entry.setup.night]
        if any(c.setup.key == setup and not obstacle(c)[0] for c in offered):
            continue
        nearest = min(offered, key=lambda c: (obstacle(c)[0], abs(c.info.mjd - entry.info.mjd)))
        yield Notice(
            roles.names[star],
            f"on {entry.setup.night} its nearest calibrator, {roles.names[nearest.star]} in "
            f"{nearest.file.label}, cannot serve it, as {obstacle(nearest)[1]}",
            "Its observations in that set-up are left out until they have a calibrator.",
        )


def idle_choices(catalog: Catalog, entries: Sequence[Entry], roles: Roles) -> Iterator[Notice]:
    """Warnings for the names under a target's `calibrators` that choose nothing."""
    uncalibrated = {entry.star for entry in entries if not entry.info.calibrated}
    for star, chosen in catalog.own_calibrators.items():
        if star in uncalibrated:
            for name in (n for n in chosen if catalog.star_key(n) not in roles.diameters):
                hint = star_suggestion(name, (roles.names[key] for key in roles.diameters))
                yield Notice(
                    roles.names[star],
                    f"its 'calibrators' name {name}, which is no calibrator in the data{hint}",
                    "Check the spelling, and that this star has a diameter.",
                )
        elif star in roles.observed:
            yield Notice(
                roles.names[star],
                "its data are calibrated already, so its 'calibrators' have no effect",
                "To say which stars calibrated them, move the list to their entry under 'data'.",
            )
