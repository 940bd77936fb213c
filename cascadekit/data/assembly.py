"""Turn the chosen columns of one or more logs into records, split wherever a sample is missing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cascadekit.data.alteration import Alteration
from cascadekit.data.clocks import Clock, joined_by_time, read_clocks, read_signal, row_doubts
from cascadekit.data.columns import Log
from cascadekit.data.record import Record
from cascadekit.data.resampling import Signal, resampled
from cascadekit.data.restarts import forward_runs
from cascadekit.data.selection import Selection, Source, find_experiments
from cascadekit.data.stretch import stretch_of
from cascadekit.data.timing import AGREEMENT, SHREDDED, Timing, UnevenTime, find_timing, resample_advice, usual_step
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array, frozen
from cascadekit.text import joined

_MOST_ROWS = 5  # that a message lists


class Assembly(NamedTuple):
    """Records and their sample time. `alarms` are the notes that deserve a warning, and are among `notes`."""

    records: list[Record]
    dt: float | None
    notes: list[str]
    alarms: list[str]
    alterations: list[Alteration]


def assemble(logs: Sequence[Log], selection: Selection) -> Assembly:
    """Read the selected columns. Logs with the same signals are separate records, and others are joined."""
    experiments = find_experiments(logs, selection)
    if len(experiments) == 1:
        return _experiment(experiments[0], selection)
    parts = [_labelled(sources, selection) for sources in experiments]
    logs = [sources[0].log for sources in experiments]
    longest = max(parts, key=lambda part: sum(record.samples for record in part.records))
    if not all(math.isclose(part.dt or 0, longest.dt or 0, rel_tol=AGREEMENT) for part in parts):
        steps = [f"{part.dt:g} s" if part.dt else "none" for part in parts]
        listed = ", ".join(f"{step} in {log.path}" for step, log in zip(steps, logs, strict=True))
        timed = all(part.dt for part in parts)
        remedy = resample_advice(max(part.dt or 0 for part in parts)) if timed else "Name the time of each file."
        raise DataError(f"The sample times disagree: {listed}. {remedy}")
    kind = "tables" if logs[0].repeats else "files"
    opening = f"The {len(logs)} {kind} have the same signals, so they are taken as separate records."
    return Assembly(
        [record for part in parts for record in part.records],
        longest.dt,
        [opening] * bool(logs[0].path) + [note for part in parts for note in part.notes],
        [alarm for part in parts for alarm in part.alarms],
        list(dict.fromkeys(alteration for part in parts for alteration in part.alterations)),
    )


def _labelled(sources: Sequence[Source], selection: Selection) -> Assembly:
    """Assemble one of several experiments, with its file's name on whatever is said of it."""
    label = f"{path}: " if (path := sources[0].log.path) else ""
    try:
        part = _experiment(sources, selection)
    except DataError as problem:
        raise DataError(f"{label}{problem}") from None
    return part._replace(notes=[label + note for note in part.notes], alarms=[label + text for text in part.alarms])


def _experiment(sources: Sequence[Source], selection: Selection) -> Assembly:
    logs = list(dict.fromkeys(source.log for source in sources))
    notes = [f"{log.path}: {note}" if len(logs) > 1 else note for log in logs for note in log.notes]
    clocks = read_clocks(sources, selection)
    doubts = [] if selection.dt else list(dict.fromkeys(clock.doubt for clock in clocks.values() if clock.doubt))
    if len(logs) > 1:
        by_time = len(times := {source.time for source in sources}) > 1 and None not in times
        doubts += [] if by_time else row_doubts(sources)
        notes.append(f"The {len(logs)} files have different signals, and are joined by {'time' if by_time else 'row'}.")
    notes += [
        f"{name!r} is not read, but taken as {value:g} throughout." for name, value in selection.constants.items()
    ]
    if (selection.resample or len(set(clocks.values())) > 1) and _moves_unseen(sources, clocks, selection):
        doubts.append("before is not used, since an input leaves that value before all the signals are logged.")
        selection = selection._replace(before=None)
    if selection.resample:
        part = _on_a_grid(sources, clocks, selection, selection.resample)
    elif len(set(clocks.values())) > 1:
        part = _row_by_row(*joined_by_time(sources, clocks), selection)
        notes.append("Only the span of time that all the signals cover is used.")
    else:
        part = _row_by_row(sources, next(iter(clocks.values()), None), selection)
    return part._replace(notes=[*notes, *part.notes, *doubts, *part.alarms], alarms=doubts + part.alarms)


