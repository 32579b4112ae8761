"""The measurements in a table of visibilities, checked against what is possible."""

import contextlib
import math
import re

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.data.points import UNKNOWN_STATIONS, Points
from corrpipe.data.sky import JD_MINUS_MJD
from corrpipe.formats import units
from corrpipe.formats.tables.columns import Columns, TableOptions
from corrpipe.formats.tables.text import Column

# Wide enough for any optical interferometer, and narrow enough to show a wrong prefix.
_POSSIBLE = {"wavelength": (1e-7, 1e-4), "baseline": (0, 1e4), "frequency": (1e3, 1e11)}


def _visibilities(columns: Columns) -> tuple[Array, Array]:
    name = "visibility" if columns.has("visibility", "visibility_error") else "v2"
    if not columns.has(name, f"{name}_error"):
        raise columns.missing("which hold the visibility and its error, or whether that is V or V²")
    titles = columns.title(name).title, columns.title(f"{name}_error").title
    if columns.scale(name) != columns.scale(f"{name}_error"):
        raise DataError(
            f"only one of {' and '.join(titles)} is in % (or they have other units), so the error "
            "could be relative or absolute; give both one unit, with an absolute error"
        )
    # A placeholder shows only as it was written, before any unit or square.
    written = columns.as_written(name)
    absent = units.is_placeholder(written)
    absent &= (columns.scale(name) == 1) | (written < -9.5) | (written > 200)
    value, error = columns.numbers(name), columns.numbers(f"{name}_error")
    if units.looks_like_percent(value, error):
        raise DataError(
            f"column {titles[0]} reaches {np.nanmax(value):.4g}, which is no calibrated "
            f"visibility; if it is in per cent, title it '{titles[0]} (%)', and its error likewise"
        )
    value[absent] = np.nan
    return (value, error) if name == "v2" else (value**2, 2 * np.abs(value) * error)


def _positive(columns: Columns, name: str) -> Array:
    """A length or frequency. One that is not positive is missing; a wrong unit is refused."""
    values = columns.numbers(name)
    values[~(values > 0)] = np.nan
    lowest, highest = _POSSIBLE[name]
    wrong = (values < lowest) | (values > highest)
    if wrong.any():
        row = int(wrong.argmax())
        raise DataError(
            f"{columns.table.places[row]}, column {columns.title(name).title}: "
            f"{columns.as_written(name)[row]:g} {columns.units[name]} is no possible {name}; "
            "check the value, and the unit in the title"
        )
    return values


def _geometry(columns: Columns, options: TableOptions) -> dict[str, Array]:
    """The spatial frequency, with what is known of the baseline and the wavelength."""
    u, v = columns.numbers("u"), columns.numbers("v")
    blank = (u == v) & units.is_placeholder(u)
    length = np.where(blank, np.nan, np.hypot(u, v))
    if columns.has("baseline"):
        length = _positive(columns, "baseline")
    if options.wavelength_um and not columns.has("wavelength"):
        wavelength = np.full(len(length), options.wavelength_um * 1e-6)
    else:
        wavelength = _positive(columns, "wavelength")
    if "frequency" in columns.index and not columns.units["frequency"]:
        # B/λ is a pure number. Small values show that it was scaled by a unit left unsaid.
        ratio = columns.title("frequency").key in ("blambda", "bλ")
        if ratio and (columns.as_written("frequency") > 1e5).any():
            columns.units["frequency"] = "1/rad"
    if columns.has("frequency"):
        frequency = _positive(columns, "frequency")
        wavelength = np.where(np.isnan(wavelength) & (length > 0), length / frequency, wavelength)
    elif np.isnan(length).all() or np.isnan(wavelength).all():
        raise columns.missing("the spatial frequency, or the baseline and wavelength, with units")
    else:
        frequency = length / wavelength
    frequency = np.where(frequency > _POSSIBLE["frequency"][1], np.nan, frequency)
    if "bandwidth" in columns.index and not columns.units["bandwidth"]:
        columns.units["bandwidth"] = columns.units.get("wavelength", "")
    bandwidth = columns.numbers("bandwidth")
    wide = bandwidth > wavelength
    if wide.any():
        place = columns.table.places[wide.argmax()]
        raise DataError(f"{place}: the bandwidth is over the wavelength; state the unit of each")
    bandwidth[bandwidth < 0] = np.nan
    known = {"u_m": u, "v_m": v, "wavelength_m": wavelength, "bandwidth_m": bandwidth}
    return {**known, "frequency": frequency, "length_m": length}


