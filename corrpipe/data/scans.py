"""One observation's scans as plain arrays: what an instrument team hands over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, kw_only=True)
class Scans:
    """Uncalibrated V² for each scan, station pair and channel. NaN marks a bad value."""

    target: str
    mjd: ArrayLike  # (scan,)
    pairs: Sequence[tuple[str, str]]  # station names
    u_m: ArrayLike  # (pair,) or (scan, pair), from the first station to the second
    v_m: ArrayLike
    wavelength_m: ArrayLike  # (channel,)
    v2: ArrayLike  # (scan, pair, channel)
    norm: ArrayLike | None = None  # (scan, pair, channel): the flux that weights each scan
    triangles: Sequence[tuple[str, str, str]] = ()
    bispectrum: ArrayLike | None = None  # (scan, triangle, channel), complex
    bandwidth_m: ArrayLike = 0.0
    ra_deg: float = float("nan")
    dec_deg: float = float("nan")
    array: str = "UNKNOWN"
    instrument: str = "UNKNOWN"
    header: Mapping[str, str | float | bool] = field(default_factory=dict)
