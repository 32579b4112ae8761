"""From the bytes of raw PIONIER files to the bytes of per-scan OIFITS, in three steps.

`inspect_raw` looks at every file once. When calibrations have been chosen from those records,
`reduce_raw` reads a fringe file's frames, and `scans_oifits` adds the wavelengths and baselines.
"""

import io
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.core.limits import MIN_SCANS
from corrpipe.core.notice import Notice, counted
from corrpipe.data.names import short_list
from corrpipe.data.scans import Scans
from corrpipe.data.sky import DAY_S
from corrpipe.formats.fits import Hdu
from corrpipe.formats.raw import pionier as raw_pionier
from corrpipe.pionier import bands, uv_coordinates
from corrpipe.pionier.combiner import PAIRS, TRIANGLES
from corrpipe.pionier.detector import Counts, full_well_caution, mean_level, to_counts
from corrpipe.pionier.exposure import Exposure, Setup, classify, pointing_doubts, stations
from corrpipe.pionier.packet_search import selects_on_noise
from corrpipe.pionier.reduction import Reduction, Turbulence, reduce_fringes
from corrpipe.pionier.wavelengths import measure_wavelengths, nominal_channels


@dataclass(frozen=True)
class RawRecord:
    """All that is needed of a file to choose calibrations; `measured` is as in RawFile."""

    exposure: Exposure
    measured: tuple[Any, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        fields = data["exposure"]
        fields = fields | {"setup": Setup(*fields["setup"]), "beams": tuple(fields["beams"])}
        fields["stations"] = tuple(fields["stations"])
        return cls(Exposure(**fields), tuple(data["measured"]), tuple(data["notes"]))


@dataclass(frozen=True, eq=False)
class ReducedFile:
    """A fringe file without its frames."""

    header: bytes  # the raw primary header
    mjd: Array  # (scan,)
    elapsed_s: Array  # (scan,): since the first read
    scans: Reduction
    notes: tuple[str, ...]


def _counts(table: Hdu, exposure: Exposure, notes: list[str], binning: int = 0) -> Counts:
    frames, setup = raw_pionier.read_frames(table, exposure), exposure.setup
    # A dark may be taken with any disperser, and is binned like the file that it serves.
    is_dark = exposure.kind == "dark"
    shortest_um = 1.55 if is_dark else nominal_channels(setup, exposure.mjd).wavelength_um.min()
    counts = to_counts(frames, setup, shortest_um, binning)
    spare = len(frames.mjd) % setup.reads
    if spare:
        notes.append(
            f"truncated: the {counted(spare, 'read')} after its last whole scan cannot be used"
        )
    lost = int((~counts.usable).sum())
    if lost:
        notes.append(
            f"saturated: {lost} of its {len(counts.usable)} scans have a pixel above "
            f"{frames.limit_adu:g} ADU or not a number, and are left out; check the rest"
        )
    return counts


def _check_instrument(start: bytes) -> None:
    try:
        primary = raw_pionier.primary_header(start)
    except DataError:
        return  # reading the whole file names the fault
    raw_pionier.check_instrument(primary)


def inspect_raw(content: bytes) -> RawRecord:
    """Classify a file. Of fringes only the header is read; calibrations are measured."""
    start = raw_pionier.start_of(io.BytesIO(content))
    _check_instrument(start)
    if raw_pionier.has_frames(start):
        exposure = classify(raw_pionier.primary_header(start))
        if exposure.kind == "fringes":
            nominal_channels(exposure.setup, exposure.mjd)  # refuses an unknown disperser
        if exposure.kind in ("fringes", "other"):
            return RawRecord(exposure)
    _, primary, table = raw_pionier.open_raw(content)
    exposure, notes = classify(primary), list[str]()
    if exposure.kind in ("dark", "kappa"):
        level = mean_level(_counts(table, exposure, notes), exposure.setup)
        return RawRecord(exposure, tuple(level.round(6).tolist()), tuple(notes))
    if exposure.kind == "spectral":
        counts = _counts(table, exposure, notes, binning=1)
        try:
            found = measure_wavelengths(counts, nominal_channels(exposure.setup, exposure.mjd))
        except DataError as error:
            raise DataError(f"no use as a spectral calibration: {error}; remove it") from None
        return RawRecord(exposure, tuple(found.tolist()), tuple(notes))
    return RawRecord(exposure)


def needs_dark_frames(setup: Setup) -> bool:
    """PICNIC's dark varies along a scan. RAPID's does not, so its record's mean level serves."""
    return not setup.is_rapid or setup.lit_windows == 12


def reduce_raw(content: bytes, dark: bytes | Array, kappa: Array) -> ReducedFile:
    """Reduce a fringe file, with its dark's file or mean level as `needs_dark_frames` says."""
    header, primary, table = raw_pionier.open_raw(content)
    exposure = classify(primary)
    notes = pointing_doubts(primary, exposure.target)
    counts = _counts(table, exposure, notes)
    if len(counts.adu) < MIN_SCANS:
        cause = (
            f"saturated in all but {len(counts.adu)} of its"
            if len(counts.adu) < len(counts.usable)
            else "truncated to"
        )
        raise DataError(
            f"{cause} {counted(len(counts.usable), 'scan')}, and {MIN_SCANS} are needed; remove it"
        )
    if not (np.diff(counts.mjd) > 0).all() or not abs(counts.mjd[-1] - exposure.mjd) < 1:
        raise DataError(f"{table}: its column TIME does not give the scans' times in days")
    blank: Counts | Array
    if isinstance(dark, bytes):
        _, dark_primary, dark_table = raw_pionier.open_raw(dark)
        blank = _counts(dark_table, classify(dark_primary), [], counts.binning)
    else:
        blank = dark
        notes += filter(None, [full_well_caution(counts, dark)])

    step_s = np.median(np.diff(counts.mjd)) * DAY_S / counts.adu.shape[-1]
    speed_um_s = bands.scan_speed_um_s(primary)
    speed_um_s = np.where(speed_um_s > 0, speed_um_s, counts.step_um / step_s)
    turbulence = Turbulence(bands.coherence_time_s(primary), speed_um_s)
    scans = reduce_fringes(counts, blank, kappa, exposure, turbulence)
    if selects_on_noise(scans.snr):
        notes.append(
            f"the fringes of {exposure.target} are so faint that keeping the best scans raises V² "
            "by 2-20%, which brighter calibrators do not share; exclude what you can spare"
        )
    elapsed_s = (counts.mjd - raw_pionier.start_mjd(table, exposure)) * DAY_S
    return ReducedFile(header, counts.mjd, elapsed_s, scans, tuple(notes))


def as_scans(reduced: ReducedFile, wavelength_um: Array, precession: bool = True) -> Scans:
    """V² = P/N with the weight N, so that the bootstrap takes a ratio of sums; NaN if rejected."""
    header, found = raw_pionier.primary_header(reduced.header), reduced.scans
    exposure, station = classify(header), stations(header)
    pairs = [k for k, beams in enumerate(PAIRS) if set(beams) <= set(exposure.beams)]
    triangles = [k for k, beams in enumerate(TRIANGLES) if set(beams) <= set(exposure.beams)]
    uv = np.column_stack(
        [uv_coordinates.uv_m(header, PAIRS[k], reduced.elapsed_s, precession) for k in pairs]
    )
    norm = np.where(found.norm != 0, found.norm, np.nan)[:, pairs]
    bispectrum = np.where(found.bispectrum != 0, found.bispectrum, np.nan)[:, triangles]
    role = "CALIB" if exposure.is_calibrator else "TARGET"
    return Scans(
        target=exposure.target,
        mjd=reduced.mjd,
        pairs=[(station[i], station[j]) for i, j in (PAIRS[k] for k in pairs)],
        u_m=uv.real,
        v_m=uv.imag,
        wavelength_m=1e-6 * wavelength_um,
        bandwidth_m=1e-6 * nominal_channels(exposure.setup, exposure.mjd).bandwidth_um,
        v2=found.power[:, pairs] / norm,
        norm=norm,
        triangles=[
            (station[i], station[j], station[k]) for i, j, k in (TRIANGLES[t] for t in triangles)
        ],
        bispectrum=bispectrum if triangles else None,
        ra_deg=header.number("RA"),
        dec_deg=header.number("DEC"),
        array="VLTI",
        instrument="PIONIER",
        header={"ESO PRO CATG": f"{role}_OIDATA_RAW", "REFERENC": "2011A&A...535A..67L"},
    )


def scans_oifits(reduced: ReducedFile, wavelength_um: Array, precession: bool = True) -> bytes:
    """The per-scan OIFITS file. It keeps the raw header's ESO keywords, which define set-ups."""
    from corrpipe.formats.oifits.writer import encode_scans  # astropy is slow to import

    return raw_pionier.add_eso_keywords(
        reduced.header, encode_scans(as_scans(reduced, wavelength_um, precession))
    )


def gathered(notes: Iterable[tuple[str, str]]) -> list[Notice]:
    """One warning for each distinct note of (file, note), naming the files that share it."""
    files = defaultdict(list)
    for name, note in notes:
        files[note].append(name)
    return [
        Notice(first, f"{note} (likewise {short_list(others, 3)})" if others else note)
        for note, (first, *others) in files.items()
    ]
