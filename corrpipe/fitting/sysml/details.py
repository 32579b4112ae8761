"""What a run keeps of a SYS/ML fit, besides θ² and its error."""

from dataclasses import dataclass
from typing import Self

from corrpipe.fitting.sysml.budget import Budget, error_budget
from corrpipe.fitting.sysml.learning import Measure, measures_at
from corrpipe.fitting.sysml.misfit import Misfit
from corrpipe.fitting.sysml.solution import Solution


@dataclass(frozen=True)
class Details:
    budget: Budget
    misfit: Misfit
    rivals_mas2: tuple[float, ...]  # θ² on other lobes that fit about as well
    measures: list[Measure]  # what the star says of each hidden term
    values: list[float]  # the posterior mean of the source's parameters
    covariance: list[list[float]]  # of θ² in mas², then those parameters
    settled: bool

    @property
    def shows_the_instrument(self) -> bool:
        """Whether its residuals can be taken for systematics, even if the priors deny them."""
        return self.settled and not self.rivals_mas2 and not self.misfit.is_gross

    @classmethod
    def of(cls, solution: Solution) -> Self:
        return cls(
            error_budget(solution),
            solution.misfit,
            solution.rivals_mas2,
            measures_at(solution.posterior.peak),
            solution.values.tolist(),
            solution.covariance.tolist(),
            solution.posterior.settled,
        )
