"""Baselines for tables that name no stations.

Taken as one baseline, their rows' offsets would pass for the curve of the disc. But a baseline's
length changes slowly and it gives one row at a time, so it can be followed through the night:
the rows of each time are assigned to *tracks* so that Σ (Δ ln B)² is least.
"""

from dataclasses import replace

import numpy as np

from corrpipe.core.arrays import Array, group_codes, members
from corrpipe.data.points import UNKNOWN_STATIONS, Points

_NEW_TRACK = 0.25  # the change of ln B beyond which a row is taken for another baseline
_SAME_TIME_D = 1e-6


def _follow(mjd: Array, log_length: Array) -> Array:
    """Each row's track. The rows of each time are matched to the tracks by least (Δ ln B)²."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    track, latest = np.empty(len(mjd), dtype=int), np.empty(0)
    order = np.argsort(mjd, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(mjd[order]) > _SAME_TIME_D) + 1):
        to_old = (log_length[rows, None] - latest) ** 2
        to_new = np.full((len(rows), len(rows)), _NEW_TRACK**2)
        chosen = linear_sum_assignment(np.hstack([to_old, to_new]))[1]
        new = chosen >= len(latest)
        chosen[new] = len(latest) + np.arange(new.sum())
        latest = np.append(latest, np.zeros(new.sum()))
        track[rows] = chosen
        latest[chosen] = log_length[rows]
    return track


def _can_follow(points: Points) -> Array:
    return np.isfinite(points.mjd) & (points.frequency * points.wavelength_m > 0)


def with_tracks(points: Points) -> Points:
    """The points, with two made-up telescopes for each track where the stations are unknown."""
    unnamed = np.flatnonzero((points.stations == UNKNOWN_STATIONS) & _can_follow(points))
    if not len(unnamed):
        return points
    stations = points.stations.astype(object)
    log_length = np.zeros(len(points))
    log_length[unnamed] = np.log((points.frequency * points.wavelength_m)[unnamed])
    for own in (unnamed[part] for part in members(points.setup[unnamed])):
        _, first, row = np.unique(points.observation[own], return_index=True, return_inverse=True)
        track = _follow(points.mjd[own[first]], log_length[own[first]])[row]
        stations[own] = [f"?{number}a-?{number}b" for number in track.tolist()]
    return replace(points, stations=stations.astype(str))


def lacks_baselines(points: Points) -> bool:
    """Whether a set-up has rows that may be of several baselines, and cannot be told apart."""
    lost = points[(points.stations == UNKNOWN_STATIONS) & ~_can_follow(points)]
    if points.has_systematics.all():
        return False
    spectra = group_codes(lost.observation, np.where(np.isnan(lost.wavelength_m), lost.channel, 0))
    return any(np.ptp(spectra[own]) > 0 for own in members(lost.setup))
