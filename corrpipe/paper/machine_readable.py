"""A table in the machine-readable form that CDS and the AAS journals take, written by astropy."""

import io
import math
import re
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from corrpipe.core.cautions import explained
from corrpipe.paper.spelling import in_ascii

if TYPE_CHECKING:
    from astropy.table import MaskedColumn, Table

_SIGNIFICANT_DIGITS = 7
# A column that is not here is described by its name, and an error by its value's name.
_MEANINGS = {
    "target": "Name of the star",
    "diameter_mas": "Angular diameter of the disc that was fitted or adopted",
    "uniform_disc_mas": "Angular diameter of a uniform disc",
    "upper_limit_mas": "Upper limit on the diameter of an unresolved star",
    "expected_diameter_mas": "Diameter that was expected; it is not used in the fit",
    "squared_mas2": "Square of the diameter, which may be negative",
    "radius_rsun": "Radius",
    "teff_k": "Effective temperature",
    "luminosity_lsun": "Luminosity",
    "parallax_mas": "Adopted parallax",
    "bolometric_flux_w_m2": "Adopted bolometric flux",
    "limb_darkening": "Limb-darkening coefficient",
    "source_model": "Limb-darkening law and coefficients, by band in um",
    "system": "Multiple system whose parallax the star shares",
    "status": "ok, unresolved, or why there is no diameter",
    "cautions": "Reasons to doubt the diameter (1)",
    "chi2_r": "Reduced chi-square",
    "n_points": "Number of squared visibilities",
    "n_observations": "Number of observations",
    "sigma_sys": "Relative systematic error of a baseline",
    "offset_sigma": "Distance from the SYS/ML result, in units of its error",
    "errors_from": "Origin of the points' errors",
    "night": "Date on which the night began",
    "pull": "Deviation in units of its error",
    "seeing_arcsec": "Mean seeing",
    "seeing_scatter_arcsec": "Standard deviation of the seeing",
    "tau0_ms": "Mean coherence time",
    "tau0_scatter_ms": "Standard deviation of the coherence time",
    "use": "used, unused or rejected",
    "served": "Stars that it calibrates",
}


def _meaning(name: str) -> str:
    if "_err" in name and name != "error_model":
        return f"1-sigma error of {name.replace('_err', '', 1)}"
    return _MEANINGS.get(name, name.replace("_", " ").capitalize())


def _column(stored: Any) -> "MaskedColumn":
    """The format has only ASCII text and numbers, and leaves a missing value blank."""
    from astropy.table import MaskedColumn

    values, meaning, form = np.asarray(stored), _meaning(stored.name), None
    missing = np.zeros(len(values), bool)
    if values.dtype.kind == "b":
        values, meaning = values.astype(int), f"{meaning}: 1 if so, else 0"
    elif values.dtype.kind == "f":
        missing = ~np.isfinite(values)
        values = np.where(missing, 0.0, values)
        sizes = np.abs(values[values != 0])
        smallest, largest = (sizes.min(), sizes.max()) if len(sizes) else (1, 1)
        decimals = max(_SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(smallest)), 1)
        is_plain = decimals <= 12 and largest < 1e6
        form = f".{decimals}f" if is_plain else f".{_SIGNIFICANT_DIGITS - 1}e"
    elif values.dtype.kind in "US":
        values = np.array([in_ascii(str(value)).strip() for value in values])
        missing = values == ""
    return MaskedColumn(
        values, stored.name, missing, unit=stored.unit, description=meaning, format=form
    )


def machine_readable(table: "Table", name: str, origin: str) -> str:
    """`origin` says which program and run made the table, which must have rows."""
    from astropy.table import Table

    columns = [_column(column) for column in table.itercols()]
    # The format cannot describe a column with no value.
    kept = Table([column for column in columns if not column.mask.all()])
    stream = io.StringIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # astropy asks for the title, which is filled in below
        kept.write(stream, format="ascii.mrt")
    text = re.sub("(?m)^Table:.*", f"Table: {name}. {origin}", stream.getvalue(), count=1)
    meanings = explained(table["cautions"] if "cautions" in kept.colnames else ())
    notes = [f"    {word} = {in_ascii(meaning)}." for word, meaning in meanings.items()]
    if notes:
        text = text.replace("\nNotes:\n", "\n".join(["\nNote (1): Cautions:", *notes, ""]), 1)
    return text
