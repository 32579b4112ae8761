"""CHARA/PAVO's single frames: an IDL save file for each exposure, and one of its kept frames."""

import math
import re
import struct
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.core.keys import content_key
from corrpipe.core.limits import MIN_SCANS
from corrpipe.core.notice import counted
from corrpipe.core.threads import warnings_ignored
from corrpipe.data.names import clean_name
from corrpipe.data.observation import FileContent, Measurements, Mode
from corrpipe.data.points import NO_POINTS, Points
from corrpipe.data.sky import DAY_S, Position, Site, altitude_azimuth_deg, night_of
from corrpipe.formats.compression import decompress
from corrpipe.formats.fits import read_bytes
from corrpipe.formats.observations import make_observation
from corrpipe.formats.oifits.losses import FEW_SCANS, NO_SCATTER, left_out

FAMILY = "PAVO"
IDL_SIGNATURES = (b"SR\0\4", b"SR\0\6")
CHARA = Site(-118.0570, 34.2244, 1740)
# East, north and up, in metres from S1.
TELESCOPES_M = {
    "S1": (0.0, 0.0, 0.0),
    "S2": (-5.744, 33.585, 0.635),
    "E1": (125.333, 305.928, -5.919),
    "E2": (70.389, 269.715, -2.803),
    "W1": (-175.068, 216.327, -10.798),
    "W2": (-69.085, 199.342, 0.471),
}
UNNAMED = "only its name can give its star, and it is not like YYMMDD_N_HD_12345.pav"
_J2000_MJD = 51544.5
_END_RECORD = 6
_VARIABLES = ("v2", "v2exp", "wavscale", "time", "id_tels", "pavo_config")
_PACKED = r"(\.gz|\.bz2|\.Z)?"
_LOWEST_ALTITUDE_DEG = 10.0


@dataclass(frozen=True)
class PavoOptions:
    """What an exposure's file does not hold, and its observation depends on."""

    star: str = ""  # '' if the file's name gives none
    position: Position | None = None
    kept_frames: tuple[int, ...] | None = None  # None if there is no .ind file
    ind_fault: str = ""  # why the .ind file cannot be read


class PavoFrames(NamedTuple):
    """All the frames of one exposure, with the wavelengths ascending."""

    v2: Array  # (frame, channel), over the expected loss
    mjd: Array  # (frame,)
    wavelength_m: Array  # (channel,)
    beams: dict[int, str]  # the telescope on each of the two beams in use

    @property
    def stations(self) -> list[str]:
        return sorted(self.beams.values())


def is_pavo_name(name: str) -> bool:
    return bool(re.search(rf"\.pav{_PACKED}$", name, re.IGNORECASE))


def is_by_product(name: str) -> bool:
    """Whether PAVO's pipeline leaves a file of this name beside the frames."""
    return bool(
        re.search(rf"(\.pav(\.ind|\.cov|_UT.*\.dat)|^pavlist(_l0l1\.res)?){_PACKED}$", name)
    )


def star_in_name(name: str) -> str:
    """'HD 12345' for YYMMDD_N_HD_12345.pav; '' for a name of another form."""
    match = re.fullmatch(rf"\d{{6}}_\d+_(.+)\.pav{_PACKED}", name, re.IGNORECASE)
    return clean_name(match[1].replace("_", " ")) if match else ""


def _check_records(content: bytes) -> None:
    """Each record says where the next begins. SciPy would follow a damaged chain for ever."""
    start = len(IDL_SIGNATURES[0])
    while start + 8 <= len(content):
        record_type, following = struct.unpack_from(">iI", content, start)
        if record_type == _END_RECORD:
            return
        if following <= start:
            break
        start = following
    raise DataError("it is a truncated or damaged IDL save file")


def _idl_variables(content: bytes) -> dict[str, Any]:
    from scipy.io import readsav

    content = decompress(content)
    if not content.startswith(IDL_SIGNATURES):
        raise DataError("not PAVO's: it is no IDL save file")
    _check_records(content)
    # SciPy reads only from a named file.
    with tempfile.NamedTemporaryFile() as copy, warnings_ignored():
        copy.write(content)
        copy.flush()
        try:
            return dict(readsav(copy.name))
        except Exception as error:  # SciPy raises errors of many types
            raise DataError(f"it is a damaged IDL save file: {str(error)[:200]}") from None


