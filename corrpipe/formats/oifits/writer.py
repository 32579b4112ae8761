"""Writing OIFITS 2 (Duvert, Young & Hummel 2017)."""

import datetime
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from corrpipe.core import arguments
from corrpipe.core.arrays import Array, has_masked, masked_as_nan
from corrpipe.core.errors import UsageError
from corrpipe.data.scans import Scans
from corrpipe.data.sky import DAY_S, date_of
from corrpipe.formats.files import write_atomically
from corrpipe.formats.fits import to_ascii
from corrpipe.formats.fits_writer import encode_header, encode_table
from corrpipe.formats.oifits.headers import EXPOSURE_ROWS_KEYWORD
from corrpipe.formats.oifits.rows import Target
from corrpipe.version import __version__  # keyed apart: it only labels the file

_UNITS = {"TIME": "s", "MJD": "day", "INT_TIME": "s", "T3PHI": "deg", "T3PHIERR": "deg"}
_UNITS |= dict.fromkeys(("RAEP0", "DECEP0", "RA_ERR", "DEC_ERR", "PARALLAX", "PARA_ERR"), "deg")
_UNITS |= dict.fromkeys(("PMRA", "PMDEC", "PMRA_ERR", "PMDEC_ERR"), "deg/yr")
_UNITS |= dict.fromkeys(("EFF_WAVE", "EFF_BAND", "DIAMETER", "STAXYZ", "UCOORD", "VCOORD"), "m")
_UNITS |= dict.fromkeys(("U1COORD", "V1COORD", "U2COORD", "V2COORD"), "m")
_UNITS |= {"SYSVEL": "m/s", "EQUINOX": "yr", "FOV": "arcsec"}
_WIDTHS = {"VELTYP": 8, "VELDEF": 8, "FOVTYPE": 6}  # the standard's; other text has 16 or more


@dataclass(frozen=True, eq=False)
class _Table:
    name: str
    columns: Mapping[str, Any]
    keywords: dict[str, Any]

    def encode(self, version: int) -> bytes:
        arrays = {}
        for title, values in self.columns.items():
            array = np.asarray(values)
            if array.dtype.kind == "U":
                width = _WIDTHS.get(title, 16)
                array = np.array([to_ascii(text).ljust(width) for text in array], dtype=bytes)
            arrays[title] = array
        keywords = {"EXTNAME": self.name, "EXTVER": version, **self.keywords}
        return encode_table(arrays, keywords, _UNITS)


def _table(name: str, columns: Mapping[str, Any], revision: int = 2, **keywords: Any) -> _Table:
    return _Table(name, columns, {"OI_REVN": revision, **keywords})


