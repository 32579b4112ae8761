"""Times as messages and exclusion rules give them."""

import datetime

from corrpipe.data.sky import DAY_S, mjd_of


def utc_of(mjd: float, later_s: int = 0) -> str:
    """To the second, as 2024-01-31T03:20:07."""
    seconds = round((mjd - mjd_of("1970-01-01")) * DAY_S) + later_s
    start = datetime.datetime(1970, 1, 1)
    return (start + datetime.timedelta(seconds=seconds)).isoformat()


def time_range(first_mjd: float, last_mjd: float) -> dict[str, str]:
    """The `time` of a rule that covers both ends, whatever their rounding."""
    return {"from": utc_of(first_mjd, -1), "to": utc_of(last_mjd, 1)}
