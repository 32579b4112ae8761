"""`fit_model`: a user's source, fitted to V² and closure phases under SYS/ML, in memory."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from corrpipe.core import arguments
from corrpipe.core.arrays import Array
from corrpipe.core.cautions import MEANINGS
from corrpipe.core.errors import UsageError
from corrpipe.core.notice import Notice
from corrpipe.core.threads import one_blas_thread
from corrpipe.data.names import suggestion
from corrpipe.fitting.result import NoFitError
from corrpipe.fitting.sysml.function_fit import (
    LARGEST_ERROR_DEG,
    LEAST_VISIBILITY,
    FunctionSolution,
    Parameters,
    fit_function,
    is_poor,
)
from corrpipe.fitting.sysml.source_function import VisibilityFunction
from corrpipe.fitting.sysml.tracks import lacks_baselines
from corrpipe.library.data import Data
from corrpipe.library.inputs import as_data, with_settings
from corrpipe.library.plots import plot_fit
from corrpipe.library.star_fit import ByInstrument

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

Bounds = Mapping[str, tuple[float | None, float | None]]
_MEANINGS = MEANINGS | {
    "unsettled": "the fit did not converge, so its values and errors are only rough",
    "poor_fit": "the data lie further from this model than instruments err",
    "at_bound": "a bound holds a parameter back, so its error is that of a fit without it",
}


@dataclass(frozen=True, eq=False, repr=False)
class ModelFit:
    """A source's parameters under SYS/ML, as `fit_model` returns them.

    Attributes
    ----------
    target : str
    values, errors : dict
        By parameter. One that was held has an error of 0.
    names : tuple of str
        The parameters that were fitted, in the order of `covariance`.
    covariance : ndarray
        Theirs: (parameter, parameter).
    log_posterior : float
        At the peak. It compares fits of the same points, such as two positions of a companion. It
        does not charge for more parameters.
    cautions : tuple of str
        Why the values may not hold.
    warnings, notes : list of Notice
        To act on, and only for information.

    Examples
    --------
    >>> def gaussian(u, v, wavelength_m, fwhm_mas):
    ...     return np.exp(-3.56 * (u**2 + v**2) * np.radians(fwhm_mas / 3.6e6) ** 2)
    >>> fit = corrpipe.fit_model("star.fits", gaussian, {"fwhm_mas": 0.5})
    >>> fit.names, fit.covariance.shape
    (('fwhm_mas',), (1, 1))
    """

    target: str
    values: dict[str, float]
    errors: dict[str, float]
    names: tuple[str, ...]
    covariance: Array
    log_posterior: float
    cautions: tuple[str, ...]
    warnings: list[Notice]
    notes: list[Notice]
    _data: Data
    _shares: list[dict[str, float]]
    _model: Array  # V², then the closure phases that were `_used`, in radians
    _used: Array

    @property
    def budget(self) -> "Table":
        """The error budget: each term's share of each parameter's variance, and its error."""
        from astropy.table import Table

        rows = [
            (name, term, share, self.errors[name] * math.sqrt(share))
            for name, shares in zip(self.names, self._shares, strict=True)
            for term, share in sorted(shares.items(), key=lambda item: -item[1])
        ]
        return Table(rows=rows, names=("parameter", "term", "share", "error"))

    def points(self) -> "Table":
        """The V² that were fitted, with the smeared ``model``.

        Examples
        --------
        >>> ring = lambda u, v, wavelength_m, size: np.cos(size * np.hypot(u, v))
        >>> corrpipe.fit_model("star.fits", ring, {"size": 1e-8}).points().colnames[-1]
        'model'
        """
        table = self._data.points()
        table["model"] = self._model[: len(table)]
        return table

    def closure_phases(self) -> "Table":
        """The closure phases that were fitted, with the ``model`` in degrees.

        Examples
        --------
        >>> ring = lambda u, v, wavelength_m, size: np.cos(size * np.hypot(u, v))
        >>> len(corrpipe.fit_model("star.fits", ring, {"size": 1e-8}).closure_phases())
        48
        """
        table = self._data.closure_phases()[self._used]
        table["model"] = np.degrees(self._model[len(self._model) - len(table) :])
        table["model"].unit = "deg"
        return table

    def plot(self) -> "Figure":
        """Draw the data, the model and the residuals on a new figure, and return it.

        Examples
        --------
        >>> ring = lambda u, v, wavelength_m, size: np.cos(size * np.hypot(u, v))
        >>> len(corrpipe.fit_model("star.fits", ring, {"size": 1e-8}).plot().axes)
        4
        """
        return plot_fit(self.target, self.points(), self.closure_phases())

    def __repr__(self) -> str:
        n_closure, width = int(self._used.sum()), max(map(len, self.values))
        lines = [f"{self.target}: {len(self._model) - n_closure} V² and {n_closure} closure phases"]
        for name, value in self.values.items():
            error = f"± {self.errors[name]:.2g}" if name in self.names else "(held)"
            lines.append(f"  {name:{width}} = {value:.5g} {error}")
        lines += [f"  caution {word}: {_MEANINGS[word]}" for word in self.cautions]
        lines += [f"  warning: {warning}" for warning in self.warnings]
        lines += [f"  note: {note.message}" for note in self.notes]
        return "\n".join(lines)


def _number(value: Any, what: str) -> float:
    number = arguments.number(what, value)
    if math.isnan(number):
        raise arguments.refusal(what, "a number", value)
    return number


def _limits(name: str, pair: Any) -> tuple[float, float]:
    try:
        lowest, highest = pair
    except (TypeError, ValueError):
        raise UsageError(
            f"the bounds of '{name}' must be (lowest, highest), not {pair!r}"
        ) from None
    what = f"a bound of '{name}'"
    return (
        -math.inf if lowest is None else _number(lowest, what),
        math.inf if highest is None else _number(highest, what),
    )


def _parameters(start: Any, bounds: Bounds, hold: str | Iterable[str]) -> tuple[Parameters, Array]:
    if not isinstance(start, Mapping):
        raise UsageError("start must give each parameter by name, as in {'size': 1.0}")
    values = {name: _number(value, f"the start of '{name}'") for name, value in start.items()}
    held = arguments.texts("hold", hold)
    if not isinstance(bounds, Mapping):
        raise arguments.refusal("bounds", "a dictionary of (lowest, highest)", bounds)
    for key, named in (("bounds", bounds), ("hold", held)):
        for name in named:
            if name not in values:
                raise UsageError(f"{key}: '{name}' is not in start{suggestion(name, values)}")
    names = tuple(name for name in values if name not in held)
    if not names:
        raise UsageError("there is no parameter to fit")
    limits = [_limits(name, bounds.get(name, (None, None))) for name in names]
    for name, (lowest, highest) in zip(names, limits, strict=True):
        if not (
            math.isfinite(values[name]) and lowest <= values[name] <= highest and lowest < highest
        ):
            raise UsageError(
                f"'{name}' starts at {values[name]:g}, which must lie between two different "
                f"bounds, not {lowest:g} and {highest:g}"
            )
    lower, upper = np.array(limits).T
    parameters = Parameters(names, lower, upper, {name: values[name] for name in held})
    return parameters, np.array([values[name] for name in names])


def _result(data: Data, order: Iterable[str], solution: FunctionSolution) -> ModelFit:
    problem, covariance = solution.linear.problem, solution.covariance()
    names, (fitted, at_bound) = problem.parameters.names, solution.values()
    values = problem.parameters.named(fitted)
    errors = dict(zip(names, np.sqrt(covariance.diagonal()).tolist(), strict=True))
    cautions = {
        "unsettled": not solution.posterior.converged,
        "poor_fit": is_poor(solution.posterior.peak.estimate),
        "at_bound": at_bound.any(),
        "no_baselines": lacks_baselines(data._star.sample.points),
    }
    warnings = [
        Notice(
            data.target, f"'{name}' is held back by its bound", "Widen it, or hold the parameter."
        )
        for name in np.array(names)[at_bound]
    ]
    notes = list(data.notes)
    if left_out := int((~solution.used).sum()):
        message = (
            f"{left_out} closure phases are left out: the model's |V| is under {LEAST_VISIBILITY} "
            f"on one of their baselines, or their error is over {LARGEST_ERROR_DEG:.0f}°"
        )
        notes.append(Notice(data.target, message))
    return ModelFit(
        data.target,
        {name: values[name] for name in order},
        {name: errors.get(name, 0.0) for name in order},
        names,
        covariance,
        solution.log_posterior(),
        (*(word for word, applies in cautions.items() if applies), *data._cautions),
        data.warnings + warnings,
        notes,
        data,
        solution.shares(),
        problem.source.predict(values),
        solution.used,
    )


def fit_model(
    data: Any,
    function: VisibilityFunction,
    start: Mapping[str, float],
    *,
    bounds: Bounds | None = None,
    hold: str | Iterable[str] = (),
    closure_phases: bool = True,
    wavelength_error: ByInstrument = None,
    wavelength_error_common: ByInstrument = None,
    scale_error: ByInstrument = None,
    calibrator_error_common: float | None = None,
    systematics: Mapping[str, Any] | str | os.PathLike[str] | None = None,
) -> ModelFit:
    """Fit your own source to a star's V² and closure phases under SYS/ML.

    The model is smeared over each channel, and the errors are averaged over the hidden terms, as
    for a disc. The fit climbs to the peak nearest to `start`, and searches no further.

    Parameters
    ----------
    data : Data, Star, paths or arrays
        What `read` returns or takes; or a star of a store, with its calibration's covariance.
    function : callable
        ``function(u, v, wavelength_m, **parameters)`` returns the complex visibility, 1 at zero
        baseline. u and v are one-dimensional arrays in cycles per radian, and a source that is
        offset to the east and north has the factor exp(−2πi(u·east + v·north)).
    start : dict
        A first guess of each parameter, by name and in any unit.
    bounds : dict, optional
        ``(lowest, highest)`` for some parameters; either may be None.
    hold : str or list of str
        Parameters that stay at their start.
    closure_phases : bool
        False fits the V² alone.
    wavelength_error, wavelength_error_common, scale_error, calibrator_error_common, systematics
        As the catalogue's keys. By default the store's, and else the built-in values.

    Returns
    -------
    ModelFit

    Raises
    ------
    UsageError
        If the function raises, or returns NaN or the wrong shape; or if the data leave a parameter
        unconstrained. The message says which.

    Examples
    --------
    >>> from scipy.special import j1
    >>> def disc(u, v, wavelength_m, size_mas):
    ...     x = np.pi * np.hypot(u, v) * np.radians(size_mas / 3.6e6)
    ...     return 2 * j1(x) / x
    >>> star = corrpipe.Store("store").star("SCI 01")
    >>> fit = corrpipe.fit_model(star, disc, {"size_mas": 1.0}, bounds={"size_mas": (0.01, None)})
    >>> abs(fit.values["size_mas"] - corrpipe.fit_star(star).diameter_mas) < 0.005
    True
    """
    if not callable(function):
        raise UsageError(f"function must be callable, not a {type(function).__name__}")
    parameters, first = _parameters(start, {} if bounds is None else bounds, hold)
    data = as_data(data)
    known = with_settings(
        data._systematics,
        "fit_model",
        wavelength_error=wavelength_error,
        wavelength_error_common=wavelength_error_common,
        scale_error=scale_error,
        calibrator_error_common=calibrator_error_common,
        systematics=systematics,
    )
    if not closure_phases:
        data = data._without_closure_phases()
    closure, covariance = data._closure, data._closure_covariance_deg2
    try:
        with one_blas_thread():
            solution = fit_function(
                data._star.visibilities, closure, covariance, known, function, parameters, first
            )
            return _result(data, start, solution)
    except NoFitError as error:
        raise UsageError(f"{data.target} has no fit: {error}") from None
