"""The result tables. docs/store.md describes their columns."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

from corrpipe.catalog.catalog import Catalog
from corrpipe.fitting.calibrator_check import CalibratorCheck
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.fitting.result import Fit
from corrpipe.results.logs import CALIBRATOR_USE, OBSERVATIONS
from corrpipe.results.records import Finished, Records, Verdict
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
from corrpipe.results.self_test import SELF_TEST
from corrpipe.results.shape import SHAPES
from corrpipe.results.splits import NIGHT_FITS, SPLITS
from corrpipe.results.star_cautions import cautions_of
from corrpipe.results.stellar import LIMB_DARKENING, STARS
from corrpipe.stages.baseline_jackknife import BASELINE_JACKKNIFE
from corrpipe.stages.calibrate import CALIBRATE
from corrpipe.stages.calibrator_jackknife import CALIBRATOR_JACKKNIFE
from corrpipe.stages.check import CHECK
from corrpipe.stages.fit import FIT


def _errors_from(star: Finished) -> str:
    record = star.record(CALIBRATE)
    if not record:
        return "none"
    kinds = {
        "bootstrap": record.resampled,
        "parametric": record.parametric,
        "stated": record.stated,
    }
    return "+".join(word for word, used in kinds.items() if used)


def _results(records: Records, catalog: Catalog) -> Iterator[Row]:
    for star, model in itertools.product(records.stars.values(), catalog.error_models):
        fit, default = star.fit(model), star.fit(DEFAULT_MODEL)
        yield {
            "target": star.name,
            "error_model": model,
            **fit_cells(fit),
            "sigma_sys": math.nan if fit.reason else fit.sigma_sys,
            "offset_sigma": (fit.squared_mas2 - default.squared_mas2) / default.squared_err_mas2,
            "source_model": star.source_model(model),
            "errors_from": _errors_from(star),
            "cautions": cautions_of(star, model),
        }


_RESULTS = ResultTable(
    _results,
    {
        "target": TEXT,
        "error_model": TEXT,
        **DIAMETER,
        "chi2_r": NUMBER,
        "n_points": COUNT,
        "sigma_sys": NUMBER,
        "status": TEXT,
        "upper_limit_mas": MAS,
        **SQUARED,
        "offset_sigma": NUMBER,
        "source_model": TEXT,
        "errors_from": TEXT,
        "cautions": TEXT,
    },
)


def _jackknife(records: Records, catalog: Catalog) -> Iterator[Row]:
    for star, model in itertools.product(records.stars.values(), catalog.error_models):
        cases = []
        calibration, record = star.record(CALIBRATE), star.record(BASELINE_JACKKNIFE)
        if calibration and record:
            cases += [
                ("baseline", calibration.baselines[k].label, fit, k in record.flagged)
                for k, fit in enumerate(record.fits.get(model, []))
            ]
        by_calibrator = star.record(CALIBRATOR_JACKKNIFE)
        for key, fits in by_calibrator.fits.items() if by_calibrator else ():
            flagged = records.verdicts.get(key, Verdict()).flagged
            if model in fits:  # a lean run leaves out most of the published models
                cases.append(("calibrator", records.names[key], fits[model], flagged))
        cautions = cautions_of(star, model)
        for kind, left_out, fit, flagged in cases:
            yield {
                "target": star.name,
                "error_model": model,
                "kind": kind,
                "left_out": left_out,
                "flagged": flagged,
                **fit_cells(replace(fit, is_extended=star.fit(DEFAULT_MODEL).is_extended)),
                "cautions": cautions,
            }


_JACKKNIFE = ResultTable(
    _jackknife,
    {
        "target": TEXT,
        "error_model": TEXT,
        "kind": TEXT,
        "left_out": TEXT,
        **DIAMETER,
        "flagged": FLAG,
        "status": TEXT,
        "n_points": COUNT,
        **SQUARED,
        "cautions": TEXT,
    },
)


def _budget(records: Records, _: Catalog) -> Iterator[Row]:
    for star in records.stars.values():
        record = star.record(FIT)
        budget = record.budget if record else None
        if budget:
            error = star.fit(DEFAULT_MODEL).diameter_err_mas
            for term, share in budget.by_line(records.names).items():
                error_mas = error * math.sqrt(max(share, 0))
                yield {"target": star.name, "term": term, "share": share, "error_mas": error_mas}


_BUDGET = ResultTable(_budget, {"target": TEXT, "term": TEXT, "share": NUMBER, "error_mas": MAS})


def _hidden_terms(records: Records, _: Catalog) -> Iterator[Row]:
    for star in records.stars.values():
        details = star.details()
        for sigma in details.sigmas if details else ():
            night = short_key = ""
            if sigma.setup is not None:
                setup = star.subject.job.setups[sigma.setup]
                night, short_key = setup.night, setup.short_key
            yield {
                "target": star.name,
                "instrument": sigma.instrument,
                "night": night,
                "setup": short_key,
                "term": sigma.term,
                "sigma": sigma.fitted,
                "prior_sigma": sigma.prior,
            }


_HIDDEN_TERMS = ResultTable(
    _hidden_terms,
    {
        "target": TEXT,
        "instrument": TEXT,
        "night": TEXT,
        "setup": TEXT,
        "term": TEXT,
        "sigma": NUMBER,
        "prior_sigma": NUMBER,
    },
)


def _calibrators(records: Records, _: Catalog) -> Iterator[Row]:
    for key, calibrator in records.calibrators.items():
        check = calibrator.record(CHECK) or CalibratorCheck(Fit(reason=calibrator.failure))
        adopted, fit = records.diameters[key], check.fit
        yield {
            "calibrator": calibrator.name,
            "diameter_mas": adopted.diameter_mas,
            "diameter_err_mas": adopted.error_mas,
            "source": adopted.source,
            "measured_mas": fit.diameter_mas,
            "measured_err_mas": fit.diameter_err_mas,
            "status": fit.status,
            "deviation_sigma": check.deviation_sigma,
            "closure_rms_deg": check.closure_rms_deg,
            "flagged": records.verdicts.get(key, Verdict()).flagged,
        }


_CALIBRATORS = ResultTable(
    _calibrators,
    {
        "calibrator": TEXT,
        **DIAMETER,
        "source": TEXT,
        "measured_mas": MAS,
        "measured_err_mas": MAS,
        "status": TEXT,
        "deviation_sigma": NUMBER,
        "closure_rms_deg": (float, "deg"),
        "flagged": FLAG,
    },
)


def _weights(records: Records, _: Catalog) -> Iterator[Row]:
    for star in records.stars.values():
        record = star.record(CALIBRATE)
        weights = record.weights if record else []
        for used in sorted(weights, key=lambda used: (used.calibrator, used.night)):
            adopted = records.diameters[used.calibrator]
            yield {
                "target": star.name,
                "calibrator": records.names[used.calibrator],
                "diameter_mas": adopted.diameter_mas,
                "diameter_err_mas": adopted.error_mas,
                "night": used.night,
                "weight": used.weight,
                "share": used.share,
            }


_WEIGHTS = ResultTable(
    _weights,
    {
        "target": TEXT,
        "calibrator": TEXT,
        **DIAMETER,
        "night": TEXT,
        "weight": NUMBER,
        "share": NUMBER,
    },
)

RESULT_TABLES = {
    "results": _RESULTS,
    "jackknife": _JACKKNIFE,
    "budget": _BUDGET,
    "hidden_terms": _HIDDEN_TERMS,
    "self_test": SELF_TEST,
    "calibrators": _CALIBRATORS,
    "weights": _WEIGHTS,
    "observations": OBSERVATIONS,
    "calibrator_use": CALIBRATOR_USE,
    "stars": STARS,
    "limb_darkening": LIMB_DARKENING,
    "nights": NIGHT_FITS,
    "splits": SPLITS,
    "shape": SHAPES,
}
