"""`report`: make the pages that changed, on all the workers."""

import contextlib
import functools
import gc
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrpipe.core import arguments
from corrpipe.core.arguments import PathLike
from corrpipe.core.code import code_key
from corrpipe.core.errors import ClusterError
from corrpipe.core.keys import content_key
from corrpipe.core.threads import one_blas_thread, shared_by_threads
from corrpipe.engine.clusters.executor import ClusterChoice, Executor
from corrpipe.figures.night import calibrator_points, science_points
from corrpipe.figures.raw import raw_entries
from corrpipe.results.site import folder
from corrpipe.results.site.disagreement import disagreement
from corrpipe.results.site.drawing import Easel, Panel
from corrpipe.results.site.pages import Page, html, night_pages, star_pages, survey_page
from corrpipe.results.site.panels import night_panels, star_panels, survey_panels
from corrpipe.results.site.raw_panels import raw_panels
from corrpipe.store.reader import Store, store_state
from corrpipe.store.stored_fit import has_summary
from corrpipe.version import __version__

# Starting workers takes about as long as drawing a few pages.
_FEWEST_PAGES_FOR_WORKERS = 8
# Each task opens the store, so their number must not grow with the stars.
_TASKS_PER_WORKER = 6
Made = dict[str, Any]  # a page's entry in the folder's contents


class Job(NamedTuple):
    page: Page
    key: str
    before: Made


def _night_content(store: Store, page: Page) -> Any:
    """What a night's figures show. Its stars' artefacts change with their other nights too."""
    tables = calibrator_points(store, page.name), science_points(store, page.name)
    content = [
        (name, column, points[column].astype(np.float32 if kind.kind == "f" else str).tolist())
        for by_star in tables
        for name, points in by_star.items()
        for column, (kind, *_) in (points.dtype.fields or {}).items()
    ]
    return content, page.context["setups"], raw_entries(store, page.name)


def _panels(store: Store, page: Page) -> list[Panel]:
    if page.kind == "night":
        return [*night_panels(store, page.name), *raw_panels(store, page.name)]
    if page.kind == "star":
        return star_panels(store, page.name) if page.context["star"]["has_data"] else []
    return survey_panels(store)


def _is_whole(root: Path, page: Page, made: Made) -> bool:
    return all((root / page.folder / name).exists() for name in made["files"])


class Writer:
    """Writes the pages of a store's report in `root`."""

    def __init__(self, store: Store, root: Path) -> None:
        self.store, self.root, self._easel = store, root, Easel()

    def _draw_figures(self, page: Page) -> Made:
        files, figures = ["index.html"], {}
        for panel in _panels(self.store, page):
            drawing = self._easel.draw(panel)
            if drawing:
                for name, content in drawing.files.items():
                    folder.write(self.root, f"{page.folder}/{name}", content)
                files += drawing.files
                size = {"width": drawing.width, "height": drawing.height}
                figures[panel.name] = {"caption": panel.caption, "has_pdf": panel.has_pdf, **size}
        drawn: dict[str, Any] = {"figures": figures}
        if page.kind == "star":
            has_fit = "fit_correlations" in figures
            drawn["why"] = disagreement(self.store, page.name) if has_fit else []
            drawn["is_older"] = has_fit and not has_summary(self.store.star(page.name))
        return {"files": files, "drawn": drawn}

    def make(self, job: Job) -> Made:
        """Write a page, and its figures unless they are the same as before."""
        page, made = job.page, job.before
        shown = _night_content(self.store, page) if page.kind == "night" else page.basis
        figures_key = content_key(code_key(__name__), shown)
        if made.get("figures_key") != figures_key or not _is_whole(self.root, page, made):
            with one_blas_thread():
                made = self._draw_figures(page)
        folder.write(self.root, f"{page.folder}/index.html", html(page, **made["drawn"]))
        return made | {"key": job.key, "figures_key": figures_key}


