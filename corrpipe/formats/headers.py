"""What headers say of the site, the instrument's settings and the calibration."""

import math
import re
from collections.abc import Sequence

from corrpipe.data.observation import StatedDiameter
from corrpipe.data.sky import PARANAL, Site
from corrpipe.formats.fits import Hdu

# Keywords of exported files: the error model that their covariance holds, and its source model.
ERROR_MODEL_KEYWORD = "ERRMODEL"
SOURCE_MODEL_KEYWORD = "SRCMODEL"

SITES = {
    "VLTI": PARANAL,
    "CHARA": Site(-118.059, 34.224),
    "NPOI": Site(-111.535, 35.097),
    "IOTA": Site(-110.885, 31.692),
    "PTI": Site(-116.863, 33.357),
    "SUSI": Site(149.548, -30.322),
    "KECK": Site(-155.475, 19.826),
    "MROI": Site(-107.189, 33.980),
}

# Each instrument's keywords are its own, so the instrument need not be recognised.
SETUP_KEYWORDS = (
    # PIONIER: disperser and Wollaston wheels, DIT, readout, samples per pixel, reads per scan
    "ESO INS OPTI2 NAME",
    "ESO INS OPTI3 NAME",
    "ESO DET DIT",
    "ESO DET READOUT MODE",
    "ESO DET READOUT NSAMPPIX",
    "ESO DET SCAN NREADS",
    # MATISSE
    "ESO INS BCD1 NAME",
    "ESO INS BCD2 NAME",
    "ESO INS DIL NAME",
    "ESO DET NAME",
    "ESO DET SEQ1 DIT",
    "ESO DET CHOP ST",
    "ESO ISS CHOP ST",
    # GRAVITY
    "ESO INS SPEC RES",
    "ESO INS POLA MODE",
)


def setting_text(value: str) -> str:
    """One spelling for a setting, so that 5E-4 and 0.0005 are the same."""
    try:
        return f"{float(value):.6g}"
    except ValueError:
        return value.strip().upper()


def settings_of(primary: Hdu, extra_keywords: Sequence[str]) -> tuple[tuple[str, str], ...]:
    found = ((key, primary.text(key)) for key in sorted({*SETUP_KEYWORDS, *extra_keywords}))
    return tuple((key, setting_text(value)) for key, value in found if value)


def arm_of(insname: str) -> str:
    """GRAVITY's channel (SC or FT) and any polarisation, from a name like GRAVITY_SC_P1."""
    words = insname.upper().split("_")[1:]
    return "_".join(word for word in words if re.fullmatch("SC|FT|P[12]", word))


def site_of(primary: Hdu, array: Hdu | None, array_name: str) -> Site | None:
    """Names come before ARRAYX/Y/Z, which some pipelines leave at zero or swap."""
    site = Site(primary.number("ESO ISS GEOLON"), primary.number("ESO ISS GEOLAT"))
    if math.isfinite(sum(site)):
        return site
    for name, known in SITES.items():
        if name in re.split("[^A-Z]", f"{array_name} {primary.text('TELESCOP')}".upper()):
            return known
    if array is not None:
        x, y, z = (array.number(f"ARRAY{axis}") for axis in "XYZ")
        if 6.3e6 < math.hypot(x, y, z) < 6.4e6:
            return Site(
                math.degrees(math.atan2(y, x)), math.degrees(math.atan2(z, math.hypot(x, y)))
            )
    return None


def header_pointing_deg(primary: Hdu) -> float:
    """Altitude + azimuth; ESO counts azimuth from the south."""
    return primary.number("ESO ISS ALT") + (primary.number("ESO ISS AZ") + 180) % 360


def says_calibrated(primary: Hdu) -> bool | None:
    """Whether the header calls the file calibrated; None if it does not say."""
    category = primary.text("ESO PRO CATG").upper()
    if "RAW" in category or "UNCALIBRATED" in category:
        return False
    if "CALIBRATED" in category or "_CAL_" in category or primary.text(ERROR_MODEL_KEYWORD):
        return True
    return None


def marked_calibrators(hdus: Sequence[Hdu]) -> list[str]:
    """The stars that OI_TARGET or an ESO header calls calibrators."""
    names = []
    eso = any(hdus[0].text(f"ESO {key} CATG").upper().startswith("CALIB") for key in ("DPR", "PRO"))
    for table in (hdu for hdu in hdus if hdu.name == "OI_TARGET"):
        targets = table.strings("TARGET")
        categories = table.strings("CATEGORY") if "CATEGORY" in table else [""] * len(targets)
        names += [
            name
            for name, category in zip(targets, categories, strict=True)
            if category.upper() == "CAL" or (eso and len(targets) == 1)
        ]
    return names


def stated_diameters(hdus: Sequence[Hdu], observed: Sequence[str]) -> list[StatedDiameter]:
    """Calibrator diameters in a MATISSE header or in pndrs's OIU_DIAM table."""
    found = []
    diameter = hdus[0].number("ESO PRO JSDC DIAMETER")
    if diameter > 0 and len(observed) == 1:
        error = hdus[0].number("ESO PRO JSDC DIAMETER ERROR")
        found.append(StatedDiameter(observed[0], diameter, error, "the header"))
    for table in (hdu for hdu in hdus if hdu.name == "OIU_DIAM"):
        if "TARGET" in table:
            names = table.strings("TARGET")
        else:
            by_id = {
                number: name
                for hdu in hdus
                if hdu.name == "OI_TARGET"
                for number, name in zip(
                    hdu.scalars("TARGET_ID"), hdu.strings("TARGET"), strict=True
                )
            }
            names = [by_id.get(number, "") for number in table.scalars("TARGET_ID")]
        columns = (
            table.scalars("DIAM"),
            table.scalars("DIAMERR", math.nan),
            table.scalars("ISCAL", 1),
        )
        found += [
            StatedDiameter(name, float(diameter), float(error), "OIU_DIAM")
            for name, diameter, error, is_calibrator in zip(names, *columns, strict=True)
            if name and is_calibrator > 0 and diameter > 0
        ]
    return found
