"""Warnings about stars and calibrators, each with what to do next, and notes that need nothing."""

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import Note, Notice, exclusion_advice
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.results.calibration_warnings import (
    calibration_notes,
    calibration_warnings,
    idle_error_limits,
    unknown_calibrators,
)
from corrpipe.results.calibrator_warnings import calibrator_warnings
from corrpipe.results.exposure_warnings import outlier_warnings, suspect_warnings
from corrpipe.results.fit_warnings import (
    baseline_warnings,
    darkening_warning,
    fit_warnings,
    missing_fits,
)
from corrpipe.results.prior_warnings import prior_warnings
from corrpipe.results.records import Finished, Records
from corrpipe.results.shape import shape_warnings
from corrpipe.results.splits import split_warnings
from corrpipe.results.stellar import stellar_warnings
from corrpipe.stages.baseline_jackknife import BASELINE_JACKKNIFE
from corrpipe.stages.calibrate import CALIBRATE
from corrpipe.stages.check import CHECK
from corrpipe.stages.fit import FIT


def _star(star: Finished, records: Records, catalog: Catalog) -> list[Notice]:
    fit = star.record(FIT)
    warnings = list(darkening_warning(fit)) if fit else []
    warnings += outlier_warnings(star)
    notes: list[tuple[str, str]] = []
    calibration = star.record(CALIBRATE)
    if calibration:
        warnings += calibration_warnings(star, calibration, catalog)
        notes += calibration_notes(calibration, catalog)
        notes += unknown_calibrators(star.fit(DEFAULT_MODEL), calibration)
    if fit and fit.details:
        warnings += fit_warnings(star.fit(DEFAULT_MODEL), fit.details)
    warnings += split_warnings(star)
    warnings += stellar_warnings(star, catalog)
    jackknife = star.record(BASELINE_JACKKNIFE)
    if calibration and jackknife:
        warnings += baseline_warnings(star, jackknife, calibration)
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
        *(missing_fits(star, catalog) if fit else ()),
        *(Note(star.name, *item) for item in notes),
    ]


def warnings_of(records: Records, catalog: Catalog) -> list[Notice]:
    """The warnings, and among them the notes."""
    notices = list(suspect_warnings(records))
    notices += [item for star in records.stars.values() for item in _star(star, records, catalog)]
    for key, calibrator in records.calibrators.items():
        check = calibrator.record(CHECK)
        if check:
            notices += [
                Notice(calibrator.name, *item) for item in calibrator_warnings(key, check, records)
            ]
    notices += shape_warnings(records)
    return [*notices, *idle_error_limits(records, catalog), *prior_warnings(records, catalog)]