@dataclass
class OifitsBuilder:
    """Collects data tables, and numbers the targets, stations and spectra that they use."""

    array: str
    instrument: str
    header: Mapping[str, Any] = field(default_factory=dict)
    array_xyz_m: Sequence[float] | None = None  # geocentric
    _targets: dict[str, Target] = field(default_factory=dict)
    _stations: dict[str, int] = field(default_factory=dict)
    _spectra: dict[Any, _Table] = field(default_factory=dict)
    _tables: list[_Table] = field(default_factory=list)

    def spectrum(self, wavelength_m: Array, bandwidth_m: Array, identity: Any = None) -> str:
        """The INSNAME of these channels; equal ones share it unless `identity` differs."""
        key = wavelength_m.tobytes(), identity
        if key not in self._spectra:
            number = f"_{len(self._spectra) + 1}" if self._spectra else ""
            columns = {"EFF_WAVE": wavelength_m, "EFF_BAND": np.nan_to_num(bandwidth_m)}
            self._spectra[key] = _table(
                "OI_WAVELENGTH",
                {title: values.astype(np.float32) for title, values in columns.items()},
                INSNAME=to_ascii(self.instrument) + number,
            )
        return self._spectra[key].keywords["INSNAME"]

    def add(
        self,
        name: str,
        insname: str,
        target: Target,
        stations: Iterable[Sequence[str]],
        mjd: Array,
        columns: Mapping[str, Array],
        duration_s: float = 0.0,
        **keywords: Any,
    ) -> None:
        """Add an OI_VIS2 or OI_T3 table; `columns` ends with FLAG."""
        self._targets.setdefault(target.name, target)
        indices = [
            [self._stations.setdefault(s, len(self._stations) + 1) for s in row] for row in stations
        ]
        data = dict(columns)
        data |= {"STA_INDEX": np.array(indices, dtype=np.int16), "FLAG": data.pop("FLAG")}
        leading = {
            "TARGET_ID": np.full(len(mjd), list(self._targets).index(target.name) + 1, np.int16),
            "TIME": np.zeros(len(mjd)),
            "MJD": mjd,
            "INT_TIME": np.full(len(mjd), duration_s),
        }
        keywords |= {"DATE-OBS": date_of(mjd.min()), "ARRNAME": to_ascii(self.array)}
        self._tables.append(_table(name, leading | data, 2, INSNAME=insname, **keywords))

    def add_correlations(
        self, name: str, size: int, i: Array, j: Array, coefficient: Array
    ) -> None:
        columns = {"IINDX": i.astype(np.int32), "JINDX": j.astype(np.int32), "CORR": coefficient}
        self._tables.append(_table("OI_CORR", columns, 1, CORRNAME=name, NDATA=size))

    def _target_table(self) -> _Table:
        names, ra, dec = zip(*self._targets.values(), strict=True)
        zeros, unknown = np.zeros(len(names)), ["UNKNOWN"] * len(names)
        columns = {
            "TARGET_ID": np.arange(1, len(names) + 1, dtype=np.int16),
            "TARGET": names,
            "RAEP0": np.nan_to_num(ra),
            "DECEP0": np.nan_to_num(dec),
            "EQUINOX": np.full(len(names), 2000, np.float32),
            **dict.fromkeys(("RA_ERR", "DEC_ERR", "SYSVEL"), zeros),
            "VELTYP": unknown,
            "VELDEF": ["OPTICAL"] * len(names),
            **dict.fromkeys(("PMRA", "PMDEC", "PMRA_ERR", "PMDEC_ERR"), zeros),
            **dict.fromkeys(("PARALLAX", "PARA_ERR"), zeros.astype(np.float32)),
            "SPECTYP": unknown,
        }
        return _table("OI_TARGET", columns)

    def _array_table(self) -> _Table:
        names, size = list(self._stations), len(self._stations)
        columns = {
            "TEL_NAME": names,
            "STA_NAME": names,
            "STA_INDEX": np.arange(1, size + 1, dtype=np.int16),
            "DIAMETER": np.zeros(size, np.float32),
            "STAXYZ": np.zeros((size, 3)),
            "FOV": np.full(size, np.nan),
            "FOVTYPE": ["FWHM"] * size,
        }
        # OIFITS 2's frame SKY is for an array whose place on the Earth is not given.
        frame, xyz_m = ("GEOCENTRIC", self.array_xyz_m) if self.array_xyz_m else ("SKY", (0, 0, 0))
        centre = {f"ARRAY{axis}": float(x) for axis, x in zip("XYZ", xyz_m, strict=True)}
        return _table("OI_ARRAY", columns, 2, ARRNAME=to_ascii(self.array), FRAME=frame, **centre)

    def write(self, path: Path, durable: bool = True) -> None:
        write_atomically(path, self.encode(), durable)

    def encode(self) -> bytes:
        cards: dict[str, Any] = {
            "SIMPLE": True,
            "BITPIX": 8,
            "NAXIS": 0,
            "EXTEND": True,
            "CONTENT": "OIFITS2",
            "ORIGIN": "corrpipe",
            "DATE": datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S"),
            "DATE-OBS": min(t.keywords["DATE-OBS"] for t in self._tables if t.name != "OI_CORR"),
            "TELESCOP": self.array,
            "INSTRUME": self.instrument,
            "OBSERVER": "UNKNOWN",
            "OBJECT": next(iter(self._targets)) if len(self._targets) == 1 else "MULTI",
            "INSMODE": "UNKNOWN",
            "PROCSOFT": f"corrpipe {__version__}",
        }
        pieces = [encode_header((cards | dict(self.header)).items())]
        tables = [self._target_table(), self._array_table(), *self._spectra.values(), *self._tables]
        versions: Counter[str] = Counter()
        for table in tables:
            versions[table.name] += 1
            pieces.append(table.encode(versions[table.name]))
        return b"".join(pieces)