def _moves_unseen(sources: Sequence[Source], clocks: dict[str, Clock], selection: Selection) -> bool:
    """Tell whether the plant leaves its stated rest over half a sample before the last signal to be logged begins."""
    if selection.before is None or not clocks:
        return False
    reference = next(iter(clocks.values()))
    low = reference.scale * stretch_of(reference, selection.start, selection.stop)[0]
    before = dict(zip(selection.inputs, selection.before, strict=True))
    stepped = any(value != before[name] for name, value in selection.constants.items())
    begins, moves = -math.inf, math.inf
    for source in sources:
        times = clocks[source.name].seconds(reference.origin)
        values = read_signal(source, len(times), "its time").numbers
        known = np.isfinite(times := times[: len(values)]) & np.isfinite(values)
        begins = max(begins, times[known].min(initial=math.inf))
        moved = stepped | (known & (values != before[source.name]) if source.name in before else False)
        moves = min(moves, times[moved & (times >= low)].min(initial=math.inf))
    return begins - moves > (selection.resample or reference.scale * usual_step(reference.stamps)) / 2


def _on_a_grid(sources: Sequence[Source], clocks: dict[str, Clock], selection: Selection, period: float) -> Assembly:
    if not clocks:
        raise DataError("resample needs the time of each sample. Name the time column as time, or use decimate.")
    reference = next(iter(clocks.values()))
    low, high = (reference.scale * stamp for stamp in stretch_of(reference, selection.start, selection.stop))
    seconds = {clock: clock.seconds(reference.origin) for clock in set(clocks.values())}
    before = {} if selection.before is None else dict(zip(selection.inputs, selection.before, strict=True))
    signals, alarms = [], []
    for source in sources:
        times = seconds[clocks[source.name]]
        values = read_signal(source, len(times), "its time")
        role = "input" if source.name in selection.inputs else "disturbance" if source.drives else "sensor"
        signals.append(Signal(source.name, role, times[: len(values.numbers)], values.numbers))
        alarms += [values.doubt] if values.doubt else []
        if (blanks := np.count_nonzero(np.isnan(values.numbers))) and values.remark:
            alarms.append(f"Left out for a missing value of {source.name!r}: {blanks} row(s){values.remark}.")
    notes = [f"Resampled every {period:g} s, over the span that all signals cover: inputs held, sensors interpolated."]
    runs = forward_runs(signals, period, alarms)
    records, problems, exact = list[Record](), [], True
    for run in [run for run in runs if np.nanmin(run[-1].times) < high and np.nanmax(run[-1].times) > low] or runs:
        try:
            table, usable, whole = resampled(run, period, reference.origin, (low, high), before, notes, alarms)
            records += _records(table, usable, selection, alarms, "Choose a log with fewer gaps.")
            exact &= whole
        except DataError as problem:
            problems.append(problem)
        selection, before = selection._replace(before=None), {}
    if not records:
        raise problems[0]
    alarms += [f"One stretch is left out. {problem}" for problem in problems[:_MOST_ROWS]]
    text = f"the log was resampled every {period:g} s"
    notes, alarms = list(dict.fromkeys(notes)), list(dict.fromkeys(alarms))
    return Assembly(records, period, notes, alarms, [Alteration("resampled", exact, 1, text)])


def _row_by_row(sources: Sequence[Source], clock: Clock | None, selection: Selection) -> Assembly:
    table, remarks, alarms = _stacked(sources, clock)
    known = np.isfinite(table)
    names, rows, stamps = selection.signals, np.arange(table.shape[1]), np.empty(0)
    kept = _within_stretch(clock, len(rows), selection)
    if clock:
        stamps, known = clock.stamps, np.vstack([known, np.isfinite(clock.stamps)])
        names, remarks, rows = [*names, clock.name], [*remarks, ""], rows + clock.first_row
        kept &= known.any(axis=0)  # the stamps show any gap
    if not kept.all():
        table, known, rows, stamps = table[:, kept], known[:, kept], rows[kept], stamps[kept[: len(stamps)]]
    known[: len(selection.drivers), -1] = True  # the last input drives no recorded transition
    alarms += _missing_notes(names, remarks, known, rows)
    notes, complete = list[str](), np.logical_and.reduce(known)
    usable, dt, remedy = complete[:-1] & complete[1:], selection.dt, "Choose other columns."
    if clock:
        timing = _timing(stamps, clock, selection)
        alarms += _break_notes(clock.name, stamps, timing.regular, timing.dt / clock.scale, rows)
        (alarms if timing.doubtful else notes).extend([timing.note] if timing.note else [])
        usable, dt = usable & timing.regular, timing.dt
        if usable.mean() < SHREDDED:
            sensors = known[len(selection.drivers) : len(sources)]
            remedy = resample_advice(clock.scale * max(usual_step(stamps[present]) for present in sensors))
            alarms += [remedy] if usable.any() else []
    return Assembly(_records(table, usable, selection, alarms, remedy), dt, notes, alarms, [])


