"""Describe what log files hold, for a user who has yet to choose their columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cascadekit.data.clocks import Clock, read_clock
from cascadekit.data.columns import Column, Log, Values
from cascadekit.data.long_table import with_tags
from cascadekit.data.readers import Paths, read_logs
from cascadekit.data.resampling import find_gaps
from cascadekit.data.time_units import TIME_NAME, stated_scale
from cascadekit.data.timing import SHREDDED, find_timing, resample_advice, usual_step
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import positive_number

# A column is even if nearly all of its steps are within this share of their median.
_EVEN = 0.1
_NEARLY_ALL = 0.9
# No clock reads this much, and differences of such numbers may overflow.
_HUGE = 1e100


def describe_log(path: Paths, *, time_unit: str | None = None, resample: float | None = None, **options: Any) -> str:
    """Return each file's format, each column's length and range, the likely time, and how the files fit together.

    The options are those of `DataSet.from_file`.
    """
    period = None if resample is None else positive_number(resample, "resample, the new sample time,", DataError)
    logs = [with_tags(log) for log in read_logs(path, **options)]
    described = [_describe(log, time_unit, period) for log in logs]
    closing = [_describe_together(logs, [clocks for _, clocks in described], period)] if len(logs) > 1 else []
    return "\n\n".join([text for text, _ in described] + closing)


def _describe(log: Log, time_unit: str | None, period: float | None) -> tuple[str, list[Clock]]:
    """Return the description of one log, and its clocks."""
    rows = [["column", "samples", "min", "max", ""]]
    own = list(dict.fromkeys(column.time for column in log.columns if column.time))
    ranks = {}
    for column in log.columns:
        try:
            values = column.read()
        except DataError as problem:
            rows.append([column.name, "", "", "", str(problem)])
            continue
        rows.append(_summary(column, values))
        if not own and (rank := _time_rank(column, values)):
            ranks[column] = rank
    lines, clocks = [], []
    for column in own or sorted(ranks, key=lambda column: -ranks[column])[:1]:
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
    extremes = [f"{known.min():.6g}", f"{known.max():.6g}"] if len(known) and not values.clock else ["", ""]
    if values.clock:
        remarks.append("clock time")
    if len(known) < count:
        remarks.append((f"{count - len(known)} missing" if len(known) else "no numbers") + values.remark)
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
