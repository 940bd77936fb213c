"""Describe what log files hold, for a user who has yet to choose their columns."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cascadekit.data.clocks import Clock, read_clock
from cascadekit.data.columns import Column, Log, Values
from cascadekit.data.long_table import readable, with_tags
from cascadekit.data.quality import with_quality
from cascadekit.data.readers import Paths, read_logs
from cascadekit.data.resampling import find_gaps
from cascadekit.data.stretch import shown_ends, shown_times
from cascadekit.data.time_units import TIME_NAME, stated_scale
from cascadekit.data.timing import SHREDDED, find_timing, resample_advice, usual_step
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array, positive_number

# A column is even if nearly all of its steps are within this share of their median.
_EVEN = 0.1
_NEARLY_ALL = 0.9
# No clock reads this much, and differences of such numbers may overflow.
_HUGE = 1e100
# Larger numbers may be times since 1970, of which the first six digits say little.
_EPOCH_SECONDS = 1e6


class Trace(NamedTuple):
    """One column of a file against its time, in the terms that `start` and `stop` take."""

    path: str
    name: str
    unit: str
    times: Array  # numbers or dates
    values: Array  # NaN where missing
    breaks: Array  # the samples before which the time has a gap or a jump, so that a new record begins
    axis: str  # what `times` are
    time: str | None  # the column to give as `time`, unless the signal has its own time or none


def log_traces(
    path: Paths,
    time: str | Sequence[str] | None = None,
    *,
    time_unit: str | None = None,
    resample: float | None = None,
    **options: Any,
) -> list[Trace]:
    """Return each column of numbers against `time`, else its own or the likely time, else the number of its row."""
    names = [time] if isinstance(time, str) else [str(name) for name in time or ()]
    logs = [with_tags(with_quality(log), names) for log in read_logs(path, **options)]
    for name in names:
        if not any(log.match(name).columns for log in logs):
            raise logs[0].absent(name)
    return [trace for log in logs for trace in _traces(log, names, time_unit, resample)]


def _traces(log: Log, names: Sequence[str], time_unit: str | None, period: float | None) -> Iterator[Trace]:
    clocks = {column.time for column in log.columns}
    tagged = {column.time.name for column in log.columns if column.time and column.time not in log.columns}
    axes: dict[Column | None, tuple[Array, Array, str] | None] = {None: None}
    for table in log.tables().values():
        named = next((column for name in names for column in table.match(name).columns), None)
        likely = named or _likely_time(table)
        for column in table.columns:
            time, values = named or column.time or likely, readable(column)
            if (
                not values
                or values.clock
                or column is time
                or column in clocks
                or not np.isfinite(values.numbers).any()
            ):
                continue
            if not column.time and any(other.name in tagged for other in table.columns):
                continue  # a long table is shown by its tags
            if time and time not in axes:
                axes[time] = _axis(time, time_unit, period)
            count = len(values.numbers)
            if not (axis := axes[time]) or len(axis[0]) - count not in (0, 1):
                axis = np.arange(count, dtype=float), np.empty(0, int), "sample"
            times, breaks, label = axis
            given = time.own_name if time and label != "sample" and time is not column.time else None
            yield Trace(
                log.path, column.name, column.unit, times[:count], values.numbers, breaks[breaks < count], label, given
            )


def _axis(time: Column, time_unit: str | None, period: float | None) -> tuple[Array, Array, str] | None:
    """Return a time column as it is shown, the samples at which it breaks, and its label. None if it is unreadable."""
    try:
        clock = read_clock(time, time_unit or "s")  # a unit that is unclear does not change the picture
    except DataError:
        return None
    with contextlib.suppress(DataError):
        clock = read_clock(time, time_unit)
    seconds = clock.seconds(clock.origin)
    broken = find_gaps(seconds, period or 0.0) | (np.diff(seconds) < 0)
    with contextlib.suppress(DataError):
        broken = broken if period else ~find_timing(clock.stamps, clock.scale, clock.name).regular
    unit = "s from its start" if clock.sexagesimal else time_unit or time.unit
    label = f"{time.own_name} ({unit})" if unit and not clock.dated else time.own_name
    return shown_times(clock), np.flatnonzero(broken) + 1, label


def _likely_time(table: Log) -> Column | None:
    ranks = {column: _time_rank(column, values) for column in table.columns if (values := readable(column))}
    return max((column for column in ranks if ranks[column]), key=ranks.__getitem__, default=None)


def describe_log(path: Paths, *, time_unit: str | None = None, resample: float | None = None, **options: Any) -> str:
    """Return each file's format, each column's length and range, the likely time, and how the files fit together.

    The options are those of `DataSet.from_file`.
    """
    period = None if resample is None else positive_number(resample, "resample, the new sample time,", DataError)
    logs = [with_tags(with_quality(log)) for log in read_logs(path, **options)]
    described = [_describe(log, time_unit, period) for log in logs]
    closing = [_describe_together(logs, [clocks for _, clocks in described], period)] if len(logs) > 1 else []
    return "\n\n".join([text for text, _ in described] + closing)


def _describe(log: Log, time_unit: str | None, period: float | None) -> tuple[str, list[Clock]]:
    """Return the description of one log, and its clocks."""
    rows = [["column", "samples", "min", "max", ""]]
    own = list(dict.fromkeys(column.time for column in log.columns if column.time))
    for column in log.columns:
        try:
            values = column.read()
        except DataError as problem:
            rows.append([column.name, "", "", "", str(problem)])
            continue
        rows.append(_summary(column, values))
    lines, clocks = [], []
    for column in own or filter(None, map(_likely_time, log.tables().values())):
        owner = f"The time of {column.group!r}" if column.group else "The signals' own time"
        opening = f"{owner if own else 'The likely time column'} is {column.name!r}"
        try:
            clocks.append(read_clock(column, time_unit))
            stated = column.read().clock or time_unit or stated_scale(column)
            lines.append(opening + _describe_time(clocks[-1], period, "" if stated else " if it counts seconds"))
        except DataError as problem:
            lines.append(f"{opening}. {problem}")
    lines = lines or ["No column looks like time, so give the sample time as dt."]
    title = f"{log.path}: {log.format}, {len(log.columns)} column(s)"
    return "\n".join([title, "", *_aligned(rows), "", *lines, *log.notes]), clocks


def _summary(column: Column, values: Values) -> list[str]:
    count = len(values.numbers)
    known = values.numbers[np.isfinite(values.numbers)]
    remarks = [f"unit {column.unit}"] if column.unit else []
    extremes = ["", ""]
    if len(known) and not values.clock:
        low, high = float(known.min()), float(known.max())
        digits = 14 if low > _EPOCH_SECONDS else 6
        extremes = [f"{low:.{digits}g}", f"{high:.{digits}g}"]
    if values.clock:
        ends = shown_ends(read_clock(column, None)) if len(known) else ""
        remarks.append(f"clock time {ends}".strip())
    if len(known) < count:
        remarks.append((f"{count - len(known)} missing" if len(known) else "no numbers") + values.remark)
    if values.doubt:
        remarks.append("of unknown quality")
    if len(known) > 1 and known.min() == known.max():
        remarks.append("constant")
    return [column.name, str(count), *extremes, ", ".join(remarks)]


def _aligned(rows: list[list[str]]) -> list[str]:
    shown = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in rows]
    name, *widths = (max(len(row[index]) for row in shown) for index in range(4))
    return ["  ".join(["", row[0].ljust(name), *map(str.rjust, row[1:4], widths), row[4]]).rstrip() for row in shown]


def _time_rank(column: Column, values: Values) -> int:
    """Rank a column as the time: 0 if it is not, and higher for a clock or a name than for even steps."""
    known = values.numbers[np.isfinite(values.numbers)]
    if len(known) < 3 or not -_HUGE < known.min() < known.max() < _HUGE:
        return 0
    steps = np.diff(known)
    named = values.clock or bool(TIME_NAME.search(column.name))
    even = np.mean(np.abs(steps - np.median(steps)) < _EVEN * np.median(steps)) > _NEARLY_ALL
    return 2 * (named and bool(np.mean(steps >= 0) > _NEARLY_ALL)) + bool(even)


def _describe_time(clock: Clock, period: float | None, assumed: str) -> str:
    """Return what follows the name of a time column."""
    if period:
        times = np.sort(clock.seconds(clock.origin)[np.isfinite(clock.stamps)])
        span, gaps = times[-1] - times[0], np.count_nonzero(find_gaps(times, period))
        return (
            f", with a step of about {usual_step(times):.3g} s{assumed}. Resampled every {period:g} s, its "
            f"{span:.4g} s give {int(span / period + 1e-6)} samples, less those in {gaps} gap(s). {clock.doubt}"
        ).rstrip()
    timing = find_timing(clock.stamps, clock.scale, clock.name)
    breaks = np.count_nonzero(~timing.regular)
    split = f"{breaks} step(s) are gaps, repeats or missing, and split the log." if breaks else ""
    advice = resample_advice(clock.scale * usual_step(clock.stamps)) if timing.regular.mean() < SHREDDED else ""
    opening = f", with a sample time of {timing.dt:g} s{assumed}."
    return " ".join(filter(None, [opening, timing.note, split, advice, clock.doubt]))


def _describe_together(logs: Sequence[Log], clocks: Sequence[Sequence[Clock]], period: float | None) -> str:
    names = [{column.name for column in log.columns} for log in logs]
    if all(other == names[0] for other in names):
        return (
            "The files have the same columns, so they are taken as separate records. "
            "To join them instead, name each signal as FILE:COLUMN."
        )
    opening = "The files have different columns, so they are joined. Write FILE:COLUMN for a signal that is in two."
    if not all(clocks):
        return f"{opening} Not all have a time, so they go by row."
    if any(len(own) > 1 for own in clocks):
        return opening
    times = [own[0].seconds(clocks[0][0].origin) for own in clocks]
    if (span := min(map(np.nanmax, times)) - max(map(np.nanmin, times))) <= 0:
        return f"{opening} Their times do not overlap."
    if period:
        return f"{opening} They overlap for {span:.4g} s, or {int(span / period + 1e-6)} samples of {period:g} s."
    if all(np.array_equal(other, times[0], equal_nan=True) for other in times):
        return f"{opening} They have the same time stamps."
    advice = resample_advice(max(map(usual_step, times)))
    return f"{opening} They overlap for {span:.4g} s, and their time stamps differ. {advice}"
