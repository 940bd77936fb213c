"""Turn the chosen columns of a log into records, split wherever a sample is missing."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from cascadekit.data.columns import Column, Log, Values
from cascadekit.data.record import Record, checked_names, checked_stages, require_distinct
from cascadekit.data.time_units import time_scale
from cascadekit.data.timing import find_timing
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array, frozen, positive_number


class Selection(NamedTuple):
    """The columns that a caller asked for, by the names that the caller typed."""

    inputs: tuple[str, ...]
    states: Mapping[str, tuple[str, ...]]
    time: str | None
    dt: float | None
    time_unit: str | None

    @property
    def signals(self) -> list[str]:
        """The inputs, and then each stage's states."""
        return list(chain(self.inputs, *self.states.values()))


class Assembly(NamedTuple):
    """Records and their sample time. `alarms` are the notes that deserve a warning."""

    records: list[Record]
    dt: float | None
    notes: list[str]
    alarms: list[str]


def select(
    inputs: Any, states: Any, outputs: Any, time: Any = None, dt: Any = None, time_unit: Any = None
) -> Selection:
    """Check the arguments that choose columns."""
    stages = checked_stages(states, outputs, "the names of its columns")
    if time is not None and (isinstance(time, bool) or not isinstance(time, str | numbers.Integral)):
        raise DataError(f"time is {time!r}. Give the name of one column, or give the sample time as dt.")
    selection = Selection(
        _column_names(inputs, "the inputs"),
        {stage: _column_names(names, f"the signals of stage {stage!r}") for stage, names in stages.items()},
        None if time is None else str(time),
        None if dt is None else positive_number(dt, "The sample time dt", DataError),
        time_unit,
    )
    require_distinct(selection.signals)
    return selection


def assemble(log: Log, selection: Selection) -> Assembly:
    """Read the selected columns and cut them into unbroken records."""
    names = selection.signals + ([] if selection.time is None else [selection.time])
    columns = _distinct_columns(log, names)
    table, values = _stacked(names, columns, selection)
    known = np.isfinite(table)
    rows = np.arange(table.shape[1])
    if selection.time is not None and not (filled := known.any(axis=0)).all():
        table, known, rows = table[:, filled], known[:, filled], rows[filled]  # the stamps show any gap
    known[: len(selection.inputs), -1] = True  # the last input drives no recorded transition
    alarms = _missing_notes(names, values, known, rows)
    complete = np.logical_and.reduce(known)
    usable, dt, notes = complete[:-1] & complete[1:], selection.dt, list(log.notes)
    if selection.time is not None:
        scale = time_scale(columns[-1], values[-1], selection.time_unit)
        timing = find_timing(table[-1], scale, selection.time, dt)
        alarms += _break_notes(selection.time, np.diff(table[-1]), timing.regular, timing.dt / scale, rows)
        (alarms if timing.doubtful else notes).extend([timing.note] if timing.note else [])
        usable, dt = usable & timing.regular, timing.dt
    records = _records(frozen(table), usable, selection)
    if not records:
        raise DataError(" ".join(["No two consecutive rows are complete.", *alarms, "Choose other columns."]))
    if not usable.all():
        alarms.append(f"{usable.sum()} of {len(usable)} transitions are kept, in {len(records)} record(s).")
    return Assembly(records, dt, notes + alarms, alarms)


def _column_names(names: Any, what: str) -> tuple[str, ...]:
    """Return names as text: a column without a header goes by its position, which may come as a number."""
    if isinstance(names, numbers.Integral):
        names = [names]
    if isinstance(names, Iterable) and not isinstance(names, str | set | frozenset):
        names = [str(name) if isinstance(name, numbers.Integral) else name for name in names]
    return checked_names(names, what)


def _distinct_columns(log: Log, names: Sequence[str]) -> list[Column]:
    columns = [log.find(name) for name in names]
    seen: dict[int, str] = {}
    for name, column in zip(names, columns, strict=True):
        if id(column) in seen:
            raise DataError(f"{seen[id(column)]!r} and {name!r} are the same column. Use each column once.")
        seen[id(column)] = name
    if len(sheets := {column.sheet for column in columns}) > 1:
        raise DataError(f"The columns lie on different sheets, {sorted(sheets)}. Choose one with sheet.")
    return columns


def _stacked(names: Sequence[str], columns: Sequence[Column], selection: Selection) -> tuple[Array, list[Values]]:
    """Return the columns as the rows of one array, and what each held. An input may be one sample short.

    They are read one at a time, so that a long log is not held twice.
    """
    n_inputs, n_signals = len(selection.inputs), len(selection.signals)
    length = len(columns[n_inputs].read().numbers)
    table, values = np.full((len(columns), length), np.nan), []
    for index, (name, column, row) in enumerate(zip(names, columns, table, strict=True)):
        value = column.read()
        count = len(value.numbers)
        if count != length and (count != length - 1 or index >= n_inputs):
            raise DataError(
                f"The lengths disagree: {name!r} has {count}, {names[n_inputs]!r} has {length} samples. Choose columns "
                "of one recording; if a matrix was read along the wrong axis, give channels='rows' or 'columns'."
            )
        if length < 2:
            raise DataError(f"Column {names[n_inputs]!r} has fewer than two samples. Choose a recorded signal.")
        if value.clock and index < n_signals:
            raise DataError(f"Column {name!r} holds clock times. Give it as time, not as a signal.")
        if not np.isfinite(value.numbers).any():
            raise DataError(f"Column {name!r} holds no numbers{value.remark}. Choose another column.")
        np.copyto(row[:count], value.numbers, where=np.isfinite(value.numbers))
        values.append(value._replace(numbers=row[:count]))
    return table, values


def _rows(rows: Array) -> str:
    """Name rows of data, counted from 1."""
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f"data row{'s' * (len(rows) > 1)} {', '.join(str(row + 1) for row in rows[:5])}{more}"


def _missing_notes(names: Sequence[str], values: Sequence[Values], known: Array, rows: Array) -> list[str]:
    affected: dict[str, list[str]] = {}
    for name, value, present in zip(names, values, known, strict=True):
        if not present.all():
            affected.setdefault(_rows(rows[~present]) + value.remark, []).append(repr(name))
    return [f"Left out for a missing value of {', '.join(who)}: {where}." for where, who in affected.items()]


def _break_notes(name: str, steps: Array, regular: Array, usual: float, rows: Array) -> list[str]:
    kinds = {
        "has a gap": steps > usual,
        "steps unevenly": (steps > 0) & (steps <= usual),
        "repeats": steps == 0,
        "runs backwards": steps < 0,
    }
    return [
        f"The time in {name!r} {fault} at {_rows(rows[1:][broken])}, so the log is split there."
        for fault, where in kinds.items()
        if (broken := where & ~regular).any()
    ]


def _records(table: Array, usable: Array, selection: Selection) -> list[Record]:
    edges = np.cumsum([len(selection.inputs), *map(len, selection.states.values())])
    inputs, *states, _ = np.split(table, edges)
    whole = Record(inputs[:, :-1], dict(zip(selection.states, states, strict=True)))
    bounds = np.flatnonzero(np.diff(usable, prepend=False, append=False))
    return [whole.between(start, stop) for start, stop in bounds.reshape(-1, 2)]
