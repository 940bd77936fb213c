"""A historian's long table, with one row for each time, tag and value, seen as one column for each tag."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from cascadekit.data.columns import Column, Log, Values
from cascadekit.data.readers.limits import MAX_COLUMNS
from cascadekit.data.time_units import TIME_NAME
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array

_TAG = re.compile(r"tag|name|signal|variable|channel|point|sensor|item|parameter|field|metric|key|topic|id$", re.I)
_VALUE = re.compile(r"(^|[\W_])(val(ue|eur|or)?|(mess)?wert|reading)\b", re.I)
_QUALITY = re.compile(r"qualit|status", re.I)
_DISTRUSTED = re.compile(r"\s*(bad|uncertain|invalid|questionable)", re.I)
_OPC_GOOD = 192  # a quality code below this is bad or uncertain, where codes are OPC's
_WIDEST = 16  # a table with more columns than this is a wide one


def with_tags(log: Log, time: Column | None = None) -> Log:
    """Return `log` with one more column for each tag, if it is a long table. Each has its own time."""
    if not 3 <= len(log.columns) <= _WIDEST:
        return log
    held = {column: values for column in log.columns if (values := _readable(column))}
    numeric = [column for column, values in held.items() if np.isfinite(values.numbers).any()]
    time = time or next((c for c in numeric if held[c].clock), None) or _named(numeric, TIME_NAME)
    if time not in held or time is None:
        return log
    others = [column for column in log.columns if column is not time]
    quality = _named(others, _QUALITY)
    counters = [column for column in numeric if held[column].clock or (np.diff(held[column].numbers) == 1).all()]
    value = _named(others, _VALUE) or _only([column for column in numeric if column not in (time, quality, *counters)])
    texts = [column for column in others if column.text and column not in (*numeric, value, quality)]
    tag = _named(texts, _TAG) or _only(texts)
    if value is None or tag is None or tag.text is None:
        return log
    names, codes = np.unique(np.strings.strip(tag.text()), return_inverse=True)
    if not 2 <= len(names) <= min(MAX_COLUMNS, len(codes) / 2) or len(codes) != len(held[time].numbers):
        return log
    values = held.get(value) or value.read()
    if quality in held and quality is not None:
        values = values._replace(numbers=np.where(_distrusted(quality, held[quality]), np.nan, values.numbers))
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    columns = [_tag_column(name, rows, time, held[time], values) for name, rows in zip(names, groups, strict=True)]
    note = f"It is read as a long table: each tag in {tag.name!r} is a column, with its values from {value.name!r}."
    tagged = [column for column in columns if column.name]
    return dataclasses.replace(log, columns=[*log.columns, *tagged], notes=[*log.notes, note])


def _readable(column: Column) -> Values | None:
    try:
        return column.read()
    except DataError:
        return None


def _named(columns: Sequence[Column], pattern: re.Pattern[str]) -> Column | None:
    return next((column for column in columns if pattern.search(column.name)), None)


def _only(columns: Sequence[Column]) -> Column | None:
    return columns[0] if len(columns) == 1 else None


def _distrusted(quality: Column, codes: Values) -> Array:
    """Return the rows that the historian itself marks as unreliable."""
    if quality.text and not np.isfinite(codes.numbers).any():
        words, index = np.unique(quality.text(), return_inverse=True)
        return np.array([bool(_DISTRUSTED.match(word)) for word in words])[index]
    return np.asarray((codes.numbers < _OPC_GOOD) & (codes.numbers == _OPC_GOOD).any())


def _tag_column(name: str, rows: Array, time: Column, stamps: Values, values: Values) -> Column:
    if not (np.diff(stamps.numbers[rows]) > 0).any():  # historians often export the newest row first
        rows = rows[::-1]
    aliases = (time.name, *time.aliases)
    clock = Column(time.name, partial(_rows_of, stamps, rows), time.unit, aliases, group=name)
    return Column(name, partial(_rows_of, values, rows), group=name, time=clock)


def _rows_of(values: Values, rows: Array) -> Values:
    return values._replace(numbers=values.numbers[rows])
