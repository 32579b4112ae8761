"""The search for a companion in V² and closure phases together.

Let y be the data less the single star, P their inverse covariance with that star's own unknowns
projected out, and t the template of a place (field.py). A companion there has the flux ratio and
significance

    f = tᵀPy / tᵀPt,   z = tᵀPy / √(tᵀPt).

tᵀPy is mapped over the whole field. tᵀPt changes slowly, so it is computed only along a spiral and
at the map's best peaks. But the hidden variances have grown to absorb any companion, which makes z
and f too small. So they are fitted again with the template, and if that comes near the threshold,
with a full binary. The significance is then √(2 Δ ln posterior), against the single star.

A companion moves, and its flux ratio depends on the band. So besides all the data together, each
night of each instrument is searched as a *part*, with a template that is 0 elsewhere.
"""

import contextlib
import functools
import math
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import UsageError
from corrpipe.data.points import Points
from corrpipe.fitting.result import FALSE_ALARM_RATE, NoFitError
from corrpipe.fitting.shape.binary import Binary, JointFit, SingleStar
from corrpipe.fitting.shape.field import Field
from corrpipe.fitting.sysml.function_fit import log_posterior
from corrpipe.fitting.sysml.linear import Estimate

# Fainter than this, a companion changes V² by under 0.4%, and instruments' errors can mimic it.
LEAST_FLUX = 0.002
_FAINT_FLUX = 0.05
# Variances that are fitted, and not known, give about this many times a Gaussian's false alarms.
_EXCESS_ALARMS = 3.0
_SPIRAL_PLACES, _PEAKS = 80, 48
_MOST_REFITS, _UNABSORBED_REFITS = 3, 2
_REFIT_MARGIN_SIGMAS = 0.3
_CONTENDER = 0.85  # the share of the best z from which another peak is fitted too
_RIVAL = 4.5  # in the log of the posterior
_LIMIT_QUANTILE = 0.9
WHOLE = 0  # the part that holds all the data


class Candidate(NamedTuple):
    """The significance of the best place in a `part`; and its fit, if that shows a companion."""

    sigma: float
    part: int = WHOLE
    binary: Binary | None = None
    rivals: tuple[complex, ...] = ()  # other places that fit about as well
    residual_rms: float = math.nan  # of z beside the binary: 1, if the errors are as modelled


class Peaks(NamedTuple):
    """Local maxima of the maps, each in one of the parts."""

    place: Array
    part: Array
    flux: Array
    z: Array

    def best(self, count: int) -> "Peaks":
        """Up to so many of the highest, as long as they contend with the first."""
        order = np.argsort(-self.z, kind="stable")[:count]
        order = order[self.z[order] > _CONTENDER * self.z.max(initial=0)]
        return Peaks(*(column[order] for column in self))


def _maxima(z: Array, axis_mas: Array) -> tuple[Array, Array]:
    """The places of a map's highest local maxima, between its grid's points; and their heights."""
    filled = np.nan_to_num(z, nan=-np.inf)
    rows = np.maximum(np.maximum(filled[:-2], filled[1:-1]), filled[2:])
    highest = np.maximum(np.maximum(rows[:, :-2], rows[:, 1:-1]), rows[:, 2:])
    i, j = np.add(np.nonzero(z[1:-1, 1:-1] >= highest), 1)
    best = np.argsort(-z[i, j], kind="stable")[:_PEAKS]
    i, j = i[best], j[best]

    def vertex(below: Array, above: Array) -> Array:
        """Of the parabola through three samples, in steps; 0 at the field's edge."""
        return np.nan_to_num((above - below) / (2 * (2 * z[i, j] - below - above).clip(min=1e-12)))

    shift = vertex(z[i - 1, j], z[i + 1, j]) + 1j * vertex(z[i, j - 1], z[i, j + 1])
    return axis_mas[i] + 1j * axis_mas[j] + (axis_mas[1] - axis_mas[0]) * shift, z[i, j]