def _kept_frames(path: Path) -> tuple[int, ...]:
    picked = np.atleast_1d(_idl_variables(read_bytes(path)).get("picked", math.nan))
    if picked.dtype.kind not in "iu" or picked.ndim > 1:
        raise DataError("it has no list of frames called 'picked'")
    # IDL's WHERE gives −1 for none.
    return () if picked.tolist() == [-1] else tuple(np.unique(picked).tolist())


def pavo_options(path: Path, position_of: Callable[[str], Position | None]) -> PavoOptions:
    """Read the small .ind file now, so that a changed or new one changes the exposure's key."""
    star = star_in_name(path.name)
    position = position_of(star) if star else None
    plain = re.sub(rf"{_PACKED}$", "", path.name, count=1)
    for ending in ("", ".gz", ".bz2", ".Z"):
        ind = path.with_name(f"{plain}.ind{ending}")
        if ind.exists() or ind.is_symlink():
            try:
                return PavoOptions(star, position, _kept_frames(ind))
            except DataError as error:
                return PavoOptions(star, position, ind_fault=f"{ind.name}: {error}")
    return PavoOptions(star, position)


def _beams(telescopes: Array, in_use: Array) -> dict[int, str]:
    names = [name.decode("latin-1") if isinstance(name, bytes) else name for name in telescopes]
    beams = {int(k) + 1: str(names[k]).strip().upper() for k in np.flatnonzero(in_use)}
    listed = ", ".join(beams.values()) or "none"
    if len(beams) != 2 or len(set(beams.values())) != 2:
        raise DataError(f"only two-telescope PAVO data can be read, and it uses {listed}")
    if not TELESCOPES_M.keys() >= set(beams.values()):
        raise DataError(f"its telescopes, {listed}, are not both among {', '.join(TELESCOPES_M)}")
    return beams


def read_frames(content: bytes) -> PavoFrames:
    variables = _idl_variables(content)
    missing = [name for name in _VARIABLES if name not in variables]
    if missing:
        raise DataError(f"not PAVO's frames: this IDL save file lacks {', '.join(missing)}")
    telescopes, in_use = (np.ravel(variables[name]) for name in ("id_tels", "pavo_config"))
    if len(telescopes) != len(in_use):
        raise DataError("not PAVO's frames: id_tels and pavo_config differ in length")
    beams = _beams(telescopes, in_use)
    try:
        v2, expected, wavelength_um, days = (
            np.array(variables[name], dtype=float, ndmin=ndim)
            for name, ndim in (("v2", 2), ("v2exp", 1), ("wavscale", 1), ("time", 1))
        )
    except (TypeError, ValueError):
        raise DataError("not PAVO's frames: v2, v2exp, wavscale or time is no number") from None
    if v2.shape != days.shape + wavelength_um.shape or expected.shape != v2.shape[1:]:
        raise DataError(
            f"not PAVO's two-telescope frames: v2 has the shape {v2.shape} and v2exp "
            f"{expected.shape}, for {days.size} times and {wavelength_um.size} wavelengths"
        )
    if len(wavelength_um) < 2 or not ((wavelength_um > 0.4) & (wavelength_um < 1.1)).all():
        raise DataError("its wavscale is no spectrum between 0.4 and 1.1 µm")
    if not ((days > 0) & (days < 36525)).all():
        raise DataError("its times are not all days since J2000")
    order = np.argsort(wavelength_um)
    v2 = v2 / np.where(expected > 0, expected, np.nan)
    return PavoFrames(v2[:, order], days + _J2000_MJD, 1e-6 * wavelength_um[order], beams)


def projected_baseline_m(first: str, second: str, position: Position, mjd: Array) -> Array:
    """u + iv from the first telescope to the second at each UTC time, (time,).

    The star's place is the apparent one of the date, with precession, nutation and aberration.
    Taking UTC for UT1 turns the baseline by under 7·10⁻⁵ rad, and needs no downloaded table.
    """
    import erfa

    ra, dec, _ = erfa.atci13(*np.radians(position), 0, 0, 0, 0, erfa.DJM0, mjd.mean())
    hour = erfa.era00(erfa.DJM0, mjd) + math.radians(CHARA.longitude_deg) - ra
    east, north, up = np.subtract(TELESCOPES_M[second], TELESCOPES_M[first])
    latitude = math.radians(CHARA.latitude_deg)
    to_equator = up * math.cos(latitude) - north * math.sin(latitude)
    to_pole = up * math.sin(latitude) + north * math.cos(latitude)
    u = to_equator * np.sin(hour) + east * np.cos(hour)
    v = (east * np.sin(hour) - to_equator * np.cos(hour)) * math.sin(dec) + to_pole * math.cos(dec)
    return u + 1j * v


