"""Reading OIFITS 1 and 2 into observations."""

import hashlib
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_BOOTSTRAPS, MIN_BOOTSTRAPS, MIN_SCANS
from corrpipe.data.observation import Correlations, FileContent, Mode, Observation
from corrpipe.data.sky import altitude_azimuth_deg, night_of, sidereal_deg, wrap_deg
from corrpipe.formats.fits import Hdu, parse_fits
from corrpipe.formats.instruments import Product, identify
from corrpipe.formats.observations import make_observation
from corrpipe.formats.oifits import headers
from corrpipe.formats.oifits.completeness import signs_of_a_cut
from corrpipe.formats.oifits.exposure_rows import group_exposures
from corrpipe.formats.oifits.grouping import Group
from corrpipe.formats.oifits.losses import FLAGGED, Losses, left_out
from corrpipe.formats.oifits.references import Resolver
from corrpipe.formats.oifits.rows import OifitsTable
from corrpipe.formats.oifits.scan_gaps import looks_like_scans, most_scans
from corrpipe.formats.oifits.scan_rows import group_scans
from corrpipe.formats.units import looks_like_percent

_FLUX_UNIT = re.compile(r"jy|adu|photon|count", re.IGNORECASE)
_LARGEST_V2 = 1.5  # of a table's median


def _correlations(table: Hdu) -> Correlations:
    i, j, coefficient = (table.scalars(name) for name in ("IINDX", "JINDX", "CORR"))
    bad = ~(
        (np.abs(coefficient) <= 1 + 1e-6) & (np.minimum(i, j) >= 1) & (np.maximum(i, j) < 2**31)
    )
    if bad.any():
        raise DataError(
            f"{table}, row {bad.argmax() + 1}: indices start at 1, and CORR lies between −1 and 1"
        )
    low, high = np.minimum(i, j).astype(np.int64), np.maximum(i, j).astype(np.int64)
    # Some writers give both triangles of the matrix, or its diagonal.
    first = np.unique(low * 2**31 + high, return_index=True)[1]
    first = first[low[first] != high[first]]
    return Correlations(low[first], high[first], coefficient[first])


def _check_pboot(tables: Sequence[OifitsTable]) -> None:
    counts = {table.repeats for table in tables}
    if 0 in counts:
        raise DataError("its kind is 'pboot', but its wavelengths do not repeat for each bootstrap")
    if len(counts) > 1 or not MIN_BOOTSTRAPS <= min(counts) <= MAX_BOOTSTRAPS:
        raise DataError(
            f"its tables hold {sorted(counts)} bootstraps; they need one number, "
            f"from {MIN_BOOTSTRAPS} to {MAX_BOOTSTRAPS}"
        )


def _doubts(kind: str, primary: Hdu, v2: Sequence[OifitsTable]) -> Iterator[str]:
    """Signs that the stated kind is wrong. It is obeyed all the same."""
    if any(table.repeats for table in v2):
        yield (
            f"its wavelengths repeat as in a pboot file, but its kind is '{kind}'; "
            "if they are bootstraps, the errors are far too small"
        )
    if kind != "scans" and any(looks_like_scans(table) for table in v2):
        yield (
            f"its rows are seconds apart, like single scans, but its kind is '{kind}'; "
            "if they are uncalibrated scans, set the kind 'scans'"
        )
    contrary = Product.UNCALIBRATED if kind == "calibrated" else Product.CALIBRATED
    if headers.stated_product(primary) is contrary:
        yield (
            f"its header says that it is {contrary.value}, but its kind is "
            f"'{kind}'; if the header is right, the diameters are wrong"
        )
    model = primary.text(headers.ERROR_MODEL_KEYWORD)
    if kind == "calibrated" and model not in ("", "SYS/ML"):
        effect = (
            f"the row called SYS/ML only repeats {model}'s covariance"
            if headers.holds_systematics(primary)
            else "SYS/ML takes that covariance for noise, and adds its own terms"
        )
        yield f"it was exported under {model}, so {effect}; export under SYS/ML to repeat that fit"


def _check_scale(v2: Sequence[OifitsTable]) -> None:
    values = np.concatenate([table.value[~table.flagged] for table in v2])
    if looks_like_percent(values, np.concatenate([table.error[~table.flagged] for table in v2])):
        raise DataError(
            f"its VIS2DATA reach {np.nanmax(values):.4g}, so they are no calibrated V²; "
            "if they are in per cent, give the column the TUNIT '%'"
        )


