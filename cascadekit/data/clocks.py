"""The time stamps of the chosen signals, and how signals on different clocks are joined row by row."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NoReturn

import numpy as np

from cascadekit.data.columns import Column, Log, Values
from cascadekit.data.quality import without_codes
from cascadekit.data.selection import Selection, Source
from cascadekit.data.time_units import TIME_NAME, time_scale, unit_doubt
from cascadekit.data.timing import resample_advice, usual_step
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array

_SIMULTANEOUS = 0.05  # stamps this close, as a fraction of a step, mark the same sample
_MATCHED = 0.9  # two clocks are the same if this share of their stamps is simultaneous


@dataclass(frozen=True, eq=False)
class Clock:
    """Time stamps, NaN where missing, in units of `scale` seconds after `origin`."""

    name: str
    stamps: Array
    scale: float
    origin: float = 0.0
    doubt: str = ""  # why the unit may be wrong
    first_row: int = 0  # of the log, counted from 0
    sexagesimal: bool = False  # it was written as dates, times of day or durations

    @property
    def dated(self) -> bool:
        """Whether the stamps were written with dates."""
        return self.sexagesimal and bool(self.origin)

    def seconds(self, origin: float) -> Array:
        """Return the stamps as seconds after `origin`."""
        return self.stamps * self.scale + (self.origin - origin)


def read_clock(column: Column, time_unit: str | None) -> Clock:
    """Read a time column."""
    values = column.read()
    stamps = values.numbers
    if not (known := np.isfinite(stamps)).all():
        if not known.any():
            raise DataError(f"Column {column.name!r} holds no numbers{values.remark}. Choose another column.")
        stamps = np.where(known, stamps, np.nan)
    scale = time_scale(column, values, time_unit)
    doubt = "" if time_unit else unit_doubt(column, values)
    return Clock(column.name, stamps, scale, values.origin, doubt, sexagesimal=values.clock)


def read_clocks(sources: Sequence[Source], selection: Selection) -> dict[str, Clock]:
    """Return the clock of each signal that has one, sensors first. Equal clocks are one object.

    A signal without stamps goes by the rows of the others, if they have one clock between them.
    """
    read: dict[Column, Clock] = {}
    for source in sources:
        if source.time and source.time not in read:
            # A unit that is given for a named column does not overrule the one that another format states.
            stated = selection.time and source.time.unit and not _is_named(source.time, selection)
            clock = read_clock(source.time, None if stated else selection.time_unit)
            read[source.time] = next((other for other in read.values() if _are_equal(clock, other)), clock)
    clocks = set(read.values())
    untimed = [source for source in sources if source.time is None]
    if untimed and len(clocks) > 1:
        raise DataError(
            f"The signals have different clocks, but {untimed[0].name!r} has no time. "
            "Name its time column too: time takes a list, and --time may be repeated."
        )
    ordered = sorted(sources, key=lambda source: source.drives) if clocks else []
    return {source.name: read[source.time] if source.time else next(iter(clocks)) for source in ordered}


def _is_named(time: Column, selection: Selection) -> bool:
    labels = {label.casefold() for label in (time.name, *time.aliases)}
    return not time.group or any(name.rpartition(":")[2].casefold() in labels for name in selection.time)


def _are_equal(one: Clock, other: Clock) -> bool:
    same_units = (one.scale, one.origin) == (other.scale, other.origin)
    return same_units and np.array_equal(one.stamps, other.stamps, equal_nan=True)


def row_doubts(sources: Sequence[Source]) -> list[str]:
    """Warn, or refuse if it is plain, where the files' own time columns show that their rows do not belong together."""
    logs = dict.fromkeys(source.log for source in sources)
    clocks = [clock for log in logs if (clock := _apparent_clock(log, sources))]
    for one, other in pairwise(clocks):
        times, others = one.seconds(one.origin), other.seconds(one.origin)
        if (np.abs(times[: len(others)] - others[: len(times)]) > usual_step(times) / 2).any():
            names = one.name if one.name == other.name else [one.name, other.name]
            text = f"The files differ in their times, so their rows do not belong together. Give time={names!r}."
            if one.name == other.name:
                raise DataError(text)
            return [text.replace("do not", "may not")]
    return []


def _apparent_clock(log: Log, sources: Sequence[Source]) -> Clock | None:
    """Return the first column that is named as a time and advances as one."""
    for column in log.columns:
        if TIME_NAME.search(column.name) and all(column is not source.column for source in sources):
            with contextlib.suppress(DataError):
                steps = np.diff((clock := read_clock(column, None)).stamps)
                if (steps > 0).any() and not (steps < 0).any():
                    return clock
    return None


