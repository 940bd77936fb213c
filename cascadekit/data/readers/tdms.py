"""NI's TDMS files, through npTDMS."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nptdms import TdmsFile

from cascadekit.data.columns import Column, Log, Values, array_column, grouped
from cascadekit.data.readers import Options
from cascadekit.data.readers.cells import Notation, parts_column
from cascadekit.data.readers.limits import Budget


def read(path: Path, options: Options) -> Log:
    """Read each channel, scaled, as `group.channel`. A waveform has its own time."""
    with path.open("rb") as stream:
        budget = Budget()
        for group in TdmsFile.read_metadata(stream).groups():
            budget.spend(items=1 + len(group.channels()), values=sum(map(len, group.channels())))
        stream.seek(0)
        file = TdmsFile.read(stream)
    columns = []
    for group in file.groups():
        clocks: dict[tuple[Any, ...], Column] = {}
        channels = [_column(channel, clocks) for channel in group.channels() if len(channel)]
        columns += grouped([*channels, *clocks.values()], group.name)
    cut = file.file_status.incomplete_final_segment
    return Log("TDMS", columns, ["The file is cut short, so its last samples are missing."] if cut else [])


def _column(channel: Any, clocks: dict[tuple[Any, ...], Column]) -> Column:
    properties, data = channel.properties, channel[:]
    if data.dtype.kind == "O":
        return parts_column(channel.name, [data.astype("T")], Notation())
    time = None
    if properties.get("wf_increment", 0) > 0 and data.dtype.kind != "M":
        timing = (len(data), properties["wf_increment"], properties.get("wf_start_offset", 0.0), _origin(properties))
        name = f"waveform time {len(clocks) or ''}".strip()
        unit = str(properties.get("wf_xunit_string") or "s")
        time = clocks.setdefault(timing, Column(name, partial(_waveform_time, *timing), unit))
    return array_column(channel.name, data, str(properties.get("unit_string", "")), time)


def _origin(properties: dict[str, Any]) -> float:
    """Return a waveform's start as seconds since 1970. LabVIEW writes its own zero, in 1904, for a relative time."""
    start = properties.get("wf_start_time")
    if not isinstance(start, np.datetime64):
        return 0.0
    seconds = float((start - np.datetime64("1970-01-01")) / np.timedelta64(1, "s"))
    return seconds if seconds > 0 else float((start - np.datetime64("1904-01-01")) / np.timedelta64(1, "s"))


def _waveform_time(length: int, increment: float, offset: float, origin: float) -> Values:
    return Values(offset + increment * np.arange(length), origin=origin)
