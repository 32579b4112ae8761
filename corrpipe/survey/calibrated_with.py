"""The calibrators with which already calibrated observations were calibrated."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.errors import UsageError
from corrpipe.core.notice import Notice
from corrpipe.data.names import star_suggestion
from corrpipe.data.observation import StatedDiameter
from corrpipe.data.setups import Calibrator
from corrpipe.survey.calibrator_diameters import (
    band_of_mode,
    choose_diameters,
    conflict_warnings,
    is_usable,
)
from corrpipe.survey.entry import Entry


def _catalogue_diameters(
    catalog: Catalog, star: str, name: str, entries: Sequence[Entry]
) -> tuple[dict[str, StatedDiameter], list[Notice]]:
    """A calibrator's diameter in each band of `entries`, from the catalogue or its tables."""
    by_band, warnings = choose_diameters(catalog, star, name, [e.info.mode for e in entries], [])
    serves_every_band = star in catalog.calibrators and star not in catalog.calibrator_bands
    for entry in entries:
        if by_band and math.isnan(entry.info.mode.shortest_um) and not serves_every_band:
            raise UsageError(
                f"{entry.file.label} has no wavelengths to choose the diameter of {name} by; "
                "give its entry a wavelength_um, or that star one diameter under 'calibrators'"
            )
    return by_band, warnings


def _unknown(catalog: Catalog, entry: Entry, name: str) -> UsageError:
    hint = star_suggestion(name, (stated.name for stated in catalog.calibrators.values()))
    return UsageError(
        f"data[{entry.file.entry}].calibrators: '{name}' has no diameter under 'calibrators' or "
        f"in 'calibrator_tables'{hint}"
    )


def assign_calibrated_with(
    catalog: Catalog, entries: Sequence[Entry], in_headers: Mapping[str, Sequence[StatedDiameter]]
) -> tuple[dict[str, str], list[Notice]]:
    """Give each calibrated entry its `calibrated_with`; return those stars' names, by key.

    `in_headers` has the calibrators that each file names, by its label. A `data` entry's list wins
    over them, and a diameter of the catalogue or its tables over theirs.
    """
    names: dict[str, str] = {}
    users: dict[str, list[tuple[Entry, StatedDiameter | None]]] = defaultdict(list)
    for entry in entries:
        listed = entry.file.calibrators
        if not entry.info.calibrated:
            continue
        header = {catalog.star_key(stated.name): stated for stated in in_headers[entry.file.label]}
        own = [stated.name for stated in header.values()] if listed is None else listed
        for star, name in {catalog.star_key(name): name for name in own}.items():
            given = catalog.calibrators.get(star)
            names.setdefault(star, given.name if given else name)
            users[star].append((entry, header.get(star)))

    warnings: list[Notice] = []
    for star, used in sorted(users.items()):
        name, own_entries = names[star], [entry for entry, _ in used]
        try:
            by_band, found = _catalogue_diameters(catalog, star, name, own_entries)
        except UsageError as error:
            # A star that only a header names must not end the run.
            if any(entry.file.calibrators for entry in own_entries):
                raise
            by_band, found = {}, [Notice(name, f"only its headers' diameter can serve: {error}")]
        warnings += found
        for entry, in_header in used:
            options = [by_band[band_of_mode(entry.info.mode)]] if by_band else []
            if in_header and is_usable(in_header):
                options.append(in_header._replace(source=f"the header of {entry.file.label}"))
            if options:
                chosen = Calibrator(star, options[0].diameter_mas, options[0].error_mas)
                entry.calibrated_with += (chosen,)
                warnings += conflict_warnings(name, options)
            elif entry.file.calibrators:
                raise _unknown(catalog, entry, name)
            else:
                message = (
                    f"its header gives its calibrator {name} no usable diameter and error, so the "
                    "star's error lacks that calibrator's"
                )
                warnings.append(Notice(entry.file.label, message, "Give both under 'calibrators'."))
    return names, list(dict.fromkeys(warnings))
