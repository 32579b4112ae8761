"""The disc, linearised, and its generalised least-squares fit for one set of variances.

Each point has its own diameter: the star's, stretched by the errors of its wavelength. The model is
linearised there, so a wavelength mode lies exactly along the gradient, and no amount of data can
measure it.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from corrpipe.calibration.noise_model import NoiseModel, Visibilities
from corrpipe.core.arrays import Array
from corrpipe.fitting.sysml.factorisation import Factorisation, inverse_roots
from corrpipe.fitting.sysml.priors import LogPriors, Systematics
from corrpipe.fitting.sysml.structure import Structure
from corrpipe.fitting.sysml.terms import Amplitude
from corrpipe.sources.bandpass import Bandpass
from corrpipe.sources.discs import Source, phase_squared

_DERIVATIVE_STEP = 1e-3  # of a parameter's prior error


class Place(NamedTuple):
    """Where the model is linearised."""

    squared_mas2: float
    stretch_mas2: Array  # (point,) its own θ² less the star's
    values: Array  # the source's other parameters

    def towards(self, other: "Place", share: float) -> "Place":
        return Place(
            self.squared_mas2 + share * (other.squared_mas2 - self.squared_mas2),
            self.stretch_mas2 + share * (other.stretch_mas2 - self.stretch_mas2),
            self.values + share * (other.values - self.values),
        )


@dataclass(frozen=True, eq=False)
class Model:
    """One star's data, disc and priors. The baselines `freed` may be off by any amount."""

    structure: Structure
    bandpass: Bandpass
    source: Source
    priors: LogPriors
    common_error: float
    freed: tuple[Array, ...] = ()  # a mask of the points of each

    @classmethod
    def of(
        cls,
        visibilities: Visibilities,
        source: Source,
        wavelength_error: float,
        systematics: Systematics,
    ) -> "Model":
        structure = Structure(*visibilities)
        return cls(
            structure,
            Bandpass.of(visibilities.points, visibilities.setups),
            source,
            LogPriors.of(structure.sharing.instruments, systematics.priors, wavelength_error),
            systematics.common_error,
        )

    def with_noise(self, noise: NoiseModel) -> "Model":
        return replace(self, structure=self.structure.with_noise(noise))

    @functools.cached_property
    def scale(self) -> Array:
        """x²/θ² of each point."""
        return phase_squared(self.structure.points.frequency)

    @functools.cached_property
    def hidden(self) -> Array:
        """The owners whose variances are unknown."""
        return np.flatnonzero(self.structure.present & (self.priors.width > 0))

    @functools.cached_property
    def baseline(self) -> Array:
        """Each point's baseline, numbered as `Points.baselines` does."""
        return np.unique(self.structure.sharing.baseline, return_inverse=True)[1]

    def start(self, squared_mas2: float) -> Place:
        values = np.array([parameter.value for parameter in self.source.parameters])
        return Place(squared_mas2, np.zeros(len(self.scale)), values)


class Linearised:
    """The data as `data` = `columns`·(unknowns) + errors within nights.

    The unknowns, with their prior `precision`, are: the change of θ², the source's parameters less
    their priors' values, the freed baselines' offsets, and last, in sigmas, the calibrators'
    diameters and each instrument's common wavelength error.
    """

    def __init__(self, model: Model, place: Place) -> None:
        self.model, self.place = model, place
        structure, parameters = model.structure, model.source.parameters
        x2 = model.scale * (place.squared_mas2 + place.stretch_mas2)
        wavelength_m, bandpass = structure.points.wavelength_m, model.bandpass
        self.v2, slope = bandpass.v2_and_slope(model.source.at(wavelength_m, place.values), x2)
        self.gradient = model.scale * slope
        self.data = structure.noise.v2 - self.v2 + self.gradient * place.stretch_mas2
        columns = [self.gradient]
        for unit, parameter, value in zip(
            np.eye(len(parameters)), parameters, place.values, strict=True
        ):
            step = _DERIVATIVE_STEP * parameter.error
            disc = model.source.at(wavelength_m, place.values + step * unit)
            columns.append((bandpass.v2(disc, x2) - self.v2) / step)
            self.data += columns[-1] * (value - parameter.value)
        columns += [self.v2 * mask for mask in model.freed]
        self.n_fitted = len(columns)

        # Were errors to grow with a model above 1, a large enough one would explain any data.
        level = self.v2.clip(max=1)
        stretch = 2 * place.squared_mas2 * self.gradient
        self.amplitudes = np.array([level, np.ones(len(x2)), stretch])
        sharing = structure.sharing
        own = sharing.instrument[:, None] == np.arange(len(sharing.instruments))
        self.common = model.common_error * own * ~structure.points.has_systematics[:, None]
        self.columns = np.column_stack(
            [*columns, level[:, None] * structure.noise.modes, stretch[:, None] * self.common]
        )
        self.precision = np.ones(self.columns.shape[1])
        self.precision[: self.n_fitted] = [
            0,
            *(parameter.error**-2 for parameter in parameters),
            *[1e-4] * len(model.freed),
        ]


class Estimate:
    """The best unknowns for given variances, with what the likelihood of those needs.

    P = C⁻¹ − C⁻¹X A⁻¹XᵀC⁻¹, where A = XᵀC⁻¹X + the priors' precision, projects the unknowns out.
    """

    def __init__(self, linear: Linearised, variances: Array) -> None:
        self.linear, self.variances = linear, variances
        self.within = Factorisation(linear.model.structure, linear.amplitudes, variances)
        weighted = self.within.solve(np.column_stack([linear.columns, linear.data]))
        information = linear.columns.T @ weighted[:, :-1] + np.diag(linear.precision)
        root = inverse_roots(information[None])[0]
        self.correction = weighted[:, :-1] @ root.T
        explained = linear.data @ self.correction
        self.unknowns, self.covariance = explained @ root, root.T @ root
        self.gains = self.correction @ root[:, : linear.n_fitted]  # ∂unknown/∂V²
        self.gain = self.gains[:, 0]
        self.weighted_residual = weighted[:, -1] - self.correction @ explained
        self.chi2 = float(linear.data @ self.weighted_residual)
        self.log_determinant = self.within.log_determinant - 2 * np.log(root.diagonal()).sum()

    @property
    def squared_mas2(self) -> float:
        return float(self.linear.place.squared_mas2 + self.unknowns[0])

    @property
    def variance(self) -> float:
        return float(self.covariance[0, 0])

    def project(self, x: Array) -> Array:
        """P x, for (point, column) x."""
        return self.within.solve(x) - self.correction @ (self.correction.T @ x)

    @functools.cached_property
    def explained(self) -> Array:
        """The part of the residuals that each owner's modes take up: (point, owner)."""
        return self.within.products(self.weighted_residual)

    def next_place(self) -> Place:
        """Where this fit puts every point."""
        linear, structure = self.linear, self.linear.model.structure
        stretching = structure.amplitude == Amplitude.STRETCH
        mode = structure.mode[stretching]
        loads = self.within.loads(self.weighted_residual)[mode]
        errors = structure.pattern[stretching] * np.sqrt(self.variances[structure.owner[mode]])
        stretch = linear.common @ self.unknowns[-linear.common.shape[1] :]
        stretch += np.bincount(structure.point[stretching], errors * loads, len(stretch))
        values = [
            np.clip(parameter.value + shift, parameter.lowest, parameter.highest)
            for parameter, shift in zip(
                linear.model.source.parameters, self.unknowns[1:], strict=False
            )
        ]
        return Place(self.squared_mas2, 2 * linear.place.squared_mas2 * stretch, np.array(values))
