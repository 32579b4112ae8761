"""The end of a run: the result tables, run.json, and the list of artefacts behind them."""

import datetime
import json
import math
import time
from collections import Counter
from importlib import metadata
from typing import Any

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.keys import content_key
from corrpipe.core.notice import Notice, warnings_and_notes
from corrpipe.data.names import short_list
from corrpipe.engine.driver import Driver
from corrpipe.engine.graph import STAGES
from corrpipe.engine.plan import Plan
from corrpipe.engine.worker import software_versions
from corrpipe.fitting.result import FALSE_ALARM_RATE
from corrpipe.results.records import Finished, Records
from corrpipe.results.run_result import RunResult
from corrpipe.results.self_test import judge_self_test
from corrpipe.results.tables import RESULT_TABLES
from corrpipe.results.warnings import warnings_of
from corrpipe.stages.subject import Subject
from corrpipe.store import layout
from corrpipe.store.publication import publish_files

CODE = "corrpipe's code or libraries"


def fingerprints(subject: Subject) -> dict[str, str]:
    """Keys of the parts of a job, by which a dry run names what changed."""
    job = subject.job
    applied = dict.fromkeys(c for member in job.members for c in member.calibrated_with)
    exclusions = [(m.without_pairs, m.without_um, m.largest_v2_error) for m in job.members]
    parts: dict[str, Any] = {
        "observations, their reader or bootstrap settings": [member.key for member in job.members],
        "exclusions": [cuts for cuts in exclusions if any(cuts)],
        "wavelength scale": sorted({member.wavelength_scale for member in job.members}),
        "calibrators": [*job.calibrators, *applied],
        "transfer-function settings": sorted(
            {tuple(vars(s.interpolation).values()) for s in job.setups}
        ),
        "binning": (max(job.bin_channels), job.bin_above_points),
    }
    fit = subject.tasks.get("fit")
    if fit:
        settings = dict(vars(fit.job))
        parts |= {"error models": settings.pop("error_models"), "fit settings": settings}
    parts[CODE] = [stage.key() for stage in STAGES]
    return {what: content_key(part)[:8] for what, part in parts.items()}


def roles_of(catalog: Catalog, plan: Plan) -> list[dict[str, str]]:
    roles = plan.survey.roles
    listed = [
        roles.describe(key, role, catalog, all(entry.info.calibrated for entry in subject.own))
        for role, subjects in (("science", plan.stars), ("calibrator", plan.calibrators))
        for key, subject in subjects.items()
    ]
    gone = [
        name
        for key, name in roles.names.items()
        if key in roles.observed and key not in plan.stars and key not in plan.calibrators
    ]
    return listed + [
        {"star": name, "role": "excluded", "reason": "by the catalogue"} for name in gone
    ]


def stage_counts(driver: Driver, plan: Plan) -> dict[str, dict[str, float]]:
    log, totals, failed = driver.log, Counter(index=len(plan.files)), Counter[str]()
    for name, task in log.tasks.items():
        counter = failed if name in log.missing and not driver.dry_run else totals
        counter[task.stage.name] += task.size
    failed["index"] = len(driver.index.failures)
    return {
        stage: {
            "computed": log.computed[stage],
            "reused": max(totals[stage] - log.computed[stage], 0),
            "failed": failed[stage],
            "seconds": round(log.seconds[stage], 3),
        }
        for stage in ("index", *(stage.name for stage in STAGES))
    }


def _describe(finished: Finished) -> dict[str, Any]:
    subject = finished.subject
    own = [entry.info for entry in subject.own]
    return {
        "name": subject.name,
        "artefacts": {stage: subject.tasks[stage].key for stage in finished.records},
        "failure": finished.failure,
        "lost_files": finished.lost_files,
        "files": sorted({entry.file.label for entry in subject.entries}),
        "nights": sorted({info.mode.night for info in own}),
        "position_deg": next(
            ((i.ra_deg, i.dec_deg) for i in own if not math.isnan(i.ra_deg)), None
        ),
        "arrays": sorted({info.array for info in own} - {""}),
        "fingerprints": fingerprints(subject),
    }


