"""Two stars under one name, as their coordinates or the case of their letters show."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.errors import UsageError
from corrpipe.core.notice import Note, Notice, counted
from corrpipe.data.names import cased_key, differ_by_case, short_list, uncased
from corrpipe.data.observation import ObservationInfo
from corrpipe.data.sky import Position, distance_text, is_known, may_be_one_star
from corrpipe.survey.entry import Entry
from corrpipe.survey.exclusions import Exclusions


def _listed_name(catalog: Catalog, star: str) -> str:
    stated = catalog.calibrators.get(star)
    return catalog.targets.get(star) or (stated.name if stated else "")


def _placed(infos: Iterable[ObservationInfo]) -> Position | None:
    return min((info.position for info in infos if is_known(info.position)), default=None)


def tell_apart(catalog: Catalog, infos: Iterable[ObservationInfo]) -> tuple[Catalog, list[Notice]]:
    """A catalogue in which u Car and U Car are two stars, if the data hold both.

    The one that the catalogue means keeps its key, and so its entries and rules.
    """
    spelled: dict[str, dict[str, list[ObservationInfo]]] = defaultdict(lambda: defaultdict(list))
    for info in infos:
        cased = cased_key(info.target)
        if cased != uncased(cased):
            spelled[uncased(cased)][cased].append(info)
    aliases = {}
    notices: list[Notice] = []
    for forms in spelled.values():
        if len(forms) < 2 or forms.keys() & catalog.aliases.keys():
            continue
        lower, upper = (forms[key] for key in sorted(forms))
        here, there = _placed(lower), _placed(upper)
        if here and there and may_be_one_star(here, there):
            continue
        star = catalog.star_key(upper[0].target)
        listed, stated = _listed_name(catalog, star), catalog.positions.get(star)
        means_lower = differ_by_case(listed, upper[0].target) or not may_be_one_star(stated, there)
        kept, other = (own[0].target for own in ((lower, upper) if means_lower else (upper, lower)))
        aliases[cased_key(other)] = cased_key(other)
        if here and there:
            message = f"lies {distance_text(here, there)} from {kept}, and is another star"
            notices.append(Note(other, message))
        else:
            message = f"differs from {kept} only in case, and is reduced as another star"
            advice = f"If they are one, give {kept} 'aliases: [{other}]'; if not, list both."
            notices.append(Notice(other, message, advice))
    return replace(catalog, aliases=catalog.aliases | aliases) if aliases else catalog, notices


class _Place(NamedTuple):
    position: Position
    entries: list[Entry]


def _places(entries: Sequence[Entry]) -> list[_Place]:
    """One star's observations that have a position, gathered by it."""
    alike = defaultdict(list)
    for entry in entries:
        if is_known(entry.info.position):
            alike[round(entry.info.ra_deg, 2), round(entry.info.dec_deg, 2)].append(entry)
    places: list[_Place] = []
    # A right ascension in hours comes after the same one in degrees.
    for _, own in sorted(alike.items(), reverse=True):
        position = own[0].info.position
        near = next((place for place in places if may_be_one_star(place.position, position)), None)
        if near:
            near.entries.extend(own)
        else:
            places.append(_Place(position, own))
    return places


@dataclass
class SkyCheck:
    """What comparing names with positions showed."""

    strays: set[Entry] = field(default_factory=set)  # at another star's place, and not to be used
    doubtful: set[str] = field(default_factory=set)  # stars that may still be two
    warnings: list[Notice] = field(default_factory=list)


def _files(place: _Place) -> str:
    labels = short_list(sorted({entry.file.label for entry in place.entries}), 3)
    return f"{counted(len(place.entries), 'observation')} ({labels})"


def _home(catalog: Catalog, star: str, places: Mapping[str, list[_Place]]) -> _Place:
    """A star's own place: the catalogue's or a table's, else where most of its data lie."""
    if len(places[star]) == 1:
        return places[star][0]
    stated = None
    with contextlib.suppress(UsageError):
        stated = catalog.position_of(places[star][0].entries[0].info.target)

    def rank(place: _Place) -> tuple[int, ...]:
        sharers = [
            key
            for key, own in places.items()
            if key != star and any(may_be_one_star(place.position, p.position) for p in own)
        ]
        is_twins = any(uncased(key) == uncased(star) for key in sharers)
        return (
            may_be_one_star(stated, place.position),
            not is_twins,
            len(place.entries),
            not sharers,
        )

    return max(places[star], key=rank)


def _check_stray(star: str, place: _Place, homes: Mapping[str, _Place], found: SkyCheck) -> None:
    """Observations away from their star's home: another star's, if that is where they lie."""

    def others_at(position: Position) -> list[str]:
        return [
            key
            for key, home in homes.items()
            if key != star and may_be_one_star(position, home.position)
        ]

    home, others = homes[star].position, others_at(place.position)
    name = homes[star].entries[0].info.target
    message = f"has {_files(place)} {distance_text(place.position, home)} from the rest"
    twin = next((other for other in others if uncased(other) == uncased(star)), None)
    if twin:
        # U_CAR may be either star.
        own_name = homes[twin].entries[0].info.target
        for entry in place.entries:
            entry.star, entry.info = twin, replace(entry.info, target=own_name)
        found.warnings.append(Note(name, f"{message}, taken as {own_name}'s"))
    elif others and not others_at(home):
        found.strays.update(place.entries)
        message += f", at the place of {homes[others[0]].entries[0].info.target}: left out"
        advice = "Correct the name or the coordinates in OI_TARGET, or exclude the files."
        found.warnings.append(Notice(name, message, advice))
    else:
        found.doubtful.add(star)
        advice = "If they are of another star, rename it in the files, or exclude them."
        found.warnings.append(Notice(name, f"{message}; all are taken as one star's", advice))


def _check_listing(catalog: Catalog, star: str, entries: Sequence[Entry], found: SkyCheck) -> None:
    """The catalogue's entry against the data: its position, or else the case of its name."""
    listed, stated = _listed_name(catalog, star), catalog.positions.get(star)
    places = _places(entries) if stated else []
    if stated and places:
        if not any(may_be_one_star(stated, place.position) for place in places):
            found.doubtful.add(star)
            apart = distance_text(stated, places[0].position)
            message = f"the catalogue puts it {apart} from where {entries[0].file.label} does"
            advice = "Check its ra_deg and dec_deg, and that the entry is of this star."
            found.warnings.append(Notice(listed or entries[0].info.target, message, advice))
    elif listed and cased_key(listed) != uncased(star):
        names = {e.info.target for e in entries if cased_key(e.info.target) not in catalog.aliases}
        if names and all(differ_by_case(listed, name) for name in names):
            message = f"is taken to be the files' {min(names)}, though case makes them two stars"
            advice = "If they are one, spell it as the files do."
            found.warnings.append(Notice(listed, message, advice))


def check_places(catalog: Catalog, stars: Mapping[str, Sequence[Entry]]) -> SkyCheck:
    """Check each name against the sky. An entry of an ambiguous name may be given another star."""
    found, exclusions = SkyCheck(), Exclusions(catalog)
    places = {star: _places(entries) for star, entries in stars.items()}
    for star, entries in stars.items():
        if len(places[star]) > 1:
            places[star] = _places([e for e in entries if not exclusions.leave_nothing(e)])
    homes = {star: _home(catalog, star, places) for star in stars if places[star]}
    for star, entries in stars.items():
        for place in places[star]:
            if place is not homes[star]:
                _check_stray(star, place, homes, found)
        _check_listing(catalog, star, entries, found)
    return found
