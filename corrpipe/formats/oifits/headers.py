"""What headers say of the site, the instrument's settings and the calibration."""

import math
import re
from collections.abc import Iterator, Sequence

from corrpipe.data.names import clean_name
from corrpipe.data.observation import StatedDiameter
from corrpipe.data.sky import PARANAL, Site
from corrpipe.formats.fits import Hdu
from corrpipe.formats.instruments import INSTRUMENTS, InstrumentProfile, Product, what_to_give

# Keywords of exported files: the error model that their covariance holds, and its source model.
ERROR_MODEL_KEYWORD = "ERRMODEL"
SOURCE_MODEL_KEYWORD = "SRCMODEL"
# Of a table of scans that is one exposure: its rows. Merging tables changes their number, and
# so voids the claim, even if the header is copied.
EXPOSURE_ROWS_KEYWORD = "NS_NROWS"
_CALIBRATOR = re.compile(r"\bCALIB(\b|_)|(SINGLE|DUAL|OIFITS)_CAL(\b|_)")
_CALIBRATOR_KEYWORD = re.compile(r"(PRO CAL\d+) (NAME|DIAMETER|DIAM ERR)")
_RECIPE_PARAMETER = re.compile(r"ESO PRO REC\d+ PARAM\d+ NAME")
# Pipelines reckon the Earth's shape differently, and so put one array up to 30 km apart.
_SAME_SITE_M = 1e5

SITES = {
    "VLTI": PARANAL,
    "CHARA": Site(-118.059, 34.224, 1740),
    "NPOI": Site(-111.535, 35.097, 2200),
    "IOTA": Site(-110.885, 31.692, 2560),
    "PTI": Site(-116.863, 33.357, 1690),
    "SUSI": Site(149.548, -30.322, 210),
    "KECK": Site(-155.475, 19.826, 4145),
    "MROI": Site(-107.189, 33.980, 3200),
}


def setting_text(value: str) -> str:
    """One spelling for a setting, so that 5E-4 and 0.0005 are the same."""
    try:
        return f"{float(value):.6g}"
    except ValueError:
        return value.strip().upper()


def settings_of(
    primary: Hdu, instrument: InstrumentProfile, extra_keywords: Sequence[str]
) -> tuple[tuple[str, str], ...]:
    keywords = set(instrument.settings)
    for keyword, value, ignored in instrument.ignored_if:
        if primary.text(keyword).upper() == value:
            keywords -= set(ignored)
    found = ((key, primary.text(key)) for key in sorted({*keywords, *extra_keywords}))
    return tuple((key, setting_text(value)) for key, value in found if value)


def arm_of(insname: str) -> str:
    """GRAVITY's channel (SC or FT) and any polarisation, from a name like GRAVITY_SC_P1."""
    words = insname.upper().split("_")[1:]
    return "_".join(word for word in words if re.fullmatch("SC|FT|P[12]", word))


def site_of(primary: Hdu, array: Hdu | None, array_name: str) -> Site | None:
    """Names come before ARRAYX/Y/Z, which some pipelines leave at zero or swap."""
    longitude, latitude = primary.number("ESO ISS GEOLON"), primary.number("ESO ISS GEOLAT")
    site = Site(longitude, latitude, PARANAL.height_m)
    if abs(longitude) <= 360 and abs(latitude) <= 90 and (longitude or latitude):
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


def stated_xyz_m(array: Hdu | None, site: Site | None) -> tuple[float, float, float] | None:
    """ARRAYX/Y/Z, if they are those of the site."""
    if array is None or site is None:
        return None
    x, y, z = (array.number(f"ARRAY{axis}") for axis in "XYZ")
    at_site = math.hypot(x, y, z) > 6e6 and math.dist((x, y, z), site.geocentric_m) < _SAME_SITE_M
    return (x, y, z) if at_site else None


def ambient(primary: Hdu, quantity: str) -> float:
    """The mean of ESO's readings at the start and the end, or NaN. It writes −1 for none."""
    readings = [primary.number(f"ESO ISS AMBI {quantity} {end}") for end in ("START", "END")]
    given = [reading for reading in readings if 0 < reading < math.inf]
    return sum(given) / len(given) if given else math.nan


def header_pointing_deg(primary: Hdu) -> float:
    """Altitude + azimuth; ESO counts azimuth from the south."""
    return primary.number("ESO ISS ALT") + (primary.number("ESO ISS AZ") + 180) % 360


def correlated_flux_settings(primary: Hdu) -> set[str]:
    """The values, in lower case, that MATISSE's recipes had for their option corrFlux."""
    if not primary.text("ESO PRO REC1 ID") and "MATISSE" not in primary.text("INSTRUME").upper():
        return set()
    return {
        primary.text(keyword.replace("NAME", "VALUE")).lower()
        for keyword in filter(_RECIPE_PARAMETER.fullmatch, primary.keywords)
        if primary.text(keyword).lower().endswith("corrflux")
    }


