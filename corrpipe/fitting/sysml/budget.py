"""Where the error of θ² comes from, and what it shares with other stars.

At fixed variances the fit is linear in the data, with the (point,) gains a = ∂θ²/∂V². So

    var θ² = Σₖ aᵀCₖa + Σⱼ (aᵀxⱼ)²/λⱼ,

where the Cₖ are the parts of the covariance within nights, and xⱼ is the column of an unknown whose
prior has the precision λⱼ. Each summand over the total is a *share*. The signed aᵀxⱼ/√λⱼ is a
*shift*: two stars that have a cause in common covary by the product of their shifts.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from corrpipe.calibration.noise_model import CALIBRATOR_DIAMETER, SharedError
from corrpipe.fitting.sysml.solution import Solution
from corrpipe.fitting.sysml.terms import NOISE, TERMS, TRANSFER_LINE, WAVELENGTH


@dataclass(frozen=True)
class Budget:
    """A shift is the change of θ² in mas² for +1σ in a cause."""

    shares: dict[str, float]  # of the variance; with `mode_shares` they add up to 1
    mode_shares: list[float]  # for each of `shared`
    mode_shifts: list[float]
    wavelength_shifts: dict[int, float]  # by set-up
    common_shifts: dict[str, float]  # by instrument, for the wavelength error of all its nights
    parameter_shifts: list[float]  # for the prior of each of the source's parameters
    shared: tuple[SharedError, ...] = ()

    def by_line(self, names: Mapping[str, str]) -> dict[str, float]:
        """Every share, by its line in the table. `names` has the calibrators', by their keys."""
        shares = defaultdict(float, self.shares)
        for error, share in zip(self.shared, self.mode_shares, strict=True):
            if error.term == CALIBRATOR_DIAMETER:
                shares[f"diameter of {names.get(error.name, error.name)}"] += share
            else:
                shares[error.term] += share
        return dict(shares)

    @property
    def instrument_variance(self) -> float:
        """The part of the variance of θ² that all the nights of an instrument have in common."""
        shifts = zip(self.shared, self.mode_shifts, strict=True)
        scales = [shift for error, shift in shifts if error.scope == "instrument"]
        return sum(shift**2 for shift in (*scales, *self.common_shifts.values()))


def error_budget(solution: Solution) -> Budget:
    """The shares and shifts, at the one set of variances that stands for the posterior."""
    estimate, linear = solution.reference, solution.linear
    model, gain = linear.model, solution.reference.gain
    structure, parameters = model.structure, model.source.parameters
    instruments, setup = structure.sharing.instruments, structure.points.setup

    factor = np.sqrt(np.append(estimate.variances, 1))[structure.noise_component]
    own = gain * factor
    relative = gain * factor * linear.amplitudes[0]
    variances: dict[str, float] = defaultdict(float)
    variances[TERMS[NOISE].budget_line] = own @ (structure.noise.scan @ own)
    variances["calibrator scan noise"] = relative @ (structure.noise.transfer @ relative)
    if structure.fixed:
        variances[TRANSFER_LINE] = gain @ estimate.within.fixed_times(gain)
    by_term = np.bincount(
        structure.component % len(TERMS), estimate.within.loads(gain) ** 2, len(TERMS)
    )
    for term, variance in zip(TERMS, by_term, strict=True):
        variances[term.budget_line] += variance

    shifts = gain @ linear.columns / np.sqrt(linear.precision.clip(min=1e-300))
    modes, common = np.split(shifts[linear.n_fitted :], [-len(instruments)])
    variances["wavelength, common to all nights"] = common @ common
    for parameter, shift in zip(parameters, shifts[1:], strict=False):
        variances[parameter.name] = shift**2
    stretch = gain * linear.amplitudes[-1] * ~structure.points.has_systematics
    errors = np.sqrt(estimate.variances[WAVELENGTH :: len(TERMS)])[structure.sharing.instrument]
    wavelengths = np.bincount(setup, stretch * errors)
    total = sum(variances.values()) + modes @ modes
    return Budget(
        {line: float(variance / total) for line, variance in variances.items()},
        (modes**2 / total).tolist(),
        modes.tolist(),
        {int(k): float(wavelengths[k]) for k in np.unique(setup)},
        dict(zip(instruments, common.tolist(), strict=True)),
        shifts[1 : 1 + len(parameters)].tolist(),
        structure.noise.shared,
    )
