"""The stretch of a log that a caller gives in time, and times as a caller would write them."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np

from cascadekit.data.clocks import Clock
from cascadekit.data.readers.clock import DAY, clock_seconds
from cascadekit.data.timing import usual_step
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array

_ROUNDING = 1e-3  # of a step: a stamp this near either end is within the stretch


def shown_times(clock: Clock) -> Array:
    """Return the stamps as `stretch_of` takes them: as dates, as seconds from the first, or as they are written."""
    if clock.dated:
        return _dates(clock, clock.stamps)
    return clock.stamps - _first(clock) if clock.sexagesimal else clock.stamps


def shown_ends(clock: Clock) -> str:
    """Return the earliest and the latest stamp, in words that `stretch_of` reads."""
    return f"from {_shown(clock, np.nanmin(clock.stamps))} to {_shown(clock, np.nanmax(clock.stamps))}"


def stretch_of(clock: Clock, start: Any, stop: Any) -> tuple[float, float]:
    """Return the least and the greatest stamp of the stretch from `start` to `stop`. Either may be None."""
    if start is None and stop is None:
        return -math.inf, math.inf
    low = -math.inf if start is None else _stamp(clock, start, "start")
    high = math.inf if stop is None else _stamp(clock, stop, "stop")
    slack = _ROUNDING * usual_step(clock.stamps)
    inside = clock.stamps[(clock.stamps >= low - slack) & (clock.stamps <= high + slack)]
    if len(inside) < 2:
        raise DataError(
            f"There are no two samples between start={start!r} and stop={stop!r}: {clock.name!r} runs "
            f"{shown_ends(clock)}. Give times within that."
        )
    return float(inside.min()), float(inside.max())


def _stamp(clock: Clock, given: Any, what: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(number := float(str(given))):
            return number + (_first(clock) if clock.sexagesimal else 0.0)
    seconds, origin = math.nan, 0.0
    with contextlib.suppress(DataError):
        (seconds,), origin = clock_seconds(what, [str(given)])
    if math.isnan(seconds) or not clock.sexagesimal or (origin and not clock.dated):
        raise DataError(f"{what} is {given!r}, but {clock.name!r} runs {shown_ends(clock)}. Write it in that way.")
    if origin:
        return seconds + (origin - clock.origin)
    first, last = _first(clock), np.nanmax(clock.stamps)
    seconds += first - (first + clock.origin) % DAY if clock.dated else 0.0
    seconds += DAY * (seconds < first and seconds + DAY <= last)  # past midnight
    if clock.dated and seconds + DAY <= last:
        raise DataError(f"{what} is {given!r}, which comes on several days {shown_ends(clock)}. Give its date too.")
    return float(seconds)


def _first(clock: Clock) -> float:
    return float(clock.stamps[np.argmax(np.isfinite(clock.stamps))])


def _dates(clock: Clock, stamps: Any) -> Array:
    return np.asarray(np.datetime64(round(clock.origin), "s") + np.rint(1e6 * stamps).astype("m8[us]"))


def _shown(clock: Clock, stamp: float) -> str:
    if not clock.sexagesimal:
        return f"{stamp:.15g}"
    if clock.dated:
        text = str(_dates(clock, np.float64(stamp))).replace("T", " ")
    else:
        minutes, seconds = divmod(round(abs(stamp), 6), 60)
        text = f"{'-' if stamp < 0 else ''}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return text.rstrip("0").rstrip(".")
