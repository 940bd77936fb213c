"""Describe what a log file holds, for a user who has yet to choose its columns."""

from __future__ import annotations

import os
import re
from typing import Any

import numpy as np

from cascadekit.data.columns import Column, Values
from cascadekit.data.readers import read_log
from cascadekit.data.time_units import stated_scale, time_scale
from cascadekit.data.timing import find_timing
from cascadekit.errors import DataError

_TIME_NAME = re.compile(r"time|zeit|temps\b|tiempo|stamp|clock|elapsed|millis|(^|[.!])t(out)?($|[ _(\[/])", re.I)


def describe_log(path: str | os.PathLike[str], *, time_unit: str | None = None, **reader_options: Any) -> str:
    """Return the file's format, each column's length and range, and its likely time column.

    The options are those of `DataSet.from_file`.
    """
    log = read_log(path, **reader_options)
    rows = [["column", "samples", "min", "max", ""]]
    clocks = []
    for column in log.columns:
        try:
            values = column.read()
        except DataError as problem:
            rows.append([column.name, "", "", "", str(problem)])
            continue
        rows.append(_summary(column, values))
        if rank := _time_rank(column, values):
            clocks.append((rank, column, values))
    timing = "No column looks like time, so give the sample time as dt."
    if clocks:
        _, column, values = max(clocks, key=lambda clock: clock[0])
        timing = _describe_time(column, values, time_unit)
    return "\n".join(
        [f"{path}: {log.format}, {len(log.columns)} column(s)", "", *_aligned(rows), "", timing, *log.notes]
    )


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
    if len(known) < 3 or not -1e100 < known.min() < known.max() < 1e100:
        return 0
    steps = np.diff(known)
    named = values.clock or bool(_TIME_NAME.search(column.name))
    even = np.mean(np.abs(steps - np.median(steps)) < 0.1 * np.median(steps)) > 0.9
    return 2 * (named and bool(np.mean(steps >= 0) > 0.9)) + bool(even)


def _describe_time(column: Column, values: Values, time_unit: str | None) -> str:
    opening = f"The likely time column is {column.name!r}"
    stamps = np.where(np.isfinite(values.numbers), values.numbers, np.nan)
    try:
        timing = find_timing(stamps, time_scale(column, values, time_unit), column.name)
        assumed = "" if values.clock or time_unit or stated_scale(column) else " if it counts seconds"
    except DataError as problem:
        return f"{opening}. {problem}"
    breaks = np.count_nonzero(~timing.regular)
    gaps = f"{breaks} step(s) are gaps, repeats or missing, and split the log." if breaks else ""
    return " ".join(filter(None, [f"{opening}, with a sample time of {timing.dt:g} s{assumed}.", timing.note, gaps]))