def _stated_offset(column: Column) -> float:
    """The days that a title says were taken off, as in 'HJD − 2450000'; else 0."""
    text = re.sub(r"(?<=\d)[ ,'](?=\d{3})", "", f"{column.title}/{column.unit}")
    number = re.search(r"\d(\.\d+)?e\+?[46]|\d{5,7}(\.\d+)?", text, re.IGNORECASE)
    return float(number[0]) if number else 0.0


def _dates(columns: Columns) -> Array:
    """MJDs, from any kind of Julian date. Where a title leaves it open, its size decides."""
    days = columns.numbers("mjd")
    if "mjd" not in columns.index:
        return days
    column = columns.title("mjd")
    days[units.is_placeholder(days)] = np.nan
    offset = _stated_offset(column)
    if offset:
        days = np.where(days < offset, days + offset, days)
    # Numbers under 2 are times of day, or stand for no time.
    reduced = (days >= 2) & (days < 100_000)
    is_julian = bool(re.match(r"[hbr]?jd", column.key))
    lacking = np.select([days < 1000, days < 20_000], [60_000.0, 50_000.0], 0.0) - 0.5 * is_julian
    for missing in np.unique(lacking[reduced & (lacking != 0)]).tolist():
        what = f"JD − {missing + JD_MINUS_MJD:.0f}" if is_julian else f"MJD − {missing:.0f}"
        told = columns.matcher.warnings if missing > 0 else columns.matcher.notes
        told.append(
            f"its column {column.title} is taken as {what}; if not, title it with its offset"
        )
    mjd = np.where(
        reduced, days + lacking, np.where(days > JD_MINUS_MJD, days - JD_MINUS_MJD, days)
    )
    return np.where((mjd >= 0) & (mjd < 1e6), mjd, np.nan)


def _pair(text: str) -> str:
    names = re.findall(r"[^\s_,;/()\[\]'\"–-]+", text)
    if len(names) == 1:
        joined = re.fullmatch(r"(\D+\d+)(\D+\d+)|(..)(..)", text)
        if joined:
            names = [name for name in joined.groups() if name]
    if len(names) == 2:
        return "-".join(sorted(names))
    return f"{'_'.join(names)}-?" if names else UNKNOWN_STATIONS


def _stations(columns: Columns, mjd: Array, length_m: Array) -> Array:
    texts = columns.texts("stations").tolist()
    if "stations" not in columns.index and columns.has("first_station", "second_station"):
        ends = columns.texts("first_station"), columns.texts("second_station")
        texts = [f"{first} {second}" for first, second in zip(*ends, strict=True)]
    # People write the stations on a measurement's first line only.
    places = list(zip(mjd.tolist(), length_m.tolist(), strict=True))
    named = {place: text for place, text in zip(places, texts, strict=True) if text}
    pairs = {text: _pair(text) for text in {"", *texts}}
    return np.array([pairs[t or named.get(p, "")] for p, t in zip(places, texts, strict=True)])


def flags(columns: Columns) -> Array:
    words = np.char.lower(columns.texts("flag", "no"))
    flagged = np.isin(words, ["t", "true", "y", "yes"])
    for word in np.setdiff1d(words[~flagged], ["", "f", "false", "n", "no"]):
        rows, number = words == word, math.nan
        with contextlib.suppress(DataError):
            number = columns.table.number(int(rows.argmax()), columns.index["flag"])
        if number not in (0, 1):
            place = columns.table.places[rows.argmax()]
            raise DataError(f"{place}: the flag '{word}' is neither 0 nor 1")
        flagged |= rows & (number == 1)
    return flagged


@np.errstate(all="ignore")
def measurements(columns: Columns, options: TableOptions) -> tuple[Points, Array]:
    """A point for each row, and its baseline's length; whatever is missing is NaN."""
    value, error = _visibilities(columns)
    geometry, mjd = _geometry(columns, options), _dates(columns)
    length_m = geometry.pop("length_m")
    stations = _stations(columns, mjd, length_m)
    points = Points.build(
        len(value), stations=stations, mjd=mjd, value=value, error=error, **geometry
    )
    return points, length_m
