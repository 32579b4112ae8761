"""`export`: a star's calibrated data as OIFITS 2 with OI_CORR."""

import math
from collections.abc import Sequence
from pathlib import Path

import msgspec

from corrpipe.catalog.options import given_number
from corrpipe.commands.export_writing import Exported, write_export
from corrpipe.core import arguments
from corrpipe.core.arguments import PathLike
from corrpipe.core.errors import UsageError
from corrpipe.core.threads import one_blas_thread
from corrpipe.data.names import ascii_name, suggestion
from corrpipe.fitting.models import DEFAULT_MODEL, ERROR_MODELS
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.result import Fit, NoFitError
from corrpipe.fitting.sysml.default import restore
from corrpipe.fitting.sysml.priors import Systematics
from corrpipe.formats.oifits.rows import Target
from corrpipe.store.groups import GroupReader
from corrpipe.store.outputs import output_path
from corrpipe.store.reader import Store, star_internals, store_state
from corrpipe.store.stars import read_closure_points, read_star
from corrpipe.store.stored_fit import stored_darkening

_SAME_FIT_SIGMAS = 0.05


def _is_repeated(stored: Fit, again: Fit) -> bool:
    shift = stored.squared_mas2 - again.squared_mas2
    widening = stored.squared_err_mas2 - again.squared_err_mas2
    return math.hypot(shift, widening) < _SAME_FIT_SIGMAS * stored.squared_err_mas2


def export(
    store: PathLike,
    target: str,
    output: PathLike,
    *,
    error_model: str = DEFAULT_MODEL,
    bin_channels: int | None = None,
) -> Path:
    """Write a star's calibrated V² and closure phases as OIFITS 2.

    VIS2ERR and OI_CORR hold the final covariance of `error_model`, systematics included, so that
    a plain correlated least-squares fit of the file repeats that model's stored result.

    Parameters
    ----------
    store : path
        The store's folder.
    target : str
        The star's name.
    output : path
        The file to write.
    error_model : str, default "SYS/ML"
        Whose covariance the file holds.
    bin_channels : int, optional
        How many neighbouring channels to average. By default they are averaged only if OI_CORR
        would be too large, with a warning.

    Returns
    -------
    Path
        The file written.

    Raises
    ------
    UsageError
        If the star has no fit under that model, or its covariance is too large to write.

    Examples
    --------
    >>> from astropy.io import fits
    >>> path = corrpipe.export("store", "SCI 01", "sci01.fits", error_model="SYS")
    >>> fits.getdata(path, "OI_CORR").names
    ['IINDX', 'JINDX', 'CORR']
    """
    if bin_channels is not None:
        bin_channels = given_number("bin_channels", bin_channels)
    name = "".join(arguments.text("error_model", error_model).upper().split())
    if name not in ERROR_MODELS:
        raise UsageError(f"there is no error model '{error_model}'{suggestion(name, ERROR_MODELS)}")
    opened = Store(store)
    path = output_path(opened, output)
    star = opened.star(arguments.text("target", target))
    artefacts, entry = star_internals(star)
    if "fit" not in artefacts:
        raise UsageError(f"{star.name} was not fitted: {entry['failure']}")
    darkening = stored_darkening(star)
    systematics = Systematics.from_settings(store_state(opened)["settings"])
    problem = Problem(read_star(artefacts["calibrate"]), darkening.source, systematics)
    problem.held = darkening.held
    stored = msgspec.convert(artefacts["fit"].record["fits"].get(name), Fit | None)
    values: Sequence[float] = problem.held
    try:
        with one_blas_thread():
            if stored and stored.reason:
                raise NoFitError(stored.reason)
            if stored and name == DEFAULT_MODEL:
                values = (artefacts["fit"].record.get("details") or {}).get("values", ())
                restore(problem, stored, values)
            elif stored and not _is_repeated(stored, ERROR_MODELS[name].fit(problem)):
                raise UsageError(
                    f"this release does not repeat the stored {name} fit of {star.name}; "
                    "run its catalogue again"
                )
    except NoFitError as error:
        raise UsageError(f"{star.name} has no fit under {name}: {error}") from None

    exported = Exported(
        Target(ascii_name(star.name), *(entry["position_deg"] or (math.nan, math.nan))),
        entry["arrays"][0] if len(entry["arrays"]) == 1 else "MULTI",
        entry.get("array_xyz_m") if len(entry["arrays"]) == 1 else None,
        str(darkening.source.held(values)),
        read_closure_points(GroupReader(artefacts["calibrate"])),
        star.closure_covariance,
    )
    write_export(path, problem, name, exported, bin_channels)
    return path
