"""The tables and warnings of a star's parts, each fitted alone."""

from collections.abc import Iterator, Sequence

from corrpipe.core.notice import exclusion_advice, rules_advice
from corrpipe.data.names import short_list
from corrpipe.data.utc import time_range
from corrpipe.fitting.part_fits import JudgedPart
from corrpipe.fitting.splits import BAND, INSTRUMENT, NIGHT, VISIT
from corrpipe.formats.tables.ecsv import Schema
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
from corrpipe.results.star_cautions import cautions_of_part
from corrpipe.stages.nights import NIGHTS


def _rows(records: Records, splits: Sequence[str]) -> Iterator[Row]:
    for star in records.stars.values():
        record = star.record(NIGHTS)
        for own in record.parts if record else ():
            if own.part.split in splits:
                yield {
                    "target": star.name,
                    "split": own.part.split,
                    "part": own.part.name,
                    "night": own.part.night,
                    "instrument": own.part.instrument,
                    "pull": own.pull,
                    "flagged": own.flagged,
                    **fit_cells(own.fit),
                    "cautions": cautions_of_part(star, own.fit),
                }


_JUDGED: Schema = {**DIAMETER, "pull": NUMBER, "flagged": FLAG, "instrument": TEXT}
_FITTED: Schema = {
    "n_points": COUNT,
    "chi2_r": NUMBER,
    "status": TEXT,
    "upper_limit_mas": MAS,
    **SQUARED,
    "cautions": TEXT,
}
NIGHT_FITS = ResultTable(
    lambda records, _: _rows(records, [NIGHT]),
    {"target": TEXT, "night": TEXT, **_JUDGED, **_FITTED},
)
SPLITS = ResultTable(
    lambda records, _: _rows(records, [INSTRUMENT, VISIT, BAND]),
    {"target": TEXT, "split": TEXT, "part": TEXT, **_JUDGED, "night": TEXT, **_FITTED},
)


def _listed(parts: Sequence[JudgedPart], with_instrument: bool = False) -> str:
    def label(own: JudgedPart) -> str:
        return f"{own.part.instrument} {own.part.name}" if with_instrument else own.part.name

    return short_list(f"{label(own)} ({own.pull:+.1f}σ)" for own in parts)


def split_warnings(star: Finished) -> Iterator[tuple[str, str]]:
    """For each split that disagrees: the parts at fault, each with the pull that flagged it."""
    record = star.record(NIGHTS)
    if record is None:
        return
    nights, instruments, visits, halves = map(record.flagged, (NIGHT, INSTRUMENT, VISIT, BAND))
    several = any(own.part.split == INSTRUMENT for own in record.parts)
    if nights:
        yield (
            f"its nights disagree, so its error may be too small: {_listed(nights)}",
            exclusion_advice(
                "See nights.ecsv. If the star does not vary and a night's log or calibrators "
                "show a fault, leave that night out",
                star=star.name,
                night=nights[0].part.night,
            ),
        )
    if instruments:
        yield (
            f"its instruments disagree, so its error may be too small: {_listed(instruments)}",
            "See splits.ecsv. Check each one's wavelength scale, calibrators and limb darkening.",
        )
    if visits:
        worst = visits[0].part
        rule = {"star": star.name, "time": time_range(*worst.span)}
        yield (
            f"its visits disagree, so its diameter may be biased: {_listed(visits, several)}",
            rules_advice(
                "See splits.ecsv. If the night's log or the data show a fault, leave that visit "
                "out",
                [rule | {"instrument": worst.instrument} if several else rule],
            ),
        )
    if halves:
        yield (
            f"the halves of its band disagree, so its diameter may be biased: "
            f"{_listed(halves, several)}",
            "See splits.ecsv and its residuals by wavelength. If the faint end of the band is "
            "biased, cut it with 'wavelength_range_um'.",
        )
