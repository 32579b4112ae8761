"""Warnings and notes about how a star's V² and closure phases were calibrated."""

import math
from collections import Counter
from collections.abc import Iterator

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import Notice, counted, exclusion_advice
from corrpipe.data.names import short_list
from corrpipe.data.sky import MAS_RAD
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.fitting.result import Fit
from corrpipe.results.records import CLOSURE_CHANCE, Finished, Records
from corrpipe.stages.calibrate import CALIBRATE, CalibrateRecord

_FIRST_NULL = 1.22  # θB/λ


def _points(counts: dict[str, int], singular: str, plural: str) -> str:
    """The subject and verb of a sentence about some points, by night."""
    total = sum(counts.values())
    listed = short_list(f"{night}: {count}" for night, count in counts.items())
    return f"{counted(total, 'point')} ({listed}) {singular if total == 1 else plural}"


def calibration_warnings(
    star: Finished, record: CalibrateRecord, catalog: Catalog
) -> Iterator[tuple[str, str]]:
    if record.uncalibrated:
        yield (
            f"{_points(record.uncalibrated, 'has', 'have')} no usable calibrator: left out",
            "A calibrator must share the night, the stations and the instrument settings.",
        )
    for nights, what in (
        (record.far, "far from every calibrator"),
        (record.unbracketed, "not bracketed by calibrators"),
    ):
        if nights:
            yield (
                f"{_points(nights, 'is', 'are')} {what}",
                exclusion_advice(
                    "Look at that night's transfer function. If it drifts, leave the night out",
                    star=star.name,
                    night=next(iter(nights)),
                ),
            )
    if record.autocorrelated:
        correlation = min(record.autocorrelation, 0.95)
        length = math.ceil(2 * (1 + correlation) / (1 - correlation))
        if catalog.resampling.block_length < length / 2:
            yield (
                f"the scans of {counted(record.autocorrelated, 'observation')} of it or its "
                f"calibrators are autocorrelated (about {correlation:.2f}), so their bootstrap "
                "errors are too small",
                f"{DEFAULT_MODEL} allows for that. For the other models, set 'block_length: "
                f"{length}'.",
            )
    if record.closure_chance < CLOSURE_CHANCE and not star.companion():
        yield (
            f"its closure phases ({record.closure_rms_deg:.1f}° rms) rule out a centred disc",
            "Check its calibrators' closure phases; then look for a companion before quoting a "
            "diameter.",
        )


def calibration_notes(record: CalibrateRecord, catalog: Catalog) -> Iterator[tuple[str, str]]:
    if record.closure_lost:
        lost = counted(record.closure_lost, "closure phase has", "closure phases have")
        yield f"{lost} no calibrator: left out", ""
    for limit, count in record.imprecise.items():
        if count:
            yield (
                f"{count} V² of it or its calibrators have errors above {limit}, and are left out",
                "",
            )
    if record.binned_by > 1:
        yield (
            f"channels were binned by {record.binned_by} to stay within "
            f"{catalog.bin_above_points} points",
            "Choose for yourself with 'bin_channels' or 'wavelength_range_um'.",
        )
    if record.n_bootstraps < record.most_bootstraps:
        yield (
            f"only {record.n_bootstraps} bootstraps are used, as a pboot file has no more",
            f"Set 'bootstraps: {record.n_bootstraps}' to match.",
        )


def unknown_calibrators(fit: Fit, record: CalibrateRecord) -> Iterator[tuple[str, str]]:
    """Before the first null, a calibrator's error passes for the star's own θ²."""
    if not record.lacks_calibrators or fit.status != "ok":
        return
    if fit.diameter_mas * MAS_RAD * record.longest_frequency < _FIRST_NULL:
        yield (
            "its calibrators are not known, so its error lacks about θc σc/θ: "
            f"{0.5 * 0.025 / fit.diameter_mas:.3f} mas for a calibrator of 0.5 ± 0.025 mas",
            "Give them as 'calibrators' of the catalogue's data entry.",
        )


def idle_error_limits(records: Records, catalog: Catalog) -> Iterator[Notice]:
    """Only the calibration sees the errors, so planning cannot tell that such a rule is idle."""
    cut: Counter[str] = Counter()
    for star in records.stars.values():
        record = star.record(CALIBRATE)
        if record:
            cut.update(record.imprecise)
    for rule in catalog.exclusions:
        limit = f"{rule.v2_error_above:g}" if rule.v2_error_above else ""
        if limit and cut.get(limit) == 0:
            advice = "The limit is on the error of V² itself, not on a share of V²."
            yield Notice(rule.place, f"matches no data: no error is above {limit}", advice)