def advice_for_frames(primary: Hdu) -> str:
    """A clause that says which of its pipeline's products to give in place of this file."""
    category = primary.text("ESO PRO CATG") or primary.text("FILETYPE")
    return what_to_give(primary.text("INSTRUME"), category)


def stated_product(primary: Hdu) -> Product | None:
    """What the header says that the file holds; None if it does not say."""
    if primary.text(ERROR_MODEL_KEYWORD):
        return Product.CALIBRATED
    if correlated_flux_settings(primary) & {"true", "t", "1"}:
        return Product.CORRELATED_FLUX
    # The SPICA survey calibrates MIRC-X's and MYSTIC's files too, and leaves their FILETYPE.
    survey_category = primary.text("PRO CATG").upper()
    if survey_category in ("TARGET_CAL_INT", "CALIB_CAL_INT"):
        return Product.CALIBRATED
    for known in INSTRUMENTS:
        category = primary.text(known.category_keyword).upper()
        if category:
            for pattern, product in known.categories:
                if re.fullmatch(pattern, category):
                    return product
    words = re.split(r"[\W_]", primary.text("ESO PRO CATG").upper() or survey_category)
    if "RAW" in words or "UNCALIBRATED" in words:
        return Product.UNCALIBRATED
    return Product.CALIBRATED if "CALIBRATED" in words else None


def holds_systematics(primary: Hdu) -> bool:
    """Whether this is an export whose covariance is final, so that no model adds its terms."""
    return primary.text(ERROR_MODEL_KEYWORD).startswith("SYS")


def marked_calibrators(hdus: Sequence[Hdu]) -> list[str]:
    """The stars that OI_TARGET or the header calls calibrators."""
    names = []
    said = [hdus[0].text(key) for key in ("ESO DPR CATG", "ESO PRO CATG", "PRO CATG", "FILETYPE")]
    marked = bool(_CALIBRATOR.search(" ".join(said).upper()))
    for table in (hdu for hdu in hdus if hdu.name == "OI_TARGET"):
        targets = table.strings("TARGET")
        categories = table.strings("CATEGORY") if "CATEGORY" in table else [""] * len(targets)
        names += [
            name
            for name, category in zip(targets, categories, strict=True)
            if category.upper() == "CAL" or (marked and (len(targets) == 1 or "_CAL_" in said[1]))
        ]
    return names


def stated_calibrators(primary: Hdu, warnings: list[str]) -> list[StatedDiameter]:
    """A calibrated file's calibrators, as the SPICA survey lists them; NaN for what it lacks."""
    matches = (_CALIBRATOR_KEYWORD.fullmatch(keyword) for keyword in primary.keywords)
    found = []
    for prefix in dict.fromkeys(match[1] for match in matches if match):
        name = clean_name(primary.text(f"{prefix} NAME"))
        if name:
            diameter, error = (primary.number(f"{prefix} {k}") for k in ("DIAMETER", "DIAM ERR"))
            # Pipelines write 0 for a diameter that they did not find.
            found.append(StatedDiameter(name, diameter or math.nan, error, "the header"))
        else:
            warnings.append(
                f"its header has no {prefix} NAME, so that calibrator's error is not used"
            )
    return found


def stated_diameters(hdus: Sequence[Hdu], observed: Sequence[str]) -> list[StatedDiameter]:
    """Calibrator diameters in a MATISSE header or in pndrs's OIU_DIAM table."""
    found = []
    diameter = hdus[0].number("ESO PRO JSDC DIAMETER")
    if diameter > 0 and len(observed) == 1:
        error = hdus[0].number("ESO PRO JSDC DIAMETER ERROR")
        found.append(StatedDiameter(observed[0], diameter, error, "the header"))
    return found + [
        stated
        for stated, is_calibrator in _pndrs_rows(hdus)
        if is_calibrator and stated.diameter_mas > 0
    ]


def stated_science(hdus: Sequence[Hdu]) -> list[str]:
    """The stars that pndrs's OIU_DIAM table says are no calibrators."""
    return [stated.name for stated, is_calibrator in _pndrs_rows(hdus) if not is_calibrator]


def _pndrs_rows(hdus: Sequence[Hdu]) -> Iterator[tuple[StatedDiameter, bool]]:
    """The rows of OIU_DIAM, and whether each is marked as a calibrator."""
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
        for name, diameter, error, flag in zip(names, *columns, strict=True):
            if name:
                yield StatedDiameter(name, float(diameter), float(error), "OIU_DIAM"), flag > 0