def _within_stretch(clock: Clock | None, length: int, selection: Selection) -> Array:
    """Return which rows lie between the selection's start and stop. Without a clock, time is counted from 0 by dt."""
    if selection.start is None and selection.stop is None:
        return np.ones(length, bool)
    if not clock and not selection.dt:
        raise DataError("start and stop are times, but the log has none. Give time or dt, or slice the samples.")
    clock = clock or Clock("the time", (selection.dt or 0) * np.arange(length), 1.0)
    low, high = stretch_of(clock, selection.start, selection.stop)
    return np.asarray((clock.stamps >= low) & (clock.stamps <= high))


def _timing(stamps: Array, clock: Clock, selection: Selection) -> Timing:
    try:
        return find_timing(stamps, clock.scale, clock.name, selection.dt)
    except UnevenTime:
        if selection.time or not selection.dt:
            raise
    note = f"The stamps in {clock.name!r} are uneven, but dt is given, so the rows are taken as even. "
    advice = resample_advice(clock.scale * usual_step(stamps))
    return Timing(selection.dt, np.ones(len(stamps) - 1, bool), note + advice, doubtful=True)


def _stacked(sources: Sequence[Source], clock: Clock | None) -> tuple[Array, list[str], list[str]]:
    """Return the signals as the rows of one array, why any values of each are missing, and any doubts.

    They are read one at a time, so that a long log is not held twice.
    """
    sensor = next(source for source in sources if not source.drives)
    length = len(clock.stamps if clock else sensor.column.read().numbers)
    if length < 2:
        raise DataError(f"Column {sensor.name!r} has fewer than two samples. Choose a recorded signal.")
    table, remarks, doubts = np.empty((len(sources), length)), [], []
    for source, row in zip(sources, table, strict=True):
        values = read_signal(source, length, repr(clock.name if clock else sensor.name))
        row[-1], row[: len(values.numbers)] = np.nan, values.numbers
        remarks.append(values.remark)
        doubts += [values.doubt] if values.doubt and values.doubt not in doubts else []
    return table, remarks, doubts


def _records(table: Array, usable: Array, selection: Selection, alarms: list[str], remedy: str) -> list[Record]:
    """Return the runs of usable transitions, and add to `alarms` how many those are if not all."""
    if not usable.any():
        raise DataError(" ".join(["No two consecutive rows are complete.", *alarms, remedy]))
    for row, name in enumerate(selection.inputs):
        if name in selection.constants:
            table = np.insert(table, row, selection.constants[name], axis=0)
    edges = np.cumsum([len(names) for names in (selection.inputs, selection.disturbances, *selection.states.values())])
    inputs, disturbances, *states, _ = np.split(frozen(table), edges)
    stages = dict(zip(selection.states, states, strict=True))
    whole = Record(inputs[:, :-1], stages, disturbances[:, :-1], selection.before)
    bounds = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2)
    if not usable.all():
        alarms.append(f"{usable.sum()} of {len(usable)} transitions are kept, in {len(bounds)} record(s).")
    if selection.before is not None and not usable[0]:
        alarms.append("before is not used, since the log's first transition is left out. Give a later start.")
    return [whole.between(start, stop) for start, stop in bounds]


def _rows(rows: Array) -> str:
    """Name rows of data, counted from 1."""
    return f"data row{'s' * (len(rows) > 1)} {joined(map(str, rows + 1), _MOST_ROWS)}"


def _missing_notes(names: Sequence[str], remarks: Sequence[str], known: Array, rows: Array) -> list[str]:
    """Name the rows at which each column is not `known`."""
    affected: dict[str, list[str]] = {}
    for name, remark, present in zip(names, remarks, known, strict=True):
        if not present.all():
            affected.setdefault(_rows(rows[~present]) + remark, []).append(repr(name))
    return [f"Left out for a missing value of {', '.join(who)}: {where}." for where, who in affected.items()]


def _break_notes(name: str, stamps: Array, regular: Array, usual: float, rows: Array) -> list[str]:
    """Name the rows at which the time does not take its `usual` step."""
    breaks = np.flatnonzero(~regular)
    steps = stamps[breaks + 1] - stamps[breaks]
    kinds = {
        "has a gap": steps > usual,
        "steps unevenly": (steps > 0) & (steps <= usual),
        "repeats": steps == 0,
        "runs backwards": steps < 0,
    }
    return [
        f"The time in {name!r} {fault} at {_rows(rows[breaks[where] + 1])}, so the log is split there."
        for fault, where in kinds.items()
        if where.any()
    ]
