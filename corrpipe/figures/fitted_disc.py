"""A fitted disc's V² as its error model saw it: by band, and for SYS/ML smeared over channels."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from corrpipe.core.arrays import Array, group_codes, members
from corrpipe.data.points import Points
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.sources.bandpass import Bandpass
from corrpipe.sources.darkening import LimbDarkening
from corrpipe.sources.discs import phase_squared
from corrpipe.store.groups import GroupReader
from corrpipe.store.reader import Store, star_internals
from corrpipe.store.stars import read_points

_CURVE_POINTS = 900


class FittedDisc:
    """`row` is a row of the results that has a fit."""

    def __init__(self, store: Store, row: Any) -> None:
        artefact = star_internals(store.star(row["target"]))[0]["calibrate"]
        self._points, self._setups = read_points(GroupReader(artefact))
        self._source = LimbDarkening.parse(row["source_model"])
        self._squared_mas2 = row["squared_mas2"]
        self._smeared = row["error_model"] == DEFAULT_MODEL

    def _v2(self, points: Points, frequency: Array) -> Array:
        disc = self._source.at(points.wavelength_m)
        x2 = phase_squared(frequency) * self._squared_mas2
        return Bandpass.of(points, self._setups).v2(disc, x2) if self._smeared else disc.v2(x2)

    def at_points(self) -> Array:
        return self._v2(self._points, self._points.frequency)

    def curves(self) -> Iterator[tuple[Array, Array]]:
        """The frequencies and V² of a curve for each band, and if smeared each instrument.

        A smeared curve is that of the median channel. Each ends at its own longest baseline.
        """
        points = self._points
        band = self._source.band_of(points.wavelength_m * 1e6)
        instrument = np.array([setup.instrument for setup in self._setups])[points.setup]
        width = np.nan_to_num(points.bandwidth_m / points.wavelength_m)
        for own in members(group_codes(band, instrument) if self._smeared else group_codes(band)):
            median = own[np.argsort(width[own])[len(own) // 2]]
            frequency = np.linspace(0, 1.04 * points.frequency[own].max(), _CURVE_POINTS)
            yield frequency, self._v2(points[np.full(_CURVE_POINTS, median)], frequency)
