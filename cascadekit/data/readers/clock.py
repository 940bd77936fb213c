"""Dates and times of day, as seconds from an arbitrary origin."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

import numpy as np

from cascadekit.data.readers.limits import require_within
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array

DAY = 86_400
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}|[a-z]{3,9} \d\d?,? \d{4}"
CLOCK = re.compile(
    rf"(?=.)(?:({_DATE})(?:T|,? +|_|$))?"
    r"(?:(\d{1,6}):([0-5]?\d)(?::([0-6]?\d))?([.,]\d+)? ?([ap]m)?"
    r" ?(?:Z|UTC|GMT)?(?:([+-])(\d\d):?(\d\d)?)?)?",
    re.IGNORECASE,
)
_DATE_ORDERS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"),
    *("%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y"),
)


def clock_seconds(name: str, cells: Sequence[str]) -> Array:
    """Return each cell as seconds, NaN where it is no clock time. Times of day run on past midnight."""
    seconds = np.full(len(cells), np.nan)
    date_index = np.full(len(cells), -1)
    dates: dict[str, int] = {}
    period = DAY
    for row, cell in enumerate(cells):
        if found := CLOCK.fullmatch(cell.strip()):
            date, first, second, third, fraction, half, *zone = found.groups()
            if date:
                date_index[row] = dates.setdefault(date, len(dates))
            elif third is None and not half:
                if not fraction:
                    raise DataError(
                        f"Column {name!r} holds {cell!r}, which may be hours:minutes or minutes:seconds. "
                        "Write the time as hh:mm:ss, or give dt in place of time."
                    )
                first, second, third, period = "0", first, second, 3600
            seconds[row] = _time_of_day(first, second, third, fraction, half) - _zone_offset(*zone)
    if dates:
        return seconds + DAY * np.append(_day_numbers(name, list(dates)), np.nan)[date_index]
    known = np.isfinite(seconds)
    seconds[known] += period * np.cumsum(np.diff(seconds[known], prepend=0.0) < -period / 2)
    return seconds


def _time_of_day(
    hours: str | None, minutes: str | None, seconds: str | None, fraction: str | None, half: str | None
) -> float:
    hour = int(hours or 0)
    if half:
        hour = hour % 12 + 12 * (half.lower() == "pm")
    return 3600 * hour + 60 * int(minutes or 0) + int(seconds or 0) + (float("." + fraction[1:]) if fraction else 0)


def _zone_offset(sign: str | None, hours: str | None, minutes: str | None) -> int:
    return 0 if sign is None else int(f"{sign}1") * (3600 * int(hours or 0) + 60 * int(minutes or 0))


def _day_numbers(name: str, dates: list[str]) -> Array:
    """Return days since the first date. Day and month may be in any order that gives only one answer."""
    require_within(len(dates), 40_000, "different dates")
    readings = [np.array([_ordinal(date, order) for date in dates]) for order in _DATE_ORDERS]
    most = max(np.isfinite(days).sum() for days in readings)
    if most == 0:
        raise DataError(f"Column {name!r} holds {dates[0]!r}, which is no date. Write it as year-month-day.")
    readings = [days - np.nanmin(days) for days in readings if np.isfinite(days).sum() == most]
    readings = [days for days in readings if np.nanmax(days) < most] or readings  # day follows on day
    if not all(np.array_equal(one, other, equal_nan=True) for one, other in pairwise(readings)):
        raise DataError(
            f"Column {name!r} holds dates such as {dates[0]!r} and {dates[-1]!r}, where the day or the month "
            "may come first. Write them as year-month-day, or give dt in place of time."
        )
    return np.asarray(readings[0])


def _ordinal(date: str, order: str) -> float:
    try:
        return datetime.strptime(re.sub(r"[-/., ]+", " ", date), order).toordinal()
    except ValueError:
        return np.nan