def _lack_of_v2(hdus: Sequence[Hdu]) -> Iterator[str]:
    """Why a file has no V², and what to give in its place."""
    names, advice = {hdu.name for hdu in hdus}, headers.advice_for_frames(hdus[0])
    if any(name.startswith("IMAGING_DATA") for name in names):
        if advice and not hdus[0].text("INSTRUME").upper().startswith("PIONI"):
            raise DataError(f"it holds raw frames, and only PIONIER's can be reduced{advice}")
        raise DataError("it holds raw frames; list it in a catalogue, under the kind 'raw'")
    if not any(name.startswith("OI") for name in names):
        raise DataError(
            f"not OIFITS, or truncated after its first HDU: it has no OI_ table{advice}"
        )
    if "OIU_DIAM" not in names:
        yield f"nothing to fit: it has no OI_VIS2 table with data{advice}"


def _flux_doubts(hdus: Sequence[Hdu], v2: Sequence[OifitsTable]) -> Iterator[str]:
    """Refuse squared correlated fluxes in a file that has lost the header that says so."""
    fluxes = {
        hdu.text("INSNAME")
        for hdu in hdus
        if hdu.name == "OI_VIS" and hdu.text("AMPTYP").lower() == "correlated flux"
    }
    for table in v2:
        unit = table.hdu.column("VIS2DATA").unit
        if _FLUX_UNIT.search(unit):
            raise DataError(f"{table.hdu}: VIS2DATA is in '{unit}': a correlated flux, and no V²")
        if table.insname not in fluxes:
            continue
        values = table.value[~table.flagged & np.isfinite(table.value)]
        if len(values) and np.median(values) > _LARGEST_V2:
            raise DataError(
                f"{table.hdu}: VIS2DATA is about {np.median(values):.3g}, and OI_VIS holds "
                f"correlated fluxes, so these are no V²{headers.advice_for_frames(hdus[0])}"
            )
    is_matisse = any("MATISSE" in name.upper() for name in fluxes)
    if is_matisse and not headers.correlated_flux_settings(hdus[0]):
        yield (
            "its OI_VIS holds correlated fluxes; if it was reduced with corrFlux=true, its "
            "VIS2DATA are no V², and the diameters are wrong"
        )


def _stated_correlations(
    hdus: Sequence[Hdu], tables: Sequence[OifitsTable], warnings: list[str]
) -> dict[str, Correlations]:
    stated = {hdu.text("CORRNAME"): hdu for hdu in hdus if hdu.name == "OI_CORR"}
    found = {}
    for name in sorted({table.hdu.text("CORRNAME") for table in tables} - {""}):
        if name not in stated:
            raise DataError(f"its data refer to an OI_CORR table '{name}' that is missing")
        found[name] = _correlations(stated[name])
    for hdu in (table.hdu for table in tables if table.hdu.name == "OI_VIS2"):
        if hdu.text("CORRNAME") and "CORRINDX_VIS2DATA" not in hdu:
            warnings.append(f"{hdu} has no CORRINDX_VIS2DATA, so OI_CORR is not used")
    named = {hdu.text("CORRNAME") for hdu in hdus if hdu.name != "OI_CORR"} - {""}
    warnings += [
        f"{hdu} is not used, as no data table names it in CORRNAME; the errors count as independent"
        for name, hdu in stated.items()
        if name not in named
    ]
    return found


