"""Warnings about stars and calibrators, each with what to do next, and notes that need nothing."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import Note, Notice, counted, exclusion_advice, quoted
from corrpipe.data.names import short_list
from corrpipe.data.sky import MAS_RAD
from corrpipe.fitting.calibrator_check import CalibratorCheck
from corrpipe.fitting.models import DEFAULT_MODEL, headline_model
from corrpipe.fitting.result import UNRESOLVED_SIGMAS, Fit
from corrpipe.fitting.sysml.details import Details
from corrpipe.fitting.sysml.learning import contradictions
from corrpipe.fitting.sysml.priors import BY_INSTRUMENT, EVERY_INSTRUMENT
from corrpipe.results.exposure_warnings import outlier_warnings, suspect_warnings
from corrpipe.results.records import CLOSURE_CHANCE, Finished, Records
from corrpipe.results.splits import split_warnings
from corrpipe.results.stellar import stellar_warnings
from corrpipe.stages.baseline_jackknife import BASELINE_JACKKNIFE, BaselineJackknifeRecord
from corrpipe.stages.calibrate import CALIBRATE, CalibrateRecord
from corrpipe.stages.check import CHECK
from corrpipe.stages.fit import FIT

_FIRST_NULL = 1.22  # θB/λ


def _points(counts: dict[str, int], singular: str, plural: str) -> str:
    """The subject and verb of a sentence about some points, by night."""
    total = sum(counts.values())
    listed = short_list(f"{night}: {count}" for night, count in counts.items())
    return f"{counted(total, 'point')} ({listed}) {singular if total == 1 else plural}"


def _calibration(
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
    if record.closure_chance < CLOSURE_CHANCE:
        yield (
            f"its closure phases ({record.closure_rms_deg:.1f}° rms) rule out a centred disc",
            "Check its calibrators' closure phases; then look for a companion before quoting a "
            "diameter.",
        )


def _cautions(fit: Fit, details: Details) -> Iterator[tuple[str, str]]:
    misfit = details.misfit
    if "not_a_disc" in fit.cautions:
        evidence = (
            f"each baseline needs an offset of about {misfit.offsets:.0%} of its own V²"
            if misfit.excessive == ["offsets"]
            else f"beyond their noise, its baselines miss the best one by {misfit.scatter:.0%} "
            f"rms, and by {misfit.level:+.0%} on average"
        )
        yield (
            f"it may not be a disc: {evidence}",
            "Look at its residuals for a companion, dust or a bad calibrator.",
        )
    elif misfit.is_darker_at_limb:
        yield (
            "it may not be a disc with this limb darkening: past the first null, its V² lie "
            f"{misfit.lobe_level:+.0%} from it",
            "Give its coefficient, or have it fitted, with 'limb_darkening'.",
        )
    if "other_lobe" in fit.cautions:
        rivals = short_list(f"{math.sqrt(max(squared, 0)):.3f}" for squared in details.rivals_mas2)
        yield (
            f"a diameter of {rivals} mas, on another lobe, fits about as well",
            "Add shorter baselines, or check against an expected diameter.",
        )
    if "unsettled" in fit.cautions:
        yield (
            f"its {DEFAULT_MODEL} fit did not converge, so its diameter and error are only rough",
            "Look at its residuals, and exclude the data that no disc can fit.",
        )
    if details.lacks_baselines:
        yield (
            "its table does not tell its baselines apart, so their offsets may pass for the disc",
            "Add a column of stations; or of times, with each row's baseline length or wavelength.",
        )
    if not fit.cautions and fit.squared_mas2 < -UNRESOLVED_SIGMAS * fit.squared_err_mas2:
        yield (
            "its V² are significantly above 1, so its upper limit cannot be trusted",
            "A calibrator is probably larger than its adopted diameter.",
        )


def _missing_fits(star: Finished, catalog: Catalog) -> Iterator[Notice]:
    """Published models often cannot apply, which matters only if one gives the star's result."""
    reasons: dict[str, list[str]] = {}
    for name in catalog.error_models:
        reason = star.fit(name).reason
        if reason:
            reasons.setdefault(reason, []).append(name)
    for reason, names in reasons.items():
        message = f"no fit under {', '.join(names)}: {reason}"
        if headline_model(catalog.error_models) in names:
            yield Notice(star.name, message, "Look at its data in the report.")
        else:
            yield Note(star.name, message)


def _calibration_notes(record: CalibrateRecord, catalog: Catalog) -> Iterator[tuple[str, str]]:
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


def _unknown_calibrators(fit: Fit, record: CalibrateRecord) -> Iterator[tuple[str, str]]:
    """Before the first null, a calibrator's error passes for the star's own θ²."""
    if not record.lacks_calibrators or fit.status != "ok":
        return
    if fit.diameter_mas * MAS_RAD * record.longest_frequency < _FIRST_NULL:
        yield (
            "its calibrators are not known, so its error lacks about θc σc/θ: "
            f"{0.5 * 0.025 / fit.diameter_mas:.3f} mas for a calibrator of 0.5 ± 0.025 mas",
            "Give them as 'calibrators' of the catalogue's data entry.",
        )


def _idle_error_limits(records: Records, catalog: Catalog) -> Iterator[Notice]:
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