class Search:
    """Around a `star`, with its usable `closure` phases; single stars may pass at that `rate`.

    `parts` has a (point,) mask for each part, `labels` its name, and `thresholds` its least
    significance. The whole has half of the false alarms, and the nights share the rest.
    """

    def __init__(self, star: SingleStar, closure: Points, rate: float = FALSE_ALARM_RATE) -> None:
        self.fit, self.n_closure_phases = JointFit(star, closure), len(closure)
        points, setups = self.fit.model.structure.points, star.model.setups
        radius_mas = math.sqrt(max(star.about.squared_mas2, 0)) / 2
        self.field = Field(points, self.fit.model.setups, star.visibility, radius_mas)
        if self.field.outer_mas < self.field.inner_mas + self.field.fringe_mas:
            raise NoFitError("its channels are too wide to see beyond its disc")

        names = np.array([f"{setup.instrument} {setup.night}".strip() for setup in setups])
        labels, night = np.unique(names[points.setup % len(setups)], return_inverse=True)
        self.labels, self.parts = [""], np.ones((1, len(points)), dtype=bool)
        chances = [rate]
        if len(labels) > 1:
            self.labels += labels.tolist()
            self.parts = np.vstack([self.parts, night == np.arange(len(labels))[:, None]])
            chances = [rate / 2, *[rate / 2 / len(labels)] * len(labels)]
        self.thresholds = np.array(
            [self.field.threshold_sigma(c / _EXCESS_ALARMS) for c in chances]
        )

    def _templates(self, places: Array, part: Array | int) -> Array:
        return self.field.templates(places) * self.parts[np.atleast_1d(part)].T

    def measure(self, places: Array, part: Array | int, estimate: Estimate) -> Peaks:
        """f and z at some places, to first order, under the variances of an `estimate`."""
        templates = self._templates(places, part)
        information = np.vecdot(templates.T, estimate.project(templates).T).clip(min=1e-12)
        flux = estimate.weighted_residual @ templates / information
        return Peaks(places, np.broadcast_to(part, len(places)), flux, flux * np.sqrt(information))

    @functools.cached_property
    def _information(self) -> Array:
        """tᵀPt along the spiral: (part, place). P all but splits by night."""
        templates = self.field.templates(self.field.spiral(_SPIRAL_PLACES))
        return (self.parts @ (templates * self.fit.single.project(templates))).clip(min=1e-12)

    def flux_limit(self) -> float:
        """The flux that would be found more often than not, at nine separations in ten."""
        error = float(np.quantile(self._information[WHOLE] ** -0.5, _LIMIT_QUANTILE))
        return max(float(self.thresholds[WHOLE]) * error, LEAST_FLUX) + error

    def _significance(self, overlaps: Array, part: int) -> Array:
        smoothed = np.convolve(np.pad(self._information[part], 2, "edge"), [0.2] * 5, "valid")
        radii = np.abs(self.field.spiral(_SPIRAL_PLACES))
        typical = np.interp(self.field.separations_mas, radii, smoothed, np.nan, np.nan)
        return overlaps / np.sqrt(typical)

    @functools.cached_property
    def _whole_map_and_peaks(self) -> tuple[Array, Peaks]:
        """The whole's overlaps are the sum of the nights', whose own maps need not be kept."""
        weighted, axis = self.fit.single.weighted_residual, self.field.axis_mas
        total, found = np.zeros((len(axis), len(axis))), []
        for part in range(1, len(self.parts)):
            overlaps = self.field.overlaps(weighted * self.parts[part])
            total += overlaps
            places, heights = _maxima(self._significance(overlaps, part), axis)
            found += [(z, place, part) for z, place in zip(heights, places, strict=True)]
        if len(self.parts) == 1:
            total = self.field.overlaps(weighted)
        whole = self._significance(total, WHOLE)
        chosen = [(place, WHOLE) for place in _maxima(whole, axis)[0]]
        chosen += [(place, part) for _, place, part in sorted(found, key=lambda x: -x[0])[:_PEAKS]]
        places, parts = (np.array(column) for column in zip(*chosen, strict=True))
        return whole, self.measure(places, parts, self.fit.single)

    @property
    def peaks(self) -> Peaks:
        return self._whole_map_and_peaks[1]

    def significance(self, part: int = WHOLE) -> Array:
        """z with tᵀPt as a function of the separation alone: (east, north), NaN off the field."""
        if part == WHOLE:
            return self._whole_map_and_peaks[0]
        weighted = self.fit.single.weighted_residual * self.parts[part]
        return self._significance(self.field.overlaps(weighted), part)

    def _unabsorbed_peaks(self, part: int) -> Peaks:
        """The best peaks if the shared errors were no larger than usual.

        A bright, close companion looks so like such errors that they take nearly all its signal.
        """
        estimate = self.fit.single_at(self.fit.usual_variances())
        overlaps = self.field.overlaps(estimate.weighted_residual * self.parts[part])
        places = _maxima(self._significance(overlaps, part), self.field.axis_mas)[0]
        return self.measure(places, part, estimate).best(_UNABSORBED_REFITS)

    def _freed(self, place: complex, part: int) -> Estimate:
        return self.fit.with_template(self._templates(np.array([place]), part)[:, 0])

    def _refit(self, place: complex, part: int) -> Candidate:
        """From a part's best peak, and from those that rival it."""
        freed, unabsorbed = self._freed(place, part), None
        if self.fit.is_strained():
            unabsorbed = self._unabsorbed_peaks(part)
            other = (self._freed(place, part) for place in unabsorbed.place[:1])
            freed = max([freed, *other], key=log_posterior)
        sigma = self.fit.sigma(log_posterior(freed))
        if sigma < self.thresholds[part] - _REFIT_MARGIN_SIGMAS:
            return Candidate(sigma, part)

        # The variances that no longer hold the companion tell it better from its aliases.
        places = self.peaks.place[self.peaks.part == part]
        peaks = self.measure(places, part, self.fit.single_at(freed.variances)).best(_MOST_REFITS)
        starts: dict[complex, float] = {}
        for found in (peaks, unabsorbed or self._unabsorbed_peaks(part)):
            for place, flux in zip(found.place, found.flux, strict=True):
                is_new = all(abs(place - other) > self.field.step_mas for other in starts)
                if is_new and flux > LEAST_FLUX / 2:
                    starts[place] = flux
        if not starts:
            return Candidate(sigma, part)
        seen, is_faint, fits = self.parts[part], max(starts.values()) < _FAINT_FLUX, []
        for place, flux in starts.items():
            # Such a fit fails where its flux falls to 0, which leaves the position free.
            with contextlib.suppress(UsageError, NoFitError):
                fits.append(self.fit.binary(place, flux, freed.variances, seen, is_faint))
        if not fits:
            raise NoFitError(f"no binary can be fitted to its peak of {sigma:.1f}σ")
        best, *others = sorted(fits, key=lambda fit: -fit.log_posterior)
        sigma = self.fit.sigma(best.log_posterior)
        if sigma < self.thresholds[part] or best.flux < LEAST_FLUX:
            return Candidate(sigma, part)
        left = self.measure(self.field.spiral(_SPIRAL_PLACES), part, best.estimate).z
        rms = float(np.sqrt(np.mean(left**2)))
        least = best.log_posterior - _RIVAL * max(rms, 1) ** 2
        rivals = [fit.place for fit in others if fit.log_posterior > least]
        distinct = [place for place in rivals if abs(place - best.place) > self.field.step_mas]
        return Candidate(sigma, part, best, tuple(distinct), rms)

    def best(self) -> Candidate:
        """A night's companion if it stands out more than the whole's, and else the whole's peak."""
        peaks = self.peaks
        excess = peaks.z - self.thresholds[peaks.part]
        first = int(excess.argmax())
        if peaks.part[first] != WHOLE:
            candidate = self._refit(peaks.place[first], int(peaks.part[first]))
            if candidate.binary:
                return candidate
        first = int(np.where(peaks.part == WHOLE, excess, -np.inf).argmax())
        return self._refit(peaks.place[first], WHOLE) if peaks.z[first] > 0 else Candidate(0.0)
