"""The disc, linearised, and its generalised least-squares fit for one set of variances.

About a `LinearisationPoint`, the (point,) data less the model are y = X β + e, where X is (point,
unknown) and e has the covariance C within nights. The unknowns β have Gaussian priors about 0 with
the diagonal precision Λ, which is 0 for θ². Then

    A = XᵀC⁻¹X + Λ,   β = A⁻¹XᵀC⁻¹y,   cov β = A⁻¹,
    P = C⁻¹ − C⁻¹X A⁻¹XᵀC⁻¹,   χ² = yᵀP y,

and the restricted likelihood of the variances is −2 ln L = ln|C| + ln|A| + χ². A `Model` holds what
is fixed for a star, `Linearised` holds y, X and Λ, and an `Estimate` holds the rest.

Each point has its own diameter: the star's, stretched by the errors of its wavelength. The model is
linearised there, so a wavelength mode lies exactly along the gradient, and no amount of data can
measure it.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from corrpipe.calibration.noise_model import SharedError, Visibilities
from corrpipe.core.arrays import Array
from corrpipe.data.setups import SetUp
from corrpipe.fitting.sysml.factorisation import Factorisation, inverse_roots
from corrpipe.fitting.sysml.priors import ByInstrument, LogPriors, Systematics
from corrpipe.fitting.sysml.structure import Structure
from corrpipe.fitting.sysml.terms import Amplitude
from corrpipe.fitting.sysml.transfer_errors import with_transfer_errors
from corrpipe.sources.bandpass import Bandpass
from corrpipe.sources.discs import Source, phase_squared

_DERIVATIVE_STEP = 1e-3  # of a parameter's prior error


class LinearisationPoint(NamedTuple):
    """Where the model is linearised."""

    squared_mas2: float
    stretch_mas2: Array  # (point,) its own θ² less the star's
    values: Array  # the source's other parameters

    def towards(self, other: "LinearisationPoint", share: float) -> "LinearisationPoint":
        return LinearisationPoint(
            self.squared_mas2 + share * (other.squared_mas2 - self.squared_mas2),
            self.stretch_mas2 + share * (other.stretch_mas2 - self.stretch_mas2),
            self.values + share * (other.values - self.values),
        )


def _completed(
    visibilities: Visibilities, systematics: Systematics, guesses: Mapping[int, Array]
) -> tuple[Visibilities, dict[int, Array]]:
    """Add the errors that depend on the settings; also return each set-up's σ² of TRANSFER_TERMS.

    They are the scale of each instrument's V², the common error of the calibrators' diameters, and
    the error of the transfer function, whose search starts from the `guesses`.
    """
    points, noise, setups = visibilities
    modes = [noise.modes]
    shared = list(noise.shared)
    instrument = np.array([setup.instrument for setup in setups])[points.setup]
    names = np.unique(instrument[~points.has_systematics]).tolist()
    for name, error in zip(names, systematics.scale_error.at(names), strict=True):
        if error:
            modes.append(error * ((instrument == name) & ~points.has_systematics))
            shared.append(SharedError("scale of V²", "instrument", name))
    diameter_sigmas = np.array([error.diameter_sigmas for error in noise.shared])
    if systematics.calibrator_error_common and diameter_sigmas.any():
        modes.append(systematics.calibrator_error_common * noise.modes @ diameter_sigmas)
        shared.append(SharedError("common error of the calibrators", "survey"))
    noise = replace(noise, modes=np.column_stack(modes), shared=tuple(shared))
    noise, variances = with_transfer_errors(noise, setups, systematics.priors, guesses)
    return Visibilities(points, noise, setups), variances


@dataclass(frozen=True, eq=False)
class Model:
    """One star's data, disc and priors. The groups of points `freed` may be off by any amount."""

    structure: Structure
    setups: Sequence[SetUp]
    source: Source
    systematics: Systematics
    transfer_variances: dict[int, Array]  # by set-up, as its calibrators measure them
    freed: tuple[Array, ...] = ()  # a mask of the points of each

    @classmethod
    def of(cls, visibilities: Visibilities, source: Source, systematics: Systematics) -> "Model":
        completed, variances = _completed(visibilities, systematics, {})
        return cls(Structure(*completed), completed.setups, source, systematics, variances)

    def recalibrated(self, visibilities: Visibilities) -> "Model":
        """For the same points, calibrated with fewer calibrators."""
        completed, variances = _completed(visibilities, self.systematics, self.transfer_variances)
        structure = self.structure.with_noise(completed.noise)
        return replace(self, structure=structure, transfer_variances=variances)

    def only(self, kept: Array) -> "Model":
        """For the points of a mask."""
        points = self.structure.points[kept]
        noise = self.structure.noise[kept]
        return replace(self, structure=Structure(points, noise, self.setups))

    def without_instrument_errors(self) -> "Model":
        """Without what moves all of an instrument's nights alike, which cannot make them differ."""
        noise = self.structure.noise
        others = np.array([error.scope != "instrument" for error in noise.shared], dtype=bool)
        return replace(
            self,
            structure=self.structure.with_noise(replace(noise, modes=noise.modes * others)),
            systematics=replace(self.systematics, wavelength_error_common=ByInstrument(0.0)),
        )

    @functools.cached_property
    def bandpass(self) -> Bandpass:
        return Bandpass.of(self.structure.points, self.setups)

    @functools.cached_property
    def priors(self) -> LogPriors:
        instruments, systematics = self.structure.sharing.instruments, self.systematics
        wavelength_errors = systematics.wavelength_error.at(instruments)
        return LogPriors.of(instruments, systematics.priors, wavelength_errors=wavelength_errors)

    @functools.cached_property
    def common_errors(self) -> Array:
        """The wavelength error that each instrument's nights share."""
        return self.systematics.wavelength_error_common.at(self.structure.sharing.instruments)

    @functools.cached_property
    def scale(self) -> Array:
        """x²/θ² of each point."""
        return phase_squared(self.structure.points.frequency)

    @functools.cached_property
    def hidden(self) -> Array:
        """The components whose variances are unknown."""
        return np.flatnonzero(self.structure.present & (self.priors.width > 0))

    @functools.cached_property
    def baseline(self) -> Array:
        """Each point's baseline, numbered as `Points.baselines` does."""
        return self.structure.points.baselines()

    def start(self, squared_mas2: float) -> LinearisationPoint:
        """A linearisation point at this θ², with no stretch, and the parameters at their priors."""
        values = np.array([parameter.value for parameter in self.source.parameters])
        return LinearisationPoint(squared_mas2, np.zeros(len(self.scale)), values)


