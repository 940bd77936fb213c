"""Dates and times of day, as seconds."""

from __future__ import annotations

import contextlib
import re
import zoneinfo
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from cascadekit.data.readers.limits import require_within
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array

DAY = 86_400
_EPOCH = datetime(1970, 1, 1).toordinal()
ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?(Z|([+-])(\d\d):(\d\d))?", re.ASCII)
ISO_BYTES = np.dtype("S36")  # one more than the longest stamp
_WHOLE_SECONDS = len("2024-01-01 00:00:00")
_YEARS = (b"1700", b"2260")  # which nanoseconds can count
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}|[a-z]{3,9} \d\d?,? \d{4}"
_PLACE = r"[A-Z][a-z]+(?:/[A-Z][\w+-]+){1,2}"
_ZONE = rf"(?-i:[A-Z]{{1,4}}T|UTC|MES?Z|MSK|{_PLACE}|(?:[A-Z][a-z.]+ ){{1,4}}Time)"
# Hours from UTC. An abbreviation that several zones share, such as CST, IST or BST, is not among them.
_ZONES = {"WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9}
_ZONES |= {"EDT": -4, "EST": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "AEST": 10, "AEDT": 11}
# Where spaces also part the columns, only these are sure to belong to the stamp before them.
KNOWN_ZONE = "|".join([*_ZONES, "CST|CDT|IST|BST", r"(?:UTC|GMT)(?:[+-][\d:]+)?", _PLACE])
CLOCK = re.compile(
    rf"(?=.)(?:({_DATE})(?:T|,? +|_|$))?"
    r"(?:(\d{1,6}):([0-5]?\d)(?::([0-6]?\d))?([.,]\d+)? ?([ap]m)?"
    r" ?(?:Z|UTC|GMT)?(?:([+-])(\d\d|(?<=[CT].)\d):?(\d\d)?)?"
    rf"(?: ?[(\[]?({_ZONE})[)\]]?)?)?",
    re.IGNORECASE,
)
_DATE_ORDERS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"),
    *("%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y"),
)


def iso_dates(cells: Array) -> Array | None:
    """Return cells, as text or bytes, as dates if all are whole ISO 8601 stamps of one zone, and else None."""
    try:
        stamps = cells.astype(ISO_BYTES)
        if not (found := ISO.fullmatch(stamps[0].decode())):
            return None
        zone, lengths = (found[1] or "").encode(), np.strings.str_len(stamps)
        if not np.strings.endswith(stamps, zone).all() or lengths.max() == ISO_BYTES.itemsize:
            return None
        characters = stamps.view(np.uint8).reshape(len(stamps), -1)
        for back in range(1, len(zone) + 1):
            characters[np.arange(len(stamps)), lengths - back] = 0
        # numpy takes shorter forms too, and warns of a zone, so only digits may follow the seconds.
        seconds, point, fraction = np.split(characters[:, _WHOLE_SECONDS - 1 :], [1, 2], axis=1)
        whole = (seconds >= ord("0")).all() and (seconds <= ord("9")).all() and (characters[:, 16] == ord(":")).all()
        digits = ((point == ord(".")) | (point == 0)).all() and ((fraction - ord("0") <= 9) | (fraction == 0)).all()
        if not (whole and digits and (stamps > _YEARS[0]).all() and (stamps < _YEARS[1]).all()):
            return None
        return np.asarray(stamps.astype("M8[ns]") - np.timedelta64(_zone_offset(*found.groups()[1:]), "s"))
    except ValueError:
        return None


def iso_seconds(parts: Sequence[Array]) -> tuple[Array, float] | None:
    """Return what `clock_seconds` would for a column of ISO 8601 stamps or of dates, and None for any other."""
    dates = []
    for part in parts:
        if (stamps := part if part.dtype.kind == "M" else iso_dates(part)) is None:
            return None
        dates.append(stamps)
    stamps = np.concatenate(dates)
    midnight = stamps.min().astype("M8[D]")
    return (stamps - midnight) / np.timedelta64(1, "s"), float(DAY * midnight.astype(int))


def clock_seconds(name: str, cells: Sequence[str]) -> tuple[Array, float]:
    """Return each cell as seconds, NaN where it is no clock time, and the seconds from 1970 to their zero.

    Times of day have no such origin, and run on past midnight.
    """
    seconds = np.full(len(cells), np.nan)
    date_index = np.full(len(cells), -1)
    dates: dict[str, int] = {}
    zones: dict[int, str] = {}
    period = DAY
    for row, cell in enumerate(cells):
        if found := CLOCK.fullmatch(" ".join(cell.split())):
            date, first, second, third, fraction, half, *zone, zone_name = found.groups()
            if zone_name and not zone[0]:
                zones[row] = zone_name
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
        days = _day_numbers(name, list(dates))
        if (elapsed := _elapsed_days(days)) is not None and np.isfinite(seconds[date_index < 0]).any():
            return seconds + DAY * np.append(elapsed, 0)[date_index], 0.0
        first_day = float(np.nanmin(days))
        seconds, origin = seconds + DAY * np.append(days - first_day, np.nan)[date_index], DAY * (first_day - _EPOCH)
        for row, zone_name in zones.items():
            seconds[row] -= _named_offset(zone_name, origin + seconds[row])
        return seconds, origin
    known = np.isfinite(seconds)
    seconds[known] += period * np.cumsum(np.diff(seconds[known], prepend=0.0) < -period / 2)
    return seconds, 0.0


def _elapsed_days(days: Array) -> Array | None:
    """Return the whole days of durations that a spreadsheet took for dates, after its zero in 1900 or in 1904."""
    march, mac = datetime(1900, 3, 1).toordinal(), datetime(1904, 1, 1).toordinal()
    if np.nanmax(days) > mac + 365:
        return None
    zero = datetime(1899, 12, 31).toordinal()
    return days - mac if np.nanmin(days) >= mac else days - zero + (days >= march)  # it has a 29 February 1900


def _named_offset(name: str, local: float) -> float:
    """Return the seconds by which a zone is ahead of UTC at a `local` time, or 0 if its name does not tell."""
    if "/" in name and np.isfinite(local):
        with contextlib.suppress(LookupError, OSError, OverflowError, ValueError):
            offset = zoneinfo.ZoneInfo(name).utcoffset(datetime(1970, 1, 1) + timedelta(seconds=local))
            return offset.total_seconds() if offset else 0.0
    return 3600.0 * _ZONES.get(name, 0)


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
    """Return the ordinal of each date. Day and month may be in any order that gives only one answer."""
    require_within(len(dates), 40_000, "different dates")
    readings = [np.array([_ordinal(date, order) for date in dates]) for order in _DATE_ORDERS]
    most = max(np.isfinite(days).sum() for days in readings)
    if most == 0:
        raise DataError(f"Column {name!r} holds {dates[0]!r}, which is no date. Write it as year-month-day.")
    readings = [days for days in readings if np.isfinite(days).sum() == most]
    readings = [days for days in readings if np.nanmax(days) - np.nanmin(days) < most] or readings  # day follows on day
    elapsed = [days - np.nanmin(days) for days in readings]
    if not all(np.array_equal(one, other, equal_nan=True) for one, other in pairwise(elapsed)):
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
