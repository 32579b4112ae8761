"""`fit_star`: a star's diameter under SYS/ML, in memory."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from corrpipe.catalog.catalog import SHAPE_CHECKS, Catalog
from corrpipe.catalog.of_files import darkening_rule
from corrpipe.core import arguments
from corrpipe.core.arrays import members
from corrpipe.core.cautions import MEANINGS
from corrpipe.core.errors import DataError, UsageError
from corrpipe.core.notice import Notice
from corrpipe.core.threads import one_blas_thread
from corrpipe.fitting.darkening_fit import adopt_darkening
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.sysml.default import model_of, summary_of
from corrpipe.fitting.sysml.offsets import FittedPoints
from corrpipe.library.data import Data
from corrpipe.library.inputs import as_data, with_settings
from corrpipe.library.plots import plot_star
from corrpipe.library.star_checks import StarChecks
from corrpipe.results.records import StarRecords
from corrpipe.sources.darkening import LimbDarkening
from corrpipe.stages.fit import FIT, fit_record
from corrpipe.survey.star_sources import source_of

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

ByInstrument = float | Mapping[str, float] | None
Darkening = str | Mapping[str, Any] | Sequence[Mapping[str, Any]] | None


@dataclass(frozen=True, eq=False, repr=False)
class StarFit:
    """A star's diameter under SYS/ML, as `fit_star` returns it.

    The checks of the star take longer than its fit, so they are made when `cautions`, `warnings`
    or `shape` is first read, or the result is printed.

    Attributes
    ----------
    target : str
    diameter_mas, diameter_err_mas : float
        NaN unless the status is ``"ok"``.
    upper_limit_mas : float
        NaN unless it is unresolved.
    squared_mas2, squared_err_mas2 : float
        The signed θ², which is what is fitted.
    status : str
        ``"ok"``, ``"unresolved"``, or ``"no disc fits"`` for a resolved source with no diameter.
    source_model : str
        The limb darkening, with any fitted coefficients.
    coefficients : dict
        The value and error of each limb-darkening coefficient.
    n_points : int

    Examples
    --------
    >>> fit = corrpipe.fit_star("star.fits")
    >>> fit.status, fit.cautions
    ('ok', ())
    """

    target: str
    diameter_mas: float
    diameter_err_mas: float
    upper_limit_mas: float
    squared_mas2: float
    squared_err_mas2: float
    status: str
    source_model: str
    coefficients: dict[str, tuple[float, float]]
    n_points: int
    _data: Data
    _shares: dict[str, float]
    _fitted: FittedPoints
    _checks: StarChecks

    @property
    def cautions(self) -> tuple[str, ...]:
        """Why the diameter may not hold, in the words of a run's tables."""
        return self._checks.cautions()

    @property
    def warnings(self) -> list[Notice]:
        """What the files, the limb darkening and the checks gave cause to say."""
        return self._checks.warnings()

    @property
    def shape(self) -> dict[str, Any]:
        """The search for a companion and the test of flattening, as a row of ``shape.ecsv``."""
        return self._checks.shape_row()

    @property
    def budget(self) -> "Table":
        """The error budget, largest first: each term's share of the variance, and its error."""
        from astropy.table import Table

        terms = sorted(self._shares, key=lambda term: -self._shares[term])
        shares = np.array([self._shares[term] for term in terms]).clip(min=0)
        columns = {"term": terms, "share": shares, "error_mas": self.diameter_err_mas * shares**0.5}
        return Table(columns, units={"error_mas": "mas"})

    def points(self) -> "Table":
        """The V² that were fitted, with the smeared disc as ``model`` and their fitted ``offset``.

        Examples
        --------
        >>> points = corrpipe.fit_star("star.fits").points()
        >>> bool(np.abs(points["v2"] - points["model"]).max() < 0.2)
        True
        """
        table = self._data.points()
        table["model"], table["offset"] = self._fitted.disc_v2, self._fitted.offsets
        return table

    def plot(self) -> "Figure":
        """Draw the figure to publish, as `figures.star_fit` does, and return it.

        Examples
        --------
        >>> corrpipe.fit_star("star.fits").plot().savefig("star.png")
        """
        return plot_star(self.target, self._fitted)

    def _result(self) -> str:
        if self.status == "unresolved":
            return f"under {self.upper_limit_mas:.4f} mas"
        if self.status != "ok":
            return self.status
        return f"{self.diameter_mas:.4f} ± {self.diameter_err_mas:.4f} mas"

    def __repr__(self) -> str:
        largest = sorted(self._shares.items(), key=lambda item: -item[1])[:3]
        lines = [
            f"{self.target}: {self._result()} ({self.source_model}, {self.n_points} points)",
            *(f"  {n} = {v:.3f} ± {e:.3f}" for n, (v, e) in self.coefficients.items() if e),
            f"  variance: {', '.join(f'{term} {share:.0%}' for term, share in largest)}",
            *(f"  caution {word}: {MEANINGS[word]}" for word in self.cautions),
            *(f"  warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)


def _source(data: Data, limb_darkening: Darkening) -> tuple[LimbDarkening, list[Notice]]:
    if limb_darkening is None:
        return data._source, data._source_warnings
    points = data._star.sample.points
    microns = [1e6 * points.wavelength_m[rows] for rows in members(points.observation)]
    spans = [(float(own.min()), float(own.max())) for own in microns]
    catalog = Catalog((), default_darkening=darkening_rule(limb_darkening))
    return source_of(catalog, catalog.star_key(data.target), data.target, spans, set())


def _shape_checks(given: str | Sequence[str]) -> tuple[str, ...]:
    names = SHAPE_CHECKS if given == "all" else tuple(arguments.texts("shape_checks", given))
    for name in names:
        if name not in SHAPE_CHECKS:
            raise UsageError(f"shape_checks: '{name}' is not one of {', '.join(SHAPE_CHECKS)}")
    return names


def fit_star(
    data: Any,
    limb_darkening: Darkening = None,
    *,
    wavelength_error: ByInstrument = None,
    wavelength_error_common: ByInstrument = None,
    scale_error: ByInstrument = None,
    calibrator_error_common: float | None = None,
    systematics: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    shape_checks: str | Sequence[str] = "all",
) -> StarFit:
    """Fit a disc to a star's V² under SYS/ML, as a run does, with no worker and no store.

    The numbers and cautions are a run's. The jackknives, the checks of the calibrators and the
    warnings' rules to paste need a run.

    Parameters
    ----------
    data : Data, Star, paths or arrays
        What `read` returns or takes; or a star of a store, with its calibration's covariance.
    limb_darkening : str or dict, optional
        As ``"power:0.1404"``, ``"power:fit"`` or ``"linear:0.68@0.6-0.9; linear:0.32@2-2.4"``.
        A model atmosphere is ``"profile:satlas.dat,6,0.972"``: its file, column and radius ratio.
        A dictionary has the keys of a catalogue's band.
        By default that of the store or the exported file, and else a uniform disc.
    wavelength_error, wavelength_error_common, scale_error, calibrator_error_common, systematics
        As the catalogue's keys. By default the store's, and else the built-in values.
    shape_checks : str or list of str, optional
        ``"all"``, or some of ``"companion"`` and ``"flattening"``; ``[]`` for neither.

    Returns
    -------
    StarFit

    Raises
    ------
    UsageError
        If an argument is wrong, or the star has no fit, as when it shows no fringes.

    Examples
    --------
    >>> star = corrpipe.Store("store").star("SCI 01")
    >>> uniform = corrpipe.fit_star(star)
    >>> darkened = corrpipe.fit_star(star, limb_darkening="linear:0.4")
    >>> round(darkened.diameter_mas / uniform.diameter_mas, 2)
    1.03
    """
    checks = _shape_checks(shape_checks)
    data = as_data(data, correlated_closure=False)
    known = with_settings(
        data._systematics,
        "fit_star",
        wavelength_error=wavelength_error,
        wavelength_error_common=wavelength_error_common,
        scale_error=scale_error,
        calibrator_error_common=calibrator_error_common,
        systematics=systematics,
    )
    source, warnings = _source(data, limb_darkening)
    try:
        with one_blas_thread():
            problem, darkening = adopt_darkening(
                source, lambda disc: Problem(data._star, disc, known)
            )
            record = fit_record(problem, darkening, [DEFAULT_MODEL])
    except DataError as error:
        raise UsageError(f"{data.target}: {error}") from None
    fit, details = record.fits[DEFAULT_MODEL], record.details
    if details is None:
        raise UsageError(f"{data.target} has no fit: {fit.reason}")

    coefficients = StarRecords({FIT.name: record}, "", []).coefficients()
    values, covariance = np.array(details.values), np.array(details.covariance)
    return StarFit(
        data.target,
        fit.diameter_mas,
        fit.diameter_err_mas,
        fit.upper_limit_mas,
        fit.squared_mas2,
        fit.squared_err_mas2,
        fit.status,
        str(darkening.source.held(details.values)),
        {c.symbol + c.band.where: (c.value, c.error) for c in coefficients},
        fit.n_points,
        data,
        details.budget.by_line(data._calibrator_names),
        FittedPoints(model_of(problem), summary_of(problem), fit, values, covariance),
        StarChecks(data, problem, record, checks, data.warnings + warnings),
    )