class Linearised:
    """The data as `data` = `columns`·(unknowns) + errors within nights.

    The unknowns, with their prior `precision`, are: the change of θ², the source's parameters less
    their priors' values, the freed offsets, and last, in sigmas, the noise's shared
    errors and each instrument's common wavelength error.
    """

    def __init__(self, model: Model, about: LinearisationPoint) -> None:
        self.model, self.about = model, about
        structure, parameters = model.structure, model.source.parameters
        x2 = model.scale * (about.squared_mas2 + about.stretch_mas2)
        wavelength_m, bandpass = structure.points.wavelength_m, model.bandpass
        self.v2, slope = bandpass.v2_and_slope(model.source.at(wavelength_m, about.values), x2)
        self.gradient = model.scale * slope
        self.data = structure.noise.v2 - self.v2 + self.gradient * about.stretch_mas2
        columns = [self.gradient]
        for unit, parameter, value in zip(
            np.eye(len(parameters)), parameters, about.values, strict=True
        ):
            step = _DERIVATIVE_STEP * parameter.error
            disc = model.source.at(wavelength_m, about.values + step * unit)
            columns.append((bandpass.v2(disc, x2) - self.v2) / step)
            self.data += columns[-1] * (value - parameter.value)
        columns += [self.v2 * mask for mask in model.freed]
        self.n_fitted = len(columns)

        # Were errors to grow with a model above 1, a large enough one would explain any data.
        level = self.v2.clip(max=1)
        stretch = 2 * about.squared_mas2 * self.gradient
        self.amplitudes = np.array([level, np.ones(len(x2)), stretch])
        sharing = structure.sharing
        own = sharing.instrument[:, None] == np.arange(len(sharing.instruments))
        self.common = model.common_errors * own * ~structure.points.has_systematics[:, None]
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
    """The generalised least-squares fit for given (component,) `variances`.

    - `within` is C, factorised.
    - `unknowns` and `covariance` are β and A⁻¹.
    - `gains` is ∂β/∂V², (point, fitted unknown), and `gain` is its column for θ².
    - `correction` is the (point, unknown) matrix H with P = C⁻¹ − H Hᵀ.
    - `weighted_residual` is P y, and `log_determinant` is ln|C| + ln|A|.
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
        return float(self.linear.about.squared_mas2 + self.unknowns[0])

    @property
    def variance(self) -> float:
        return float(self.covariance[0, 0])

    def project(self, x: Array) -> Array:
        """P x, for (point, column) x."""
        return self.within.solve(x) - self.correction @ (self.correction.T @ x)

    @functools.cached_property
    def explained(self) -> Array:
        """Cₖ P y, (point, component): the part of the residuals that each component predicts."""
        return self.within.products(self.weighted_residual)

    def hidden_stretches(self) -> Array:
        """The relative error of each point's B/λ that the modes within nights predict: (point,)."""
        structure = self.linear.model.structure
        stretching = structure.amplitude == Amplitude.STRETCH
        mode = structure.mode[stretching]
        loads = self.within.loads(self.weighted_residual)[mode]
        errors = structure.pattern[stretching] * np.sqrt(self.variances[structure.component[mode]])
        return np.bincount(structure.point[stretching], errors * loads, len(structure.points))

    def next_point(self) -> LinearisationPoint:
        """The linearisation point at this fit's θ², wavelength errors and parameters."""
        linear = self.linear
        stretch = linear.common @ self.unknowns[-linear.common.shape[1] :]
        stretch += self.hidden_stretches()
        values = [
            np.clip(parameter.value + shift, parameter.lowest, parameter.highest)
            for parameter, shift in zip(
                linear.model.source.parameters, self.unknowns[1:], strict=False
            )
        ]
        return LinearisationPoint(
            self.squared_mas2, 2 * linear.about.squared_mas2 * stretch, np.array(values)
        )
