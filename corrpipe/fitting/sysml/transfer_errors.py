"""The error of the interpolated transfer function, as a night's calibrators measure it.

On each baseline, ln T of the calibrators' exposures is Gaussian about a free level, with the
covariance

    N + D + K,   K = Σₖ σₖ² Kₖ,

where N is the scan noise, D holds the calibrators' diameter errors, and the kernels Kₖ are those
of TRANSFER_TERMS: a drift, an offset for each star, and two kinds of scatter. A set-up's baselines
share the σₖ, and are taken as independent.

The science star passes through the same air. With W the calibrators' weights and L = [I, −W], the
error of its ln V² has the covariance L K Lᵀ. That is linear in σ², so its average over the
posterior is its value at the posterior mean of σ².

One part is not scaled by the star's model: the bias of its own faint fringes, which is in
proportion to their scan error. As a share of V² it would be huge near a null, and would then let
any larger V² fit.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse, special

from corrpipe.calibration.band_means import BandMeans, Interpolator, weighted_sums
from corrpipe.calibration.noise_model import NoiseModel
from corrpipe.calibration.scan_noise import block_matrix
from corrpipe.core.arrays import Array, Sparse, members
from corrpipe.data.setups import SetUp
from corrpipe.fitting.sysml.factorisation import invert
from corrpipe.fitting.sysml.priors import LogPriors, Prior
from corrpipe.fitting.sysml.terms import TRANSFER_TERMS
from corrpipe.fitting.sysml.variances import (
    GAIN_TOLERANCE,
    Evidence,
    VarianceOptimiser,
    log_likelihood_along,
)

DRIFT_TIME_H = 2.0
REFERENCE_NOISE = 0.02  # the scan error at which `transfer_faint` has its stated size
_LEVEL_VARIANCE = 1.0  # of ln T about the baseline's mean: far wider than any of the terms
_MOST_STEPS = 40
_DRAWS = 1024
_SOBOL_DIRECTIONS = (  # (term, bit): Joe and Kuo's, as in SciPy
    (1, 1, 1, 1, 1, 1, 1, 1, 1, 1),
    (1, 3, 5, 15, 17, 51, 85, 255, 257, 771),
    (1, 3, 3, 9, 29, 23, 71, 197, 209, 627),
    (1, 3, 1, 5, 31, 29, 81, 147, 433, 149),
)
# Up to so many entries in its covariance, a set-up's terms can stand in for each other.
_FEW_ENTRIES = 1000
_FAINT = [term.name for term in TRANSFER_TERMS].index("transfer_faint")


def _relative_noise(level: Array, noise: Array) -> Array:
    """The scan error over the level. It ends at 1/3, where the level is no longer known."""
    return noise / np.hypot(level, 3 * noise).clip(min=1e-30)


def _kernels(means: BandMeans, rows: Array) -> tuple[Array, Array, Array]:
    """Those of the drift and of the stars' offsets, and the diagonal of that of faint fringes.

    `rows` is (…, row), with the rows of one baseline along its last axis.
    """
    hours, star = 24 * np.nan_to_num(means.mjd[rows]), means.calibrator[rows]
    drift = np.abs(hours[..., None] - hours[..., None, :])
    drift /= -DRIFT_TIME_H
    faintness = _relative_noise(means.level[rows], means.noise[rows]) / REFERENCE_NOISE
    return np.exp(drift, out=drift), star[..., None] == star[..., None, :], faintness**2


class CalibratorLikelihood:
    """The likelihood of the σₖ², from the calibrators of one set-up.

    Arrays are stacked by baseline. Shorter ones are padded with independent rows that say nothing.
    """

    def __init__(self, means: BandMeans) -> None:
        baselines = members(means.baselines())
        sizes = np.array([len(own) for own in baselines])
        real = np.arange(sizes.max()) < sizes[:, None]
        rows = np.zeros(real.shape, dtype=int)
        rows[real] = np.concatenate(baselines)
        pairs = real[..., None] & real[:, None]
        diagonal = np.arange(sizes.max())

        drift, same_star, faintness = _kernels(means, rows)
        self._kernels = np.zeros((len(TRANSFER_TERMS), *pairs.shape))
        np.multiply(drift, pairs, out=self._kernels[0])
        self._kernels[1] = same_star & pairs
        self._kernels[2][:, diagonal, diagonal] = real
        self._kernels[3][:, diagonal, diagonal] = real * faintness

        level = np.maximum(means.level, means.noise).clip(min=1e-30)[rows]
        logs = np.log(level) * real
        self._data = (logs - (logs.sum(axis=1) / sizes)[:, None]) * real
        shift = means.diameter_shift[rows]
        self._known = self._kernels[1] * shift[..., None] * shift[:, None] + _LEVEL_VARIANCE * pairs
        noise = (means.noise[rows] / level) ** 2 + 1e-10
        self._known[:, diagonal, diagonal] += np.where(real, noise, 1)

    def _covariance(self, variances: Array) -> Array:
        hidden = variances @ self._kernels.reshape(len(self._kernels), -1)
        return self._known + hidden.reshape(*variances.shape[:-1], *self._known.shape)

    def log_likelihood(self, variances: Array) -> Array:
        """For (draw, term) variances, up to a constant."""
        count, size = self._data.shape
        # With the data as a border, the Cholesky factor's last row holds them whitened.
        bordered = np.empty((len(variances), count, size + 1, size + 1))
        bordered[..., :-1, :-1] = self._covariance(variances)
        bordered[..., -1, :-1] = bordered[..., :-1, -1] = self._data
        bordered[..., -1, -1] = 1e100
        factor = np.linalg.cholesky(bordered)
        pivots = factor.diagonal(axis1=2, axis2=3)[..., :-1]
        return -(np.log(pivots) + factor[..., -1, :-1] ** 2 / 2).sum(axis=(1, 2))

    def evidence(self, variances: Array) -> Evidence:
        inverse = self._covariance(variances)
        invert(inverse)
        weighted = inverse @ self._data[..., None]
        parts = variances[:, None, None] * (self._kernels @ weighted)[..., 0]  # Cₖ P y
        projected = (inverse @ parts[..., None]).reshape(len(parts), -1)
        parts = parts.reshape(len(parts), -1)
        traces = self._kernels.reshape(len(parts), -1) @ inverse.ravel()
        observed = parts @ weighted.ravel()
        expected = variances * traces
        return Evidence(
            variances, observed.clip(min=0), expected.clip(min=0), parts @ projected.T / 2
        )

    def _peak(self, priors: LogPriors, start: Array | None) -> Evidence:
        optimiser = VarianceOptimiser(priors, np.arange(len(TRANSFER_TERMS)), start)
        for _ in range(_MOST_STEPS):
            evidence = self.evidence(optimiser.variances)
            if optimiser.step(evidence) < 10 * GAIN_TOLERANCE:
                break
        return evidence

    def _mean_by_draws(self, priors: LogPriors, peak: Evidence) -> Array:
        """The mean σ² by importance sampling: half from the prior, and half about the peak."""
        widths = 1.5 * np.sqrt(
            np.linalg.inv(peak.information + np.diag(priors.width**-2)).diagonal()
        )
        centres = np.array([priors.centre, np.log(peak.variances)])[:, None]
        spreads = np.array([priors.width, widths])[:, None]
        draws = (centres + spreads * _normal_draws()).reshape(_DRAWS, -1)
        draws = draws[(draws <= priors.highest).all(axis=1)]
        densities = -(((draws - centres) / spreads) ** 2 / 2 + np.log(spreads)).sum(axis=2)
        log_weights = densities[0] - np.logaddexp(*densities) + self.log_likelihood(np.exp(draws))
        return special.softmax(log_weights) @ np.exp(draws)

    def mean_variances(self, priors: LogPriors, start: Array | None = None) -> Array:
        """The posterior mean of each σ². The search for the peak may `start` from a guess."""
        peak = self._peak(priors, start)
        if self._known.size <= _FEW_ENTRIES:
            return self._mean_by_draws(priors, peak)
        return _mean_along_each(priors, peak)


@functools.cache
def _normal_draws() -> Array:
    """Fixed quasi-random draws of unit Gaussians: (half, draw, term).

    They are from Sobol's sequence, which is built here because scipy.stats is slow to import.
    """
    points = np.zeros((1, len(TRANSFER_TERMS)), dtype=int)
    for bit, numbers in enumerate(np.transpose(_SOBOL_DIRECTIONS), 1):
        points = np.vstack([points, points[::-1] ^ (numbers * (_DRAWS >> bit))])
    uniform = (points + 0.5) / _DRAWS
    return special.ndtri(uniform).reshape(2, _DRAWS // 2, -1)


def _mean_along_each(priors: LogPriors, peak: Evidence) -> Array:
    """Each term's mean with the others at the peak, for data that tell the terms apart."""
    grid = np.linspace(priors.lowest, priors.highest, 600)
    ratio = np.exp(grid) / peak.variances
    log_posterior = log_likelihood_along(ratio, peak.observed, peak.expected, peak.dominance)
    log_posterior -= ((grid - priors.centre) / priors.width) ** 2 / 2
    return (special.softmax(log_posterior, axis=0) * np.exp(grid)).sum(axis=0)


