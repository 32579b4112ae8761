"""One star under SYS/ML: the lobe, the posterior, and what the jackknives need of them.

`solve` finds the best peak (lobes.py) and averages over the variances about it (averaging.py). θ²
and its variance are the posterior's mean and variance. The *reference* is one least-squares fit, at
variances chosen to give nearly the same variance of θ². It is linear in the data, so the budget,
the jackknives and the exported covariance are all computed from it.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.fitting.fringes import is_plainly_resolved
from corrpipe.fitting.result import Fit
from corrpipe.fitting.sysml.averaging import Posterior, average
from corrpipe.fitting.sysml.linear import Estimate, LinearisationPoint, Linearised, Model
from corrpipe.fitting.sysml.lobes import choose_lobe
from corrpipe.fitting.sysml.misfit import Misfit
from corrpipe.fitting.sysml.peak import find_peak
from corrpipe.fitting.sysml.terms import INDEX, TERMS, WAVELENGTH


def wavelength_floor(model: Model) -> float:
    """The least relative error of θ that the wavelength errors allow.

    An instrument's variance is σ²/(its number of set-ups) + σ²_common, and instruments combine by
    their inverse variances.
    """
    sharing = model.structure.sharing
    if model.structure.points.has_systematics.any():
        return 0.0
    setups = np.bincount(sharing.instrument[np.unique(sharing.setup, return_index=True)[1]])
    own = np.exp(model.priors.centre[WAVELENGTH :: len(TERMS)]) / setups
    return float((1 / (own + model.common_errors**2)).sum() ** -0.5)


class Summary(NamedTuple):
    """The posterior of θ², and one set of variances that stands for the average over them all.

    `reference_mas2` and `reference_variance` are those of a fit with that set.
    """

    squared_mas2: float
    variance: float
    sigma_sys: float
    reference_mas2: float
    reference_variance: float
    variances: Array
    about: LinearisationPoint

    def to_array(self) -> Array:
        """Flat, for the store. The order is part of its format."""
        about = self.about
        numbers = [
            self.squared_mas2,
            self.variance,
            self.sigma_sys,
            self.reference_mas2,
            self.reference_variance,
            about.squared_mas2,
        ]
        return np.hstack([numbers, self.variances, about.values, about.stretch_mas2])

    @classmethod
    def from_array(cls, values: Array, model: Model) -> "Summary":
        ends = np.cumsum([6, model.structure.n_components, len(model.source.parameters)])
        numbers, variances, parameters, stretch = np.split(values, ends)
        squared, variance, sigma_sys, reference, reference_variance, centre = numbers.tolist()
        about = LinearisationPoint(centre, stretch, parameters)
        return cls(squared, variance, sigma_sys, reference, reference_variance, variances, about)

    def moved(self, squared_mas2: float, variance: float, chi2: float, n_points: int) -> Fit:
        """The posterior of other data, from their least-squares fit at the same variances.

        It is shifted and scaled from this posterior as their fit is from the reference.
        """
        return Fit(
            self.squared_mas2 + (squared_mas2 - self.reference_mas2),
            float(np.sqrt(self.variance * (variance / self.reference_variance))),
            max(chi2, 0) / (n_points - 1) if n_points > 1 else np.nan,
            n_points,
            self.sigma_sys,
        )


@dataclass(frozen=True, eq=False)
class Solution:
    posterior: Posterior
    rivals_mas2: tuple[float, ...] = ()  # of other lobes that fit about as well

    @property
    def linear(self) -> Linearised:
        return self.posterior.peak.estimate.linear

    @functools.cached_property
    def reference(self) -> Estimate:
        """The fit with the variances that stand for the average."""
        if not len(self.posterior.components):
            return self.posterior.peak.estimate
        return Estimate(self.linear, self.posterior.typical_variances())

    @property
    def values(self) -> Array:
        """The posterior mean of the source's other parameters."""
        priors = [parameter.value for parameter in self.linear.model.source.parameters]
        return priors + self.posterior.mean[1 : 1 + len(priors)]

    @functools.cached_property
    def covariance(self) -> Array:
        """Of θ² in mas², then the source's other parameters."""
        covariance = self.posterior.covariance.copy()
        # The wavelength modes are sized at the peak's θ², which the mean may exceed a little.
        least = 2 * self.squared_mas2 * wavelength_floor(self.linear.model)
        covariance[0, 0] = max(covariance[0, 0], least**2)
        return covariance

    @property
    def squared_mas2(self) -> float:
        return float(self.linear.about.squared_mas2 + self.posterior.mean[0])

    @functools.cached_property
    def summary(self) -> Summary:
        reference, structure = self.reference, self.linear.model.structure
        # With several instruments, σ_sys is that of the one that weighs most.
        weights = np.bincount(structure.sharing.instrument, reference.gain * self.linear.gradient)
        component = len(TERMS) * int(weights.argmax()) + INDEX["baseline"]
        sigma_sys = np.sqrt(self.posterior.mean_variances()[component])
        return Summary(
            self.squared_mas2,
            float(self.covariance[0, 0]),
            float(sigma_sys * structure.present[component]),
            reference.squared_mas2,
            reference.variance,
            reference.variances,
            self.linear.about,
        )

    @functools.cached_property
    def misfit(self) -> Misfit:
        return Misfit.of(self.posterior.peak.estimate)

    def fit(self) -> Fit:
        cautions = {
            "not_a_disc": self.misfit.is_no_disc,
            "other_lobe": bool(self.rivals_mas2),
            "unsettled": not self.posterior.converged,
        }
        summary, chi2 = self.summary, self.posterior.peak.estimate.chi2
        fit = summary.moved(
            summary.reference_mas2, summary.reference_variance, chi2, len(self.linear.v2)
        )
        noise = self.linear.model.structure.noise
        fit = replace(fit, is_extended=self.misfit.is_no_disc or is_plainly_resolved(noise))
        return fit.cautioned(*(word for word, applies in cautions.items() if applies))


def solve(
    model: Model, near: LinearisationPoint | None = None, variances: Array | None = None
) -> Solution:
    """Search all the lobes, unless the solution is known to be `near` a point, and `variances`."""
    if near is not None:
        start = model.start(near.squared_mas2)._replace(values=near.values)
        return Solution(average(find_peak(model, start, variances)))
    peak, rivals_mas2 = choose_lobe(model)
    return Solution(average(peak), rivals_mas2)
