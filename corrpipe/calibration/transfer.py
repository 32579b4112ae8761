"""The transfer function and its interpolation (Lachaume et al. 2019, §3.1.2).

A calibrator point j measures Tⱼ = V²ⱼ/V²_disc. At a star's point i, T is the mean over the
calibrator points of the same baseline and channel:

    Tᵢ = Σⱼ Wᵢⱼ Tⱼ,   Wᵢⱼ ∝ exp(−Δt²/τt² − α²/τα²) / max(ΔTⱼ/Tⱼ, ε)².

Δt and α are their separations in time and in pointing, and the exponential is their *closeness*.
τt, τα and ε are the set-up's `Interpolation`. W is a sparse (star's point, calibrator point) matrix
whose rows add up to 1. The data fix it, and every bootstrap uses the same one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from corrpipe.core.arrays import Array, Sparse, as_slice, group_codes, members
from corrpipe.core.keys import random_stream
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.data.setups import Calibrator, SetUp
from corrpipe.data.sky import wrap_deg
from corrpipe.sources.discs import UNIFORM_DISC, phase_squared

# The closeness at two time scales. Further from every calibrator, a point is called far.
FAR_CLOSENESS = float(np.exp(-4))
# Keeps the propagated error finite, though useless, many time scales from any calibrator.
_LEAST_LOG_WEIGHT = -200.0
_ROWS_PER_PASS = 16  # of a cube: few enough to stay in the processor's cache


def draw_diameters(calibrator: Calibrator, seed: int, n_bootstraps: int) -> Array:
    """A diameter in mas per bootstrap, the same for the whole survey; the first is as given."""
    draws = random_stream(seed, "calibrator", calibrator.key).standard_normal(n_bootstraps)
    draws[0] = 0
    return calibrator.diameter_mas + calibrator.error_mas * draws


def disc_expansion(frequency: Array, diameters_mas: Array) -> tuple[Array, Array]:
    """(point, term) and (term, bootstrap) factors whose product is V² of a uniform disc.

    The function is smooth in θ, so a few Bessel functions per point and one matrix product
    replace one Bessel function per bootstrap.
    """
    middle = (diameters_mas.max() + diameters_mas.min()) / 2
    half = max(float(np.ptp(diameters_mas)) / 2, 1e-12)
    scale = phase_squared(frequency)
    degree = 8 + int(3 * half * np.sqrt(scale.max()))
    nodes = chebyshev.chebpts1(degree + 1)
    values = UNIFORM_DISC.v2(np.outer(scale, (middle + half * nodes) ** 2))
    basis = chebyshev.chebvander((diameters_mas - middle) / half, degree).T
    coefficients = values @ np.linalg.inv(chebyshev.chebvander(nodes, degree)).T
    # float32 keeps a part in 10⁷ of the largest V², which is too little near a null.
    precision = np.float32 if values.min() > 0.1 else np.float64
    return coefficients.astype(precision), np.ascontiguousarray(basis, dtype=precision)


def diameters_at(points: Points, calibrators: Sequence[Calibrator]) -> tuple[Array, Array]:
    """The diameter and its error, in mas, of the calibrator that each point observed."""
    table = np.array([(c.diameter_mas, c.error_mas) for c in calibrators]).reshape(-1, 2)
    found = table[points.calibrator]
    for index, calibrator in enumerate(calibrators):
        if calibrator.by_setup:
            own = points.calibrator == index
            found[own] = np.array(calibrator.by_setup)[points.setup[own]]
    return found[:, 0], found[:, 1]


def measure_transfer(points: Points, calibrators: Sequence[Calibrator]) -> tuple[Array, Array]:
    """T and ΔT on calibrator points (eqs 2a–2d)."""
    diameter, diameter_error = diameters_at(points, calibrators)
    scale = phase_squared(points.frequency)
    disc = UNIFORM_DISC.v2(scale * diameter**2)
    disc_error = UNIFORM_DISC.slope(scale * diameter**2) * 2 * scale * diameter * diameter_error
    transfer = points.value / disc
    return transfer, np.hypot(points.error, transfer * disc_error) / disc


def divide_by_discs(sample: Sample, calibrators: Sequence[Calibrator], seed: int) -> None:
    """Turn the cube of calibrator points into T for every bootstrap (eq 2c), in place."""
    points = sample.points
    for index in members(group_codes(points.calibrator, *diameters_at(points, calibrators))):
        calibrator = calibrators[points.calibrator[index[0]]].in_setup(points.setup[index[0]])
        diameters = draw_diameters(calibrator, seed, sample.cube.shape[1])
        coefficients, basis = disc_expansion(points.frequency[index], diameters)
        for start in range(0, len(index), _ROWS_PER_PASS):
            part = slice(start, start + _ROWS_PER_PASS)
            sample.cube[as_slice(index[part])] /= coefficients[part] @ basis


def error_floors(points: Points, setups: Sequence[SetUp]) -> Array:
    return np.array([s.interpolation.error_floor for s in setups])[points.setup]


def log_closeness(
    hours: Array, angle_deg: Array, time_scale_h: Array | float, angle_scale: Array | float
) -> Array:
    """−Δt²/τt² − α²/τα²; an unknown pointing counts as α = 0."""
    return -((hours / time_scale_h) ** 2) - (np.nan_to_num(wrap_deg(angle_deg)) / angle_scale) ** 2


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Every pairing of a science point with a calibrator point of its baseline and channel."""

    shape: tuple[int, int]
    science: Array  # (pairing,) ascending
    calibrator: Array
    hours: Array  # calibrator's time less the science point's
    closeness: Array  # the weight for time and position, in (0, 1]

    @classmethod
    def find(cls, science: Points, calibrators: Points, setups: Sequence[SetUp]) -> "Neighbours":
        """Pair the points that still need calibration."""
        codes = group_codes(
            *(
                np.concatenate([getattr(science, name), getattr(calibrators, name)])
                for name in ("setup", "stations", "channel")
            )
        )
        wanted, offered = codes[: len(science)], codes[len(science) :]
        order = np.argsort(offered, kind="stable")
        start = np.searchsorted(offered[order], wanted)
        count = (np.searchsorted(offered[order], wanted, "right") - start) * ~science.calibrated
        i = np.repeat(np.arange(len(science)), count)
        j = order[np.arange(len(i)) - (np.cumsum(count) - count - start)[i]]
        scales = np.array(
            [(s.interpolation.time_scale_h, s.interpolation.angle_scale_deg) for s in setups]
        )[science.setup[i]]
        hours = 24 * (calibrators.mjd[j] - science.mjd[i])
        angle = calibrators.pointing_deg[j] - science.pointing_deg[i]
        log_weight = log_closeness(hours, angle, scales[:, 0], scales[:, 1])
        closeness = np.exp(log_weight.clip(min=_LEAST_LOG_WEIGHT))
        return cls((len(science), len(calibrators)), i, j, hours, closeness)

    def among(self, usable: Array) -> "Neighbours":
        """The pairings with the calibrator points of a mask."""
        kept = np.flatnonzero(usable[self.calibrator])
        columns = self.science, self.calibrator, self.hours, self.closeness
        return Neighbours(self.shape, *(column[kept] for column in columns))

    def total(self, values: Array) -> Array:
        """Sum a value per pairing over each science point's calibrators."""
        return np.bincount(self.science, values, minlength=self.shape[0])

    def weights(self, errors: Array) -> Sparse:
        """The (science, calibrator) matrix of weights ∝ closeness/error², each row summing to 1."""
        weight = self.closeness / errors[self.calibrator] ** 2
        weight /= self.total(weight)[self.science]
        starts = np.searchsorted(self.science, np.arange(self.shape[0] + 1))
        return sparse.csr_array((weight, self.calibrator, starts), shape=self.shape)

    def propagated_error(self, measured: Array, errors: Array, interpolated: Array) -> Array:
        """ΔT of the interpolation: ΔT² = χ² v (Σw)^(1 − 1/χ⁴), with v = 1/Σ(w/σ²).

        χ² ≥ 1 is the calibrators' weighted mean squared residual. The form is that of pndrs 3.94.
        """
        variance = errors[self.calibrator] ** 2
        residual2 = (measured[self.calibrator] - interpolated[self.science]) ** 2 / variance
        with np.errstate(divide="ignore", invalid="ignore"):
            closeness = self.total(self.closeness)
            chi2 = np.maximum(1, self.total(self.closeness * residual2) / closeness)
            return np.sqrt(
                chi2 / self.total(self.closeness / variance) * closeness ** (1 - chi2**-2)
            )


