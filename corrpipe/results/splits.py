"""The tables and warnings of a star's parts, each fitted alone."""

from collections.abc import Iterator

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import exclusion_advice
from corrpipe.data.names import short_list
from corrpipe.results.records import Finished, Records
from corrpipe.results.schema import (
    COUNT,
    DIAMETER,
    FLAG,
    MAS,
    NUMBER,
    SQUARED,
    TEXT,
    ResultTable,
    Row,
    fit_cells,
)
from corrpipe.stages.nights import NIGHTS


def _nights(records: Records, _: Catalog) -> Iterator[Row]:
    for star in records.stars.values():
        record = star.record(NIGHTS)
        for night in record.nights if record else ():
            yield {
                "target": star.name,
                "night": night.night,
                "pull": night.pull,
                "flagged": night.flagged,
                "instrument": "+".join(night.instruments),
                **fit_cells(night.fit),
                "cautions": " ".join(night.fit.cautions),
            }


NIGHT_FITS = ResultTable(
    _nights,
    {
        "target": TEXT,
        "night": TEXT,
        **DIAMETER,
        "pull": NUMBER,
        "flagged": FLAG,
        "instrument": TEXT,
        "n_points": COUNT,
        "chi2_r": NUMBER,
        "status": TEXT,
        "upper_limit_mas": MAS,
        **SQUARED,
        "cautions": TEXT,
    },
)


def split_warnings(star: Finished) -> Iterator[tuple[str, str]]:
    record = star.record(NIGHTS)
    nights = record.nights if record else []
    flagged = sorted((n for n in nights if n.flagged), key=lambda n: -abs(n.pull))
    if flagged:
        listed = short_list(f"{night.night} ({night.pull:+.1f}σ)" for night in flagged)
        yield (
            f"its nights disagree, so its error may be too small: {listed}",
            exclusion_advice(
                "See nights.ecsv. If the star does not vary and a night's log or calibrators "
                "show a fault, leave that night out",
                star=star.name,
                night=flagged[0].night,
            ),
        )
    if record and record.flagged_instruments:
        listed = short_list(
            f"{name} ({pull:+.1f}σ)" for name, pull in record.flagged_instruments.items()
        )
        yield (
            f"its instruments disagree, so its error may be too small: {listed}",
            "See nights.ecsv. Check each one's wavelength scale, calibrators and limb darkening.",
        )