def _shaped(scans: Scans, name: str, *shape: int, dtype: type = float) -> Array:
    array = masked_as_nan(getattr(scans, name), dtype)
    exact = name in ("v2", "bispectrum")
    if array.shape != shape and (exact or array.shape != shape[len(shape) - array.ndim :]):
        raise UsageError(f"{scans.target}: {name} has the shape {array.shape}, not {shape}")
    return np.broadcast_to(array, shape)


def _add_scans(builder: OifitsBuilder, scans: Scans) -> None:
    for name in ("mjd", "u_m", "v_m", "wavelength_m"):
        if has_masked(getattr(scans, name)):
            raise UsageError(f"{scans.target}: {name} has masked values; mask v2 instead")
    mjd, wavelength = (np.atleast_1d(np.asarray(a, float)) for a in (scans.mjd, scans.wavelength_m))
    if mjd.ndim > 1 or not (np.diff(mjd) > 0).all() or not ((mjd >= 0) & (mjd < 1e6)).all():
        raise UsageError(f"{scans.target}: mjd must give each scan its own MJD, in ascending order")
    if not ((wavelength > 0) & (wavelength < 1e-2)).all():
        raise UsageError(f"{scans.target}: wavelength_m must be in metres")
    n, pairs, channels = len(mjd), [tuple(pair) for pair in scans.pairs], len(wavelength)
    insname = builder.spectrum(wavelength, _shaped(scans, "bandwidth_m", channels))
    target = Target(scans.target, scans.ra_deg, scans.dec_deg)
    step_s = float(np.median(np.diff(mjd))) * DAY_S if n > 1 else 0.0
    uv = _shaped(scans, "u_m", n, len(pairs)) + 1j * _shaped(scans, "v_m", n, len(pairs))

    def scatter(values: Array) -> Array:
        """Other tools expect an error: give the scatter of the scans. corrpipe ignores it."""
        deviation = np.ma.masked_invalid(values).std(axis=0).filled(np.nan)
        return np.broadcast_to(deviation, values.shape).reshape(-1, channels)

    v2 = _shaped(scans, "v2", n, len(pairs), channels)
    columns = {"VIS2DATA": v2.reshape(-1, channels), "VIS2ERR": scatter(v2)}
    columns |= {"UCOORD": uv.real.ravel(), "VCOORD": uv.imag.ravel()}
    if scans.norm is not None:
        columns["NS_VIS2NORM"] = _shaped(scans, "norm", *v2.shape).reshape(-1, channels)
    columns["FLAG"] = ~np.isfinite(columns["VIS2DATA"])
    times, whole = np.repeat(mjd, len(pairs)), {EXPOSURE_ROWS_KEYWORD: n * len(pairs)}
    builder.add("OI_VIS2", insname, target, pairs * n, times, columns, step_s, **whole)
    if scans.bispectrum is None:
        return

    triangles = list(scans.triangles)
    bispectrum = _shaped(scans, "bispectrum", n, len(triangles), channels, dtype=complex)
    phase, amplitude = np.degrees(np.angle(bispectrum)), np.abs(bispectrum)
    turned = np.degrees(np.angle(bispectrum * np.nansum(bispectrum, axis=0).conj()))
    columns = {"T3AMP": amplitude.reshape(-1, channels), "T3AMPERR": scatter(amplitude)}
    columns |= {"T3PHI": phase.reshape(-1, channels), "T3PHIERR": scatter(turned)}
    sides = {pair: uv[:, k] for k, pair in enumerate(pairs)}
    sides |= {pair[::-1]: -side for pair, side in sides.items()}
    for k in (1, 2):
        try:
            side = np.column_stack([sides[tuple(t[k - 1 : k + 1])] for t in triangles]).ravel()
        except KeyError as error:
            raise UsageError(f"{scans.target}: the triangle side {error} is not in pairs") from None
        columns |= {f"U{k}COORD": side.real, f"V{k}COORD": side.imag}
    columns["FLAG"] = ~np.isfinite(columns["T3PHI"])
    builder.add(
        "OI_T3", insname, target, triangles * n, np.repeat(mjd, len(triangles)), columns, step_s
    )


