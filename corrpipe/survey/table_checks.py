"""The catalogue's tables against the data, and the account of what was read from them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import Note, Notice
from corrpipe.data.observation import ObservationInfo
from corrpipe.data.sky import Position, is_known
from corrpipe.formats.tables.calibrators import CalibratorTable
from corrpipe.formats.tables.star_rows import Sighting
from corrpipe.formats.tables.targets import TargetTable


def _star_tables(catalog: Catalog) -> list[TargetTable | CalibratorTable]:
    return [*catalog.target_tables, *catalog.calibrator_tables]


def with_sightings(catalog: Catalog, observed: Mapping[str, Sequence[ObservationInfo]]) -> Catalog:
    """A catalogue whose tables give a star only the rows that lie where it was observed."""
    if not _star_tables(catalog):
        return catalog
    sightings = {}
    for star, infos in observed.items():
        places = {
            Position(round(info.ra_deg, 3), round(info.dec_deg, 3))
            for info in infos
            if is_known(info.position)
        }
        names = sorted({info.target for info in infos})
        sightings[star] = Sighting(tuple(names), tuple(sorted(places)))
    return replace(catalog, sightings=sightings)


def mismatches(catalog: Catalog, star: str, name: str) -> Iterator[Notice]:
    """A warning for each table whose row of this name is of another star."""
    for table in _star_tables(catalog):
        cause = table.stars.mismatch(catalog.spellings(star), catalog.sighting(star))
        if cause:
            advice = "If they are one star, correct the table, or give its values in the catalogue."
            yield Notice(name, f"takes nothing from {table.name}: {cause}", advice)


def assumptions(catalog: Catalog) -> list[Notice]:
    """What had to be assumed to read the rows that have been looked up."""
    notices: list[Notice] = []
    for table in _star_tables(catalog):
        notices += [Notice(table.name, text) for text in dict.fromkeys(table.matcher.warnings)]
        notes = list(dict.fromkeys(table.matcher.notes))
        if notes:
            more = f"; and {len(notes) - 8} more like these" if len(notes) > 8 else ""
            notices.append(Note(table.name, "; ".join(notes[:8]) + more))
    return notices


def columns_taken(catalog: Catalog) -> dict[str, list[str]]:
    """For each table of stars or of limb darkening, what was read from which column."""
    taken: dict[str, list[str]] = {}
    matchers = [(table.name, table.matcher) for table in _star_tables(catalog)]
    matchers += [(table.name, table.matcher) for table in catalog.darkening_tables]
    for name, matcher in matchers:
        taken[name] = list(dict.fromkeys(taken.get(name, []) + matcher.described()))
    return taken
