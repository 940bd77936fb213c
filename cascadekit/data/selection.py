"""The columns that a caller asks for, and where they are found among one or more logs."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import PurePath
from typing import Any, NamedTuple, NoReturn

from cascadekit.data.columns import Column, Log, Match
from cascadekit.data.long_table import with_tags
from cascadekit.data.quality import with_quality
from cascadekit.data.record import checked_before, checked_names, checked_stages, require_distinct
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array, positive_number

_SUMMARY_ROWS = 10  # no plant can be fitted to fewer rows, so such a table gives way to another of the same signals


class Selection(NamedTuple):
    """The columns that a caller asked for, by the names that the caller typed."""

    inputs: tuple[str, ...]
    states: Mapping[str, tuple[str, ...]]
    time: tuple[str, ...]
    dt: float | None
    time_unit: str | None
    resample: float | None
    disturbances: tuple[str, ...]
    constants: Mapping[str, float]  # the inputs that are not columns
    before: Array | None
    start: Any = None
    stop: Any = None

    @property
    def drivers(self) -> list[str]:
        """The inputs that are columns, and then the disturbances."""
        return [name for name in self.inputs if name not in self.constants] + list(self.disturbances)

    @property
    def signals(self) -> list[str]:
        """The drivers, and then each stage's states."""
        return list(chain(self.drivers, *self.states.values()))


class Source(NamedTuple):
    """Where one chosen signal is, and the column that holds its time, if any does."""

    name: str
    drives: bool  # an input or a disturbance, whose last sample drives no recorded transition
    log: Log
    column: Column
    time: Column | None = None


def select(
    inputs: Any,
    states: Any,
    outputs: Any,
    time: Any,
    dt: Any = None,
    time_unit: Any = None,
    resample: Any = None,
    disturbances: Any = None,
    constants: Any = None,
    before: Any = None,
) -> Selection:
    """Check the arguments that choose columns."""
    stages = checked_stages(states, outputs, "the names of its columns")
    times = () if time is None else time if isinstance(time, list | tuple) else [time]
    if any(isinstance(name, bool) or not isinstance(name, str | numbers.Integral) for name in times):
        raise DataError(f"time is {time!r}. Give the name of one column, or give the sample time as dt.")
    inputs = _column_names(inputs, "the inputs")
    undisturbed = disturbances is None or (isinstance(disturbances, list | tuple) and not disturbances)
    selection = Selection(
        inputs,
        {stage: _column_names(names, f"the signals of stage {stage!r}") for stage, names in stages.items()},
        tuple(map(str, times)),
        None if dt is None else positive_number(dt, "The sample time dt", DataError),
        time_unit,
        None if resample is None else positive_number(resample, "resample, the new sample time,", DataError),
        () if undisturbed else _column_names(disturbances, "the disturbances"),
        _constants({} if constants is None else constants, inputs),
        checked_before(before, inputs, len(inputs)),
    )
    require_distinct(chain(inputs, selection.disturbances, *selection.states.values()))
    if selection.dt and selection.resample and selection.dt != selection.resample:
        raise DataError(f"dt is {dt:g} s, but resample makes the sample time {resample:g} s. Leave dt out.")
    return selection


def _constants(constants: Any, inputs: Sequence[str]) -> dict[str, float]:
    if not isinstance(constants, Mapping) or not all(
        name in inputs and isinstance(value, numbers.Real) and math.isfinite(value) for name, value in constants.items()
    ):
        raise DataError(
            f"constants is {constants!r}. Give a dict from names among the inputs, {list(inputs)}, to numbers."
        )
    return {name: float(value) for name, value in constants.items()}


def _column_names(names: Any, what: str) -> tuple[str, ...]:
    """Return names as text: a column without a header goes by its position, which may come as a number."""
    if isinstance(names, numbers.Integral):
        names = [names]
    if isinstance(names, Iterable) and not isinstance(names, str | set | frozenset):
        names = [str(name) if isinstance(name, numbers.Integral) else name for name in names]
    return checked_names(names, what)


def find_experiments(logs: Sequence[Log], selection: Selection) -> list[list[Source]]:
    """Return the sources of each experiment: one a log if every log has all the signals, and else one in all."""
    found = all(any(_match(log, name).columns for log in logs) for name in selection.signals)
    logs = [with_quality(log) for log in logs]
    logs = [log if found and len(log.tables()) == 1 else with_tags(log, _unfiled(log, selection.time)) for log in logs]
    logs = [part for log in logs for part in _experiments_in(log, selection.signals)]
    for name in selection.time:
        if not any(_match(log, name).columns for log in logs):
            _refuse_absent(logs, name)
    if all(_has(log, selection.signals) for log in logs):
        return [_sources([log], selection) for log in logs]
    return [_sources(logs, selection)]