@shared_by_threads
@contextlib.contextmanager
def collector_spared() -> Iterator[None]:
    """Figures leave much garbage, and each search for it would walk the whole survey's tables."""
    if gc.get_freeze_count():  # the caller has frozen its objects, which must stay so
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def _make_some(path: Path, run: int, root: Path, jobs: list[Job]) -> dict[str, Made]:
    """A worker's task. It names the run, as another may finish meanwhile."""
    writer = Writer(Store(path, run), root)
    with collector_spared():
        return {job.page.folder: writer.make(job) for job in jobs}


def _make_all(
    writer: Writer, jobs: list[Job], choice: ClusterChoice, made: dict[str, Made]
) -> None:
    """Put each page in `made` as it is finished."""

    def finished(_: str, pages: dict[str, Made] | None) -> None:
        if pages is None:
            raise ClusterError("a worker died while it drew the report; try fewer workers")
        made.update(pages)

    with (
        tempfile.TemporaryDirectory() as scratch,
        Executor(choice, Path(scratch), [], lambda _: None) as executor,
    ):
        count = executor.expected_workers()
        is_few = choice.workers is None and len(jobs) < _FEWEST_PAGES_FOR_WORKERS
        if count == 1 or is_few:
            with collector_spared():
                for job in jobs:
                    made[job.page.folder] = writer.make(job)
            return
        count = min(len(jobs), _TASKS_PER_WORKER * count)
        run = store_state(writer.store)["run_number"]
        task = functools.partial(_make_some, writer.store.path, run, writer.root)
        graph = {f"report-{k}": (functools.partial(task, jobs[k::count]),) for k in range(count)}
        executor.run(graph, finished, small=False)


def _jobs(root: Path, pages: list[Page], before: folder.Contents) -> Iterator[Job]:
    """For the pages that are missing or out of date."""
    for page in pages:
        key = content_key(code_key(__name__), __version__, page.context, page.basis)
        made = before.get(page.folder, {})
        if made.get("key") != key or not _is_whole(root, page, made):
            yield Job(page, key, made)


def report(store: PathLike, output: PathLike | None = None, *, workers: int | None = None) -> Path:
    """Write a store's report, a static site. Only the pages that changed are made again.

    The folder needs no server and no network, and can be copied anywhere.

    Parameters
    ----------
    store : path
        The store's folder.
    output : path, optional
        The folder to write in; by default ``report/`` in the store. With another, the store is
        only read.
    workers : int, optional
        How many processes draw; 0 draws in this one. By default there is one for each CPU, unless
        there are only a few pages to make.

    Returns
    -------
    Path
        The site's ``index.html``.

    Raises
    ------
    UsageError
        If the folder is not a store, or the report would replace a file that is not a report's.

    Examples
    --------
    >>> result = corrpipe.fit("star.fits", "quick", bootstraps=100)
    >>> print(corrpipe.report(result.store))
    /.../quick/report/index.html
    """
    choice = ClusterChoice(None if workers is None else arguments.whole_number("workers", workers))
    opened = Store(store)
    root = folder.report_folder(opened, output, (f"{p.name}.png" for p in survey_panels(opened)))
    folder.require_writable(root, is_default=output is None)
    nights = night_pages(opened)
    stars = star_pages(opened, nights)
    front = survey_page(opened, stars, nights)

    before = folder.read_contents(root) or {}
    jobs = list(_jobs(root, [*stars, *nights], before))
    # If this build is cut short, half-redrawn pages must not pass as the old ones.
    last = Job(front, "", before.get(front.folder, {}))
    begun = {job.page.folder: {"files": job.before.get("files", [])} for job in (*jobs, last)}
    contents = before | begun
    folder.write_contents(root, contents)
    writer = Writer(opened, root)
    try:
        _make_all(writer, jobs, choice, contents)
        # The front page and the style sheet come last, as they say that a report is out of date.
        contents[front.folder] = writer.make(last)
        for name in folder.ASSETS:
            folder.write(root, name, (Path(__file__).parent / "templates" / name).read_bytes())
        contents = {page.folder: contents[page.folder] for page in (*stars, *nights, front)}
        folder.remove_leftovers(root, before, contents)
    finally:
        folder.write_contents(root, contents)
    return root / "index.html"
