"""What a run keeps of a SYS/ML fit, besides θ² and its error.

`Details` gathers the results of budget.py, misfit.py, outliers.py and learning.py as plain numbers.
Each fitted σ is the posterior's geometric mean, but for the terms that the calibrators measure,
where it is the root of the mean σ². The field names are those of the stored manifests.
"""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from corrpipe.fitting.sysml.budget import Budget, error_budget
from corrpipe.fitting.sysml.learning import Measure, measures_at
from corrpipe.fitting.sysml.misfit import Misfit
from corrpipe.fitting.sysml.outliers import Outlier, Outliers
from corrpipe.fitting.sysml.priors import LogPriors
from corrpipe.fitting.sysml.solution import Solution
from corrpipe.fitting.sysml.terms import TERMS, TRANSFER_TERMS
from corrpipe.fitting.sysml.tracks import lacks_baselines


@dataclass(frozen=True)
class Sigma:
    """The size of a term as fitted, and its prior's median."""

    instrument: str
    term: str
    fitted: float
    prior: float
    setup: int | None = None  # of a term that the calibrators measure


def _sigmas(solution: Solution) -> list[Sigma]:
    model = solution.linear.model
    fitted = np.sqrt(solution.posterior.mean_variances())
    prior = np.exp(model.priors.centre / 2)
    sigmas = []
    for k in model.hidden.tolist():
        instrument = model.structure.sharing.instruments[k // len(TERMS)]
        term = TERMS[k % len(TERMS)]
        sigmas.append(Sigma(instrument, term.name, float(fitted[k]), float(prior[k])))
    for setup, variances in model.transfer_variances.items():
        instrument = model.setups[setup].instrument
        centres = LogPriors.of([instrument], model.systematics.priors, TRANSFER_TERMS).centre
        sigmas += [
            Sigma(instrument, term.name, math.sqrt(variance), math.exp(centre / 2), setup)
            for term, variance, centre in zip(TRANSFER_TERMS, variances, centres, strict=True)
        ]
    return sigmas


@dataclass(frozen=True)
class Details:
    budget: Budget
    misfit: Misfit
    rivals_mas2: tuple[float, ...]  # θ² on other lobes that fit about as well
    measures: list[Measure]  # what the star says of each hidden term
    values: list[float]  # the posterior mean of the source's parameters
    covariance: list[list[float]]  # of θ² in mas², then those parameters
    converged: bool  # whether the peak and the average both converged
    # Stores of release 1.1.0 lack the rest.
    sigmas: list[Sigma] = field(default_factory=list)
    outliers: list[Outlier] = field(default_factory=list)
    outliers_matter: bool = False
    lacks_baselines: bool = False

    @property
    def shows_the_instrument(self) -> bool:
        """Whether priors may be learned from it: its residuals are not the star's own doing."""
        return self.converged and not (self.rivals_mas2 or self.misfit.is_gross or self.outliers)

    @classmethod
    def of(cls, solution: Solution, outliers: Outliers) -> Self:
        return cls(
            error_budget(solution),
            solution.misfit,
            solution.rivals_mas2,
            measures_at(solution.posterior.peak),
            solution.values.tolist(),
            solution.covariance.tolist(),
            solution.posterior.converged,
            _sigmas(solution),
            outliers.found,
            outliers.matter,
            lacks_baselines(solution.linear.model.structure.points),
        )