def _experiments_in(log: Log, names: Sequence[str]) -> list[Log]:
    """Return the log without any summary of the signals `names`, or its tables if each is an experiment."""
    whole = {group: table for group, table in log.tables().items() if group and _has(table, names)}
    for group, table in list(whole.items()):
        rest = dataclasses.replace(log, columns=[column for column in log.columns if column.group != group])
        if _has(rest, names) and (rows := _length(table, names)) < _SUMMARY_ROWS <= _length(rest, names):
            note = f"{group!r} has the signals too, but in only {rows} rows, so it is left out. Give sheet to use it."
            log = dataclasses.replace(rest, notes=[*log.notes, note])
            del whole[group]
    if not log.repeats or len(whole) < 2:
        return [log]
    notes = [
        [*log.notes, f"To use one table alone, give its name as sheet, such as {group!r}."] for group in list(whole)[:1]
    ]
    return [
        dataclasses.replace(table, path=f"{log.path}[{group}]", notes=notes.pop() if notes else [])
        for group, table in whole.items()
    ]


def _has(log: Log, names: Sequence[str]) -> bool:
    return all(_match(log, name).columns for name in names)


def _length(log: Log, names: Sequence[str]) -> int:
    return max(len(column.read().numbers) for column in _match(log, names[-1]).columns)


def _unfiled(log: Log, names: Sequence[str]) -> list[str]:
    """Return the names of the columns that `names` fit, without any file before them."""
    return [column.name for name in names for column in _match(log, name).columns]


def _sources(logs: Sequence[Log], selection: Selection) -> list[Source]:
    sources = []
    for name in selection.signals:
        log, column = _locate(logs, name)
        sources.append(Source(name, name in selection.drivers, log, column, _time_of(column, log, selection.time)))
    if selection.time and not any(source.time for source in sources):  # the time has a file of its own
        log, time = _locate(logs, selection.time[0])
        sources = [source._replace(time=time) for source in sources]
        logs = [other for other in logs if other is not log]
    for log in logs:
        if not any(source.log is log for source in sources):
            raise DataError(f"{log.path} has none of the chosen signals. Leave it out, or name one of its columns.")
    _require_distinct_columns(sources)
    return sources


def _match(log: Log, name: str) -> Match:
    """Match `name`, which may begin with the log's file and a colon."""
    file = PurePath(log.path)
    for prefix in (log.path, file.name, file.stem) if log.path else ():
        if name.startswith(f"{prefix}:") and (match := log.match(name[len(prefix) + 1 :])).columns:
            return match._replace(looseness=-1)
    return log.match(name)


def _locate(logs: Sequence[Log], name: str) -> tuple[Log, Column]:
    found = [(log, match) for log in logs if (match := _match(log, name)).columns]
    if not found:
        _refuse_absent(logs, name)
    closest = min(match.looseness for _, match in found)
    found = [(log, match) for log, match in found if match.looseness == closest]
    if len(found) > 1:
        choices = " or ".join(repr(f"{log.path}:{match.columns[0].name}") for log, match in found)
        raise DataError(
            f"The column {name!r} is in several files. Say which, as {choices}. "
            "Files are taken as separate records only if each has all the chosen signals."
        )
    log, match = found[0]
    return log, match.only(name)


def _refuse_absent(logs: Sequence[Log], name: str) -> NoReturn:
    if len(logs) == 1:
        raise logs[0].absent(name)
    columns = [dataclasses.replace(c, name=f"{log.path}:{c.name}") for log in logs for c in log.columns]
    raise Log("", columns, [note for log in logs for note in log.notes]).absent(name)


def _time_column(log: Log, names: Sequence[str]) -> Column | None:
    """Return the column that the first of `names` to fit the log stands for."""
    return next((match.only(name) for name in names if (match := _match(log, name)).columns), None)


def _time_of(column: Column, log: Log, names: Sequence[str]) -> Column | None:
    """Return a signal's time: the one named on its own sheet or table, else its own, else the one named."""
    beside = [other for other in log.columns if other.group == column.group]
    if column.time and column.time not in beside:
        beside.append(column.time)
    return _time_column(dataclasses.replace(log, columns=beside), names) or column.time or _time_column(log, names)


def _require_distinct_columns(sources: Sequence[Source]) -> None:
    seen = {source.time: source.time.name for source in sources if source.time}
    for source in sources:
        if source.column in seen:
            raise DataError(f"{seen[source.column]!r} and {source.name!r} are the same column. Use each column once.")
        seen[source.column] = source.name
    for source in sources:
        partners = [source.time] if source.time else [other.column for other in sources if other.log is source.log]
        if len(groups := {column.group for column in [source.column, *partners]} - {""}) > 1:
            raise DataError(
                f"The columns lie on different sheets or tables, {sorted(groups)}. Choose one with sheet, "
                "or give as time a column that each of them has."
            )
