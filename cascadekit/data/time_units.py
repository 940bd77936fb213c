"""The unit of a time column, and its values in seconds."""

from __future__ import annotations

import re

import numpy as np

from cascadekit.data.columns import BRACKETED_UNIT, Column, Values
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array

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


def seconds_per(unit: str) -> float | None:
    """Return the length of `unit` in seconds, or None if it is not a unit of time."""
    word = unit.casefold().strip(" ()[]{}.")
    return _SECONDS.get(word) or (_SECONDS.get(word.removesuffix("s")) if len(word) > 2 else None)


def stated_scale(column: Column) -> float | None:
    """Return the seconds per unit that the column's name or unit row states, if either does."""
    labels = [column.name.rpartition("!")[2], *column.aliases]
    marked = [column.unit, *(found[1] for label in labels if (found := BRACKETED_UNIT.search(label)))]
    marked = [unit for unit in marked if unit.strip(" -()[]")]
    scales = {seconds_per(unit) for unit in marked} | {_scale_in_name(label) for label in labels}
    scales.discard(None)
    if len(scales) > 1:
        raise DataError(f"The time column {column.name!r} is labelled with two different units. {_ASK}")
    if marked and not scales:
        raise DataError(f"The time column {column.name!r} is in {marked[0]!r}, an unknown unit. {_ASK}")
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
        _require_plausible_seconds(column.name, values.numbers[np.isfinite(values.numbers)])
    return scale or 1.0


def _scale_in_name(label: str) -> float | None:
    """Read the unit in a name such as time_ms, t/ms, timeMs, ms_elapsed or millis."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label.rpartition(".")[2] or label))
    for index, word in reversed(list(enumerate(words))):
        if (len(word) > 1 or 0 < index == len(words) - 1) and (scale := seconds_per(word)):
            return None if words[index - 1].lower() == "of" else scale
    return None


def _require_plausible_seconds(name: str, stamps: Array) -> None:
    if len(stamps) < 2:
        return
    if stamps[0] > 1e11:
        raise DataError(f"The time column {name!r} starts at {stamps[0]:.6g}, too large for seconds. {_ASK}")
    step = float(np.median(np.diff(stamps)))
    is_round = abs(step - float(f"{step:.2g}")) <= 1e-3 * step
    if 0 < step < 0.3 and not is_round and any(low < stamps[0] < high for low, high in _DAY_NUMBERS):
        raise DataError(
            f"The time column {name!r} starts at {stamps[0]:.10g} and steps by {step:.4g}, so it may hold "
            "serial dates, which count days. Give time_unit='d' if it does, or time_unit='s'."
        )