class ChannelBlocks:
    """Splits weight matrices into a dense block for each baseline and channel.

    Dense products of these blocks with a cube are several times faster than one sparse product.
    """

    def __init__(self, neighbours: Neighbours) -> None:
        # A channel's science points all have the same neighbours, so the first one names it.
        paired, starts, counts = np.unique(
            neighbours.science, return_index=True, return_counts=True
        )
        self._groups = []
        self._row, self._column = (np.zeros(size, dtype=int) for size in neighbours.shape)
        self._size = 0
        for group in members(neighbours.calibrator[starts]):
            rows = paired[group]
            columns = neighbours.calibrator[starts[group[0]] :][: counts[group[0]]]
            self._row[rows] = self._size + len(columns) * np.arange(len(rows))
            self._column[columns] = np.arange(len(columns))
            span = slice(self._size, self._size + len(rows) * len(columns))
            self._groups.append((as_slice(rows), as_slice(columns), span, len(rows)))
            self._size = span.stop

    def of(self, weights: Sparse) -> Iterator[tuple[Array | slice, Array | slice, Array]]:
        """Each block's science rows, its calibrator rows, and its weights."""
        entries = weights.tocoo()
        flat = np.zeros(self._size, dtype=np.float32)
        # Weights that float32 can barely hold would slow the product a hundredfold.
        values = entries.data * (np.abs(entries.data) > 1e-20)
        flat[self._row[entries.row] + self._column[entries.col]] = values
        for rows, columns, span, height in self._groups:
            yield rows, columns, flat[span].reshape(height, -1)


@dataclass(frozen=True, eq=False)
class Interpolated:
    """The transfer function at science points: 0 where no calibrator reaches."""

    value: Array
    error: Array
    weights: Sparse
    neighbours: Neighbours


def interpolate_transfer(
    neighbours: Neighbours, measured: Array, measured_error: Array, floors: Array | float
) -> Interpolated:
    """Eqs 3a and 3b on bootstrap 0, which fixes the weights for all bootstraps."""
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.maximum(np.abs(measured_error / measured), floors)
    neighbours = neighbours.among(np.isfinite(relative))
    weights = neighbours.weights(relative)
    value = weights @ measured
    error = neighbours.propagated_error(measured, relative * np.abs(measured), value)
    return Interpolated(value, error, weights, neighbours)
