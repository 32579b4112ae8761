"""The tables and warnings of a star's parts, each fitted alone."""

from collections.abc import Iterator, Sequence

from corrpipe.core.notice import exclusion_advice, rules_advice
from corrpipe.data.names import short_list
from corrpipe.data.utc import time_range
from corrpipe.fitting.splits import BAND, INSTRUMENT, NIGHT, VISIT, Part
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
from corrpipe.stages.nights import NIGHTS, NightsRecord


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


_FAULTS = {
    NIGHT: "its nights disagree, so its error may be too small",
    INSTRUMENT: "its instruments disagree, so its error may be too small",
    VISIT: "its visits disagree, so its diameter may be biased",
    BAND: "the halves of its band disagree, so its diameter may be biased",
}


def _has_several_instruments(record: NightsRecord) -> bool:
    return any(own.part.split == INSTRUMENT for own in record.parts)


def disagreements(record: NightsRecord) -> dict[str, str]:
    """By split: a message that names the parts at fault, each with the pull that flagged it."""
    messages = {}
    for split, fault in _FAULTS.items():
        labels = []
        for own in record.flagged(split):
            label = f"{own.part.name} ({own.pull:+.1f}σ)"
            if split in (VISIT, BAND) and _has_several_instruments(record):
                label = f"{own.part.instrument} {label}"
            labels.append(label)
        if labels:
            messages[split] = f"{fault}: {short_list(labels)}"
    return messages


def _advice(star: str, worst: Part, record: NightsRecord) -> str:
    if worst.split == NIGHT:
        return exclusion_advice(
            "See nights.ecsv. If the star does not vary and a night's log or calibrators show a "
            "fault, leave that night out",
            star=star,
            night=worst.night,
        )
    if worst.split == VISIT:
        rule = {"star": star, "time": time_range(*worst.span)}
        if _has_several_instruments(record):
            rule["instrument"] = worst.instrument
        reason = "See splits.ecsv. If the log or the data show a fault, leave that visit out"
        return rules_advice(reason, [rule])
    if worst.split == INSTRUMENT:
        return "See splits.ecsv. Check each one's wavelength scale, calibrators and limb darkening."
    return (
        "See splits.ecsv and its residuals by wavelength. If the faint end of the band is biased, "
        "cut it with 'wavelength_range_um'."
    )


def split_warnings(star: Finished) -> Iterator[tuple[str, str]]:
    record = star.record(NIGHTS)
    if record:
        for split, message in disagreements(record).items():
            yield message, _advice(star.name, record.flagged(split)[0].part, record)