def joined_by_time(sources: Sequence[Source], clocks: dict[str, Clock]) -> tuple[list[Source], Clock]:
    """Return the signals on the rows of the first sensor's clock, over the span that all of them cover."""
    reference = next(iter(clocks.values()))
    times = reference.seconds(reference.origin)
    for source in sources:
        if not usual_step(clocks[source.name].stamps):
            raise DataError(f"The time of {source.name!r} never advances. Name another column as time.")
    slack = _SIMULTANEOUS * usual_step(times)
    seconds = {source.name: clocks[source.name].seconds(reference.origin) for source in sources}
    require_overlap(seconds, reference.origin)
    start = max(np.nanmin(stamps) for stamps in seconds.values()) - slack
    # An input may end one sample early, since the last input drives no recorded transition.
    stop = min(np.nanmax(seconds[s.name]) + s.drives * usual_step(times) for s in sources) + slack
    inside = np.flatnonzero((times >= start) & (times <= stop))
    if len(inside) < 2:
        _refuse_clocks(sources, clocks)
    span = slice(inside[0], inside[-1] + 1)
    joined = []
    for source in sources:
        stamps = seconds[source.name]
        if clocks[source.name] is reference:
            rows = np.arange(len(times))[span]
        elif (rows := _simultaneous_rows(stamps, times[span], slack)).size == 0:
            _refuse_clocks(sources, clocks)
        column = dataclasses.replace(source.column, read=partial(_values_at, source, len(stamps), rows))
        joined.append(source._replace(column=column))
    return joined, dataclasses.replace(reference, stamps=reference.stamps[span], first_row=span.start)


def require_overlap(seconds: dict[str, Array], origin: float) -> None:
    """Refuse signals, given by their stamps, that were never recorded at the same time."""
    late = max(seconds, key=lambda name: np.nanmin(seconds[name]))
    early = min(seconds, key=lambda name: np.nanmax(seconds[name]))
    if (start := np.nanmin(seconds[late])) >= (stop := np.nanmax(seconds[early])):
        raise DataError(
            f"The signals do not overlap in time: {early!r} ends at {stop + origin:.12g} s, and {late!r} starts at "
            f"{start + origin:.12g} s. Choose signals of one experiment, whose clocks have the same zero and unit."
        )


def _simultaneous_rows(stamps: Array, times: Array, slack: float) -> Array:
    """Return the row of `stamps` at each of `times`, or -1 for none. It is empty if the clocks are not the same."""
    known = np.flatnonzero(np.isfinite(stamps))
    if (np.diff(stamps[known]) <= 0).any() or (np.diff(times) < 0).any():
        return known[:0]
    rows = known[np.searchsorted(stamps[known], times - slack).clip(max=len(known) - 1)]
    matched = np.abs(stamps[rows] - times) <= slack
    fewer = min(int(np.sum((stamps >= times[0] - slack) & (stamps <= times[-1] + slack))), len(times))
    same = matched.sum() >= max(1, _MATCHED * fewer) and abs(usual_step(stamps) - usual_step(times)) <= 2 * slack
    return np.where(matched, rows, -1) if same else known[:0]


def _values_at(source: Source, length: int, rows: Array) -> Values:
    values = read_signal(source, length, "its time")
    padded = np.append(values.numbers, [np.nan, np.nan])  # for an input that is one short, and for row -1
    return values._replace(numbers=padded[rows])


def _refuse_clocks(sources: Sequence[Source], clocks: dict[str, Clock]) -> NoReturn:
    steps = {name: usual_step(clock.seconds(clock.origin)) for name, clock in clocks.items()}
    listed = ", ".join(f"{name!r} about every {step:.3g} s" for name, step in steps.items())
    slowest = max(steps[source.name] for source in sources if not source.drives)
    raise DataError(f"The signals are logged at different times: {listed}. {resample_advice(slowest)}")


def read_signal(source: Source, length: int, measure: str) -> Values:
    """Read a signal, which must have the `length` of `measure`. An input may be one sample short."""
    name, values = source.name, source.column.read()
    count = len(values.numbers)
    if count != length and (count != length - 1 or not source.drives):
        raise DataError(
            f"The lengths disagree: {name!r} has {count}, {measure} has {length} samples. Choose columns of one "
            "recording, or give time to join files by it; if a matrix was read along the wrong axis, give "
            "channels='rows' or 'columns'."
        )
    if values.clock:
        raise DataError(f"Column {name!r} holds clock times. Give it as time, not as a signal.")
    if count and not np.isfinite(values.numbers).any():
        raise DataError(f"Column {name!r} holds no numbers{values.remark}. Choose another column.")
    return without_codes(values, name, source.drives)
