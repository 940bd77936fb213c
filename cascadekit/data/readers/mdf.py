"""ASAM MDF files, versions 3 and 4, through asammdf."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from asammdf import MDF

from cascadekit.data.columns import Column, Log, Values, grouped, not_read, told_apart
from cascadekit.data.readers import Options
from cascadekit.data.readers.channels import timed_channels
from cascadekit.data.readers.limits import Budget
from cascadekit.numerics.arrays import Array

_TIME = 1  # the kind of a master channel that is a time, not an angle or a distance
_NO_VALUE = re.compile(r"\bsna\b|\bn/?a\b|not.?avail|unavail|invalid|error|fault\b|undefined|unknown|\binit", re.I)
_NOUGHT = re.compile(r"off|zero|closed|stop(ped)?|standstill", re.I)
_SETTINGS: dict[str, Any] = {"process_bus_logging": False}  # which would open the databases that a file points to


def read(path: Path, options: Options) -> Log:
    """Read each channel in physical units, on the time of its group. With several groups it is `group0.name`."""
    budget, columns, skipped = Budget(), [], list[str]()
    with path.open("rb") as stream, MDF(stream, **_SETTINGS) as file:
        for group in file.groups:
            count, record = group.channel_group.cycles_nr, group.channel_group.samples_byte_nr
            budget.spend(items=len(group.channels), values=count * len(group.channels), size=count * record)
        for index in range(len(file.groups)):
            found = _group(file, index, skipped)
            columns += grouped(found, f"group{index}") if len(file.groups) > 1 else found
        return Log(f"MDF {file.version}", columns, not_read(skipped, "text or structures"))


def _group(file: Any, index: int, skipped: list[str]) -> list[Column]:
    channels, master = file.groups[index].channels, file.masters_db.get(index)
    chosen = [(None, index, place) for place in range(len(channels)) if place != master]
    signals = file.select(chosen, raw=True, copy_master=False) if chosen else []
    if not signals or not len(signals[0]):
        return []
    time = None
    if master is not None and getattr(channels[master], "sync_type", _TIME) == _TIME:
        stamps = partial(Values, np.array(signals[0].timestamps, float), origin=file.header.start_time.timestamp())
        time = Column(channels[master].name, stamps, "s")
    columns = []
    for signal in signals:
        if signal.samples.dtype.kind not in "biuf":
            skipped.append(signal.name)
            continue
        samples = _physical(signal.samples, signal.conversion)
        if signal.invalidation_bits is not None:
            samples[np.asarray(signal.invalidation_bits, bool)] = np.nan
        columns += timed_channels(signal.name, samples, time, signal.unit)
    return [time, *told_apart(columns)] if time else told_apart(columns)


def _physical(raw: Array, conversion: Any) -> Array:
    """Convert a channel. A code that stands for a word, such as "SNA", is missing among measurements.

    Where every code has a word the channel is a switch or a mode, and keeps the codes of its real states.
    """
    if conversion is None:
        return raw.astype(float)
    samples = np.array(conversion.convert(raw, ignore_value2text_conversions=True), float)
    if getattr(conversion, "referenced_blocks", None) or getattr(conversion, "text_0", None):
        codes = np.unique(raw)
        meanings = conversion.convert(codes, as_object=True)
        words = [
            word.decode("latin-1").strip("\0 ").replace("_", " ") if isinstance(word, bytes) else ""
            for word in meanings
        ]
        states = all(words)
        missing = [
            code
            for code, word in zip(codes, words, strict=True)
            if word and (_NO_VALUE.search(word) or not (states or (code == 0 and _NOUGHT.fullmatch(word))))
        ]
        samples[np.isin(raw, missing)] = np.nan
    return samples
