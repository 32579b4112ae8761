"""One observation's scans as plain arrays: what an instrument team hands over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, kw_only=True)
class Scans:
    """One observation's uncalibrated V² for each scan, station pair and channel.

    Parameters
    ----------
    target : str
        The star's name.
    mjd : array_like
        (scan,), ascending.
    pairs : list of (str, str)
        The stations' names.
    u_m, v_m : array_like
        (pair,) or (scan, pair), from the first station to the second.
    wavelength_m : array_like
        (channel,).
    v2 : array_like
        (scan, pair, channel). NaN marks a bad value.
    norm : array_like, optional
        (scan, pair, channel): the flux that weights each scan.
    triangles : list of (str, str, str), optional
        The stations of each bispectrum.
    bispectrum : array_like, optional
        (scan, triangle, channel), complex.
    bandwidth_m : array_like, optional
        One width, or (channel,).
    ra_deg, dec_deg : float, optional
        The star's J2000 position.
    array, instrument : str, optional
        The file's ARRNAME and INSNAME.
    header : dict, optional
        Keywords for the primary header.

    Examples
    --------
    >>> scans = corrpipe.Scans(
    ...     target="Vega",
    ...     mjd=60000.1 + np.arange(50) / 86400,
    ...     pairs=[("A0", "B2")],
    ...     u_m=[30.0],
    ...     v_m=[40.0],
    ...     wavelength_m=[1.6e-6, 1.7e-6],
    ...     v2=np.random.default_rng(0).normal(0.5, 0.1, (50, 1, 2)),
    ... )
    >>> corrpipe.write_scans("vega.fits", scans)
    """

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
