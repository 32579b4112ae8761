"""Limb-darkening coefficients interpolated in a grid of model atmospheres."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.data.measured import Measured
from corrpipe.sources.darkening import LimbDarkening, SharedCause
from corrpipe.sources.discs import Disc
from corrpipe.sources.laws import LAWS, impossibility

CoefficientsByTeff = tuple[tuple[float, ...], ...]  # not an array, so that a source can be hashed
_UNKNOWN = Measured(math.nan)
# How far a model atmosphere's leading coefficient may be from the star's. RADPy allows the same.
MODEL_ERROR = 0.02


class OutsideGridError(ValueError):
    """The grid has no models on both sides of a star."""


def _as_tuples(array: Array) -> CoefficientsByTeff:
    return tuple(map(tuple, array.round(8).tolist()))


class Track(NamedTuple):
    """A band's coefficients along Teff, at one star's log g and [Fe/H]: (temperature, coefficient).

    The slopes are taken over the star's error in each, so they do not jump at the grid's nodes.
    """

    teff_k: tuple[float, ...]
    values: CoefficientsByTeff
    per_logg: CoefficientsByTeff
    per_feh: CoefficientsByTeff

    def reaches(self, teff_k: float) -> bool:
        return self.teff_k[0] <= teff_k <= self.teff_k[-1]

    def at(self, teff: Measured) -> tuple[Array, Array]:
        """The coefficients, and their (Teff, log g, [Fe/H]) slopes."""
        first, last = self.teff_k[0], self.teff_k[-1]

        def along(rows: CoefficientsByTeff, teff_k: float) -> Array:
            return np.array([np.interp(teff_k, self.teff_k, column) for column in np.array(rows).T])

        low = max(teff.value - teff.error, first)
        high = min(teff.value + teff.error, last)
        per_kelvin = (along(self.values, high) - along(self.values, low)) / (high - low or math.inf)
        others = along(self.per_logg, teff.value), along(self.per_feh, teff.value)
        return along(self.values, teff.value), np.array([per_kelvin, *others])


class CoefficientGrid:
    """One law in one filter, interpolated linearly in Teff, log g and [Fe/H].

    `nodes` is (model, 3) in that order, and `coefficients` is (model, coefficient). The grid need
    not be a full box: a model missing between two temperatures is bridged, and nothing else is.
    """

    def __init__(self, nodes: Array, coefficients: Array) -> None:
        teff, logg, feh = nodes.T
        self._teff, t = np.unique(teff, return_inverse=True)
        self._logg, g = np.unique(logg, return_inverse=True)
        self._feh, z = np.unique(feh, return_inverse=True)
        shape = len(self._logg), len(self._feh), len(self._teff), coefficients.shape[1]
        self._cube = np.full(shape, np.nan)
        self._cube[g, z, t] = coefficients
        for run in self._cube.reshape(-1, *shape[2:]):
            known = np.isfinite(run[:, 0])
            if known.any():
                for column in run.T:
                    column[:] = np.interp(
                        self._teff, self._teff[known], column[known], np.nan, np.nan
                    )

    def _along_teff(self, logg: float, feh: float) -> Array:
        """(temperature, coefficient), NaN where a neighbouring model is missing."""
        result = self._cube
        for name, axis, value in (("log g", self._logg, logg), ("[Fe/H]", self._feh, feh)):
            if not axis[0] <= value <= axis[-1]:
                raise OutsideGridError(
                    f"{name} = {value:g} is outside the grid, which has {axis[0]:g} to {axis[-1]:g}"
                )
            above = int(np.searchsorted(axis, value))
            if axis[above] == value:
                result = result[above]
            else:
                share = (axis[above] - value) / (axis[above] - axis[above - 1])
                result = share * result[above - 1] + (1 - share) * result[above]
        return result

    def track(self, logg: Measured, feh: Measured) -> Track:
        """The coefficients along Teff. It raises OutsideGridError rather than extrapolate."""
        centre = self._along_teff(logg.value, feh.value)
        known = np.isfinite(centre[:, 0])
        if not known.any():
            raise OutsideGridError(
                f"the grid has no models around log g = {logg.value:g} and [Fe/H] = {feh.value:g}"
            )
        slopes = []
        for name, axis, given in (("logg", self._logg, logg), ("feh", self._feh, feh)):
            rise, run = np.zeros_like(centre), np.zeros_like(centre)
            for sign in (-1, 1):
                end = float(np.clip(given.value + sign * given.error, axis[0], axis[-1]))
                there = self._along_teff(**{"logg": logg.value, "feh": feh.value, name: end})
                # At the grid's edge only one side is known.
                rise += sign * np.nan_to_num(there - centre)
                run += np.isfinite(there) * abs(end - given.value)
            slopes.append(np.divide(rise, run, out=np.zeros_like(rise), where=run > 0))
        rows = (_as_tuples(table[known]) for table in (centre, *slopes))
        return Track(tuple(self._teff[known].tolist()), *rows)


@dataclass(frozen=True)
class GridDarkening(LimbDarkening):
    """Limb darkening whose bands, where they have `tracks`, follow the star's Teff.

    A band takes the first of its tracks that reaches that temperature. With `teff_at_1mas_k`, the
    temperature that the bolometric flux gives to a disc of 1 mas, the fit measures Teff itself.
    `model_errors` says which bands share MODEL_ERROR.
    """

    tracks: tuple[tuple[Track, ...], ...] = ()
    model_errors: tuple[bool, ...] = ()
    logg: Measured = _UNKNOWN
    feh: Measured = _UNKNOWN
    teff_at_1mas_k: Measured | None = None

    def nearest_teff_k(self, teff_k: float) -> float:
        """The temperature nearest to this one that every band has; itself if there is none."""
        ends = [t.teff_k[end] for tracks in self.tracks for t in tracks for end in (0, -1)]
        shared = [
            option
            for option in (teff_k, *ends)
            if all(any(t.reaches(option) for t in tracks) for tracks in self.tracks if tracks)
        ]
        return min(shared, key=lambda option: abs(option - teff_k), default=teff_k)

    def measured_teff(self, diameter_mas: Measured) -> Measured:
        """Teff ∝ θ^(−1/2)."""
        assert self.teff_at_1mas_k is not None
        teff = self.teff_at_1mas_k.value / math.sqrt(diameter_mas.value)
        from_flux = self.teff_at_1mas_k.error / self.teff_at_1mas_k.value
        return Measured(
            teff, teff * math.hypot(from_flux, diameter_mas.error / diameter_mas.value / 2)
        )

    def at_temperature(self, teff: Measured) -> Self:
        """With the coefficients of this Teff; each cause of error moves all bands together."""
        bands, slopes = [], []
        for band, tracks, is_shared in zip(self.bands, self.tracks, self.model_errors, strict=True):
            slope = np.zeros((4, len(band.disc.coefficients)))
            if tracks:
                values, slope[:3] = first_reaching(tracks, teff.value).at(teff)
                slope[3, LAWS[band.disc.law].leading] = is_shared
                band = replace(band, disc=Disc(band.disc.law, tuple(values.round(6).tolist())))
            bands.append(band)
            slopes.append(slope)
        causes = {"Teff": teff, "log g": self.logg, "[Fe/H]": self.feh}
        causes["the model atmospheres"] = Measured(0.0, MODEL_ERROR)
        shared = tuple(
            SharedCause(name, *given, tuple(row.tolist()))
            for (name, given), row in zip(causes.items(), np.hstack(slopes), strict=True)
            if given.error > 0 and row.any()
        )
        return replace(self, bands=tuple(bands), shared=shared)

    def impossibility(self) -> str:
        """Why no star has the coefficients that the grids gave, or ''."""
        for band, tracks in zip(self.bands, self.tracks, strict=True):
            problem = impossibility(band.disc.law, band.disc.coefficients) if tracks else ""
            if problem:
                return f"the grid gives {band.disc}{band.where}, but {problem}"
        return ""


def first_reaching(tracks: Sequence[Track], teff_k: float) -> Track:
    for track in tracks:
        if track.reaches(teff_k):
            return track
    spans = " and ".join(f"{track.teff_k[0]:g} to {track.teff_k[-1]:g} K" for track in tracks)
    grids = "grid, which has" if len(tracks) == 1 else "grids, which have"
    raise OutsideGridError(
        f"Teff = {teff_k:.0f} K is outside the {grids} {spans} at this log g and [Fe/H]"
    )
