"""One star under two names, as its coordinates show."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import Notice, quoted
from corrpipe.data.names import are_components, short_list
from corrpipe.data.observation import ObservationInfo
from corrpipe.data.sky import unit_vectors
from corrpipe.survey.roles import Roles

# Headers give coordinates at different epochs, and bright stars move by up to an arcsecond a year.
_RADIUS_ARCSEC = 10.0
_AT_ONCE_DAYS = 2 / 1440


def _are_dual_field(first: Sequence[ObservationInfo], second: Sequence[ObservationInfo]) -> bool:
    """Whether the fringe tracker was on one while the science channel was on the other."""
    ones, others = (
        [info for info in infos if info.mode.arm[:2] in ("FT", "SC")] for infos in (first, second)
    )
    return any(
        one.mode.arm[:2] != other.mode.arm[:2] and abs(one.mjd - other.mjd) < _AT_ONCE_DAYS
        for one in ones
        for other in others
    )


def find_namesakes(
    catalog: Catalog, observed: Mapping[str, Sequence[ObservationInfo]], roles: Roles
) -> list[Notice]:
    """Warnings for stars that lie where another star of the data, or of a calibrator table, does.

    Two stars that the catalogue both lists are taken at its word, and so are two that GRAVITY
    saw at once.
    """
    places = {}
    for star, infos in observed.items():
        known = [(i.ra_deg, i.dec_deg) for i in infos if math.isfinite(i.ra_deg + i.dec_deg)]
        if known:
            places[star] = min(known)
    if not places:
        return []
    stars = list(places)
    listed = catalog.targets.keys() | catalog.calibrators.keys() | roles.tabled.keys()
    directions = unit_vectors(*np.array(list(places.values())).T)
    least_cosine = math.cos(math.radians(_RADIUS_ARCSEC / 3600))
    warnings, told = [], set()
    for number, star in enumerate(stars):
        near = np.flatnonzero(directions[number + 1 :] @ directions[number] >= least_cosine)
        others = [
            other
            for other in (stars[number + 1 + k] for k in near)
            if not ({star, other} <= listed or are_components(star, other) or other in told)
            and not _are_dual_field(observed[star], observed[other])
        ]
        if others:
            told |= set(others)
            names = [roles.names[other] for other in others]
            warnings.append(
                Notice(
                    roles.names[star],
                    f"has the coordinates of {short_list(names)}, but is reduced as another star",
                    f"If they are one, give it 'aliases: [{', '.join(map(quoted, names))}]'; "
                    "if not, list each under 'targets' or 'calibrators'.",
                )
            )
        if star in listed or star in roles.diameters or all(i.calibrated for i in observed[star]):
            continue
        for table in catalog.calibrator_tables:
            name = table.name_at(*places[star], _RADIUS_ARCSEC)
            if name:
                warnings.append(
                    Notice(
                        roles.names[star],
                        f"is fitted, but has the coordinates of {name} in {table.name}",
                        "If it is a calibrator, give its diameter under 'calibrators'; "
                        "if not, list it under 'targets'.",
                    )
                )
                break
    return warnings
