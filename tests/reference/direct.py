"""The ten published error models, the plain way: dense matrices and SciPy's fitters.

It shares no code with corrpipe. The tests use it as their reference, and the benchmarks as the
baseline for speed, so it factorises no matrix twice and fits all the bootstraps at once.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

MAS = np.pi / 180 / 3.6e6
RHO = 0.95


class Result(NamedTuple):
    diameter: float
    error: float
    chi2_r: float
    sigma_sys: float = 0.0


def disc(frequency: np.ndarray, diameter_mas: float) -> np.ndarray:
    x = np.pi * MAS * frequency * diameter_mas
    return (2 * special.j1(x) / x) ** 2


def signed_disc(frequency: np.ndarray, squared_mas2: float) -> np.ndarray:
    """The same in θ², where a single short baseline may ask for a negative value."""
    x = np.pi * MAS * frequency * np.sqrt(abs(squared_mas2))
    return (2 * (special.j1(x) if squared_mas2 > 0 else special.i1(x)) / x) ** 2


def least_squares(frequency: np.ndarray, v2: np.ndarray, sigma: np.ndarray, start: float) -> Result:
    """`sigma` is a vector of errors or a covariance. The diameter is signed as θ² is."""
    (squared,), covariance, info, *_ = optimize.curve_fit(
        signed_disc, frequency, v2, [start**2], sigma, absolute_sigma=True, full_output=True
    )
    diameter = np.sign(squared) * np.sqrt(abs(squared))
    error = np.sqrt(covariance[0, 0]) / (2 * abs(diameter))
    return Result(diameter, error, info["fvec"] @ info["fvec"] / (len(v2) - 1))


def rescaled(result: Result) -> Result:
    return result._replace(error=result.error * np.sqrt(result.chi2_r))


@dataclass
class DirectStar:
    frequency: np.ndarray
    v2: np.ndarray
    propagated: np.ndarray
    cube: np.ndarray  # (point, bootstrap)
    sigma: np.ndarray  # Σ
    baseline: np.ndarray
    setup: np.ndarray
    start: float
    wavelength_error: float = 0.0035

    def without(self, baseline: str) -> "DirectStar":
        kept = self.baseline != baseline
        names = "frequency", "v2", "propagated", "cube", "baseline", "setup"
        columns = {name: getattr(self, name)[kept] for name in names}
        return replace(self, sigma=self.sigma[np.ix_(kept, kept)], **columns)

    def _tuned(self, rows: np.ndarray, fixed: np.ndarray, term: np.ndarray) -> Result:
        """Raise s until fixed + s²·term gives χ²r = 1."""

        @cache
        def fit(s: float) -> Result:
            covariance = fixed + s**2 * term
            return least_squares(self.frequency[rows], self.v2[rows], covariance, self.start)

        if fit(0).chi2_r <= 1:
            return fit(0)
        s = optimize.brentq(lambda s: fit(s).chi2_r - 1, 0, 1, xtol=1e-6)
        return fit(s)._replace(sigma_sys=s)

    @cached_property
    def baseline_fits(self) -> tuple[np.ndarray, np.ndarray]:
        """Σ + diag(σ_bl V²)², and V̄²."""
        covariance, model = self.sigma.copy(), np.empty(len(self.v2))
        for name in np.unique(self.baseline):
            rows = np.flatnonzero(self.baseline == name)
            fit = self._tuned(rows, self.sigma[np.ix_(rows, rows)], np.diag(self.v2[rows] ** 2))
            covariance[rows, rows] += (fit.sigma_sys * self.v2[rows]) ** 2
            model[rows] = signed_disc(self.frequency[rows], fit.diameter * abs(fit.diameter))
        return covariance, model

    def _systematics(self, level: np.ndarray) -> tuple[Result, np.ndarray]:
        def correlated(size: np.ndarray, group: np.ndarray) -> np.ndarray:
            same = group[:, None] == group
            return np.outer(size, size) * (RHO * same + (1 - RHO) * np.eye(len(size)))

        wavelength = correlated(2 * self.wavelength_error * (1 - level), self.setup)
        fixed, term = self.baseline_fits[0] + wavelength, correlated(level, self.baseline)
        fit = self._tuned(np.arange(len(level)), fixed, term)
        return fit, fixed + fit.sigma_sys**2 * term

    def fit(self, model: str) -> tuple[Result, np.ndarray]:
        """A model that fits the data once, and the errors or covariance that it used."""
        if model.startswith("SYS"):
            return self._systematics(self.v2 if model == "SYS/PPP" else self.baseline_fits[1])
        if model.startswith("VAR"):
            sigma = self.propagated if model == "VAR/PROP" else np.sqrt(self.sigma.diagonal())
        else:
            sigma = self.sigma if model == "COV" else self.baseline_fits[0]
        return rescaled(least_squares(self.frequency, self.v2, sigma, self.start)), sigma

    def refit(self, sigma: np.ndarray, fit: Result) -> np.ndarray:
        """Every bootstrap's diameter, by Gauss-Newton steps from the data's `fit`."""
        precision = linalg.inv(sigma) if sigma.ndim == 2 else None
        diameters = np.array([fit.diameter])  # the first step shares one model
        for _ in range(50):
            x = np.pi * MAS * self.frequency[:, None] * diameters
            visibility = 2 * special.j1(x) / x
            slope = 4 * visibility * (special.j0(x) - visibility) / diameters
            weighted = slope / sigma[:, None] ** 2 if precision is None else precision @ slope
            step = (weighted * (self.cube - visibility**2)).sum(0) / (weighted * slope).sum(0)
            diameters = diameters + step
            # Each step is a small fraction of the one before.
            if np.abs(step).max() < 0.03 * fit.error:
                return diameters
        raise RuntimeError("the bootstraps' fits do not converge")

    def noisy_refit(self, rng: np.random.Generator) -> float:
        """One VAR/NOISE trial: a fit whose correlations are pure noise, as in Σ."""
        errors = np.sqrt(self.sigma.diagonal())
        noise = np.corrcoef(rng.normal(size=self.cube.shape))
        return least_squares(
            self.frequency, self.v2, noise * np.outer(errors, errors), self.start
        ).diameter


def direct_star(star: object, start: float) -> DirectStar:
    """The plain way's view of a `corrpipe.Star` with one set-up a night."""
    points = {name: np.asarray(column) for name, column in star.points().columns.items()}
    columns = (points[name] for name in ("frequency", "v2", "v2_err"))
    return DirectStar(
        *columns, star.cube(), star.covariance(), points["baseline"], points["night"], start
    )
