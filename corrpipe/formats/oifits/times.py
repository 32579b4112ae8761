"""The time of each row of a data table, wherever and however its file gives it."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.data.observation import FileContent
from corrpipe.data.sky import DAY_S, JD_MINUS_MJD, LEAST_MJD, Site, mjd_of
from corrpipe.formats.fits import Hdu

_DATE = re.compile(r"(\d{4}-\d\d-\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d+)?))?)?")
# Smaller numbers count days from DATE-OBS, or stand for no time.
_LEAST_REDUCED = 2
# No optical interferometer wrote files before 1968.
_EARLIEST_MJD = 40_000
# A header's time is that of an exposure's start, or of a short series of them.
_NEAR_DAYS = 0.1
_FROM_HEADER = "its rows have no time in MJD or TIME, so they take the header's"


class RowTimes(NamedTuple):
    mjd: Array  # (row,): NaN for nonsense
    are_known: bool  # False if exposures cannot be told apart by their times


def date_span(text: str) -> tuple[float, float] | None:
    """The first and last MJD that a date may mean: a moment, or a whole day."""
    match = _DATE.match(text)
    if not match:
        return None
    try:
        day = mjd_of(match[1])
    except ValueError:
        return None
    hours, minutes, seconds = map(float, match.groups("0")[1:])
    moment = day + (3600 * hours + 60 * minutes + seconds) / DAY_S
    return (moment, moment) if moment > day else (day, day + 1)


def _stated(table: Hdu, primary: Hdu) -> tuple[float, float]:
    """The table's day and its moment, as headers give them; each may be NaN."""
    own, whole = (date_span(hdu.text("DATE-OBS")) for hdu in (table, primary))
    moments = [table.number("MJD-OBS"), primary.number("MJD-OBS")]
    moments += [span[0] for span in (own, whole) if span and span[0] == span[1]]
    # A merged file's primary header is that of one night.
    fitting = [
        m for m in moments if _EARLIEST_MJD < m < 1e6 and not (own and abs(m - own[0]) > 1.5)
    ]
    days = [*(own or ()), *fitting, *(whole or ())]
    # A whole MJD gives only the day.
    return math.floor(days[0]) if days else math.nan, next((m for m in fitting if m % 1), math.nan)


def _column(table: Hdu) -> Array:
    mjd = table.scalars("MJD", math.nan)
    return np.where(mjd > JD_MINUS_MJD, mjd - JD_MINUS_MJD, mjd)


def _reduced_as(days: float) -> str:
    return f"MJD − {days:.0f}" if days % 1 == 0 else f"JD − {days + JD_MINUS_MJD:.0f}"


def _is_dark(mjd: float, site: Site | None) -> bool:
    return site is not None and abs((mjd + site.longitude_deg / 360) % 1 - 0.5) > 0.25


def missing_days(v2: Sequence[Hdu], primary: Hdu, site: Site | None, told: FileContent) -> float:
    """What a file's MJDs lack, if they are JD − 2400000, JD − 2450000 or the like; else 0."""
    mjd = np.concatenate([_column(table) for table in v2])
    given = mjd[(mjd > _LEAST_REDUCED) & (mjd < 1e6)]
    if not len(given):
        return 0.0
    first = float(given.min())
    # A header may be of the dusk before the rows, so times in the dark are believed.
    if first >= _EARLIEST_MJD and _is_dark(first, site):
        return 0.0
    day, moment = _stated(v2[0], primary)
    thousands = 1000 * float(np.round((day - first) / 1000))
    for days in (thousands - 0.5, thousands):
        if days and abs(first + days - moment) < _NEAR_DAYS:
            told.notes.append(f"its column MJD holds {_reduced_as(days)}, as its header shows")
            return days
    if given.max() >= _EARLIEST_MJD:
        return 0.0
    if thousands > 0 and abs(first + thousands - day) < 2:
        days = thousands - 0.5
    elif LEAST_MJD < first < 20_000:
        days = 49_999.5
    else:
        return 0.0
    told.warnings.append(
        f"its column MJD holds no MJD, and is taken as {_reduced_as(days)}; if not, correct it"
    )
    return days


def _with_time_column(mjd: Array, days: Array) -> Array:
    """TIME counts only where MJD is the same in every row."""
    if np.ptp(mjd) != 0 or not np.isfinite(days).all():
        return mjd
    if mjd[0] % 1 == 0:
        return mjd + days
    if np.ptp(days) == 0:
        return mjd
    of_day = np.round(mjd - days.mean()) + days
    agree = of_day.min() - 1 / 24 < mjd[0] < of_day.max() + 1 / 24
    return of_day if agree else mjd + days - days.min()


def _holds_one_exposure(table: Hdu) -> bool:
    stations = table.numbers("STA_INDEX")
    return len(np.unique(stations, axis=0)) == len(stations)


def row_times(table: Hdu, primary: Hdu, missing_days: float, notes: list[str]) -> RowTimes:
    """From MJD; else from TIME and the date; else from the header's MJD-OBS or DATE-OBS."""
    mjd = _column(table)
    mjd = np.where(mjd > _LEAST_REDUCED, mjd + missing_days, mjd)
    if LEAST_MJD < mjd.min() < mjd.max() < 1e6:
        return RowTimes(mjd, True)
    day, moment = _stated(table, primary)
    if not (mjd > LEAST_MJD).any():
        mjd = np.nan_to_num(mjd) + np.nan_to_num(day)
    mjd = _with_time_column(mjd, table.scalars("TIME", 0) / DAY_S)
    # A lone row at midnight may be right; a whole table is not.
    untimed, are_known = (mjd == 0) | bool((mjd % 1 == 0).all()), True
    if untimed.any():
        dated = mjd[mjd > LEAST_MJD]
        header_serves = math.isfinite(moment) and bool((np.abs(dated - moment) < 1.5).all())
        are_known = header_serves and _holds_one_exposure(table)
        if header_serves:
            mjd = np.where(untimed, moment, mjd)
            notes += [] if _FROM_HEADER in notes else [_FROM_HEADER]
    return RowTimes(np.where((mjd >= 0) & (mjd < 1e6), mjd, np.nan), are_known)
