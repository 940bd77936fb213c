"""A data set matched to a plant, so that every signal is found by its place in [x; u; d]."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cascadekit.data.dataset import DataSet, check_data
from cascadekit.errors import DataError
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array
from cascadekit.text import listing

# An excerpt is made of this many windows, so that it covers the whole log.
_WINDOWS = 16


@dataclass(frozen=True)
class _Segment:
    """The transitions start:stop of one record, whose signals are keyed by their place in [x; u; d]."""

    signals: dict[int, Array]
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class PlantLog:
    """The logged signals of a plant, as views of the data set. Build it with `PlantLog.of`."""

    segments: tuple[_Segment, ...]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, plant: Interconnection, data: DataSet) -> PlantLog:
        """Check that `data` hold what the unknown stages of `plant` need, and match them up."""
        sizes = check_data(data).sizes
        _check_sizes(plant, data)
        notes: list[str] = []
        known = set(plant.signals.names)
        inputs = _match(plant.inputs, data.input_names, known, "the inputs", notes)
        disturbances = _disturbance_rows(plant, data, notes)
        logged = [stage for stage in plant.stages if stage.name in sizes and not stage.internal]
        orders = [
            _match(stage.subsystem.sensors, data.state_names.get(stage.name), known, repr(stage.name), notes)
            for stage in logged
        ]
        segments = []
        for record in data.records:
            signals = {j: record.inputs[row] for j, row in zip(plant.signals.inputs, inputs, strict=True)}
            signals |= dict(
                zip(plant.signals.disturbances, (record.disturbances[i] for i in disturbances), strict=True)
            )
            for stage, order in zip(logged, orders, strict=True):
                states = record.states[stage.name]
                signals |= {column: states[row] for column, row in zip(stage.sensor_columns, order, strict=True)}
            if rested := record.before is not None:
                # One sample of that rest leads the record, so that a move at its very start is seen.
                held = {j: record.before[row] for j, row in zip(plant.signals.inputs, inputs, strict=True)}
                signals = {j: np.append(held.get(j, x[0]), x) for j, x in signals.items()}
            segments.append(_Segment(signals, 0, record.samples + rested))
        if unused := sizes.keys() - {stage.name for stage in logged}:
            notes.append(f"The plant has no stage {listing(sorted(unused))}, so those data are not used.")
        return cls(tuple(segments), tuple(notes))

    @cached_property
    def samples(self) -> int:
        """The number of transitions."""
        return sum(segment.stop - segment.start for segment in self.segments)

    @cached_property
    def linked(self) -> Array:
        """For each transition, whether it starts where the one before it ended."""
        return np.concatenate([np.arange(s.stop - s.start) > 0 for s in self.segments])

    def holds(self, columns: Iterable[int]) -> bool:
        """Return whether all these signals were logged."""
        return all(column in self.segments[0].signals for column in columns)

    def before(self, columns: Iterable[int]) -> Array:
        """Return these states and inputs at the start of each transition: the paper's X₋ and U₋."""
        return self._gather(list(columns), 0)

    def after(self, columns: Iterable[int]) -> Array:
        """Return these states at the end of each transition: the paper's X₊."""
        return self._gather(list(columns), 1)

    def _gather(self, columns: list[int], shift: int) -> Array:
        parts = [
            np.array([s.signals[column][s.start + shift : s.stop + shift] for column in columns]) for s in self.segments
        ]
        whole = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
        return whole.reshape(len(columns), self.samples)

    def records(self) -> list[dict[int, Array]]:
        """Return each record's signals. Each input's last value is repeated, to make it as long as the states."""
        return [
            {j: np.append(x[s.start : s.stop], x[min(s.stop, len(x) - 1)]) for j, x in s.signals.items()}
            for s in self.segments
        ]

    def moved(self, places: dict[int, int]) -> PlantLog:
        """Return this log for a plant in which each signal has another place."""
        moved = (replace(s, signals={places[j]: x for j, x in s.signals.items()}) for s in self.segments)
        return replace(self, segments=tuple(moved))

    def between(self, start: int, stop: int) -> PlantLog:
        """Return the transitions start:stop, counted across the records."""
        segments = []
        for segment in self.segments:
            length = segment.stop - segment.start
            if start < length and stop > 0:
                first, last = segment.start + max(start, 0), segment.start + min(stop, length)
                segments.append(replace(segment, start=first, stop=last))
            start, stop = start - length, stop - length
        return PlantLog(tuple(segments))

    def blocks(self, length: int = 32768) -> Iterator[PlantLog]:
        """Yield consecutive pieces, so that a long log is never copied whole."""
        if self.samples <= length:
            yield self
        else:
            yield from (self.between(start, start + length) for start in range(0, self.samples, length))

    def excerpt(self, most: int) -> PlantLog:
        """Return at most `most` transitions, in evenly spaced windows."""
        if self.samples <= most:
            return self
        length = max(most // _WINDOWS, 1)
        starts = np.linspace(0, self.samples - length, _WINDOWS).astype(int)
        return PlantLog(tuple(s for start in starts for s in self.between(start, start + length).segments))


def check_logged(plant: Interconnection, log: PlantLog | None) -> tuple[Stage, ...]:
    """Return the unknown stages, for which there must be a log."""
    unknown = plant.unknown_stages
    if log is None and unknown:
        raise DataError(f"The dynamics of {listing(stage.name for stage in unknown)} are unknown. Give a DataSet.")
    return unknown


def _check_sizes(plant: Interconnection, data: DataSet) -> None:
    sizes = data.sizes
    if data.n_inputs != len(plant.inputs):
        raise DataError(
            f"The plant has {len(plant.inputs)} inputs ({listing(plant.inputs)}) but the data have "
            f"{data.n_inputs}. Give one row for each input, with time along the last axis."
        )
    needed = {signal for stage in plant.unknown_stages for signal in stage.hears}
    for stage in plant.stages:
        count = stage.size if stage.internal else len(stage.subsystem.sensors)
        signal = "state" if stage.internal or stage.subsystem.outputs is None else "output"
        if stage.name in sizes and sizes[stage.name] != count:
            raise DataError(
                f"Stage {stage.name!r} has {count} {signal}s but its data have {sizes[stage.name]} rows. "
                f"Give one row for each {signal}, with time along the last axis."
            )
        if stage.name not in sizes and not stage.subsystem.known:
            raise DataError(
                f"The data hold no stage {stage.name!r}, only {listing(sizes)}. "
                "Use the plant's stage names as the keys of `states`."
            )
        if stage.name not in sizes and needed.intersection(stage.subsystem.states):
            raise DataError(
                f"The known stage {stage.name!r} drives an unknown one, whose fit needs its states. "
                "Add them to the data, logged or simulated."
            )


def _disturbance_rows(plant: Interconnection, data: DataSet, notes: list[str]) -> Sequence[int]:
    """Return the row of each of the plant's disturbances. A log may name more of them than the plant takes."""
    wanted, given = plant.disturbances, data.disturbance_names
    if data.n_disturbances and set(wanted) <= set(given or ()):
        if unused := [name for name in given or ["d"] if name not in wanted]:
            notes.append(f"The plant has no disturbance {listing(unused)}, so those data are not used.")
        return [(given or ()).index(name) for name in wanted]
    if data.n_disturbances != len(wanted):
        raise DataError(
            f"The plant has the disturbances {listing(wanted)}, but the data have "
            f"{listing(given) if given else data.n_disturbances or 'none'}. Give each as `disturbances` of the DataSet."
        )
    return _match(wanted, given, set(plant.signals.names), "the disturbances", notes)


def _match(
    wanted: Sequence[str], given: Sequence[str] | None, known: set[str], what: str, notes: list[str]
) -> Sequence[int]:
    """Return the row of each wanted signal: by name, or in order where the plant knows none of the names."""
    if given is not None and set(given) == set(wanted):
        return [given.index(name) for name in wanted]
    if given is not None and known.intersection(given):
        raise DataError(
            f"For {what}, the plant names {listing(wanted)} but the data name {listing(given)}. "
            "Use the same names in both."
        )
    if given is not None:
        notes.append(f"The logged {listing(given)} are taken as {listing(wanted)}, in that order.")
    return range(len(wanted))
