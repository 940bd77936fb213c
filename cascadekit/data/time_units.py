"""The unit of a time column, and its values in seconds."""

from __future__ import annotations

import re

import numpy as np

from cascadekit.data.columns import BRACKETED_UNIT, Column, Values
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array
from cascadekit.text import significant

TIME_NAME = re.compile(r"time|zeit|temps\b|tiempo|stamp|clock|elapsed|millis|(^|[.!])t(out)?($|[ _(\[/])", re.I)

_SPELLINGS = {
    1e-9: "ns nsec nanos nanosecond",
    1e-6: "us μs usec μsec micros microsec microsecond",
    1e-3: "ms msec millis millisec millisecond",
    1.0: "s sec second sek sekunden",
    60.0: "min minute minuten",
    3600.0: "h hr hour stunden",
    86400.0: "d day",
}
_SECONDS = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}
_ASK = "Give time_unit: one of 'ns', 'us', 'ms', 's', 'min', 'h' and 'd'."
_DAY_NUMBERS = ((25_000, 75_000), (715_000, 770_000))  # present-day dates in a spreadsheet and in MATLAB
_DAY_STEP = 0.3  # a log that is stamped in days steps by less than this
_ROUND = 1e-3  # a step this near a number of two digits is round
_MOST_SECONDS = 1e11  # a clock that starts later than this counts something shorter
_ON_MINUTE = 0.01  # how far a slow step may be from its minutes
_LONG_STEP = 100  # few loops are sampled more slowly than this many seconds, and those at one of these minutes:
_SLOW_MINUTES = (2, 3, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440)


def seconds_per(unit: str) -> float | None:
    """Return the length of `unit` in seconds, or None if it is not a unit of time."""
    word = unit.casefold().strip(" ()[]{}.")
    return _SECONDS.get(word) or (_SECONDS.get(word.removesuffix("s")) if len(word) > 2 else None)


def stated_scale(column: Column) -> float | None:
    """Return the seconds per unit that the column's name or unit row states, if either does."""
    labels = column.aliases if column.group else (column.name, *column.aliases)
    units = sorted({unit for unit in [column.unit, *map(_unit_in_name, labels)] if unit.strip(" -()[]")})
    scales = {seconds_per(unit) for unit in units}
    if None in scales or len(scales) > 1:
        raise DataError(f"The unit of the time column {column.name!r} is unclear: it says {units}. {_ASK}")
    return scales.pop() if scales else None


def time_scale(column: Column, values: Values, time_unit: str | None) -> float:
    """Return the seconds per unit of a time column: from `time_unit`, else its label, else 1."""
    given = seconds_per(time_unit) if isinstance(time_unit, str) else None
    if time_unit is not None and given is None:
        raise DataError(f"time_unit is {time_unit!r}. {_ASK}")
    if values.clock:
        return 1.0
    scale = given or stated_scale(column)
    if scale is None:
        _require_plausible_seconds(column.name, _opening(values))
    return scale or 1.0


def unit_doubt(column: Column, values: Values) -> str:
    """Return a warning if a time column states no unit, and steps too far to be likely to count seconds."""
    if values.clock or stated_scale(column) or len(stamps := _opening(values)) < 2:
        return ""
    step = float(np.median(np.diff(stamps)))
    if step < _LONG_STEP or any(abs(step / 60 - minutes) <= _ON_MINUTE * minutes for minutes in _SLOW_MINUTES):
        return ""
    return (
        f"The time column {column.name!r} states no unit and is taken as seconds, but it steps by {step:g}, as "
        "milliseconds or microseconds would. Give time_unit: 'us', 'ms', or 's' if seconds are right."
    )


def _opening(values: Values, count: int = 10_000) -> Array:
    """Return the first stamps, which are enough to judge a unit by."""
    head = values.numbers[:count] if np.isfinite(values.numbers[:count]).all() else values.numbers
    return np.asarray(head[np.isfinite(head)][:count])


def _unit_in_name(label: str) -> str:
    """Return the unit in a name such as time (ms), time_ms, t/ms, timeMs, ms_elapsed or millis."""
    if found := BRACKETED_UNIT.search(label):
        return found[1]
    own = re.sub(r"(?i)\.(data|values?)$", "", label).rstrip(".").rpartition(".")[2]
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?i:(?<=^t)|(?<=time))(?=[mun]s$)", " ", own)
    words = re.findall(r"[^\W_]+", spaced.casefold())
    for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False):
        scale = seconds_per(word.lstrip("0123456789"))
        if word in ("tick", "ticks") or (word == "m" and before and not after):
            return word
        placed = before != "of" and (len(word) > 1 or (before and not after))
        if scale and placed and (scale <= 1 or after in ("", "since", "elapsed")):
            return before + word if before.isdigit() else word
    return ""


def _require_plausible_seconds(name: str, stamps: Array) -> None:
    if len(stamps) < 2:
        return
    if stamps[0] > _MOST_SECONDS:
        raise DataError(f"The time column {name!r} starts at {stamps[0]:.6g}, too large for seconds. {_ASK}")
    step = float(np.median(np.diff(stamps)))
    is_round = abs(step - significant(step, 2)) <= _ROUND * step
    if 0 < step < _DAY_STEP and not is_round and any(low < stamps[0] < high for low, high in _DAY_NUMBERS):
        raise DataError(
            f"The time column {name!r} starts at {stamps[0]:.10g} and steps by {step:.4g}, so it may hold "
            "serial dates, which count days. Give time_unit='d' if it does, or time_unit='s'."
        )
