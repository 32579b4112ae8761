"""Why a star's set-up has no calibrator, though one was observed that night."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import Notice
from corrpipe.data.names import short_list
from corrpipe.data.observation import Mode
from corrpipe.survey.entry import Entry
from corrpipe.survey.exclusions import Exclusions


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


def out_of_reach(
    catalog: Catalog, entries: Sequence[Entry], names: Mapping[str, str]
) -> list[Notice]:
    """For each star and set-up without a calibrator, what keeps the night's nearest one away."""
    calibrators, exclusions = defaultdict(list), Exclusions(catalog)
    for entry in entries:
        if entry.is_calibrator:
            calibrators[entry.setup.night].append(entry)
    served = {entry.setup.key for own in calibrators.values() for entry in own}
    alone = {
        (entry.star, entry.setup.key): entry
        for entry in entries
        if not (entry.info.calibrated or entry.setup.key in served)
        and not exclusions.leave_nothing(entry)
    }
    warnings = []
    for (star, _), entry in sorted(alone.items()):
        found = [(list(_differences(entry, c)), c) for c in calibrators.get(entry.setup.night, ())]
        if not found:
            continue
        differences, nearest = min(
            found, key=lambda item: (len(item[0]), abs(item[1].info.mjd - entry.info.mjd))
        )
        if differences:
            message = (
                f"on {entry.setup.night} its nearest calibrator, {names[nearest.star]} in "
                f"{nearest.file.label}, cannot serve it, as it differs in {short_list(differences)}"
            )
            warnings.append(Notice(names[star], message, "Only a calibrator of its set-up can."))
    return warnings
