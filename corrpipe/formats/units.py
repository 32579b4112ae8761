"""Units as tables and headers spell them, and values that cannot be measurements."""

import functools
import math
import re
import unicodedata

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.threads import warnings_ignored
from corrpipe.data.sky import MAS_RAD

_MAS_PER_RAD = 1 / MAS_RAD
# By the unit to convert to: the usual spellings, which astropy is then not needed for.
SPELLINGS: dict[str, dict[str, float]] = {
    "m": {
        **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
        **dict.fromkeys(("um", "μm", "mum", "micron", "microns"), 1e-6),
        **dict.fromkeys(("micrometer", "micrometers", "micrometre", "micrometres"), 1e-6),
        **dict.fromkeys(("angstrom", "angstroms", "ångström", "å", "aa"), 1e-10),
        "nm": 1e-9,
        "mm": 1e-3,
        "cm": 1e-2,
        "km": 1e3,
    },
    "1/rad": {
        **dict.fromkeys(("rad-1", "1/rad", "/rad", "cycles/rad", "lambda", "λ"), 1.0),
        **dict.fromkeys(("mlambda", "mλ", "megalambda", "m/um", "m/μm"), 1e6),
        **dict.fromkeys(("klambda", "kλ"), 1e3),
        "cycles/arcsec": _MAS_PER_RAD / 1000,
        "cycles/mas": _MAS_PER_RAD,
    },
    "mas": {
        **dict.fromkeys(("mas", "marcsec", "milliarcsec", "milliarcseconds"), 1.0),
        **dict.fromkeys(("uas", "μas", "uarcsec"), 1e-3),
        **dict.fromkeys(("arcsec", "arcsecond", "arcseconds", '"', "′′"), 1000.0),
    },
    "deg": {
        **dict.fromkeys(("deg", "degree", "degrees", "°"), 1.0),
        **dict.fromkeys(("rad", "radian", "radians"), 180 / math.pi),
    },
    "K": {"k": 1.0, "kelvin": 1.0, "°k": 1.0},
    "W/m2": {"w/m2": 1.0, "erg/s/cm2": 1e-3, "erg/cm2/s": 1e-3},
    "": dict.fromkeys(("%", "percent", "pct"), 0.01),
}
# What programs and people write where they have no value.
PLACEHOLDERS = (-1, -9, -9.9, -9.99, *(s * v for v in (99, 99.9, 99.99) for s in (1, -1)))
PLACEHOLDERS += tuple(s * v for v in (999, 999.9, 999.99, 9999, 99999) for s in (1, -1))
_POSSIBLE_V2, _SIGMAS = (-1.0, 5.0), 5.0
_OTHER_UNITS = ("dex", "cgs", "mag", "h:m:s", "d:m:s", "hms", "dms", "days", "sec")
_POWER_OF_TEN = re.compile(r"^(?:1\s*)?[x×*]?\s*10\s*\^?\(?([+-]\d+)\)?\s*[*.x×·]?\s*")


def _as_astropy_writes(unit: str) -> str:
    """From a unit as papers print it, like 10⁻⁸ ergs sec⁻¹ cm⁻², in print or in LaTeX."""
    text = re.sub(r"\\(times|cdot)", "*", unit.replace("**", "^"))
    text = re.sub(r"\\(mathrm|rm|text)|[{}$]", "", re.sub(r"\\[,; ]|[~·]", " ", text))
    text = _POWER_OF_TEN.sub(r"1e\1 ", re.sub(r"^[x×*]\s*", "", text.strip()))
    # No star's flux comes in megawatts, so case tells nothing here.
    if re.search(r"(?i)erg|w(atts?)?[\s/.*(]+c?m", text):
        text = re.sub(r"\bsec", "s", text.lower().replace("ergs", "erg"))
        text = re.sub(r"w(atts?)?", "W", text)
    return text.strip()


@functools.lru_cache(maxsize=256)
def factor(unit: str, to: str) -> float:
    """What multiplies a value in `unit` to give `to`, a key of SPELLINGS; NaN if nothing does."""
    written = unicodedata.normalize("NFKC", unit).replace("−", "-").strip()
    plain = re.sub(r"[\s^{}$\\]|\*\*|^in ", "", written.casefold())
    if plain in SPELLINGS[to] or not plain or len(plain) > 80:
        return SPELLINGS[to].get(plain, math.nan)
    from astropy import units

    for dialect in ("generic", "cds"):
        try:
            with warnings_ignored():
                found = float(units.Unit(_as_astropy_writes(written), format=dialect).to(to))
        except Exception:  # astropy's parsers raise errors of many types
            continue
        return found if 0 < found < math.inf else math.nan
    return math.nan


def is_percent(unit: str) -> bool:
    return unit.casefold() in SPELLINGS[""]


def is_usual(text: str) -> bool:
    """Whether text is surely a unit. Most single letters could as well be a band or a flag."""
    plain = unicodedata.normalize("NFKC", text).casefold()
    if len(plain) == 1:
        return text in "m%"
    return plain in _OTHER_UNITS or any(plain in spellings for spellings in SPELLINGS.values())


def is_placeholder(v2: Array) -> Array:
    """Where a V² is a number like −99, in either precision, which stands for no value."""
    found = np.zeros(v2.shape, dtype=bool)
    odd = (v2 <= -1) | (v2 >= 99)
    if odd.any():
        values = v2[odd]
        listed = np.isclose(values[:, None], PLACEHOLDERS, rtol=1e-7, atol=0).any(axis=1)
        found[odd] = listed | (np.abs(values) > 1e20)
    return found


def is_error(error: Array) -> Array:
    """Where an error is positive and finite, also once it is squared in single precision."""
    return (error > 1e-18) & (error < 1e18)


def is_impossible(v2: Array, error: Array) -> Array:
    """Where a calibrated V² is far outside 0 to 1, and by more than its own error allows."""
    far = (v2 <= _POSSIBLE_V2[0]) | (v2 >= _POSSIBLE_V2[1])
    return far & (np.abs(v2 - v2.clip(0, 1)) > _SIGMAS * error)


def looks_like_percent(v2: Array, error: Array) -> bool:
    """Whether calibrated V² that should be fractions run up to 100, many and smoothly."""
    usable = np.isfinite(v2) & (error > 0) & (v2 > -1) & (v2 < 200)
    high = np.unique(v2[usable & is_impossible(v2, error)])
    return bool(len(high) >= 2 and len(high) > usable.sum() / 5)
