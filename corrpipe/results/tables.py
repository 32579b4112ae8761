"""The result tables. docs/store.md describes their columns."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from corrpipe.calibration.noise_model import CALIBRATOR_DIAMETER
from corrpipe.catalog.catalog import Catalog
from corrpipe.fitting.calibrator_check import CalibratorCheck
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.fitting.result import Fit
from corrpipe.formats.tables.ecsv import Schema
from corrpipe.results.records import Finished, Records, Verdict
from corrpipe.results.self_test import SELF_TEST_COLUMNS, self_test_rows
from corrpipe.results.star_cautions import cautions_of
from corrpipe.results.stellar import STELLAR_TABLES
from corrpipe.stages.baseline_jackknife import BASELINE_JACKKNIFE
from corrpipe.stages.calibrate import CALIBRATE
from corrpipe.stages.calibrator_jackknife import CALIBRATOR_JACKKNIFE
from corrpipe.stages.check import CHECK
from corrpipe.stages.fit import FIT

Rows = Iterator[tuple[Any, ...]]
_DIAMETER: Schema = {"diameter_mas": (float, "mas"), "diameter_err_mas": (float, "mas")}
_TEXT, _NUMBER = (str, ""), (float, "")
_SQUARED: Schema = {"squared_mas2": (float, "mas2"), "squared_err_mas2": (float, "mas2")}


def _errors_from(star: Finished) -> str:
    if not (record := star.record(CALIBRATE)):
        return "none"
    kinds = {
        "bootstrap": record.resampled,
        "parametric": record.parametric,
        "stated": record.stated,
    }
    return "+".join(word for word, used in kinds.items() if used)


def _results(records: Records, catalog: Catalog) -> Rows:
    for star, model in itertools.product(records.stars.values(), catalog.error_models):
        fit, default = star.fit(model), star.fit(DEFAULT_MODEL)
        yield (
            *(star.name, model, fit.diameter_mas, fit.diameter_err_mas, fit.chi2_r, fit.n_points),
            *(math.nan if fit.reason else fit.sigma_sys, fit.status, fit.upper_limit_mas),
            *(fit.squared_mas2, fit.squared_err_mas2),
            (fit.squared_mas2 - default.squared_mas2) / default.squared_err_mas2,
            *(star.source_model(model), _errors_from(star), cautions_of(star, model)),
        )


def _jackknife(records: Records, catalog: Catalog) -> Rows:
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
            cases.append(("calibrator", records.names[key], fits[model], flagged))
        for kind, left_out, fit, flagged in cases:
            yield (
                *(
                    star.name,
                    model,
                    kind,
                    left_out,
                    fit.diameter_mas,
                    fit.diameter_err_mas,
                    flagged,
                ),
                *(fit.status, fit.n_points, fit.squared_mas2, fit.squared_err_mas2),
            )


def _budget(records: Records, _: Catalog) -> Rows:
    for star in records.stars.values():
        if (record := star.record(FIT)) and (budget := record.budget):
            shares = defaultdict(float, budget.shares)
            for shared, share in zip(budget.shared, budget.mode_shares, strict=True):
                if shared.term == CALIBRATOR_DIAMETER:
                    shares[f"diameter of {records.names[shared.name]}"] += share
                else:
                    shares[shared.term] += share
            error = star.fit(DEFAULT_MODEL).diameter_err_mas
            for term, share in shares.items():
                yield star.name, term, share, error * math.sqrt(max(share, 0))


def _hidden_terms(records: Records, _: Catalog) -> Rows:
    for star in records.stars.values():
        details = star.details()
        for sigma in details.sigmas if details else ():
            night = short_key = ""
            if sigma.setup is not None:
                setup = star.subject.job.setups[sigma.setup]
                night, short_key = setup.night, setup.short_key
            yield (
                star.name,
                sigma.instrument,
                night,
                short_key,
                sigma.term,
                sigma.fitted,
                sigma.prior,
            )


def _star_covariance(records: Records, _: Catalog) -> Rows:
    """Each shared cause moves two diameters together: cov = Σ (∂θ₁/∂cause)(∂θ₂/∂cause)."""
    fits = {key: star.fit(DEFAULT_MODEL) for key, star in records.stars.items()}
    shifts: dict[tuple[int, str], list[tuple[str, float]]] = defaultdict(list)
    totals: dict[tuple[str, str], list[float]] = defaultdict(lambda: [0.0, 0.0])
    for key, star in records.stars.items():
        record, job = star.record(FIT), star.subject.job
        if fits[key].status == "ok" and record and (budget := record.budget):
            causes = [
                ((0, shared.name), shift)
                for shared, shift in zip(budget.shared, budget.mode_shifts, strict=True)
                if shared.scope == "survey"
            ]
            causes += [((1, job.setups[k].key), s) for k, s in budget.wavelength_shifts.items()]
            causes += [((1, f"all of {name}"), s) for name, s in budget.common_shifts.items()]
            for cause, shift_mas2 in causes:
                shifts[cause].append((key, shift_mas2 / (2 * fits[key].diameter_mas)))
    for (kind, _name), moved in shifts.items():
        for (first, a), (second, b) in itertools.combinations_with_replacement(moved, 2):
            totals[first, second][kind] += a * b
    for (first, second), parts in sorted(totals.items()):
        scale = fits[first].diameter_err_mas * fits[second].diameter_err_mas
        total = scale if first == second else sum(parts)
        yield records.names[first], records.names[second], total, total / scale, *parts


def _calibrators(records: Records, _: Catalog) -> Rows:
    for key, calibrator in records.calibrators.items():
        check = calibrator.record(CHECK) or CalibratorCheck(Fit(reason=calibrator.failure))
        adopted, fit = records.diameters[key], check.fit
        yield (
            *(calibrator.name, adopted.diameter_mas, adopted.error_mas, adopted.source),
            *(fit.diameter_mas, fit.diameter_err_mas, fit.status),
            *(check.deviation_sigma, check.closure_rms_deg),
            records.verdicts.get(key, Verdict()).flagged,
        )


def _weights(records: Records, _: Catalog) -> Rows:
    for star in records.stars.values():
        rows = record.weights if (record := star.record(CALIBRATE)) else []
        for row in sorted(rows, key=lambda row: (row.calibrator, row.night)):
            adopted = records.diameters[row.calibrator]
            yield (
                *(
                    star.name,
                    records.names[row.calibrator],
                    adopted.diameter_mas,
                    adopted.error_mas,
                ),
                *(row.night, row.weight, row.share),
            )


_TABLES: dict[str, tuple[Any, Schema]] = {
    "results": (
        _results,
        {
            "target": _TEXT,
            "error_model": _TEXT,
            **_DIAMETER,
            "chi2_r": _NUMBER,
            "n_points": (int, ""),
        }
        | {"sigma_sys": _NUMBER, "status": _TEXT, "upper_limit_mas": (float, "mas"), **_SQUARED}
        | {"offset_sigma": _NUMBER, "source_model": _TEXT, "errors_from": _TEXT, "cautions": _TEXT},
    ),
    "jackknife": (
        _jackknife,
        {"target": _TEXT, "error_model": _TEXT, "kind": _TEXT, "left_out": _TEXT, **_DIAMETER}
        | {"flagged": (bool, ""), "status": _TEXT, "n_points": (int, ""), **_SQUARED},
    ),
    "budget": (
        _budget,
        {"target": _TEXT, "term": _TEXT, "share": _NUMBER, "error_mas": (float, "mas")},
    ),
    "hidden_terms": (
        _hidden_terms,
        dict.fromkeys(("target", "instrument", "night", "setup", "term"), _TEXT)
        | {"sigma": _NUMBER, "prior_sigma": _NUMBER},
    ),
    "self_test": (self_test_rows, SELF_TEST_COLUMNS),
    "star_covariance": (
        _star_covariance,
        {
            "target": _TEXT,
            "other_target": _TEXT,
            "covariance_mas2": (float, "mas2"),
            "correlation": _NUMBER,
        }
        | {"calibrators_mas2": (float, "mas2"), "wavelength_mas2": (float, "mas2")},
    ),
    "calibrators": (
        _calibrators,
        {"calibrator": _TEXT, **_DIAMETER, "source": _TEXT, "measured_mas": (float, "mas")}
        | {"measured_err_mas": (float, "mas"), "status": _TEXT, "deviation_sigma": _NUMBER}
        | {"closure_rms_deg": (float, "deg"), "flagged": (bool, "")},
    ),
    "weights": (
        _weights,
        {
            "target": _TEXT,
            "calibrator": _TEXT,
            **_DIAMETER,
            "night": _TEXT,
            "weight": _NUMBER,
            "share": _NUMBER,
        },
    ),
}


def result_tables(
    records: Records, catalog: Catalog
) -> dict[str, tuple[Schema, list[tuple[Any, ...]]]]:
    return {
        name: (schema, list(rows(records, catalog)))
        for name, (rows, schema) in (_TABLES | STELLAR_TABLES).items()
    }
