"""`run` and `fit`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from corrpipe.calibration.resample import Resampling
from corrpipe.catalog.catalog import read_catalog
from corrpipe.catalog.data_entries import Selection
from corrpipe.catalog.fit_settings import FitSettings, picked_by_target, with_settings
from corrpipe.catalog.of_files import TableHints, catalog_of_files
from corrpipe.commands.pipeline import reduce_survey
from corrpipe.core import arguments
from corrpipe.core.arguments import PathLike
from corrpipe.engine.clusters.config import read_cluster_config
from corrpipe.engine.clusters.executor import ClusterChoice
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

    Parameters
    ----------
    catalog : path
        The catalogue's path.
    store : path
        The store's folder, which is made if need be.
    workers : int, optional
        The number of local processes, or 0 to work in this one.
    cluster : path, optional
        A cluster file, whose batch jobs do the work.
    scheduler : str, optional
        The address of a running Dask scheduler.
    tls_files : three paths, optional
        That scheduler's authority, certificate and key.
    client : distributed.Client, optional
        Your own `distributed.Client`.
    dry_run : bool, default False
        Only say what would be done, and why.
    progress : bool, default False
        Show the progress on standard error.

    Returns
    -------
    RunResult
        What was computed, the warnings, and the files and stars that failed.

    Raises
    ------
    UsageError
        If the call or the catalogue is wrong. Nothing is changed.
    StoreError
        If the store cannot be written.

    Examples
    --------
    >>> result = corrpipe.run("data_catalog.yaml", "store", workers=0)
    >>> result.ok
    True
    >>> corrpipe.Store(result.store).targets
    ['SCI 01', 'SCI 02']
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
    limb_darkening: str | Mapping[str, Any] | None = None,
    target: str | None = None,
    aliases: str | Sequence[str] = (),
    only: str | Sequence[str] = (),
    parallax_mas: tuple[float, float] | None = None,
    calibrators: Mapping[str, tuple[float, float]] | None = None,
    exclude: Sequence[str | Mapping[str, Any]] | None = None,
    wavelength_error: float | None = None,
    systematics: PathLike | None = None,
    outputs: str | None = None,
    shape_checks: str | Sequence[str] | None = None,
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

    Parameters
    ----------
    files : path or list of paths
        One path or several.
    store : path
        The store's folder, which is made if need be.
    limb_darkening : str or dict, optional
        The law of every star, as in ``"power:0.1404"``, ``"power:fit"`` or, by band in µm,
        ``"linear:0.68+-0.02@0.6-0.9; linear:0.32@2-2.4"``. A dictionary has the keys of a
        catalogue's band. By default, a uniform disc.
    target : str, optional
        The star of tables that name none; by default, the file's name. If all the files are
        OIFITS, and there are no `aliases`, it picks that star as `only` does.
    aliases : str or list of str, optional
        That star's other names in the files.
    only : str or list of str, optional
        Fit these stars alone.
    parallax_mas : (float, float), optional
        The star's parallax and its error, which give its radius.
    calibrators : dict, optional
        The diameter and its error, in mas, of each star that the files were calibrated with.
    exclude : list, optional
        Rules that leave data out, as in a catalogue: ``{"night": "2024-01-31"}``.
    wavelength_error : float, default 0.0035
        The relative error of the wavelength scale.
    systematics : path, optional
        Priors that `systematics` wrote.
    outputs : {"full", "lean"}, default "full"
        How much the store keeps. No number depends on it.
    shape_checks : str or list of str, default "all"
        Or some of ``"companion"`` and ``"flattening"``; ``[]`` for neither.
    columns : dict, optional
        Maps a catalogue's column keys to a title, or to several: each table takes those that it
        has.
    wavelength_um : float, optional
        The wavelength of tables that give none.
    wavelength_scale : float, default 1.0
        Multiplies the files' wavelengths.
    instrument : str, optional
        Use only the tables with this in INSNAME.
    wavelength_range_um : (float, float), optional
        Use only the channels between these two.
    bin_channels : int, default 1
        How many neighbouring channels to average.
    bootstraps : int, default 5000
        How many to draw.
    seed : int, default 0
        The seed of the random draws.
    workers : int, optional
        The number of local processes, or 0 to work in this one.
    progress : bool, default False
        Show the progress on standard error.

    Returns
    -------
    RunResult
        What was computed, the warnings, and the files and stars that failed.

    Raises
    ------
    UsageError
        If an argument is wrong, or a file does not exist. Nothing is changed.

    Examples
    --------
    >>> result = corrpipe.fit("star.fits", "quick", limb_darkening="power:0.14", bootstraps=100)
    >>> row = corrpipe.Store(result.store).table("stars")[0]
    >>> print(row["target"], row["source_model"], row["status"])
    SCI 01 power:0.14 ok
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
    picked, warnings = picked_by_target(catalog, target)
    chosen = arguments.texts("only", only) or picked
    settings = FitSettings(
        chosen,
        parallax_mas,
        calibrators,
        exclude,
        wavelength_error,
        systematics,
        outputs,
        shape_checks,
    )
    choice = ClusterChoice(_workers(workers))
    result = reduce_survey(with_settings(catalog, settings), root, choice, False, progress)
    return replace(result, warnings=[*warnings, *result.warnings])
