"""NI's TDMS files, through npTDMS.

Where a waveform's timing disagrees with a channel of dates, the channel counts if the waveform's step is the default,
1. Otherwise the caller must name the time.
"""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
from nptdms import TdmsFile
from nptdms.reader import TdmsReader
from nptdms.timestamp import TdmsTimestamp

from cascadekit.data.columns import Column, Log, Values, array_column, grouped
from cascadekit.data.readers import Options
from cascadekit.data.readers.cells import Notation, parts_column
from cascadekit.data.readers.limits import Budget
from cascadekit.data.time_units import TIME_NAME
from cascadekit.data.timing import AGREEMENT, usual_step
from cascadekit.errors import DataError

_TIMING = ("wf_increment", "wf_start_offset", "wf_start_time")
_UNSET = 1.0  # the increment of a waveform whose timing was never given


class _Run(NamedTuple):
    """The timing of a waveform from its sample `first` on."""

    first: int
    increment: float
    offset: float
    origin: float


class _History(TdmsReader):
    """Notes where each channel's timing changes. npTDMS itself keeps only the last value of a property."""

    def __init__(self, stream: Any) -> None:
        super().__init__(stream)
        self.changes: dict[str, dict[int, dict[str, Any]]] = defaultdict(dict)

    def _read_segment_metadata(self, *arguments: Any, **options: Any) -> Any:
        segment, properties = super()._read_segment_metadata(*arguments, **options)
        for path, pairs in (properties or {}).items():
            if timing := {key: value for key, value in pairs if key in _TIMING}:
                first = self.object_metadata[path].num_values if path in self.object_metadata else 0
                self.changes[path].setdefault(first, {}).update(timing)
        return segment, properties


def read(path: Path, options: Options) -> Log:
    """Read each channel, scaled, as `group.channel`. A waveform has its own time."""
    with path.open("rb") as stream:
        (history := _History(stream)).read_metadata()
        objects = history.object_metadata.values()
        Budget().spend(items=len(objects), values=sum(entry.num_values for entry in objects))
        stream.seek(0)
        file = TdmsFile.read(stream)
    cut = file.file_status.incomplete_final_segment
    columns, notes = [], ["The file is cut short, so its last samples are missing."] if cut else []
    for group in file.groups():
        clocks: dict[tuple[Any, ...], Column] = {}
        channels = [_column(c, _runs(history.changes[c.path], len(c)), clocks) for c in group.channels() if len(c)]
        for (length, runs, _), clock in clocks.items():
            channels = _on_logged_time(channels, clock, length, {run.increment for run in runs}, notes)
        columns += grouped([*channels, *clocks.values()], group.name)
    return Log("TDMS", columns, notes)


def _column(channel: Any, runs: tuple[_Run, ...], clocks: dict[tuple[Any, ...], Column]) -> Column:
    properties, data = channel.properties, channel[:]
    if data.dtype.kind == "O":
        return parts_column(channel.name, [data.astype("T")], Notation())
    time = None
    if runs and all(run.increment > 0 for run in runs) and data.dtype.kind != "M":
        name = f"waveform time {len(clocks) or ''}".strip()
        unit = str(properties.get("wf_xunit_string") or "s")
        time = clocks.setdefault((len(data), runs, unit), Column(name, partial(_waveform_time, len(data), runs), unit))
    return array_column(channel.name, data, str(properties.get("unit_string", "")), time)


def _runs(changes: dict[int, dict[str, Any]], length: int) -> tuple[_Run, ...]:
    """Return a channel's runs. Timing that is written after all of its samples is that of the last run."""
    runs: list[_Run] = []
    timing: dict[str, Any] = {}
    for first, change in changes.items():
        timing |= change
        run = _Run(
            first if runs else 0, timing.get("wf_increment", 0), timing.get("wf_start_offset", 0.0), _origin(timing)
        )
        if runs and (first >= length or not runs[-1].increment):
            runs[-1] = run._replace(first=runs[-1].first)
        elif not runs or run[1:] != runs[-1][1:]:
            runs.append(run)
    return tuple(runs)


def _origin(properties: dict[str, Any]) -> float:
    """Return a waveform's start as seconds since 1970. LabVIEW writes its own zero, in 1904, for a relative time."""
    if not isinstance(start := properties.get("wf_start_time"), TdmsTimestamp):
        return 0.0
    start = start.as_datetime64()
    seconds = float((start - np.datetime64("1970-01-01")) / np.timedelta64(1, "s"))
    return seconds if seconds > 0 else float((start - np.datetime64("1904-01-01")) / np.timedelta64(1, "s"))


def _waveform_time(length: int, runs: tuple[_Run, ...]) -> Values:
    times, origin = np.empty(length), runs[0].origin
    for run, end in zip(runs, [*(run.first for run in runs[1:]), length], strict=True):
        times[run.first : end] = run.offset + (run.origin - origin) + run.increment * np.arange(end - run.first)
    return Values(times, origin=origin)


def _on_logged_time(
    channels: list[Column], waveform: Column, length: int, increments: set[float], notes: list[str]
) -> list[Column]:
    """Settle a waveform's time against a channel of times beside it, which prevails if the waveform's was not set."""
    for logged in channels:
        if logged.text or not (logged.time is None or TIME_NAME.search(logged.name)):
            continue
        values = logged.read()
        if len(values.numbers) != length or not (step := usual_step(values.numbers)):
            continue
        named = TIME_NAME.search(logged.name) and (np.diff(values.numbers) > 0).all()
        if increments == {_UNSET} and (values.clock or named):
            time = dataclasses.replace(logged, time=None)
            notes.append(f"The waveforms' step is the default, 1, so the time is taken from {logged.name!r}.")
        elif values.clock and len(increments) == 1 and abs(step / min(increments) - 1) > AGREEMENT:
            time = Column("unclear time", partial(_refuse_clocks, logged.name, step, waveform.name, min(increments)))
        else:
            continue
        retimed = [dataclasses.replace(c, time=time) if c.time is waveform else c for c in channels]
        return [
            time if old is logged and time.name == old.name else new for old, new in zip(channels, retimed, strict=True)
        ]
    return channels


def _refuse_clocks(logged: str, step: float, waveform: str, increment: float) -> NoReturn:
    raise DataError(
        f"The channel {logged!r} steps by {step:g} s, but the waveforms state {increment:g}. "
        f"Give time={logged!r} or time={waveform!r}."
    )
