"""`run` and `fit`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from corrpipe.calibration.resample import Resampling
from corrpipe.catalog.catalog import read_catalog
from corrpipe.catalog.data_entries import Selection
from corrpipe.catalog.of_files import TableHints, catalog_of_files
from corrpipe.commands.pipeline import reduce_survey
from corrpipe.engine.clusters.config import read_cluster_config
from corrpipe.engine.clusters.executor import ClusterChoice
from corrpipe.formats import arguments
from corrpipe.formats.arguments import PathLike
from corrpipe.results.run_result import RunResult

if TYPE_CHECKING:
    from distributed import Client


def _workers(workers: object) -> int | None:
    return None if workers is None else arguments.whole_number("workers", workers)


def _tls_files(given: object) -> tuple[str, str, str] | None:
    listed = [] if given is None else arguments.items(given)
    if not listed:
        return None
    if len(listed) != 3:
        raise arguments.refusal("tls_files", "three paths: authority, certificate and key", given)
    authority, certificate, key = (str(arguments.path("tls_files", path)) for path in listed)
    return authority, certificate, key


def run(
    catalog: PathLike,
    store: PathLike,
    *,
    workers: int | None = None,
    cluster: PathLike | None = None,
    scheduler: str | None = None,
    tls_files: tuple[str, str, str] | None = None,
    client: "Client | None" = None,
    dry_run: bool = False,
    progress: bool = False,
) -> RunResult:
    """Reduce the survey of a catalogue into a store, computing only what the store lacks.

    Give at most one of `workers`, `cluster`, `scheduler` and `client`.
    By default a small job runs here, and a large one on all the allowed CPUs.

    Files and stars that fail are listed in the result. A wrong call or catalogue raises
    `UsageError`, and changes nothing.

    Args:
        catalog: the catalogue's path.
        store: the store's folder, which is made if need be.
        workers: the number of local processes, or 0 to work in this one.
        cluster: a cluster file, whose batch jobs do the work.
        scheduler: the address of a running Dask scheduler.
        tls_files: that scheduler's authority, certificate and key.
        client: your own `distributed.Client`.
        dry_run: only say what would be done, and why.
        progress: show the progress on standard error.
    """
    root = arguments.path("store", store)
    batch = None if cluster is None else read_cluster_config(arguments.path("cluster", cluster))
    address = None if scheduler is None else arguments.text("scheduler", scheduler)
    if client is not None and not hasattr(client, "submit"):
        raise arguments.refusal("client", "a distributed.Client", client)
    choice = ClusterChoice(_workers(workers), batch, address, client, _tls_files(tls_files))
    dry_run, progress = arguments.flag("dry_run", dry_run), arguments.flag("progress", progress)
    survey = read_catalog(arguments.path("catalog", catalog))
    return reduce_survey(survey, root, choice, dry_run, progress)


def fit(
    files: PathLike | Iterable[PathLike],
    store: PathLike,
    *,
    limb_darkening: str | None = None,
    target: str | None = None,
    aliases: str | Sequence[str] = (),
    columns: Mapping[str, str | Sequence[str]] | None = None,
    wavelength_um: float | None = None,
    wavelength_scale: float = 1.0,
    instrument: str | None = None,
    wavelength_range_um: tuple[float, float] | None = None,
    bin_channels: int = 1,
    bootstraps: int = 5000,
    seed: int = 0,
    workers: int | None = None,
    progress: bool = False,
) -> RunResult:
    """Fit every star of some calibrated OIFITS files or text tables, with no catalogue.

    `limb_darkening` reads like ``"power:0.1404"``, ``"power:fit"`` or, by band,
    ``"linear:0.68+-0.02@0.6-0.9; linear:0.32@2-2.4"``. `target` names the star of tables that do
    not; by default it is the file's name. `aliases` are that star's other names in the files.

    `columns` maps a catalogue's column keys to a title, or to several: each table takes those that
    it has. `wavelength_um` serves the tables that give no wavelengths. The other options are those
    of a catalogue.

    Args:
        files: one path or several.
        store: the store's folder, which is made if need be.
        limb_darkening: the law of every star; by default, a uniform disc.
        target: the star of tables that name none.
        aliases: that star's other names.
        columns: the titles of the tables' columns.
        wavelength_um: for tables that give none.
        wavelength_scale: multiplies the files' wavelengths.
        instrument: use only this one.
        wavelength_range_um: use only the channels between these two.
        bin_channels: how many neighbouring channels to average.
        bootstraps: how many to draw.
        seed: of the random draws.
        workers: the number of local processes, or 0 to work in this one.
        progress: show the progress on standard error.
    """
    root, progress = arguments.path("store", store), arguments.flag("progress", progress)
    instruments = arguments.texts("instrument", instrument)
    catalog = catalog_of_files(
        arguments.items(files),
        Selection(instruments, wavelength_range_um, bin_channels, None, wavelength_scale),
        Resampling(seed, bootstraps),
        limb_darkening,
        TableHints(target, {} if columns is None else columns, wavelength_um),
        aliases,
    )
    return reduce_survey(
        catalog, root, ClusterChoice(_workers(workers)), dry_run=False, show_progress=progress
    )
