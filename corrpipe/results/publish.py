"""The end of a run: the result tables, run.json, and the list of artefacts behind them."""

import datetime
import json
import math
import operator
import time
from collections import Counter
from importlib import metadata
from typing import Any

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.keys import content_key
from corrpipe.core.notice import Notice, files_last, warnings_and_notes
from corrpipe.data.names import short_list
from corrpipe.engine.driver import Driver
from corrpipe.engine.graph import STAGES
from corrpipe.engine.plan import Plan
from corrpipe.engine.worker import software_versions
from corrpipe.formats.tables.ecsv import ecsv_pieces
from corrpipe.results.causes import Causes
from corrpipe.results.changes import changes_of, changes_text, dropped_by_fit
from corrpipe.results.kept_catalog import catalog_heading
from corrpipe.results.last_run import LastRun
from corrpipe.results.records import Finished, Records
from corrpipe.results.run_result import RunResult
from corrpipe.results.schema import Row
from corrpipe.results.self_test import judge_self_test
from corrpipe.results.settings import settings_of, strict_json
from corrpipe.results.site.staleness import mark_report
from corrpipe.results.star_loadings import STAR_LOADINGS, pairs_file, size_notes
from corrpipe.results.tables import RESULT_TABLES
from corrpipe.results.warnings import warnings_of
from corrpipe.store import layout
from corrpipe.store.covariance import LOADINGS, PAIRS
from corrpipe.store.publication import Content, publish_files
from corrpipe.version import __version__

_TABLES = RESULT_TABLES | {LOADINGS: STAR_LOADINGS}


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


def _describe(finished: Finished, causes: Causes) -> dict[str, Any]:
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
        "array_xyz_m": next((info.array_xyz_m for info in own if info.array_xyz_m), None),
        "basis": causes.basis(subject),
    }


def _tables(records: Records, catalog: Catalog, made: dict[str, list[Row]]) -> dict[str, bytes]:
    """Rows that are not `made` already are never all held, as there may be millions."""
    tables = {}
    for name, table in _TABLES.items():
        rows = made[name] if name in made else table.rows(records, catalog)
        cells = map(operator.itemgetter(*table.schema), rows)
        tables[f"{name}.ecsv"] = b"".join(map(_encoded, ecsv_pieces(table.schema, cells)))
    return tables


def _encoded(text: str) -> bytes:
    return text.encode(errors="backslashreplace")


def _identifier(state: dict[str, Any], tables: dict[str, bytes]) -> str:
    """No time and no path enters, so a repeat that gives the same numbers has the same one."""
    contents = sorted(state["files"].values())
    results = {name: layout.checksum(content) for name, content in tables.items()}
    return content_key(__version__, contents, state["settings"], results)[:12]


def publish(driver: Driver, plan: Plan, kept: str) -> RunResult:
    """`kept` is the catalogue to keep."""
    started, root, catalog, log = time.perf_counter(), driver.root, plan.survey.catalog, driver.log
    records, file_failures = Records(driver, plan), driver.index.failures
    self_test, last = judge_self_test(records), LastRun(driver, plan)
    causes = Causes(plan, last)
    rows = {n: list(_TABLES[n].rows(records, catalog)) for n in ("results", "stars", LOADINGS)}
    changes = changes_of(plan, rows["stars"], last, causes)
    warnings = last.warnings() + (
        [] if "data" in catalog.written else dropped_by_fit(changes, last)
    )
    warnings += plan.warnings + warnings_of(records, catalog) + self_test.warnings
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
    warnings += size_notes(len(plan.stars), catalog)
    warnings, notes = warnings_and_notes(files_last(warnings, {f.label for f in catalog.files}))

    interpolations = {entry.setup.key: entry.setup.interpolation for entry in plan.survey.entries}
    state = {
        "stars": {key: _describe(star, causes) for key, star in records.stars.items()},
        "calibrators": {key: _describe(star, causes) for key, star in records.calibrators.items()},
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
        "settings": settings_of(catalog),
        "version": __version__,
        "basis": causes.survey_basis,
        "folder": str(catalog.folder),
        "inputs": [str(path) for path in (*catalog.inputs, *(f.path for f in catalog.files))],
    }
    tables = _tables(records, catalog, rows)
    identifier = _identifier(state, tables)
    files: dict[str, Content] = {
        **tables,
        "changes.ecsv": _encoded(changes_text(changes)),
        layout.CATALOG: _encoded(catalog_heading(identifier) + kept),
    }
    if catalog.outputs == "full":
        loadings = tables[f"{LOADINGS}.ecsv"]
        files[f"{PAIRS}.ecsv"] = pairs_file(rows[LOADINGS], loadings, last.published)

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
        "run_id": identifier,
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
    files[layout.RUN] = _encoded(
        json.dumps(strict_json(report), indent=1, ensure_ascii=False) + "\n"
    )
    publish_files(root, state, files, identifier)
    if mark_report(root, identifier):
        notes = [Notice("the report", "it is out of date; 'corrpipe report' redraws it"), *notes]
    shown = {name: rows[name] for name in ("results", "stars")}
    return RunResult(
        root,
        stages,
        roles,
        warnings,
        failures,
        notes=notes,
        self_test=self_test.summary,
        run_id=identifier,
        changes=changes,
        _rows=shown,
    )
