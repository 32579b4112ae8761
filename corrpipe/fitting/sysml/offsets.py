"""A finished SYS/ML fit, point by point: the disc, the fitted offsets, and the noise.

With θ² and the source's parameters at their posterior means, the residuals r have the covariance

    K = N + S,

where N is the noise (the scaled errors of the scans or the files, and the terms that no two points
share), and S holds all the other errors: those of nights, baselines, calibrators and wavelengths.
The best linear estimate of those others is the *offset* of each point,

    S K⁻¹ r = r − N K⁻¹ r,

so the data less the disc and the offsets are N K⁻¹ r. Offsets are for showing a fit. They are not
corrections: the diameter's error already allows for them.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from corrpipe.core.arrays import Array, Sparse
from corrpipe.data.points import Points
from corrpipe.fitting.result import Fit
from corrpipe.fitting.sysml.linear import Estimate, Linearised, Model
from corrpipe.fitting.sysml.solution import Summary
from corrpipe.fitting.sysml.terms import INDEX, TERMS
from corrpipe.sources.bandpass import Bandpass
from corrpipe.sources.darkening import LimbDarkening
from corrpipe.sources.discs import phase_squared


@dataclass(frozen=True, eq=False)
class FittedPoints:
    """`values` are the source's parameters, and `covariance` is that of θ² and of them."""

    model: Model
    summary: Summary
    fit: Fit
    values: Array
    covariance: Array

    @property
    def points(self) -> Points:
        return self.model.structure.points

    @property
    def source(self) -> LimbDarkening:
        assert isinstance(self.model.source, LimbDarkening)
        return self.model.source

    @property
    def v2(self) -> Array:
        """(point,) the data."""
        return self.model.structure.noise.v2

    @property
    def instrument(self) -> Array:
        """(point,) each one's instrument, by name."""
        sharing = self.model.structure.sharing
        return np.array(sharing.instruments)[sharing.instrument]

    def _disc(self, points: Points, frequency: Array, shift: Array | float = 0.0) -> Array:
        squared_mas2, *values = np.append(self.fit.squared_mas2, self.values) + shift
        disc = self.model.source.at(points.wavelength_m, np.array(values))
        bandpass = Bandpass.of(points, self.model.setups)
        return bandpass.v2(disc, phase_squared(frequency) * squared_mas2)

    @functools.cached_property
    def disc_v2(self) -> Array:
        """(point,) the fitted disc, smeared over each channel."""
        return self._disc(self.points, self.points.frequency)

    def curve(self, point: int, frequency: Array) -> tuple[Array, Array]:
        """The disc's V² and its 1σ error at any frequencies, for the channel of one point."""
        like = self.points[np.full(len(frequency), point)]
        variances, axes = np.linalg.eigh(self.covariance)
        changes = [
            self._disc(like, frequency, step) - self._disc(like, frequency, -step)
            for step in (axes * np.sqrt(variances.clip(min=0))).T
        ]
        return self._disc(like, frequency), np.linalg.norm(changes, axis=0) / 2

    @functools.cached_property
    def _estimate(self) -> Estimate:
        about = self.summary.about._replace(squared_mas2=self.fit.squared_mas2, values=self.values)
        return Estimate(Linearised(self.model, about), self.summary.variances)

    @functools.cached_property
    def noise(self) -> Sparse:
        """N, (point, point)."""
        structure, variances = self.model.structure, self.summary.variances
        level = self._estimate.linear.amplitudes[0]
        factor = np.sqrt(np.append(variances, 1))[structure.noise_component]
        own = variances.reshape(-1, len(TERMS))[structure.sharing.instrument]
        scatter = own[:, INDEX["point"]] * level**2 + own[:, INDEX["point_additive"]]
        absolute, relative = sparse.diags_array(factor), sparse.diags_array(factor * level)
        return sparse.csr_array(
            absolute @ structure.noise.scan @ absolute
            + relative @ structure.noise.transfer @ relative
            + sparse.diags_array(scatter * ~self.points.has_systematics)
        )

    @functools.cached_property
    def offsets(self) -> Array:
        """(point,) in V²."""
        estimate, linear = self._estimate, self._estimate.linear
        shifts = self.values - [parameter.value for parameter in self.model.source.parameters]
        residual = linear.data - linear.columns[:, 1 : linear.n_fitted] @ shifts
        shared = linear.columns[:, linear.n_fitted :]
        # K is C plus the errors that nights share, which Woodbury's identity takes in.
        solved = estimate.within.solve(np.column_stack([shared, residual]))
        inner = np.eye(shared.shape[1]) + shared.T @ solved[:, :-1]
        weighted = solved[:, -1] - solved[:, :-1] @ np.linalg.solve(inner, shared.T @ solved[:, -1])
        return self.v2 - self.disc_v2 - self.noise @ weighted

    def data_covariance(self, mean: Sparse) -> Array:
        """A K Aᵀ, for a (row, point) matrix A that picks or averages points."""
        linear = self._estimate.linear
        shared = mean @ linear.columns[:, linear.n_fitted :]
        return self._estimate.within.matrix(mean).toarray() + shared @ shared.T

    def level(self, own: Array) -> float:
        """The mean offset of the points of an index, as a fraction of the disc's V²."""
        variance = self.noise.diagonal()[own]
        weight = self.disc_v2[own] / variance.clip(min=np.median(variance))
        return float(weight @ self.offsets[own] / (weight @ self.disc_v2[own]))
