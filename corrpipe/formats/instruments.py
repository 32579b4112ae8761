"""What each instrument's headers mean: one entry per instrument.

Each entry names the part of that instrument's own pipeline that it follows.
"""

import enum
import functools
import re
from dataclasses import dataclass

from corrpipe.data.observation import Smearing


class Product(enum.Enum):
    """What a pipeline's file holds; the values read after "it is"."""

    UNCALIBRATED = "not calibrated"
    CALIBRATED = "calibrated"
    TRANSFER_FUNCTION = "a transfer function"
    INTERMEDIATE = "an intermediate product of its pipeline"
    NO_FRINGES = "a foreground or background exposure, which has no fringes"
    CORRELATED_FLUX = "a reduction to correlated fluxes (corrFlux=true), whose VIS2DATA are no V²"

    @property
    def is_observation(self) -> bool:
        return self in (Product.UNCALIBRATED, Product.CALIBRATED)


@dataclass(frozen=True)
class InstrumentProfile:
    """Patterns are regular expressions on upper-case text; the first that matches decides."""

    family: str
    called: str  # found in INSNAME or INSTRUME
    band_um: tuple[float, float]  # wide enough for all its modes
    # "power" where fringes are scanned in time, which averages V² over a channel.
    smearing: Smearing = "amplitude"
    # Keywords that must agree between a star and its calibrators.
    settings: tuple[str, ...] = ()
    # Where a keyword has this value, those that follow do not count.
    ignored_if: tuple[tuple[str, str, tuple[str, ...]], ...] = ()
    category_keyword: str = "ESO PRO CATG"
    categories: tuple[tuple[str, Product], ...] = ()  # each matches the whole value
    file_names: tuple[tuple[str, Product], ...] = ()  # each is found in the file's name
    instead: str = ""  # what to give in place of its frames and its intermediate products


# pndrsGetSetup, but for the container of observing blocks, which is no setting of the instrument.
_PIONIER = InstrumentProfile(
    family="PIONIER",
    called="PIONI",
    band_um=(1.4, 2.5),
    smearing="power",
    settings=(
        *(f"ESO INS OPTI{wheel} NAME" for wheel in (2, 3, 4)),  # disperser and Wollaston prism
        "ESO INS FILT1 NAME",
        "ESO INS FILT2 NAME",
        "ESO DET SUBWINS",
        "ESO DET SUBWIN1 GEOMETRY",
        "ESO DET DIT",
        "ESO DET POLAR",  # the gain
        "ESO DET READOUT MODE",
        "ESO DET READOUT NSAMPPIX",
        "ESO DET SCAN ST",
        "ESO DET SCAN NREADS",
        *(f"ESO DET SCAN DL{line} STROKE" for line in (1, 2, 3, 4)),
    ),
    ignored_if=(("ESO DET NAME", "RAPID", ("ESO INS FILT1 NAME", "ESO INS FILT2 NAME")),),
    categories=(
        (r"\w*OIDATA_TF", Product.TRANSFER_FUNCTION),
        (r"\w*OIDATA_CALIBRATED", Product.CALIBRATED),
        (r"\w*OIDATA_RAW", Product.UNCALIBRATED),
        (r"KAPPA_MATRIX|SPECTRAL_CALIBRATION", Product.INTERMEDIATE),
    ),
    # A night's merged files have no header, or that of their first raw file.
    file_names=(
        (r"_OIDATATF", Product.TRANSFER_FUNCTION),
        (r"_OIDATACALIB", Product.CALIBRATED),
        (r"_OIDATA\.", Product.UNCALIBRATED),
    ),
    instead="the raw files, under the kind 'raw', or pndrs's _oidata.fits",
)

