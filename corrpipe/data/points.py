"""Points: one station pair (or triangle) and channel of one observation each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from corrpipe.core.arrays import Array, group_codes, members
from corrpipe.data.exposures import exposures_of

UNKNOWN_STATIONS = "?-?"
_DEFAULTS: dict[str, Any] = {
    "stations": "",
    "channel": 0,
    "mjd": np.nan,
    "u_m": np.nan,
    "v_m": np.nan,
    "second_u_m": np.nan,
    "second_v_m": np.nan,
    "wavelength_m": np.nan,
    "bandwidth_m": np.nan,
    "frequency": np.nan,
    "n_channels": 1,
    "bin_rms": 0.0,
    "bin_skew": 0.0,
    "value": np.nan,
    "error": np.nan,
    "n_scans": 0,
    "pointing_deg": np.nan,
    "observation": 0,
    "setup": 0,
    "calibrator": -1,
    "calibrated": False,
    "has_systematics": False,
}


@dataclass(frozen=True, eq=False)
class Points:
    """Columns of equal length, ordered by observation, then stations, then wavelength."""

    stations: Array  # "A0-G1" or "A0-G1-J2", names in alphabetical order
    channel: Array
    mjd: Array
    u_m: Array
    v_m: Array
    second_u_m: Array  # a triangle's second side
    second_v_m: Array
    wavelength_m: Array
    bandwidth_m: Array
    frequency: Array  # B/λ in cycles per radian
    n_channels: Array  # that were averaged into it
    bin_rms: Array  # of those channels' frequencies, over their mean
    bin_skew: Array
    value: Array  # V², or a closure phase in degrees
    error: Array
    n_scans: Array  # 0 when the error was stated by the file, not bootstrapped
    pointing_deg: Array  # altitude + azimuth
    observation: Array
    setup: Array
    calibrator: Array  # index of the calibrator observed, or −1
    calibrated: Array  # needs no transfer function
    has_systematics: Array  # the stated covariance already holds the systematics

    @classmethod
    def build(cls, size: int, **columns: Any) -> Self:
        """Points from some columns; scalars are repeated and the other columns defaulted."""
        given = _DEFAULTS | columns
        return cls(
            **{k: v if isinstance(v, np.ndarray) else np.full(size, v) for k, v in given.items()}
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if not parts:
            return cls.build(0)
        return cls(**{k: np.concatenate([vars(p)[k] for p in parts]) for k in _DEFAULTS})

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Array | slice) -> Self:
        return type(self)(**{k: v[index] for k, v in vars(self).items()})

    def baselines(self) -> Array:
        """A code per point for its baseline: the station pair within the set-up."""
        return group_codes(self.setup, self.stations)

    def exposures(self) -> Array:
        """A code per point of one star for those taken together.

        That is its observation, joined with any of the same time that other files hold for other
        baselines.
        """
        row = group_codes(self.observation, self.stations)
        first = np.unique(row, return_index=True)[1]
        code = self.observation[first]
        mjd = self.mjd[first]
        for rows in members(self.setup[first]):
            rows = rows[np.isfinite(mjd[rows])]
            rows = rows[np.argsort(mjd[rows], kind="stable")]
            for together in exposures_of(mjd[rows], self.stations[first[rows]].tolist()):
                code[rows[together]] = code.max() + 1
        return group_codes(code)[row]

    def channels(self) -> Array:
        """A code per point for its baseline and channel."""
        return group_codes(self.setup, self.stations, self.channel)

    def is_closure(self) -> Array:
        """True for a closure phase, and False for a V²."""
        return np.isfinite(self.second_u_m)

    def exact(self) -> Array:
        """True where the covariance is the file's own, and is not estimated from draws."""
        return self.calibrated & (self.n_scans == 0)


NO_POINTS = Points.build(0)
