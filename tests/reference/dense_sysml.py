"""SYS/ML the plain way: dense matrices from each term's definition, and a Markov chain.

It is for one instrument and uniform discs without smearing, and shares no algebra with corrpipe.
"""

import numpy as np

from corrpipe.calibration.noise_model import Visibilities
from corrpipe.core.arrays import Array
from corrpipe.fitting.sysml.terms import HIDDEN
from tests.reference.direct import signed_disc

WAVELENGTH_ERROR = COMMON_ERROR = 0.0035
SCALE_ERROR = 0.02
MEDIANS, FACTORS, MOST = np.array([(t.median, t.factor, t.most) for t in HIDDEN]).T


def _same(labels: Array) -> Array:
    return labels[:, None] == labels


class DenseStar:
    """Linearised at `squared_mas2`. A visit is taken to last under six minutes."""

    def __init__(self, visibilities: Visibilities, squared_mas2: float) -> None:
        points, noise, setups = visibilities
        model = signed_disc(points.frequency, squared_mas2)
        above, below = (signed_disc(points.frequency, squared_mas2 + h) for h in (1e-5, -1e-5))
        self.squared_mas2, self.residual = squared_mas2, noise.v2 - model
        self.gradient = (above - below) / 2e-5

        setup, stations, observation = map(
            _same, (points.setup, points.stations, points.observation)
        )
        night = _same(np.array([setups[k].night for k in points.setup]))
        visit = night & (np.abs(points.mjd[:, None] - points.mjd) < 0.1 / 24)
        ends = [set(pair.split("-")) for pair in points.stations]
        telescopes = np.array([[len(a & b) for a in ends] for b in ends])
        baseline, pair, point = setup & stations, observation & stations, np.eye(len(points))
        wavenumber = np.where(setup, 1 / points.wavelength_m, np.nan)
        low, high = np.nanmin(wavenumber, axis=1), np.nanmax(wavenumber, axis=1)
        offset = 1 / points.wavelength_m - (low + high) / 2
        x = np.divide(2 * offset, high - low, out=np.zeros(len(low)), where=high > low)
        second, third = (3 * x**2 - 1) / 2 * (high > low), (5 * x**3 - 3 * x) / 2
        tilt, curves = np.outer(x, x), np.outer(second, second) + np.outer(third, third)

        relative = np.outer(model.clip(max=1), model.clip(max=1))
        stretch = np.outer(self.gradient, self.gradient) * (2 * squared_mas2) ** 2
        colour = 2 * offset / (low + high)
        self.known = relative * (noise.modes @ noise.modes.T + SCALE_ERROR**2)
        self.known += stretch * (WAVELENGTH_ERROR**2 * setup + COMMON_ERROR**2)
        terms = {
            "noise_factor": noise.scan.toarray() + relative * noise.transfer.toarray(),
            "night": relative * night,
            "telescope_night": relative * night * telescopes,
            "baseline": relative * baseline,
            "common_drift": relative * visit,
            "drift": relative * visit * stations,
            "observation": relative * observation,
            "telescope_observation": relative * observation * telescopes,
            "pair": relative * pair,
            "point": relative * point,
            "baseline_tilt": relative * baseline * tilt,
            "pair_tilt": relative * pair * tilt,
            "baseline_curves": relative * baseline * curves,
            "pair_curves": relative * pair * curves,
            "channel_spacing": stretch * setup * np.outer(colour, colour),
            "baseline_stretch": stretch * baseline,
            "baseline_additive": 1.0 * baseline,
            "pair_additive": 1.0 * pair,
            "point_additive": point,
        }
        self.terms = np.array([terms[term.name] for term in HIDDEN])

    def covariance(self, sigmas: Array) -> Array:
        return self.known + np.tensordot(sigmas**2, self.terms, 1)

    def fit(self, sigmas: Array) -> tuple[Array, Array, Array]:
        """The log posterior of (..., term) sigmas, and the θ² and variance that they give."""
        covariance, x = self.covariance(sigmas), np.column_stack([self.gradient, self.residual])
        gram = x.T @ np.linalg.solve(covariance, x)
        information, pull, total = gram[..., 0, 0], gram[..., 0, 1], gram[..., 1, 1]
        deviance = np.linalg.slogdet(covariance)[1] + np.log(information) + total
        deviance += ((np.log(sigmas / MEDIANS) / np.log(FACTORS)) ** 2).sum(axis=-1)
        shift = pull / information
        return (pull * shift - deviance) / 2, self.squared_mas2 + shift, 1 / information

    def markov_chain(self, steps: int, chains: int = 48, seed: int = 0) -> tuple[float, float]:
        """The posterior mean of θ² and its error, by random-walk Metropolis in ln σ."""
        rng = np.random.default_rng(seed)
        sigmas = np.tile(MEDIANS, (chains, 1))
        state, kept = np.array(self.fit(sigmas)), []
        for step in range(steps):
            moved = rng.random(sigmas.shape) < 0.2
            size = np.log(FACTORS) * np.exp(rng.normal(-0.4, 0.6, (chains, 1)))
            trial = sigmas * np.exp(moved * size * rng.normal(size=sigmas.shape))
            tried = np.array(self.fit(trial.clip(max=MOST)))
            taken = (np.log(rng.random(chains)) < tried[0] - state[0]) & (trial < MOST).all(axis=1)
            sigmas[taken], state[:, taken] = trial[taken], tried[:, taken]
            if step > steps // 4:
                kept.append(state[1:].copy())
        means, variances = np.hstack(kept)
        return float(means.mean()), float(np.sqrt(variances.mean() + means.var()))