# gravi_calib_setupstring, and the categories of gravi_dfs.h with their spellings of early 2016.
_GRAVITY = InstrumentProfile(
    family="GRAVITY",
    called="GRAVITY|^SPECTRO_(SC|FT)",
    band_um=(1.9, 2.6),
    settings=(
        "ESO INS SPEC RES",
        "ESO INS POLA MODE",
        "ESO DET2 SEQ1 DIT",
        "ESO FT POLA MODE",
        "ESO FT RATE",
        "ESO DET3 SEQ1 DIT",  # the fringe tracker's
    ),
    categories=(
        (r"(SINGLE|DUAL)_(SCI|CAL)_TF|TF_(SINGLE|DUAL)_\w+", Product.TRANSFER_FUNCTION),
        (r"\w*VIS_\w*CALIBRATED", Product.CALIBRATED),
        # Here CAL says that the star is a calibrator.
        (r"(SINGLE|DUAL)_(SCI|CAL)_VIS|VIS_(SINGLE|DUAL)_(SCI|CAL)(_RAW)?", Product.UNCALIBRATED),
        (r"\w*P2VMRED\w*|ASTROREDUCED|DISP_VIS|PREPROC|SPECTRUM", Product.INTERMEDIATE),
    ),
    instead=(
        "the SCI_VIS and CAL_VIS files of gravity_vis; if it ran with --max-frame=1, "
        "they keep the single frames, and their kind is 'scans'"
    ),
)

# generate_sof_files of the consortium's pipeline pairs files by chip and DIT, and its products
# are per beam commutation and chopping state. Each detector has a disperser of its own.
_MATISSE = InstrumentProfile(
    family="MATISSE",
    called="MATISSE",
    band_um=(2.7, 14.0),
    settings=(
        "ESO DET NAME",
        "ESO DET CHIP NAME",
        "ESO DET SEQ1 DIT",
        "ESO INS DIL NAME",
        "ESO INS DIN NAME",
        "ESO INS BCD1 NAME",
        "ESO INS BCD2 NAME",
        "ESO DET CHOP ST",
        "ESO ISS CHOP ST",
    ),
    ignored_if=(
        ("ESO DET NAME", "MATISSE-LM", ("ESO INS DIN NAME",)),
        ("ESO DET NAME", "MATISSE-N", ("ESO INS DIL NAME",)),
    ),
    categories=(
        (r"(TARGET|CALIB)_CAL_INT", Product.CALIBRATED),
        (r"(TARGET|CALIB)_RAW_INT", Product.UNCALIBRATED),
        (r"RAW_(VIS2|CPHASE|DPHASE|SPECTRUM)", Product.INTERMEDIATE),
        (r"OBJ_CORR_FLUX|PHOT_BEAMS|OI_OPDWVPO", Product.INTERMEDIATE),
    ),
    instead="the TARGET_RAW_INT and CALIB_RAW_INT files of mat_raw_estimates, with corrFlux=false",
)


def _mirc_pipeline(family: str, band_um: tuple[float, float]) -> InstrumentProfile:
    """The groups of mircx_calibrate.py. It calls both instruments MIRCX, so the band decides."""
    return InstrumentProfile(
        family=family,
        called="MIRC.?X|MYSTIC",
        band_um=band_um,
        settings=(
            *("CROPROWS", "CROPCOLS", "NREADS", "NLOOPS", "NBIN", "GAIN", "FRMPRST"),
            *("FILTER1", "FILTER2", "CONF_NA", "MIRC PRO NCOHER", "MIRC PRO NFRAME_COHER"),
            *(f"MIRC QC WIN FRINGE {edge}" for edge in ("STARTX", "NX", "STARTY", "NY")),
            *(f"BEAMORD{beam}" for beam in range(6)),
        ),
        category_keyword="FILETYPE",
        categories=(
            (r"OIFITS_(CAL|SCI)_TF", Product.TRANSFER_FUNCTION),
            (r"OIFITS_CALIBRATED", Product.CALIBRATED),
            (r"OIFITS(_CAL|_SCI)?", Product.UNCALIBRATED),
            (r"\w*(FORE|BACK)GROUND\w*", Product.NO_FRINGES),
            (r"(\w+_)?(RTS|PREPROC)", Product.INTERMEDIATE),
        ),
        file_names=(
            (r"(FORE|BACK)GROUND_?OIFITS", Product.NO_FRINGES),
            (r"_VISCAL\.", Product.CALIBRATED),
        ),
        instead="the _oifits.fits files that mircx_reduce.py makes of the DATA exposures",
    )


