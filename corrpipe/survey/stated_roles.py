"""Where the files of one survey disagree about a calibrator."""

import math
from collections import defaultdict
from collections.abc import Iterable

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import Notice
from corrpipe.data.names import short_list
from corrpipe.data.observation import StatedDiameter
from corrpipe.survey.roles import Roles

_SAME_ERROR = 0.1  # relative


def conflicts_between_files(
    catalog: Catalog,
    roles: Roles,
    stated: Iterable[StatedDiameter],
    science: Iterable[tuple[str, str]],
) -> list[Notice]:
    """Warnings where one file's diameter is used against another's word.

    `science` has each (star, file) in which the file says that the star is no calibrator.
    """
    given, denied = defaultdict(list), defaultdict(set)
    for diameter in stated:
        given[catalog.star_key(diameter.name)].append(diameter)
    for name, label in science:
        denied[catalog.star_key(name)].add(label)
    warnings = []
    for star, used in roles.diameters.items():
        if used.source not in {diameter.source for diameter in given[star]}:
            continue
        name = roles.names[star]
        if denied[star]:
            message = (
                f"is a calibrator on every night, by {used.source}, though "
                f"{short_list(sorted(denied[star]))} says that it is none"
            )
            advice = "List it under 'targets' or 'calibrators'; exclude the nights when it was bad."
            warnings.append(Notice(name, message, advice))
        # Other diameters have their own warning.
        errors = {
            other.error_mas: other.source
            for other in given[star]
            if math.isclose(other.diameter_mas, used.diameter_mas, abs_tol=0.1 * used.error_mas)
            and other.error_mas > (1 + _SAME_ERROR) * used.error_mas
        }
        if errors:
            listing = short_list(f"{error:g} mas in {source}" for error, source in errors.items())
            message = (
                f"conflicting errors of its diameter: using {used.error_mas:g} mas from "
                f"{used.source}, not {listing}"
            )
            warnings.append(Notice(name, message, "Put the right one under 'calibrators'."))
    return warnings
