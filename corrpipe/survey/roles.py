"""Which stars are calibrators, and with what diameters."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.errors import DataError, UsageError
from corrpipe.core.notice import Notice
from corrpipe.data.names import some, star_suggestion
from corrpipe.data.observation import ObservationInfo, StatedDiameter
from corrpipe.formats.calibrator_table import band_of

# Diameters that differ by less than this share of their error differ only in their rounding.
_CONFLICT_SIGMAS = 0.1


@dataclass
class Roles:
    """By star key."""

    names: dict[str, str] = field(default_factory=dict)
    diameters: dict[str, StatedDiameter] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)

    def describe(self, star: str, role: str, catalog: Catalog, calibrated: bool) -> dict[str, str]:
        if role == "calibrator":
            stated = self.diameters[star]
            reason = f"{stated.diameter_mas:g} ± {stated.error_mas:g} mas from {stated.source}"
        elif star in catalog.targets:
            reason = "listed under targets"
        else:
            reason = "its data are already calibrated" if calibrated else "no diameter is given"
        return {"star": self.names[star], "role": role, "reason": reason}


def _candidates(
    catalog: Catalog, star: str, infos: Sequence[ObservationInfo]
) -> list[StatedDiameter]:
    found = [catalog.calibrators[star]] if star in catalog.calibrators else []
    centres = sorted((info.mode.shortest_um + info.mode.longest_um) / 2 for info in infos)
    spellings = [star, *(alias for alias, key in catalog.aliases.items() if key == star != alias)]
    for table in catalog.calibrator_tables:
        try:
            found += [
                d for key in spellings for d in table.look_up(key, centres[len(centres) // 2])
            ]
        except DataError as error:
            if star not in catalog.calibrators:
                raise UsageError(f"{table.name}: {error}") from None
    return found


def assign_roles(
    catalog: Catalog,
    observed: Mapping[str, Sequence[ObservationInfo]],
    in_files: Iterable[StatedDiameter],
    ignored: Collection[str],
) -> Roles:
    """The catalogue's diameter wins over a table's, and a table's over a file's."""
    roles = Roles()
    from_files = defaultdict(list)
    for stated in sorted(in_files):
        from_files[catalog.star_key(stated.name)].append(stated)
    for star, infos in observed.items():
        listed = catalog.calibrators[star].name if star in catalog.calibrators else ""
        name = roles.names[star] = (
            catalog.targets.get(star) or listed or min(i.target for i in infos)
        )
        raw = [info for info in infos if not info.calibrated]
        if star in catalog.targets or star in ignored or not raw:
            continue
        found = _candidates(catalog, star, raw) + from_files[star]
        if not found:
            continue
        chosen = roles.diameters[star] = found[0]
        for what, value in (
            ("diameter", chosen.diameter_mas),
            ("diameter error", chosen.error_mas),
        ):
            if not (0 < value < math.inf or (what == "diameter" and value == 0)):
                raise UsageError(
                    f"the calibrator {name} has no usable {what} in {chosen.source}; give both "
                    "under 'calibrators' (none is taken as exact), or list it under 'targets'"
                )
        others = {
            other.diameter_mas: other.source
            for other in found
            if abs(other.diameter_mas - chosen.diameter_mas) > _CONFLICT_SIGMAS * chosen.error_mas
        }
        if others:
            listing = some(f"{value:g} mas in {source}" for value, source in others.items())
            message = (
                f"conflicting diameters: using {chosen.diameter_mas:g} mas from "
                f"{chosen.source}, not {listing}"
            )
            roles.warnings.append(Notice(name, message, "Put the right one under 'calibrators'."))
        bands = {band_of((info.mode.shortest_um + info.mode.longest_um) / 2) for info in raw}
        if len(bands) > 1:
            message = (
                f"one diameter, from {chosen.source}, serves the bands {', '.join(sorted(bands))}"
            )
            roles.warnings.append(Notice(name, message, "Widen its error to cover both values."))

    named = catalog.targets | {key: stated.name for key, stated in catalog.calibrators.items()}
    for star, name in named.items():
        if star not in observed:
            hint = star_suggestion(name, (n for key, n in roles.names.items() if key not in named))
            advice = "If the files spell it differently, add that spelling to its 'aliases'."
            roles.warnings.append(
                Notice(name, f"is in the catalogue but not in the data{hint}", advice)
            )
    return roles