def calibrators_by_setup(interpolator: Interpolator) -> dict[int, BandMeans]:
    """The calibrators' rows, in the set-ups where the star has points."""
    means = interpolator.means
    rows = interpolator.calibrator_rows()
    rows = rows[np.isin(means.setup[rows], means.setup[interpolator.row])]
    return {int(means.setup[rows[own[0]]]): means[rows[own]] for own in members(means.setup[rows])}


def _interpolation(interpolator: Interpolator, variances: Mapping[int, Array]) -> Sparse:
    """L K Lᵀ between the star's points."""
    means = interpolator.means
    blocks = []
    weights = interpolator.weights.tocoo()
    baseline = means.baselines()
    position = np.empty(len(means.level), dtype=int)
    baselines = members(baseline)
    for rows in baselines:
        position[rows] = np.arange(len(rows))
    for entries in members(baseline[weights.row]):
        rows = baselines[baseline[weights.row[entries[0]]]]
        if means.setup[rows[0]] not in variances:
            continue
        difference = np.eye(len(rows))
        science, calibrator = position[weights.row[entries]], position[weights.col[entries]]
        difference[science, calibrator] = -weights.data[entries]
        served = np.flatnonzero(np.bincount(science))
        difference = difference[served]
        drift, same_star, faintness = _kernels(means, rows)
        of_drift, of_star, scatter, faint = variances[means.setup[rows[0]]]
        weighted = difference @ (of_drift * drift + of_star * same_star)
        weighted += difference * (scatter + faint * faintness)
        blocks.append((rows[served], weighted @ difference.T))
    size = len(interpolator.row)
    to_points = sparse.csr_array(
        (np.ones(size), (np.arange(size), interpolator.row)), (size, len(position))
    )
    return to_points @ block_matrix(len(position), blocks) @ to_points.T


