"""Which diameter a calibrator has in each band where it was observed."""

import math
from collections import defaultdict
from collections.abc import Sequence

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.errors import DataError, UsageError
from corrpipe.core.notice import Notice
from corrpipe.data.names import short_list
from corrpipe.data.observation import Mode, StatedDiameter
from corrpipe.formats.tables.calibrators import BANDS_UM, band_of

# Diameters that differ by less than this share of their error differ only in their rounding.
_CONFLICT_SIGMAS = 0.1


def band_of_mode(mode: Mode) -> str:
    return band_of((mode.shortest_um + mode.longest_um) / 2)


def _candidates(
    catalog: Catalog, star: str, name: str, bands: Sequence[str]
) -> dict[str, list[StatedDiameter]]:
    """What the catalogue and its tables give in each band, the best first."""
    found: dict[str, list[StatedDiameter]] = {band: [] for band in bands}
    by_band = catalog.calibrator_bands.get(star)
    for band in bands:
        given = catalog.calibrators.get(star) if by_band is None else by_band.get(band)
        if given:
            found[band].append(given)
    for_other_bands: dict[str, list[StatedDiameter]] = defaultdict(list)
    keys, seen = catalog.spellings(star), catalog.sighting(star)
    seen = seen._replace(names=seen.names or (name,))
    for table in catalog.calibrator_tables:
        problems = []
        for band in bands:
            try:
                rows = [d for key in keys for d in table.look_up(key, BANDS_UM[band], seen)]
            except DataError as error:
                problems.append(error)
                continue
            # With a table for each band, each serves its own.
            elsewhere = table.band != band and table.band in bands
            (for_other_bands if elsewhere else found)[band] += rows
        if len(problems) == len(bands) and star not in catalog.calibrators:
            raise UsageError(f"{table.name}: {problems[0]}")
    return {band: found[band] or for_other_bands[band] for band in bands}


def is_usable(stated: StatedDiameter) -> bool:
    return 0 <= stated.diameter_mas < math.inf and 0 < stated.error_mas < math.inf


def conflict_warnings(name: str, found: Sequence[StatedDiameter]) -> list[Notice]:
    """A warning if the first of a star's diameters, which is used, differs from the others."""
    chosen = found[0]
    others = {
        other.diameter_mas: other.source
        for other in found
        if abs(other.diameter_mas - chosen.diameter_mas) > _CONFLICT_SIGMAS * chosen.error_mas
    }
    if not others:
        return []
    listing = short_list(f"{value:g} mas in {source}" for value, source in others.items())
    message = (
        f"conflicting diameters: using {chosen.diameter_mas:g} mas from "
        f"{chosen.source}, not {listing}"
    )
    return [Notice(name, message, "Put the right one under 'calibrators'.")]


def choose_diameters(
    catalog: Catalog, star: str, name: str, modes: Sequence[Mode], in_files: list[StatedDiameter]
) -> tuple[dict[str, StatedDiameter], list[Notice]]:
    """A star's diameter by band, from the shortest; none if it is no calibrator.

    The catalogue's wins over a table's, and a table's over a file's.
    """
    bands = sorted(set(map(band_of_mode, modes)), key=BANDS_UM.__getitem__)
    found = {band: own + in_files for band, own in _candidates(catalog, star, name, bands).items()}
    lacking = [b for b in bands if not found[b]]
    if lacking and star in catalog.calibrator_bands:
        raise UsageError(
            f"calibrators.{name}.diameter_mas: it was observed in the {lacking[0]} band, and has "
            f"diameters only for {short_list(catalog.calibrator_bands[star])}"
        )
    given = {band: options[0] for band, options in found.items() if options}
    usable = {band: stated for band, stated in given.items() if is_usable(stated)}
    if not given:
        return {}, []
    if not usable:
        stated = next(iter(given.values()))
        what = "diameter error" if 0 <= stated.diameter_mas < math.inf else "diameter"
        raise UsageError(
            f"the calibrator {name} has no usable {what} in {stated.source}; give both "
            "under 'calibrators' (none is taken as exact), or list it under 'targets'"
        )
    chosen = {
        band: usable[min(usable, key=lambda b: abs(math.log(BANDS_UM[b] / BANDS_UM[band])))]
        for band in bands
    }
    conflicts = (notice for band in usable for notice in conflict_warnings(name, found[band]))
    warnings = list(dict.fromkeys(conflicts))
    for source in dict.fromkeys(stated.source for stated in chosen.values()):
        served = [band for band in bands if chosen[band].source == source]
        if len(served) > 1:
            message = f"one diameter, from {source}, serves the bands {', '.join(served)}"
            advice = (
                "Give one for each under 'calibrators', as in diameter_mas: {H: 0.94, K: 0.95}."
            )
            warnings.append(Notice(name, message, advice))
    return chosen, warnings