def _observation(
    group: Group, kind: str, primary: Hdu, setup_keywords: Sequence[str], linked: bool
) -> Observation:
    table, (name, ra, dec) = group.table, group.target
    mjd = float(group.v2.points.mjd.mean())
    pointing = headers.header_pointing_deg(primary)
    if table.site is not None:
        longitude = table.site.longitude_deg
        if math.isfinite(ra):
            pointing = sum(altitude_azimuth_deg(mjd, ra, dec, table.site))
    else:
        # A star is observed within hours of the meridian, which is enough to tell night from day.
        longitude = float(np.nan_to_num(wrap_deg(ra - sidereal_deg(mjd, 0))))
    usable = table.wavelength_m[table.wavelength_m > 0]
    centre_um = float(usable.mean() * 1e6)
    instrument = identify(table.insname, primary.text("INSTRUME"), centre_um, table.array)
    mode = Mode(
        night=night_of(mjd, longitude),
        instrument=table.insname,
        arm=table.arm,
        spectrum=hashlib.sha256(table.spectrum).hexdigest()[:12],
        settings=headers.settings_of(primary, instrument, setup_keywords),
        n_channels=len(table.wavelength_m),
        shortest_um=float(usable.min() * 1e6),
        longest_um=float(usable.max() * 1e6),
        family=instrument.family,
        smearing=instrument.smearing,
    )
    return make_observation(
        name,
        kind,
        mode,
        group.v2,
        group.closure,
        start_mjd=group.start_mjd,
        duration_s=group.duration_s,
        pointing_deg=pointing,
        calibrated=kind == "calibrated"
        or (kind == "pboot" and headers.stated_product(primary) is Product.CALIBRATED),
        has_systematics=kind == "calibrated" and headers.holds_systematics(primary),
        linked=linked,
        array=table.array,
        ra_deg=ra,
        dec_deg=dec,
        site=table.site,
        stated_xyz_m=table.stated_xyz_m,
        seeing_arcsec=headers.ambient(primary, "FWHM"),
        tau0_ms=1e3 * headers.ambient(primary, "TAU0"),
    )


def read_oifits(content: bytes, kind: str, setup_keywords: Sequence[str] = ()) -> FileContent:
    """Every observation of a file, with a note on all that was left out."""
    hdus = parse_fits(content)
    result = FileContent(limb_darkening=hdus[0].text(headers.SOURCE_MODEL_KEYWORD))
    product = headers.stated_product(hdus[0])
    if product and not product.is_observation:
        advice = "" if product is Product.TRANSFER_FUNCTION else headers.advice_for_frames(hdus[0])
        result.warnings.append(f"not used: its header says that it is {product.value}{advice}")
        return result
    v2, closure = Resolver(hdus, result, kind == "pboot").all_rows()
    observed = sorted({target.name for table in v2 for target in table.targets})
    result.diameters = headers.stated_diameters(hdus, observed)
    result.science = headers.stated_science(hdus)
    if kind in ("calibrated", "pboot"):
        result.calibrated_with = headers.stated_calibrators(hdus[0], result.warnings)
    if not v2:
        result.warnings += _lack_of_v2(hdus)
        return result
    result.warnings += _flux_doubts(hdus, v2)
    signs_of_a_cut(hdus, v2, result)
    if kind != "calibrated" and not all(table.is_timed for table in v2):
        result.warnings.append(
            "neither MJD, TIME nor MJD-OBS gives the time of each exposure, so calibrators "
            "cannot be weighed by how near in time they are; fill in the column MJD"
        )
    if kind == "pboot":
        _check_pboot(v2 + closure)
    else:
        result.warnings += _doubts(kind, hdus[0], v2)
    if kind == "calibrated":
        _check_scale(v2)

    losses = Losses()
    if kind == "scans":
        groups = group_scans(v2, closure, losses)
    else:
        groups = group_exposures(v2, closure, kind == "calibrated", losses)
    if kind == "scans" and not groups and max(map(most_scans, v2)) < MIN_SCANS:
        raise DataError(
            f"its kind is 'scans', but no observation has {MIN_SCANS} scans; is it 'averaged'?"
        )
    for (table, reason), count in sorted(losses.items()):
        if count and reason != FLAGGED:
            # No diameter rests on closure phases.
            told = result.notes if table.startswith("OI_T3") else result.warnings
            told.append(left_out(count, table, reason))
    result.n_flagged = losses["OI_VIS2", FLAGGED]
    if not groups:
        result.warnings.append("nothing to fit: every V² is flagged or unusable")

    if kind in ("averaged", "calibrated"):
        result.correlations = _stated_correlations(hdus, v2 + closure, result.warnings)
    linked = bool(result.correlations)
    result.observations = [_observation(g, kind, hdus[0], setup_keywords, linked) for g in groups]
    return result


def propose_kind(content: bytes) -> tuple[str, str]:
    """A FITS file's kind and the evidence; the kind is '' if calibrated or not is unknown."""
    hdus = parse_fits(content)
    v2, _ = Resolver(hdus, FileContent()).all_rows()
    if any(table.repeats for table in v2):
        return "pboot", "the wavelengths repeat for each bootstrap"
    if any(looks_like_scans(table) for table in v2):
        return "scans", "the rows are seconds apart"
    product = headers.stated_product(hdus[0])
    if product is None:
        return "", "the header does not say whether the data are calibrated"
    return "calibrated" if product is Product.CALIBRATED else "averaged", "the header says so"