def _station_names(name: str, groups: object, size: int) -> list[Any]:
    """Pairs or triangles, each a tuple of `size` names."""
    named = []
    for group in [] if groups is None else arguments.items(groups):
        stations = tuple(group) if np.iterable(group) else ()
        if len(stations) != size or not all(isinstance(station, str) for station in stations):
            raise arguments.refusal(f"each of {name}", f"{size} station names", group)
        named.append(stations)
    return named


def _checked(scans: object) -> Scans:
    """A caller's observation, with the types that the writer needs."""
    if not isinstance(scans, Scans):
        raise arguments.refusal("observations", "a Scans or a list of them", scans)
    target = arguments.text("target", scans.target)
    for name in ("mjd", "u_m", "v_m", "wavelength_m", "bandwidth_m", "v2", "norm", "bispectrum"):
        try:
            np.asarray(getattr(scans, name), dtype=complex if name == "bispectrum" else float)
        except (TypeError, ValueError):
            raise UsageError(f"{target}: {name} must be an array of numbers") from None
    if not isinstance(scans.header, Mapping):
        raise arguments.refusal(f"{target}: header", "a dictionary", scans.header)
    for key, value in scans.header.items():
        arguments.text(f"{target}: each key of header", key)
        try:
            encode_header([(key, value)])
        except ValueError:
            wanted = "text, a finite number, True or False"
            raise arguments.refusal(f"{target}: header['{key}']", wanted, value) from None
    return replace(
        scans,
        pairs=_station_names(f"{target}'s pairs", scans.pairs, 2),
        triangles=_station_names(f"{target}'s triangles", scans.triangles, 3),
        ra_deg=arguments.number(f"{target}: ra_deg", scans.ra_deg),
        dec_deg=arguments.number(f"{target}: dec_deg", scans.dec_deg),
        array=arguments.text(f"{target}: array", scans.array),
        instrument=arguments.text(f"{target}: instrument", scans.instrument),
    )


def write_scans(path: str | os.PathLike[str], observations: Scans | Sequence[Scans]) -> None:
    """Write observations as a per-scan OIFITS file, of the kind ``scans``.

    Observations in one file must share their array, instrument and header. Masked values of `v2`,
    `norm` and `bispectrum` are written as NaN, and so are never used.

    Parameters
    ----------
    path : path
        The file to write.
    observations : Scans or list of Scans
        A `Scans` for each.

    Raises
    ------
    UsageError
        If an array has the wrong shape or unit, or the observations do not share a header.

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
    checked = [_checked(scans) for scans in arguments.items(observations)]
    write_atomically(arguments.path("path", path), encode_scans(checked), durable=False)


def encode_scans(observations: Scans | Sequence[Scans]) -> bytes:
    """The bytes that `write_scans` writes."""
    listed = [observations] if isinstance(observations, Scans) else list(observations)
    shared = [(scans.array, scans.instrument, scans.header) for scans in listed]
    if not shared or any(item != shared[0] for item in shared):
        raise UsageError("give one or more observations with the same array, instrument and header")
    builder = OifitsBuilder(*shared[0])
    for scans in listed:
        _add_scans(builder, scans)
    return builder.encode()
