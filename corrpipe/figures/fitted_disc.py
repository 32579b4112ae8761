"""A fitted disc's V² as its error model saw it: by band, and for SYS/ML smeared over channels."""

from collections.abc import Iterator

import numpy as np

from corrpipe.core.arrays import Array, group_codes, members
from corrpipe.data.points import Points
from corrpipe.figures.stored import Row, star_visibilities
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.sources.bandpass import Bandpass
from corrpipe.sources.discs import phase_squared
from corrpipe.store.reader import Store, star_internals
from corrpipe.store.stored_fit import stored_darkening

_CURVE_POINTS = 900


def curve_points(points: Points, own: Array) -> tuple[int, Array]:
    """Among the points of an index, the one whose channel has the median width, and frequencies
    for its curve up to their longest baseline."""
    width = np.nan_to_num(points.bandwidth_m[own] / points.wavelength_m[own])
    median = int(own[np.argsort(width)[len(own) // 2]])
    return median, np.linspace(0, 1.04 * points.frequency[own].max(), _CURVE_POINTS)


class FittedDisc:
    """`row` is a row of the results that has a fit."""

    def __init__(self, store: Store, row: Row) -> None:
        star = store.star(row["target"])
        self._points, _, self._setups = star_visibilities(store, star.name)
        self._squared_mas2 = row["squared_mas2"]
        self._smeared = row["error_model"] == DEFAULT_MODEL
        darkening = stored_darkening(star)
        details = star_internals(star)[0]["fit"].record.get("details") or {}
        values = details.get("values") if self._smeared else darkening.held
        self._source = darkening.source.held(values)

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
        for own in members(group_codes(band, instrument) if self._smeared else group_codes(band)):
            median, frequency = curve_points(points, own)
            yield frequency, self._v2(points[np.full(_CURVE_POINTS, median)], frequency)