def _scans(frames: PavoFrames, position: Position, warnings: list[str]) -> Measurements:
    """The frames as scans, (scan, channel), and their mean, without the unusable channels."""
    good = np.isfinite(frames.v2)
    v2, n_scans = np.where(good, frames.v2, 0), good.sum(axis=0)
    mean = v2.sum(axis=0) / n_scans.clip(min=1)
    enough = n_scans >= MIN_SCANS
    kept = enough & (good & (np.abs(v2 - mean) > 1e-12 * np.abs(mean))).any(axis=0)
    losses = {
        ("OI_VIS2", FEW_SCANS): (~enough).sum(),
        ("OI_VIS2", NO_SCATTER): (enough & ~kept).sum(),
        ("OI_VIS2 scan", "are not finite"): (~good[:, kept]).sum(),
    }
    warnings += [left_out(count, *what) for what, count in losses.items() if count]
    first, second = frames.stations
    baseline_m = projected_baseline_m(first, second, position, frames.mjd).mean()
    points = Points.build(
        len(mean),
        stations=f"{first}-{second}",
        channel=np.arange(len(mean)),
        mjd=frames.mjd.mean(),
        u_m=baseline_m.real,
        v_m=baseline_m.imag,
        wavelength_m=frames.wavelength_m,
        bandwidth_m=np.gradient(frames.wavelength_m),
        frequency=abs(baseline_m) / frames.wavelength_m,
        value=mean,
        n_scans=n_scans,
    )
    good = good[:, kept]
    return Measurements(points[kept], v2[:, kept], None if good.all() else good / good.mean(axis=0))


def _mode(frames: PavoFrames) -> Mode:
    return Mode(
        night=night_of(frames.mjd.mean(), CHARA.longitude_deg),
        instrument=FAMILY,
        arm="",
        spectrum=content_key(frames.wavelength_m)[:12],
        # Each pair of beams has its own transfer function.
        settings=tuple((f"BEAM{beam}", name) for beam, name in frames.beams.items()),
        n_channels=len(frames.wavelength_m),
        shortest_um=float(1e6 * frames.wavelength_m[0]),
        longest_um=float(1e6 * frames.wavelength_m[-1]),
        family=FAMILY,
    )


def read_pavo(content: bytes, options: PavoOptions) -> FileContent:
    """An exposure as one observation, whose scans are the frames that the observer kept."""
    frames, star, position = read_frames(content), options.star, options.position
    if not star:
        raise DataError(UNNAMED)
    if options.ind_fault:
        raise DataError(options.ind_fault)
    if options.kept_frames is None:
        return FileContent(
            warnings=["not used: no .pav.ind file beside it says which frames to keep"]
        )
    kept = np.array(options.kept_frames, dtype=int)
    if ((kept < 0) | (kept >= len(frames.mjd))).any():
        raise DataError(
            f"its .ind file is of another exposure: it keeps frames {kept.min()} to {kept.max()}, "
            f"and there are {len(frames.mjd)}"
        )
    if len(kept) < MIN_SCANS:
        note = (
            f"not used: its .ind file keeps {counted(len(kept), 'frame')}, and it needs {MIN_SCANS}"
        )
        return FileContent(warnings=[note])
    if position is None:
        raise DataError(
            f"{star} has no position, which its baseline needs; give ra_deg and dec_deg under "
            "'calibrators' or 'targets', or in one of their tables"
        )
    frames = frames._replace(v2=frames.v2[kept], mjd=frames.mjd[kept])
    altitude, azimuth = altitude_azimuth_deg(frames.mjd.mean(), *position, CHARA)
    if altitude < _LOWEST_ALTITUDE_DEG:
        raise DataError(
            f"the position of {star} must be wrong: RA {position.ra_deg:g}°, Dec "
            f"{position.dec_deg:g}° was at an altitude of {altitude:.0f}°; is the RA in hours?"
        )
    result = FileContent()
    v2 = _scans(frames, position, result.warnings)
    if len(v2.points):
        observation = make_observation(
            star,
            "pavo",
            _mode(frames),
            v2,
            Measurements(NO_POINTS, np.empty((len(kept), 0), dtype=complex)),
            start_mjd=float(frames.mjd.min()),
            duration_s=float(np.ptp(frames.mjd)) * DAY_S,
            pointing_deg=altitude + azimuth,
            calibrated=False,
            array="CHARA",
            ra_deg=position.ra_deg,
            dec_deg=position.dec_deg,
            site=CHARA,
        )
        result.observations.append(observation)
    return result
