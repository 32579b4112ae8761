"""Whether a star is a disc at all. The hidden terms absorb any misfit, so χ² cannot tell."""

from typing import NamedTuple

import numpy as np

from corrpipe.fitting.sysml.linear import Estimate

# Real instruments leave up to about 8% on all baselines together, and 13% rms on single ones.
_MOST_LEVEL, _MOST_SCATTER = 0.15, 0.2
# Less is enough where the points' own errors are far too small for it.
_SUSPECT_SCATTER, _SUSPECT_CHI2_R = 0.1, 10.0
_LEAST_V2 = 0.05  # errors near a null are additive, so they are judged against this
_NOISE_SIGMAS = 3.0
_SECOND_LOBE_X = 4.5
_MOST_LOBE_DEFICIT = 0.08


class Misfit(NamedTuple):
    """The data less the disc, as shares of its rms V², less what the noise could explain."""

    level: float  # of all the points together, with its sign
    scatter: float  # the rms over baselines
    chi2_r: float  # without systematics
    lobe_level: float  # as `level`, but past the first null

    @classmethod
    def of(cls, estimate: Estimate) -> "Misfit":
        model, v2 = estimate.linear.model, estimate.linear.v2
        noise, counts = model.structure.noise, np.bincount(model.baseline)
        residual = noise.v2 - v2
        variance = (noise.scan.diagonal() + v2**2 * noise.transfer.diagonal()).clip(min=1e-30)
        # Weights that leave out the wildest points, but favour none for being near a null.
        weight = 1 / variance.clip(min=np.quantile(variance, 0.75))

        def level(weight: np.ndarray, least: float) -> float:
            power = max(weight @ v2**2, least**2 * weight.sum(), 1e-300)
            value, error = (weight * v2) @ residual, np.sqrt((weight * v2) ** 2 @ variance)
            return float(np.sign(value) * max(abs(value) - _NOISE_SIGMAS * error, 0) / power)

        total = np.bincount(model.baseline, weight)
        means = np.bincount(model.baseline, weight * residual) / total
        errors = np.bincount(model.baseline, weight**2 * variance) / total**2
        excess = total @ (means**2 - (1 + _NOISE_SIGMAS * np.sqrt(2 / len(counts))) * errors)
        beyond = model.scale * estimate.squared_mas2 > _SECOND_LOBE_X**2
        return cls(
            level(weight, _LEAST_V2),
            float(np.sqrt(max(excess, 0) / max(weight @ v2**2, _LEAST_V2**2 * weight.sum()))),
            float(np.mean(residual**2 / variance)),
            level(weight * beyond, 0.005),
        )

    @property
    def is_no_disc(self) -> bool:
        return (
            abs(self.level) > _MOST_LEVEL
            or self.scatter > _MOST_SCATTER
            or (self.scatter > _SUSPECT_SCATTER and self.chi2_r > _SUSPECT_CHI2_R)
        )

    @property
    def is_darker_at_limb(self) -> bool:
        """The outer lobes are too low, as limb darkening makes them."""
        return self.lobe_level - self.level < -_MOST_LOBE_DEFICIT
