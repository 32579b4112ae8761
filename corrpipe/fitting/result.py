"""The result of a fit: θ² and its error s, from which the diameter follows.

If θ² > 2s the star is resolved, with the diameter θ ± s/2θ. Otherwise it has the upper limit
√(max(θ², 0) + 2s), unless its V² show that it is extended: then it has neither.
"""

import math
from dataclasses import dataclass, replace

UNRESOLVED_SIGMAS = 2.0
_CERTAIN_SIGMAS = 3.0
NO_DISC_FITS = "no disc fits"
FALSE_ALARM_RATE = 0.01  # per star, for each kind of flag


class NoFitError(Exception):
    """An error model cannot apply to a star; the message says why."""


@dataclass(frozen=True)
class Fit:
    """The signed θ² in mas², or the `reason` why there is none."""

    squared_mas2: float = math.nan
    squared_err_mas2: float = math.nan
    chi2_r: float = math.nan
    n_points: int = 0
    sigma_sys: float = 0.0
    reason: str = ""
    cautions: tuple[str, ...] = ()  # words that say why the numbers may not hold
    is_extended: bool = False  # the V² rule out a point source, whatever θ² says

    def __post_init__(self) -> None:
        object.__setattr__(self, "cautions", tuple(self.cautions))  # JSON gives a list
        if not self.reason and not math.isfinite(self.squared_mas2 + self.squared_err_mas2):
            object.__setattr__(self, "reason", "the fit gave no finite result")

    def cautioned(self, *words: str) -> "Fit":
        return replace(self, cautions=tuple(dict.fromkeys((*self.cautions, *words))))

    @property
    def status(self) -> str:
        if self.reason:
            return self.reason
        if self.squared_mas2 > UNRESOLVED_SIGMAS * self.squared_err_mas2:
            return "ok"
        return NO_DISC_FITS if self.is_extended else "unresolved"

    @property
    def is_barely_resolved(self) -> bool:
        """Whether θ ± s/2θ, which looks twice as significant as θ² is, would mislead."""
        return self.status == "ok" and self.squared_mas2 < _CERTAIN_SIGMAS * self.squared_err_mas2

    @property
    def diameter_mas(self) -> float:
        return math.sqrt(self.squared_mas2) if self.status == "ok" else math.nan

    @property
    def diameter_err_mas(self) -> float:
        return self.squared_err_mas2 / (2 * self.diameter_mas)

    @property
    def upper_limit_mas(self) -> float:
        """√(θ² + 2σ), with a negative θ² taken as 0."""
        if self.status != "unresolved":
            return math.nan
        return math.sqrt(max(self.squared_mas2, 0) + UNRESOLVED_SIGMAS * self.squared_err_mas2)


class TooDenseError(Exception):
    """A covariance ties too many points to be written out."""