def _priors(records: Records, catalog: Catalog) -> Iterator[Notice]:
    """One warning for each instrument whose stars contradict the priors in use."""
    measures, instruments = [], {EVERY_INSTRUMENT.upper()}
    for star in records.stars.values():
        instruments |= {setup.instrument.upper() for setup in star.subject.job.setups}
        record = star.record(FIT)
        if record and record.details and record.details.shows_the_instrument:
            measures += record.details.measures
    found = contradictions(measures, catalog.systematics.priors)
    for instrument, own in itertools.groupby(found, lambda item: item.prior.instrument):
        terms = ", ".join(f"{p.term} is about {sigma:.2g}, not {p.median:.2g}" for p, sigma in own)
        yield Notice(
            instrument,
            f"the survey contradicts the priors of {DEFAULT_MODEL}: {terms}",
            "Learn better ones with 'corrpipe systematics', and add them to the catalogue.",
        )
    named = [("systematics", prior.instrument) for prior in catalog.systematics.priors]
    for key in BY_INSTRUMENT:
        named += [(key, name) for name, _ in getattr(catalog.systematics, key).own]
    unknown: dict[str, str] = {}
    for key, name in named:
        if name.upper() not in instruments and records.stars:
            unknown.setdefault(name, key)
    known = short_list(sorted(instruments - {EVERY_INSTRUMENT.upper()}))
    for name, key in unknown.items():
        message = f"matches no instrument of the stars ({known})"
        yield Notice(f"{key}.{name}", message, "Check its spelling.")


def _jackknife(
    star: Finished, record: BaselineJackknifeRecord, calibration: CalibrateRecord
) -> Iterator[tuple[str, str]]:
    for number, offset in record.flagged.items():
        baseline = calibration.baselines[number]
        setup = star.subject.job.setups[baseline.setup]
        conditions = {"star": star.name, "baseline": baseline.stations, "night": setup.night}
        conditions |= {"setup": setup.short_key} if setup.short_key in baseline.label else {}
        yield (
            f"baseline {baseline.label} is flagged: its V² is off by {offset:+.1%}",
            exclusion_advice(
                "If the night's log or transfer function confirms it, leave it out", **conditions
            ),
        )


def _calibrator(key: str, check: CalibratorCheck, records: Records) -> Iterator[tuple[str, str]]:
    name, verdict = records.names[key], records.verdicts[key]
    adopted = records.diameters[key]
    advice = exclusion_advice("leave it out", calibrator=name)
    served = [star.name for star in records.stars.values() if key in star.influential_calibrators()]
    serves = f"; it calibrates {short_list(served)}" if served else ""
    if verdict.wrong_diameter:
        fit = check.fit
        known = f"{adopted.diameter_mas:g} ± {adopted.error_mas:g}"
        if fit.status == "ok":
            found = (
                f"they give it {fit.diameter_mas:.3f} ± {fit.diameter_err_mas:.3f} mas, not {known}"
            )
        elif fit.squared_mas2 >= 0:
            found = f"they give it under {fit.upper_limit_mas:.3f} mas, not {known}"
        else:
            found = "its fringes are stronger than theirs allow for any disc"
        yield (
            "this calibrator disagrees with the others by "
            f"{abs(check.deviation_sigma):.1f}σ: {found}{serves}",
            f"Check the diameter of {quoted(name)} and of its neighbours, or {advice}",
        )
    if verdict.asymmetric:
        yield (
            f"this calibrator's closure phases ({check.closure_rms_deg:.1f}° rms against the "
            f"others) rule out a centred disc{serves}",
            f"It may be a binary: {advice}",
        )


def _star(star: Finished, records: Records, catalog: Catalog) -> list[Notice]:
    warnings = list(outlier_warnings(star))
    notes: list[tuple[str, str]] = []
    calibration = star.record(CALIBRATE)
    if calibration:
        warnings += _calibration(star, calibration, catalog)
        notes += _calibration_notes(calibration, catalog)
        notes += _unknown_calibrators(star.fit(DEFAULT_MODEL), calibration)
    fit = star.record(FIT)
    if fit and fit.details:
        warnings += _cautions(star.fit(DEFAULT_MODEL), fit.details)
    warnings += split_warnings(star)
    warnings += stellar_warnings(star, catalog)
    jackknife = star.record(BASELINE_JACKKNIFE)
    if calibration and jackknife:
        warnings += _jackknife(star, jackknife, calibration)
        if jackknife.untested:
            notes.append((f"its baselines could not be tested: {jackknife.untested}", ""))
    # The calibrator has the warning, so that one fault gives one however many stars it serves.
    for key in star.influential_calibrators():
        if key in records.verdicts and records.verdicts[key].flagged:
            name = records.names[key]
            advice = exclusion_advice("See its jackknife, and leave it out", calibrator=name)
            notes.append((f"its calibrator {name} is flagged", advice))
    return [
        *(Notice(star.name, *item) for item in warnings),
        *(_missing_fits(star, catalog) if fit else ()),
        *(Note(star.name, *item) for item in notes),
    ]


def warnings_of(records: Records, catalog: Catalog) -> list[Notice]:
    """The warnings, and among them the notes."""
    notices = list(suspect_warnings(records))
    notices += [item for star in records.stars.values() for item in _star(star, records, catalog)]
    for key, calibrator in records.calibrators.items():
        check = calibrator.record(CHECK)
        if check:
            notices += [Notice(calibrator.name, *item) for item in _calibrator(key, check, records)]
    return [*notices, *_idle_error_limits(records, catalog), *_priors(records, catalog)]