def _faint_bias(interpolator: Interpolator, variances: Mapping[int, Array], scan: Sparse) -> Sparse:
    """An offset of V² for each of the star's rows, in proportion to its mean's `scan` error.

    The channels share it in proportion to their own errors, as the faintest are biased most. Were
    it flat, a bias that rises to one end of the band would pass for the curve of a larger disc.
    """
    row = interpolator.row
    sigma = np.sqrt(scan.diagonal().clip(min=1e-30))
    weight = sigma**-2 / np.bincount(row, sigma**-2)[row]
    error = weighted_sums(row, weight, scan)[1]
    pattern = sigma / np.bincount(row, weight * sigma)[row]
    size = np.zeros(len(row))
    for setup, own in variances.items():
        size[interpolator.means.setup[row] == setup] = np.sqrt(own[_FAINT]) / REFERENCE_NOISE
    modes = sparse.csr_array((size * error[row] * pattern, (np.arange(len(row)), row)))
    return sparse.csr_array(modes @ modes.T)


def with_transfer_errors(
    noise: NoiseModel,
    setups: Sequence[SetUp],
    priors: Sequence[Prior],
    guesses: Mapping[int, Array],
) -> tuple[NoiseModel, dict[int, Array]]:
    """The noise with what the calibrators measure; and by set-up, the mean σ² of TRANSFER_TERMS."""
    interpolator = noise.interpolator
    variances = {}
    if interpolator is None:
        return noise, {}
    for setup, own in calibrators_by_setup(interpolator).items():
        expected = LogPriors.of([setups[setup].instrument], priors, TRANSFER_TERMS)
        variances[setup] = CalibratorLikelihood(own).mean_variances(expected, guesses.get(setup))
    completed = replace(
        noise,
        interpolator=None,
        interpolation=_interpolation(interpolator, variances),
        faint_bias=_faint_bias(interpolator, variances, noise.scan),
    )
    return completed, variances
