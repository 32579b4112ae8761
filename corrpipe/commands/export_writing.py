"""A fitted star as OIFITS 2: whole where its covariance can be written out, and else binned."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from corrpipe.calibration.binning import Bins
from corrpipe.core.arrays import Array, Sparse, group_codes
from corrpipe.core.errors import UsageError
from corrpipe.core.limits import MAX_CORRELATIONS, MAX_DENSE_POINTS
from corrpipe.core.threads import one_blas_thread
from corrpipe.data.points import Points
from corrpipe.fitting.models import ERROR_MODELS
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.result import NoFitError, TooDenseError
from corrpipe.formats.oifits.headers import ERROR_MODEL_KEYWORD, SOURCE_MODEL_KEYWORD
from corrpipe.formats.oifits.layout import Layout
from corrpipe.formats.oifits.rows import Target
from corrpipe.formats.oifits.writer import OifitsBuilder


class Exported(NamedTuple):
    """What a file says of a star, apart from its V²."""

    target: Target
    array: str
    array_xyz_m: Sequence[float] | None  # geocentric, if it is known
    source_model: str
    closure: Points
    closure_covariance: Callable[[], Array]


def _widths(points: Points) -> Iterator[int]:
    """No binning; then the least that allows a dense covariance, or else the most there is."""
    yield 1
    row, channels = group_codes(points.observation, points.stations), int(points.channel.max()) + 1
    for width in range(2, channels + 1):
        bins = np.unique(row * channels + points.channel // width)
        if len(bins) <= MAX_DENSE_POINTS or width == channels:
            yield width
            return


def _covariance(
    problem: Problem, star: str, model: str, bin_channels: int | None
) -> tuple[int, Points, Array, Array | Sparse]:
    """The channels in a bin, the bins, their V² and their covariance."""
    for width in _widths(problem.points) if bin_channels is None else [bin_channels]:
        bins = Bins.of(problem.points, width)
        try:
            with one_blas_thread():
                return width, bins.points, *ERROR_MODELS[model].data_and_covariance(problem, bins)
        except NoFitError as error:
            raise UsageError(f"{star} has no fit under {model}: {error}") from None
        except TooDenseError:
            continue
    wider = "" if bin_channels is None else "widen --bin-channels, "
    raise UsageError(
        f"{star} has {len(bins.points)} points in bins of {width} channels, and {model} ties too "
        f"many of them for an OI_CORR of {MAX_CORRELATIONS:,} rows; {wider}reduce fewer nights in "
        "one store, or choose a sparser covariance: --error-model SYS ties only the stated errors "
        "of one set-up, and VAR ties none"
    )


def write_export(
    path: Path, problem: Problem, model: str, star: Exported, bin_channels: int | None
) -> None:
    """Write the V² of `problem` with the final covariance of `model`."""
    name, law = star.target.name, star.source_model
    if np.isnan(problem.points.wavelength_m).any():
        raise UsageError(
            f"OIFITS needs wavelengths, which the table of {name} lacks; set wavelength_um"
        )
    width, points, v2, covariance = _covariance(problem, name, model, bin_channels)
    if width > 1 and bin_channels is None:
        warnings.warn(
            f"{name} has {len(problem.points)} points, too many for {model}'s OI_CORR, "
            f"so its channels were binned by {width}",
            stacklevel=3,
        )
    header = {
        ERROR_MODEL_KEYWORD: (model, "error model held by VIS2ERR and OI_CORR"),
        SOURCE_MODEL_KEYWORD: (law, "disc that scales the covariance" if len(law) < 34 else ""),
        "NBINNED": (width, "fitted channels averaged in each of these"),
    }
    layout = Layout(OifitsBuilder(star.array, "CORRPIPE", header, star.array_xyz_m), star.target)
    phases, mean = Bins.of(star.closure, width, is_phase=True)
    spectra = Points.join([points, phases])
    index = layout.add("OI_VIS2", points, v2, np.sqrt(covariance.diagonal()), spectra)
    layout.correlate(index, covariance)
    if len(star.closure) > MAX_DENSE_POINTS:
        layout.add("OI_T3", phases, phases.value, phases.error, spectra)
        warnings.warn(
            f"{name} has over {MAX_DENSE_POINTS} closure phases, so they are written as "
            "independent; for their correlations, set bin_channels in the catalogue",
            stacklevel=3,
        )
    elif len(phases):
        covariance = mean @ (mean @ star.closure_covariance()).T
        errors = np.sqrt(covariance.diagonal())
        layout.correlate(layout.add("OI_T3", phases, phases.value, errors, spectra), covariance)
    layout.write(path)
