"""Which stars are calibrators, and with what diameters."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import Note, Notice
from corrpipe.data.names import short_list, star_suggestion
from corrpipe.data.observation import Mode, ObservationInfo, StatedDiameter
from corrpipe.data.setups import Calibrator
from corrpipe.survey.calibrator_diameters import band_of_mode, choose_diameters
from corrpipe.survey.table_checks import mismatches


@dataclass
class Roles:
    """By star key. Of a calibrator's diameters `by_band`, `diameters` has the shortest band's.

    `names` also has the calibrators of calibrated files, which need not be among the `observed`.
    `tabled` has the stars that a table of targets makes science stars, with that table's name.
    """

    observed: set[str] = field(default_factory=set)
    names: dict[str, str] = field(default_factory=dict)
    diameters: dict[str, StatedDiameter] = field(default_factory=dict)
    by_band: dict[str, dict[str, StatedDiameter]] = field(default_factory=dict)
    tabled: dict[str, str] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)

    def calibrator(self, star: str, modes: Mapping[int, Mode], n_setups: int) -> Calibrator:
        """A calibrator as a star's job uses it, which observed it in the set-ups of `modes`."""
        bands = {setup: band_of_mode(mode) for setup, mode in modes.items()}
        used = {
            band: (stated.diameter_mas, stated.error_mas)
            for band, stated in self.by_band[star].items()
            if band in bands.values()
        }
        first = next(iter(used.values()))
        if len(set(used.values())) == 1:
            return Calibrator(star, *first)
        by_setup = (used[bands[setup]] if setup in bands else first for setup in range(n_setups))
        return Calibrator(star, *first, tuple(by_setup))

    def describe(self, star: str, role: str, catalog: Catalog, calibrated: bool) -> dict[str, str]:
        if role == "calibrator":
            reason = "; ".join(
                f"{stated.diameter_mas:g} ± {stated.error_mas:g} mas from {stated.source}"
                for stated in dict.fromkeys(self.by_band[star].values())
            )
        elif star in catalog.targets:
            reason = "listed under targets"
        elif star in self.tabled:
            reason = f"listed in {self.tabled[star]}"
        else:
            reason = "its data are already calibrated" if calibrated else "no diameter is given"
        return {"star": self.names[star], "role": role, "reason": reason}


def _target_table_of(catalog: Catalog, star: str) -> str:
    """The first table of targets that gives more of a star than its position, or ''."""
    of_calibrators = [table.path for table in catalog.calibrator_tables]
    keys, seen = catalog.spellings(star), catalog.sighting(star)
    tables = (table for table in catalog.target_tables if table.path not in of_calibrators)
    return next((table.name for table in tables if table.describes(keys, seen)), "")


def _calibrators_among_targets(catalog: Catalog, roles: Roles) -> Iterator[Notice]:
    """A table with every calibrator's position is there for that; one with a few may not be."""
    for table in catalog.target_tables:
        listed = [s for s in roles.diameters if table.stars.of(catalog.spellings(s))]
        names = [roles.names[star] for star in listed if star not in catalog.calibrators]
        if names and len(listed) < len(roles.diameters):
            message = (
                f"lists stars that have a diameter, and serve as calibrators: {short_list(names)}"
            )
            yield Notice(table.name, message, "List each under 'targets' or 'calibrators'.")


def assign_roles(
    catalog: Catalog,
    observed: Mapping[str, Sequence[ObservationInfo]],
    in_files: Iterable[StatedDiameter],
    ignored: Collection[str],
) -> Roles:
    roles = Roles(set(observed))
    from_files = defaultdict(list)
    for stated in sorted(in_files):
        from_files[catalog.star_key(stated.name)].append(stated)
    for star, infos in observed.items():
        listed = catalog.calibrators[star].name if star in catalog.calibrators else ""
        name = roles.names[star] = (
            catalog.targets.get(star) or listed or min(i.target for i in infos)
        )
        raw = [info for info in infos if not info.calibrated]
        if star in ignored:
            continue
        roles.warnings += mismatches(catalog, star, name)
        table = "" if star in catalog.calibrators else _target_table_of(catalog, star)
        if table or star in catalog.targets:
            catalog.properties_of(star)  # so that the tables tell what they assumed for it
        if star in catalog.targets:
            continue
        if table:
            roles.tabled[star] = table
            keys, seen = catalog.spellings(star), catalog.sighting(star)
            if raw and (
                from_files[star] or any(t.stars.of(keys, seen) for t in catalog.calibrator_tables)
            ):
                message = f"is fitted, as {table} lists it, though it has a calibrator's diameter"
                roles.warnings.append(
                    Note(name, message, "To use that, list it under 'calibrators'.")
                )
        if table or not raw:
            continue
        modes = [info.mode for info in raw]
        by_band, warnings = choose_diameters(catalog, star, name, modes, from_files[star])
        roles.warnings += warnings
        if by_band:
            roles.by_band[star], roles.diameters[star] = by_band, next(iter(by_band.values()))
    roles.warnings += _calibrators_among_targets(catalog, roles)
    return roles


def absent_stars(catalog: Catalog, roles: Roles) -> list[Notice]:
    """Warnings for the catalogue's stars that no data are of, or were calibrated with."""
    named = catalog.targets | {key: stated.name for key, stated in catalog.calibrators.items()}
    listed = {catalog.star_key(name) for file in catalog.files for name in file.calibrators or ()}
    used = (roles.names.keys() | listed) - catalog.targets.keys()
    warnings = []
    for star, name in named.items():
        if star not in roles.observed and star not in used:
            hint = star_suggestion(name, (n for key, n in roles.names.items() if key not in named))
            advice = "If the files spell it differently, add that spelling to its 'aliases'."
            warnings.append(Notice(name, f"is in the catalogue but not in the data{hint}", advice))
    return warnings
