"""Which points share what: the groups in which errors are the same.

Each grouping is a (point,) array of integer codes, and points of equal code share a mode:

    instrument ⊃ night ⊃ pointing ⊃ observation ⊃ pair ⊃ point,   night ⊃ setup ⊃ baseline.

A *pointing* is one visit to the star, and an *observation* one exposure. A *pair* is one station
pair of one observation, and a *baseline* one station pair of one set-up. `telescopes` is (2,
point). `band_position` runs from −1 to 1 in wavenumber across each set-up's band.
"""

from collections.abc import Sequence

import numpy as np

from corrpipe.core.arrays import Array, group_codes, group_mean, members
from corrpipe.data.points import UNKNOWN_STATIONS, Points
from corrpipe.data.setups import SetUp
from corrpipe.data.sky import UNDATED
from corrpipe.fitting.sysml.tracks import with_tracks

# About one visit between two calibrators: the span over which an interpolation errs alike.
POINTING_H = 0.2


def _pointings(night: Array, observation: Array, mjd: Array) -> Array:
    """Cut each night at its longest gaps until no piece is longer than POINTING_H."""
    _, first, which = np.unique(observation, return_index=True, return_inverse=True)
    hours = 24 * group_mean(which, mjd)[first]
    label = np.arange(len(first))
    dated = np.flatnonzero(np.isfinite(hours))
    pieces = [dated[own][np.argsort(hours[dated[own]])] for own in members(night[first][dated])]
    while pieces:
        piece = pieces.pop()
        times = hours[piece]
        if times[-1] - times[0] <= POINTING_H:
            label[piece] = piece[0]
        else:
            # Equal gaps are cut in the middle, whatever their rounding.
            gaps = np.diff(times)
            longest = np.flatnonzero(gaps > 0.9 * gaps.max())
            pieces += np.split(piece, [longest[len(longest) // 2] + 1])
    return label[which]


def _band_position(setup: Array, wavenumber: Array) -> tuple[Array, Array]:
    """From −1 to 1 across each set-up's band; and the band's half width over its centre."""
    low, high = np.full((2, setup.max() + 1), np.nan)
    np.fmin.at(low, setup, wavenumber)
    np.fmax.at(high, setup, wavenumber)
    centre = ((high + low) / 2)[setup]
    half = ((high - low) / 2)[setup]
    spectral = half > 1e-6 * centre
    position = np.divide(wavenumber - centre, half, out=np.zeros(len(setup)), where=spectral)
    return np.nan_to_num(position), np.where(spectral, half / centre, 0)


class Sharing:
    """A code per point for each group that it is in. A night is one instrument's."""

    def __init__(self, points: Points, setups: Sequence[SetUp]) -> None:
        points = with_tracks(points)
        used, self.setup = np.unique(points.setup, return_inverse=True)
        names, instrument = np.unique([setups[k].instrument for k in used], return_inverse=True)
        self.instruments: list[str] = names.tolist()
        self.instrument = instrument[self.setup]
        # Undated set-ups may be of any night.
        dates = [f"set-up {k:06}" if setups[k].night == UNDATED else setups[k].night for k in used]
        self.night = group_codes(instrument, np.array(dates))[self.setup]
        self.point = np.arange(len(points))
        self.observation = points.exposures()
        self.pointing = _pointings(self.night, self.observation, points.mjd)
        pairs, self.stations = np.unique(points.stations, return_inverse=True)
        ends = []
        for pair in pairs.tolist():
            first, _, second = pair.replace(UNKNOWN_STATIONS, "?1-?2").partition("-")
            ends.append((first, second))
        self.telescopes = np.unique(ends, return_inverse=True)[1].reshape(-1, 2)[self.stations].T
        self.baseline = self.by_stations(self.setup)
        self.pair = self.by_stations(self.observation)
        self.band_position, self.half_band = _band_position(self.setup, 1 / points.wavelength_m)

    def by_stations(self, group: Array) -> Array:
        """The groups, split by station pair."""
        return group * (self.stations.max() + 1) + self.stations
