"""Whether a star is a disc at all. The hidden terms absorb any misfit, so χ² cannot tell.

The size of the residuals r about the model μ is judged instead, with nearly equal weights w:

    level = Σᵢ wᵢ μᵢ rᵢ / Σᵢ wᵢ μᵢ²,   scatter² = Σⱼ Wⱼ r̄ⱼ² / Σᵢ wᵢ μᵢ²,

where r̄ⱼ is the mean residual of baseline j and Wⱼ is its total weight. Each is reduced by 3σ of
what noise alone would give. They and the fitted σ of the baselines' offsets are compared with the
most that real instruments leave.
"""

from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.fitting.sysml.linear import Estimate
from corrpipe.fitting.sysml.terms import INDEX, TERMS

# Real instruments leave up to about 8% on all baselines together, and 13% rms on single ones.
_MOST_LEVEL, _MOST_SCATTER = 0.15, 0.2
# Less is enough where the points' own errors are far too small for it.
_SUSPECT_SCATTER, _SUSPECT_CHI2_R = 0.1, 10.0
# The outer lobes weigh nothing in those measures, but show in the fitted offsets of the baselines.
_MOST_OFFSETS = 0.25
# Priors that expect large errors raise all these limits to so many times the expected offsets.
_EXPECTED_SIGMAS = 2.5
_GROSS = 0.3  # no instrument errs so, and priors are not learned from such a star
_OFFSET_TERMS = {"night": 1, "telescope_night": 2, "baseline": 1, "common_drift": 1, "drift": 1}
_GAINS = [
    INDEX[name]
    for name in ("telescope_night", "telescope_observation", "observation", "common_drift")
]
_LEAST_V2 = 0.05  # errors near a null are additive, so they are judged against this
_NOISE_SIGMAS = 3.0
SECOND_LOBE_X = 4.5


def _offsets(variances: Array) -> float:
    """The rms offset of a baseline over a night, on the instrument where that is largest."""
    by_term = variances.reshape(-1, len(TERMS))
    total = sum(count * by_term[:, INDEX[name]] for name, count in _OFFSET_TERMS.items())
    return float(np.sqrt(np.max(total)))


class Misfit(NamedTuple):
    """The data less the disc, as shares of its rms V², less what the noise could explain."""

    level: float  # of all the points together, with its sign
    scatter: float  # the rms over baselines, less the gains of telescopes and observations
    chi2_r: float  # without systematics other than those gains
    lobe_level: float  # as `level`, but past the first null
    offsets: float  # of a baseline, as a share of its own V²: as fitted,
    expected: float  # and as the priors have it

    @classmethod
    def of(cls, estimate: Estimate) -> "Misfit":
        model, v2 = estimate.linear.model, estimate.linear.v2
        noise = model.structure.noise
        baseline = np.unique(model.structure.sharing.baseline, return_inverse=True)[1]
        # The calibrators show the first of these errors too, and no source can mimic the second.
        residual = noise.v2 - v2 - estimate.within.fixed_times(estimate.weighted_residual)
        is_gain = np.isin(np.arange(len(estimate.variances)) % len(TERMS), _GAINS)
        without_gains = residual - estimate.explained[:, is_gain].sum(axis=1)
        variance = (noise.scan.diagonal() + v2**2 * noise.transfer.diagonal()).clip(min=1e-30)
        # Weights that leave out the wildest points, but favour none for being near a null.
        weight = 1 / variance.clip(min=np.quantile(variance, 0.75))

        def level(weight: Array, least: float) -> float:
            power = max(weight @ v2**2, least**2 * weight.sum(), 1e-300)
            value = (weight * v2) @ residual
            error = np.sqrt((weight * v2) ** 2 @ variance)
            return float(np.sign(value) * max(abs(value) - _NOISE_SIGMAS * error, 0) / power)

        total = np.bincount(baseline, weight)
        means = np.bincount(baseline, weight * without_gains) / total
        errors = np.bincount(baseline, weight**2 * variance) / total**2
        excess = total @ (means**2 - (1 + _NOISE_SIGMAS * np.sqrt(2 / len(total))) * errors)
        beyond = model.scale * estimate.squared_mas2 > SECOND_LOBE_X**2
        scale_error = model.systematics.scale_error.at(model.structure.sharing.instruments).max()
        return cls(
            level(weight, _LEAST_V2),
            float(np.sqrt(max(excess, 0) / max(weight @ v2**2, _LEAST_V2**2 * weight.sum()))),
            float(np.mean(without_gains**2 / variance)),
            level(weight * beyond, 0.005),
            _offsets(estimate.variances * model.structure.present),
            float(np.hypot(_offsets(np.exp(model.priors.centre)), scale_error)),
        )

    @property
    def excessive(self) -> list[str]:
        """The names of the measures that pass their limits."""
        most_scatter = _SUSPECT_SCATTER if self.chi2_r > _SUSPECT_CHI2_R else _MOST_SCATTER
        limits = {"level": _MOST_LEVEL, "scatter": most_scatter, "offsets": _MOST_OFFSETS}
        least = _EXPECTED_SIGMAS * self.expected
        return [
            name for name, most in limits.items() if abs(getattr(self, name)) > max(most, least)
        ]

    @property
    def is_no_disc(self) -> bool:
        return bool(self.excessive)

    @property
    def is_gross(self) -> bool:
        """Whether it is no disc under any priors."""
        return max(abs(self.level), self.scatter, self.offsets) > _GROSS
