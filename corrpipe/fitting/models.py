"""The table of error models, and the calls that run them.

Every model fits θ² to the same points, and differs in the covariance C of χ² = rᵀC⁻¹r. With Σ the
covariance of the bootstraps:

    VAR…     the diagonal of Σ; for VAR/PROP, the propagated variances
    COV      Σ
    COV/BL   Σ, plus a scatter σ_bl for each baseline
    SYS…     that, plus errors shared by a baseline (σ_sys) and by a set-up (its wavelengths)
    SYS/ML   many such terms, whose sizes are averaged over; see sysml/

The VAR and COV models rescale their error to χ²r = 1. A name that ends in BS reports the median and
the interval of the bootstraps' own fits. published/prescriptions.py has the formulas.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Protocol

from corrpipe.calibration.binning import Bins
from corrpipe.calibration.star_data import StarCalibrator, StarData
from corrpipe.core.arrays import Array, Sparse
from corrpipe.core.errors import DataError
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.published import prescriptions as covariance
from corrpipe.fitting.published.least_squares import (
    PublishedModel,
    bootstrap_interval,
    noisy_correlations,
)
from corrpipe.fitting.result import Fit, NoFitError
from corrpipe.fitting.sysml.default import DefaultModel


class ErrorModel(Protocol):
    """Each method raises NoFitError if the model cannot apply to the star."""

    def fit(self, problem: Problem) -> Fit: ...

    def without_baselines(self, problem: Problem) -> list[Fit]:
        """A fit for each of `problem.baselines` left out."""

    def bootstrap_fits(self, problem: Problem) -> Array | None:
        """θ² for every bootstrap, if the model fits them."""

    def data_and_covariance(self, problem: Problem, bins: Bins) -> tuple[Array, Array | Sparse]:
        """The V² of the bins, and the matrix with which plain least squares repeats the fit.

        TooDenseError says that the matrix would have too many entries.
        """


DEFAULT_MODEL = "SYS/ML"
ERROR_MODELS: dict[str, ErrorModel] = {
    "VAR/PROP": PublishedModel(covariance.propagated, rescale=True),
    "VAR": PublishedModel(covariance.variances, rescale=True),
    "VAR/BS": PublishedModel(covariance.variances, rescale=True, summarise=bootstrap_interval),
    "VAR/NOISE": PublishedModel(covariance.variances, rescale=True, summarise=noisy_correlations),
    "COV": PublishedModel(covariance.covariances, rescale=True),
    "COV/BL": PublishedModel(covariance.with_scatter, rescale=True),
    "COV/BL+BS": PublishedModel(
        covariance.with_scatter, rescale=True, summarise=bootstrap_interval
    ),
    "SYS/PPP": PublishedModel(covariance.data_scaled_systematics, rescale=False),
    "SYS": PublishedModel(covariance.systematics, rescale=False),
    "SYS/BS": PublishedModel(covariance.systematics, rescale=False, summarise=bootstrap_interval),
    DEFAULT_MODEL: DefaultModel(),
}


def headline_model(names: Iterable[str]) -> str:
    """The default if it is among `names`, else the last of them in the table's order."""
    chosen = set(names)
    return [name for name in ERROR_MODELS if name in chosen][-1]


def fit_models(problem: Problem, names: Iterable[str]) -> dict[str, Fit]:
    """Fit under each named model; one that cannot apply gives its reason."""
    fits = {}
    for name in names:
        try:
            fits[name] = ERROR_MODELS[name].fit(problem)
        except NoFitError as error:
            fits[name] = Fit(n_points=len(problem.points), reason=str(error))
    return fits


def jackknife_baselines(problem: Problem, names: Iterable[str]) -> dict[str, list[Fit]]:
    """Under each named model, a fit for each baseline left out (§4.7 of the 2019 paper)."""
    if len(problem.baselines) < 2:
        return {}
    fits = {}
    for name in names:
        try:
            fits[name] = ERROR_MODELS[name].without_baselines(problem)
        except NoFitError as error:
            fits[name] = [Fit(reason=str(error))] * len(problem.baselines)
    return fits


def jackknife_calibrator(
    whole: Problem, calibrator: StarCalibrator, left_out: int, names: Sequence[str], single: bool
) -> dict[str, Fit]:
    """Without one calibrator: a new calibration, and a fit under each named model.

    The published models need new bootstraps and a new Σ, which is the costliest step of a survey.
    With `single` it is therefore tried in float32, and again in float64 if a fit finds that too
    coarse. SYS/ML needs neither.
    """

    def refit(data: StarData) -> dict[str, Fit]:
        return fit_models(Problem(data, whole.source, whole.systematics, whole), names)

    published = any(name != DEFAULT_MODEL for name in names)
    try:
        data = calibrator.calibrate(without=left_out, with_bootstraps=published).data
    except DataError as error:
        return dict.fromkeys(names, Fit(reason=str(error)))
    if single and published:
        fits = refit(replace(data, single=True))
        if not any(fit.reason for fit in fits.values()):
            return fits
    return refit(data)
