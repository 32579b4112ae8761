"""The graph. A new stage is a file in `stages/`, and a line or two here.

raw ─── index ─ scans ─ oifits ─┐  (per fringe file)
               ┌────────────────┘
files ─ index ─┼ bootstrap ─┬ calibrate (per star) ─ fit ─┬ baseline jackknife ───┬ tables
               ├ bootstrap ─┤                             ├ calibrator jackknife ─┤
               ├ bootstrap ─┤                             ├ nights ───────────────┤
               ├ bootstrap ─┤                             └ shape ────────────────┤
               ├ bootstrap ─┼ check (per calibrator) ─────────────────────────────┤
               └ …          └ calibrator shape ───────────────────────────────────┘
"""

from typing import Any

from corrpipe.engine.driver import Driver
from corrpipe.engine.plan import Plan, plan_subjects
from corrpipe.engine.raw_files import reduce_raw_files
from corrpipe.stages.baseline_jackknife import BASELINE_JACKKNIFE
from corrpipe.stages.bootstrap import BOOTSTRAP
from corrpipe.stages.calibrate import CALIBRATE
from corrpipe.stages.calibrator_jackknife import CALIBRATOR_JACKKNIFE
from corrpipe.stages.calibrator_shape import CALIBRATOR_SHAPE
from corrpipe.stages.check import CHECK
from corrpipe.stages.fit import FIT
from corrpipe.stages.fringe_scans import SCANS
from corrpipe.stages.nights import NIGHTS
from corrpipe.stages.raw_oifits import OIFITS
from corrpipe.stages.shape import SHAPE
from corrpipe.stages.stage import Stage

STAGES: tuple[Stage[Any, Any], ...] = (
    SCANS,
    OIFITS,
    BOOTSTRAP,
    CALIBRATE,
    CHECK,
    FIT,
    BASELINE_JACKKNIFE,
    CALIBRATOR_JACKKNIFE,
    NIGHTS,
    SHAPE,
    CALIBRATOR_SHAPE,
)


def plan_survey(driver: Driver) -> Plan:
    """Every task that the results need, stored or not."""
    catalog, index = driver.catalog, driver.index
    plan = plan_subjects(catalog, driver.files, index)
    plan.packs = BOOTSTRAP.plan(
        plan.observations(),
        catalog.resampling,
        index,
        driver.artefacts,
        driver.workers,
        catalog.outputs,
    )
    for star in plan.stars.values():
        packs = plan.packs_of(star)
        calibrated = CALIBRATE.plan(star, packs, catalog.outputs)
        fitted = FIT.plan(star, catalog, calibrated)
        NIGHTS.plan(star, calibrated, fitted)
        if catalog.shape_checks:
            SHAPE.plan(star, calibrated, fitted)
        if "baseline" in catalog.jackknives:
            BASELINE_JACKKNIFE.plan(star, calibrated, fitted, catalog.outputs)
        if "calibrator" in catalog.jackknives:
            CALIBRATOR_JACKKNIFE.plan(star, calibrated, fitted, packs, catalog.outputs)
    for calibrator in plan.calibrators.values():
        CHECK.plan(calibrator, catalog, plan.packs_of(calibrator))
        if catalog.shape_checks:
            CALIBRATOR_SHAPE.plan(calibrator, calibrator.tasks[CHECK.name])
    return plan


def run_graph(driver: Driver) -> Plan:
    """Make all that the store lacks. A bad file or a damaged artefact calls for a new plan."""
    driver.read(driver.files)
    driver.save_index()
    raw = reduce_raw_files(driver)
    while True:
        with driver.log.timing("plan"):
            plan = plan_survey(driver)
        # The raw files' tasks come again, so that damage which a bootstrap finds is mended.
        if driver.compute([*raw.tasks, *plan.tasks()]):
            plan.warnings, plan.raw_files = (
                raw.added_to(plan.warnings, driver.catalog),
                raw.described,
            )
            return plan
