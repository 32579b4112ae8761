"""Two tables that a paper needs: the log of observations, and what became of each calibrator."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from corrpipe.catalog.catalog import Catalog
from corrpipe.results.records import Finished, Records, Verdict
from corrpipe.results.schema import COUNT, DIAMETER, TEXT, ResultTable, Row
from corrpipe.stages.calibrate import CALIBRATE
from corrpipe.survey.entry import Entry

_LEAST_SHARE = 0.005  # of a night's transfer function, for a calibrator to count as serving
_BETWEEN_NAMES = "; "


def _calibrators_by_night(star: Finished) -> dict[str, set[str]]:
    """The keys of those that serve a star, or that its files were calibrated with."""
    by_night = defaultdict(set)
    record = star.record(CALIBRATE)
    for used in record.weights if record else ():
        if used.share >= _LEAST_SHARE:
            by_night[used.night].add(used.calibrator)
    for entry in star.subject.own:
        by_night[entry.setup.night] |= {calibrator.key for calibrator in entry.calibrated_with}
    return by_night


def _mean_and_scatter(values: Sequence[float]) -> tuple[float, float]:
    known = [value for value in values if math.isfinite(value)]
    return (float(np.mean(known)), float(np.std(known))) if known else (math.nan, math.nan)


def _observations(records: Records, _: Catalog) -> Iterator[Row]:
    for star in records.stars.values():
        calibrators = _calibrators_by_night(star)
        groups: dict[tuple[str, str], list[Entry]] = defaultdict(list)
        for entry in star.subject.own:
            groups[entry.setup.night, entry.setup.instrument].append(entry)
        for (night, instrument), entries in sorted(groups.items()):
            infos = [entry.info for entry in entries]
            stations = sorted(frozenset().union(*(info.stations for info in infos)))
            # A station that its file does not name is known only as '#5', or as '?'.
            all_named = all(name[:1].isalnum() for name in stations)
            seeing, seeing_scatter = _mean_and_scatter([info.seeing_arcsec for info in infos])
            tau0, tau0_scatter = _mean_and_scatter([info.tau0_ms for info in infos])
            names = sorted(records.names[key] for key in calibrators[night])
            yield {
                "target": star.name,
                "night": night,
                "instrument": instrument,
                "stations": "-".join(stations) if all_named else "",
                "n_observations": len(entries),
                "seeing_arcsec": seeing,
                "seeing_scatter_arcsec": seeing_scatter,
                "tau0_ms": tau0,
                "tau0_scatter_ms": tau0_scatter,
                "calibrators": _BETWEEN_NAMES.join(names),
            }


OBSERVATIONS = ResultTable(
    _observations,
    {
        "target": TEXT,
        "night": TEXT,
        "instrument": TEXT,
        "stations": TEXT,
        "n_observations": COUNT,
        "seeing_arcsec": (float, "arcsec"),
        "seeing_scatter_arcsec": (float, "arcsec"),
        "tau0_ms": (float, "ms"),
        "tau0_scatter_ms": (float, "ms"),
        "calibrators": TEXT,
    },
)


def _diameters(records: Records, catalog: Catalog) -> dict[str, Row]:
    """By key, of the observed calibrators and of those that files were calibrated with."""
    found = {}
    for rule in catalog.exclusions:
        key = catalog.star_key(rule.whole_star)
        if rule.whole_star and rule.calibrator and key in records.names:
            found[key] = math.nan, math.nan, ""
    for key, stated in catalog.calibrators.items():
        if key in records.names:
            found[key] = stated.diameter_mas, stated.error_mas, stated.source
    for star in records.stars.values():
        for entry in star.subject.own:
            for used in entry.calibrated_with:
                found[used.key] = used.diameter_mas, used.error_mas, "a calibrated file's"
    for key, stated in records.diameters.items():
        found[key] = stated.diameter_mas, stated.error_mas, stated.source
    columns = (*DIAMETER, "source")
    return {key: dict(zip(columns, found[key], strict=True)) for key in sorted(found)}


def _calibrator_use(records: Records, catalog: Catalog) -> Iterator[Row]:
    served = defaultdict(list)
    for star in records.stars.values():
        for key in set().union(*_calibrators_by_night(star).values()):
            served[key].append(star.name)
    rules = {
        catalog.star_key(rule.whole_star): rule for rule in catalog.exclusions if rule.whole_star
    }
    for key, diameter in _diameters(records, catalog).items():
        verdict = records.verdicts.get(key, Verdict())
        use, remarks = "used" if served[key] else "unused", []
        if key not in records.calibrators and not served[key]:
            use, remarks = "rejected", [rules[key].reason] if key in rules else []
        if verdict.wrong_diameter:
            remarks.append("its diameter disagrees with the others")
        if verdict.asymmetric:
            remarks.append("its closure phases rule out a disc")
        yield {
            "calibrator": records.names[key],
            **diameter,
            "use": use,
            "remark": "; ".join(remarks),
            "served": _BETWEEN_NAMES.join(served[key]),
        }


CALIBRATOR_USE = ResultTable(
    _calibrator_use,
    {"calibrator": TEXT, **DIAMETER, "source": TEXT, "use": TEXT, "remark": TEXT, "served": TEXT},
)
