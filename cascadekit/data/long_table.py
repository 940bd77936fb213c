"""A historian's long table, with one row for each time, tag and value, seen as one column for each tag."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from cascadekit.data.columns import Column, Log, Values
from cascadekit.data.quality import QUALITY, VALUE, trusted
from cascadekit.data.readers.limits import MAX_COLUMNS
from cascadekit.data.time_units import TIME_NAME
from cascadekit.data.timing import is_newest_first
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array

_TAG = re.compile(r"tag|name|signal|variable|channel|point|sensor|item|parameter|field|metric|key|topic|id$", re.I)
_WIDEST = 16  # a table with more columns than this is a wide one
_REPEATED = 0.75  # with fewer distinct stamps than this share of its rows, a tag is more than one signal


def with_tags(log: Log, times: Sequence[str] = ()) -> Log:
    """Return `log` with one more column for each tag of each long table. Each has its own time.

    That is the first of `times` that the table has, if any.
    """
    columns, notes = list(log.columns), list(log.notes)
    for table in log.tables().values():
        if 3 <= len(table.columns) <= _WIDEST and any(column.text for column in table.columns):
            named = (match.columns[0] for name in times if len((match := table.match(name)).columns) == 1)
            columns += _tags(table.columns, next(named, None), notes)
    return dataclasses.replace(log, columns=columns, notes=notes)


def _tags(columns: Sequence[Column], time: Column | None, notes: list[str]) -> list[Column]:
    held = {column: values for column in columns if (values := readable(column))}
    numeric = [column for column, values in held.items() if np.isfinite(values.numbers).any()]
    clocks = [c for c in numeric if held[c].clock] or [c for c in numeric if TIME_NAME.search(c.name)]
    # The bounds of a query or of a window, which are exported beside the time, take fewer values than it does.
    time = time or max(clocks, key=lambda column: len(np.unique(held[column].numbers)), default=None)
    if time not in held or time is None:
        return []
    qualities = [column for column in columns if column is not time and QUALITY.search(column.own_name)]
    others = [column for column in columns if column not in (time, *qualities)]
    counters = [column for column in numeric if held[column].clock or (np.diff(held[column].numbers) == 1).all()]
    value = _named(others, VALUE) or _only([c for c in others if c in numeric and c not in counters])
    if value is None:
        return []
    texts = {c: np.strings.strip(c.text()) for c in others if c.text and c not in (*numeric, value)}
    texts = {c: cells for c, cells in texts.items() if len(cells) == len(held[time].numbers) and _varies(c, cells)}
    if (tag := _named(list(texts), _TAG) or _only(list(texts))) is None:
        return []
    names, codes = np.unique(_full_tags(texts.pop(tag), texts.values(), held[time].numbers), return_inverse=True)
    if not 2 <= len(names) <= min(MAX_COLUMNS, len(codes) / 2):
        return []
    values = trusted(value, qualities)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    notes.append(
        f"It is read as a long table: each tag in {tag.name!r} is a column, with its values from {value.name!r}"
        + (f" and its time from {time.name!r}, unless time names another." if len(clocks) > 1 else ".")
    )
    prefix = tag.name.removesuffix(tag.own_name)
    return [
        _tag_column(prefix, name, rows, time, held[time], values)
        for name, rows in zip(names, groups, strict=True)
        if name
    ]


def _varies(column: Column, cells: Array) -> bool:
    words = cells[(cells != "") & (cells != column.own_name)]  # the header may be repeated
    return bool((words != words[:1]).any())


def _full_tags(tags: Array, others: Iterable[Array], stamps: Array) -> Array:
    """Put a device's name before each tag, where several devices give the same tag at the same times."""
    moments = np.unique(stamps, return_inverse=True)[1]

    def samples(names: Array) -> int:
        return len(np.unique(np.unique(names, return_inverse=True)[1] * len(moments) + moments))

    for words in others:
        if (count := samples(tags)) < _REPEATED * len(tags) and count < _REPEATED * samples(
            longer := words + "." + tags
        ):
            tags = longer
    return tags


def readable(column: Column) -> Values | None:
    """Return what a column holds, or None if it cannot be read."""
    try:
        return column.read()
    except DataError:
        return None


def _named(columns: Sequence[Column], pattern: re.Pattern[str]) -> Column | None:
    return next((column for column in columns if pattern.search(column.own_name)), None)


def _only(columns: Sequence[Column]) -> Column | None:
    return columns[0] if len(columns) == 1 else None


def _tag_column(prefix: str, name: str, rows: Array, time: Column, stamps: Values, values: Values) -> Column:
    if is_newest_first(stamps.numbers[rows]):  # as historians often export it
        rows = rows[::-1]
    aliases = (time.name, *time.aliases)
    clock = Column(time.name, partial(_rows_of, stamps, rows), time.unit, aliases, group=prefix + name)
    return Column(prefix + name, partial(_rows_of, values, rows), "", (name,) * bool(prefix), prefix + name, time=clock)


def _rows_of(values: Values, rows: Array) -> Values:
    numbers = values.numbers[rows]
    return values._replace(numbers=numbers, remark=values.remark if np.isnan(numbers).any() else "")