INSTRUMENTS = (
    _PIONIER,
    _GRAVITY,
    _MATISSE,
    _mirc_pipeline("MIRC-X", (1.0, 1.9)),
    _mirc_pipeline("MYSTIC", (1.9, 2.6)),
    InstrumentProfile("CLASSIC", "CLASSIC", (1.0, 2.6), "power"),
    InstrumentProfile("CLIMB", "CLIMB", (1.0, 2.6), "power"),
    InstrumentProfile("FLUOR", "FLUOR|JOUFLU", (1.9, 2.6), "power"),
    InstrumentProfile("VINCI", "VINCI", (1.4, 2.6), "power"),
    InstrumentProfile("IONIC", "IONIC", (1.4, 2.6), "power"),
)

# ESO's keywords are long enough to mean the same in a file that does not name its instrument.
_ESO = (_PIONIER, _GRAVITY, _MATISSE)
_ANY_SETTINGS = tuple(keyword for known in _ESO for keyword in known.settings)
_ANY_IGNORED = tuple(rule for known in _ESO for rule in known.ignored_if)

# Wavelengths in brackets, dates, and the numbers that merging tools add to tell tables apart.
_NIGHTLY = re.compile(
    r"\(.*|[\W_]*(19|20)\d\d[\W_]?(\d\d|[A-Z]{3})[\W_]?\d\d.*|([\W_]+(V?\d+|P[12]))+$"
)


def current_family(name: str) -> str:
    """NPOI for a name like 6WAY_OB01, which is an output beam of its combiner; else the name."""
    return "NPOI" if re.fullmatch(r"(\dWAY|NPOI)[\W_]*(OB|TR)\d+", name.upper()) else name


@functools.lru_cache(maxsize=256)
def identify(
    insname: str, instrume: str, wavelength_um: float, array: str = ""
) -> InstrumentProfile:
    """The instrument that a table or its file names, and that works at that wavelength.

    An unknown one is named after `insname`, without what changes from night to night.
    NPOI's files name the spectrograph instead, and all of those are one instrument.
    """
    named = [
        known
        for name in (insname.upper(), instrume.upper())
        for known in INSTRUMENTS
        if re.search(known.called, name)
    ]
    if named:
        return next((k for k in named if k.band_um[0] <= wavelength_um < k.band_um[1]), named[0])
    names = (_NIGHTLY.sub("", name[:80].upper()).strip() for name in (insname, instrume))
    family = current_family(next(filter(None, names), "UNKNOWN"))
    if "NPOI" in array.upper() and "VISION" not in f"{insname} {instrume}".upper():
        family = "NPOI"
    return InstrumentProfile(family, "", (0, 0), settings=_ANY_SETTINGS, ignored_if=_ANY_IGNORED)


def what_to_give(instrume: str, category: str) -> str:
    """Advice for a file of frames, or an intermediate product; '' if its instrument is unknown."""
    named = (known for known in INSTRUMENTS if re.search(known.called, instrume.upper()))
    marked = (
        known
        for known in INSTRUMENTS
        if any(re.fullmatch(pattern, category.upper()) for pattern, _ in known.categories)
    )
    instead = next((known.instead for known in (*named, *marked)), "")
    return f"; give instead {instead}" if instead else ""


def product_named(file_name: str) -> Product | None:
    """What a file holds, if a pipeline gave it its name."""
    patterns = (pair for known in INSTRUMENTS for pair in known.file_names)
    return next((kind for pattern, kind in patterns if re.search(pattern, file_name.upper())), None)