def _finite(value: Any) -> Any:
    """Strict JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return _finite(vars(value)) if hasattr(value, "__dataclass_fields__") else value


def _settings(catalog: Catalog) -> dict[str, Any]:
    return vars(catalog.resampling) | {
        "transfer_function": vars(catalog.interpolation) | {"overrides": catalog.overrides},
        **catalog.systematics.settings(),
        "smearing": catalog.smearing,
        "error_models": catalog.error_models,
        "jackknives": catalog.jackknives,
        "bin_above_points": catalog.bin_above_points,
        "exclude": catalog.exclusions,
        "false_alarm_rate": FALSE_ALARM_RATE,
    }


def publish(driver: Driver, plan: Plan) -> RunResult:
    started, root, catalog, log = time.perf_counter(), driver.root, driver.catalog, driver.log
    records, file_failures = Records(driver, plan), driver.index.failures
    self_test = judge_self_test(records)
    warnings = plan.warnings + warnings_of(records, catalog) + self_test.warnings
    warnings += [Notice(c.name, c.failure) for c in records.calibrators.values() if c.failure]
    failures = [Notice(label, cause) for label, cause in sorted(file_failures.items())]
    failures += [Notice(star.name, star.failure) for star in records.stars.values() if star.failure]
    warnings += [
        Notice(
            star.name,
            f"it is incomplete: it may need {short_list(star.lost_files)}, which failed",
            "Mend those files, or leave them out with 'exclude', and run again.",
        )
        for star in records.stars.values()
        if star.lost_files
    ]
    if not plan.stars and not plan.calibrators and not failures:
        failures.append(Notice("the data", "nothing to fit: no usable V² of any star"))
    elif not plan.stars and not failures:
        warnings.append(Notice("the data", "nothing to fit: every star is a calibrator"))
    warnings, notes = warnings_and_notes(warnings)

    interpolations = {entry.setup.key: entry.setup.interpolation for entry in plan.survey.entries}
    state = {
        "stars": {key: _describe(star) for key, star in records.stars.items()},
        "calibrators": {key: _describe(star) for key, star in records.calibrators.items()},
        "aliases": catalog.aliases,
        "stages": [stage.name for stage in STAGES],
        "artefacts": sorted(log.tasks.keys() - log.missing),
        "files": {file.label: record.sha256 for file, record in plan.files},
        "raw": plan.raw_files,
        "setups": {
            key: described | {"interpolation": interpolations[key]}
            for key, described in plan.survey.setups.items()
        },
        "observations_by_night": Counter(
            e.setup.night for e in plan.survey.entries if e.key in plan.packs
        ),
        "settings": _finite(_settings(catalog)),
    }
    rows = {name: list(table.rows(records, catalog)) for name, table in RESULT_TABLES.items()}
    tables = {name: table.text(rows[name]) for name, table in RESULT_TABLES.items()}

    stages, roles = stage_counts(driver, plan), roles_of(catalog, plan)
    seconds = {stage: counts["seconds"] for stage, counts in stages.items()}
    now = time.perf_counter()
    seconds |= {
        "plan": log.seconds["plan"],
        "tables": now - started,
        "elapsed": now - log.started,
    }
    libraries = {
        name: metadata.version(name) for name in ("dask", "distributed", "zarr", "astropy")
    }
    report = {
        "format_version": layout.FORMAT_VERSION,
        "finished": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": software_versions() | libraries,
        "settings": state["settings"],
        "stages": stages,
        "seconds": {stage: round(value, 3) for stage, value in seconds.items()},
        "roles": roles,
        "setups": list(plan.survey.setups.values()),
        "flagged_points": {
            file.label: record.n_flagged for file, record in plan.files if record.n_flagged
        },
        "self_test": self_test.summary,
        "warnings": warnings,
        "notes": notes,
        "failures": failures,
    }
    texts = {f"{name}.ecsv": text for name, text in tables.items()}
    texts[layout.RUN] = json.dumps(_finite(report), indent=1, ensure_ascii=False) + "\n"
    publish_files(root, state, {k: t.encode(errors="backslashreplace") for k, t in texts.items()})
    shown = {name: rows[name] for name in ("results", "stars")}
    return RunResult(
        root,
        stages,
        roles,
        warnings,
        failures,
        notes=notes,
        self_test=self_test.summary,
        _rows=shown,
    )
