"""One run from end to end: take the store, run the graph, publish the tables."""

import contextlib
from pathlib import Path

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.errors import StoreError, UsageError
from corrpipe.engine.clusters.executor import ClusterChoice
from corrpipe.engine.driver import Driver
from corrpipe.engine.graph import run_graph
from corrpipe.engine.progress import Progress
from corrpipe.formats.files import writing_to
from corrpipe.results.dry_run import explain_plan
from corrpipe.results.kept_catalog import kept_catalog
from corrpipe.results.publish import publish
from corrpipe.results.run_result import RunResult
from corrpipe.store import layout
from corrpipe.store.artefact import sweep_scratch
from corrpipe.store.lock import WriterLock


def _run(catalog: Catalog, root: Path, choice: ClusterChoice, progress: Progress) -> RunResult:
    kept = kept_catalog(catalog)  # now, lest its file of priors be edited during the run
    with WriterLock(root) as lock:
        try:
            layout.renew_marker(root)
            with writing_to(root):
                (root / layout.SCRATCH).mkdir(exist_ok=True)
            sweep_scratch(root)
            driver = Driver(catalog, root, choice, progress)
            with driver.executor:
                plan = run_graph(driver)
            lock.confirm()
            return publish(driver, plan, kept)
        finally:
            with contextlib.suppress(StoreError):
                lock.confirm()
                sweep_scratch(root)


def reduce_survey(
    catalog: Catalog, store: Path, choice: ClusterChoice, dry_run: bool, show_progress: bool
) -> RunResult:
    root = store.absolute()
    existed, was_store = root.exists(), layout.is_store(root)
    with contextlib.closing(Progress(show_progress)) as progress:
        if dry_run:
            driver = Driver(catalog, root, choice, progress, dry_run=True)
            return explain_plan(driver, run_graph(driver), choice)
        if not was_store:
            layout.create_store(root)
        try:
            return _run(catalog, root, choice, progress)
        except UsageError:
            if not was_store:
                layout.remove_if_unused(root)
                if not existed:
                    with contextlib.suppress(OSError):
                        root.rmdir()
            raise
