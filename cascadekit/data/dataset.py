"""Recorded inputs and states, in one or more records."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from types import MappingProxyType
from typing import Any

import numpy as np

from cascadekit.data.adapters import RESPONSE_TIME, frame_log, input_was_interpolated, response_logs
from cascadekit.data.alteration import Alteration, decimated
from cascadekit.data.assembly import Assembly, assemble
from cascadekit.data.readers import Paths, read_logs
from cascadekit.data.record import Record, checked_names, checked_records, checked_stages, require_distinct
from cascadekit.data.selection import Selection, select
from cascadekit.errors import ArgumentError, DataError
from cascadekit.findings import Finding, announce
from cascadekit.numerics.arrays import Array, frozen, positive_count, positive_number


@dataclass(frozen=True, init=False, eq=False, repr=False)
class DataSet:
    """The inputs and states of a plant, recorded in one or more experiments. Immutable.

    Signals are in rows and time is along the last axis; a vector is one signal. For several records, give a list of
    matrices in place of each. `alterations` lists any decimation and resampling.

    Args:
        inputs: m × T, or m × (T+1) with the last column unused.
        states: maps each stage's name to an n × (T+1) array.
        dt: the sample time in seconds.
        outputs, output_names: take the place of `states` and `state_names` for a stage of which only some sensors are
            logged. Both kinds are then found under `states`, `sizes` and `state_names`: the plant's declaration
            decides how they are treated.
        input_names, state_names: a name for each row; the second maps each stage's name to a list.
        disturbances, disturbance_names: signals that drive the plant and are measured, but not commanded. They are
            shaped like `inputs`, and need not be held between samples.
        before: the inputs' values before each record, if the plant was at rest there: a number, one for each input,
            or a dict by name. A step at the very first sample then counts.
        offset: True for data in absolute units, where an unknown constant is fitted, False for deviations from an
            equilibrium, and None to let the synthesis decide from the data.

    >>> data = DataSet([1.0, 0.0, 2.0], {"tank": [0.0, 1.0, 0.5, 2.25]}, dt=4.0)
    >>> data
    DataSet(samples=3, records=1, inputs=1, stages={'tank': 1}, dt=4.0)
    >>> data.transitions("tank")[1].tolist()
    [[1.0, 0.5, 2.25]]
    """

    records: tuple[Record, ...]
    dt: float | None
    input_names: tuple[str, ...] | None
    state_names: Mapping[str, tuple[str, ...]]
    offset: bool | None
    notes: tuple[str, ...]
    alterations: tuple[Alteration, ...]
    disturbance_names: tuple[str, ...] | None

    __iter__ = None  # slicing does not make it a sequence

    def __init__(
        self,
        inputs: Any,
        states: Mapping[str, Any] | None = None,
        dt: float | None = None,
        *,
        outputs: Mapping[str, Any] | None = None,
        input_names: Sequence[str] | None = None,
        state_names: Mapping[str, Sequence[str]] | None = None,
        output_names: Mapping[str, Sequence[str]] | None = None,
        offset: bool | None = None,
        disturbances: Any = None,
        disturbance_names: Sequence[str] | None = None,
        before: Any = None,
    ) -> None:
        arrays = checked_stages(states, outputs, "its n x (T+1) array")
        input_names = None if input_names is None else checked_names(input_names, "the inputs")
        state_names = _stage_names(state_names, states, "state") | _stage_names(output_names, outputs, "output")
        if disturbance_names is not None:
            none = isinstance(disturbance_names, list | tuple) and not disturbance_names
            disturbance_names = None if none else checked_names(disturbance_names, "the disturbances")
        records = checked_records(inputs, arrays, input_names, state_names, disturbances, disturbance_names, before)
        self._fill(records, dt, input_names, state_names, offset, disturbance_names=disturbance_names)

    def _fill(
        self,
        records: Iterable[Record],
        dt: float | None,
        input_names: Sequence[str] | None,
        state_names: Mapping[str, Sequence[str]],
        offset: bool | None,
        notes: Iterable[str] = (),
        alterations: Iterable[Alteration] = (),
        disturbance_names: Sequence[str] | None = None,
    ) -> None:
        if offset is not None and not isinstance(offset, bool | np.bool_):
            raise DataError(
                f"offset is {offset!r}. Give True for absolute units, False for deviations from an "
                "equilibrium, or None to decide from the data."
            )
        require_distinct(chain(input_names or (), disturbance_names or (), *state_names.values()))
        vars(self).update(
            records=tuple(records),
            dt=None if dt is None else positive_number(dt, "The sample time dt", DataError),
            input_names=input_names,
            state_names=MappingProxyType(dict(state_names)),
            offset=None if offset is None else bool(offset),
            notes=tuple(notes),
            alterations=tuple(alterations),
            disturbance_names=disturbance_names or None,
        )
        _require_same_sizes(self.records)

    @classmethod
    def _of(cls, *fields: Any) -> DataSet:
        """Wrap records that are already checked, without a copy. Takes the arguments of `_fill`."""
        data = object.__new__(cls)
        data._fill(*fields)
        return data

    def _fields(self, **changes: Any) -> tuple[Any, ...]:
        """Return the arguments of `_of` for a copy with `changes`."""
        return tuple((vars(self) | {"state_names": dict(self.state_names)} | changes).values())

    @classmethod
    def from_file(
        cls,
        path: Paths,
        inputs: Sequence[str | int],
        states: Mapping[str, Sequence[str | int]] | None = None,
        time: str | int | Sequence[str | int] | None = None,
        dt: float | None = None,
        *,
        outputs: Mapping[str, Sequence[str | int]] | None = None,
        disturbances: Sequence[str | int] | None = None,
        constants: Mapping[str, float] | None = None,
        before: Any = None,
        start: Any = None,
        stop: Any = None,
        resample: float | None = None,
        offset: bool | None = True,
        time_unit: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        skip_rows: int = 0,
        sheet: str | int | None = None,
        channels: str | None = None,
    ) -> DataSet:
        """Read the named columns of a log file, or of a list of them.

        A gap in time or a missing value splits the log into records, with a `DataWarning`.

        Args:
            path: files that each have all the signals are separate records. Otherwise they are joined, by time or else
                by row, and "file:column" settles a name that is in two.
            inputs, disturbances: the columns of the inputs, and of the measured disturbances.
            constants: the value of each of `inputs` that is not a column, such as a heater left at full power.
            before: as in `DataSet`, for the start of each experiment. A record after a gap does not start at rest.
            states, outputs: map each stage's name to its columns: the whole state, or only sensors.
            time, dt: the sample time comes from the column `time` (a list, if the files call it differently), from the
                signals' own time in formats that have one, or from `dt`. Given both, they must agree.
            start, stop: the first and last time to use, as `cascadekit inspect` shows them: a number in the time
                column's own unit, or a date or time of day. In a log of those, a number is seconds from its start.
            resample: where clocks differ or steps are uneven, the sample time of one grid, on which inputs are held
                and all else is interpolated.
            offset: as in `DataSet`. A file is taken to be in absolute units.

        The remaining options settle what a file leaves ambiguous, and an error says when one is needed:
        `time_unit` ("ms", "min", ...), a text file's `encoding` and `delimiter`, the `decimal` mark, the
        `skip_rows` above the header, the `sheet` of a workbook or table of a JSON file, and whether a matrix has its
        `channels` in "rows" or in "columns".
        """
        selection = select(inputs, states, outputs, time, dt, time_unit, resample, disturbances, constants, before)
        selection = selection._replace(start=start, stop=stop)
        logs = read_logs(
            path,
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            skip_rows=skip_rows,
            sheet=sheet,
            channels=channels,
        )
        return cls._assembled(assemble(logs, selection), selection, offset)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        inputs: Sequence[str | int],
        states: Mapping[str, Sequence[str | int]] | None = None,
        time: str | int | None = None,
        dt: float | None = None,
        offset: bool | None = True,
        *,
        outputs: Mapping[str, Sequence[str | int]] | None = None,
        disturbances: Sequence[str | int] | None = None,
        constants: Mapping[str, float] | None = None,
        before: Any = None,
        start: Any = None,
        stop: Any = None,
        resample: float | None = None,
        time_unit: str | None = None,
    ) -> DataSet:
        """Take the named columns of a pandas frame, as `from_file` does those of a file.

        An index of dates or durations is the time unless `time` names a column. Any other index can be
        named as `time`, by its own name or as "index" if it has none.
        """
        selection = select(inputs, states, outputs, time, dt, time_unit, resample, disturbances, constants, before)
        selection = selection._replace(start=start, stop=stop)
        return cls._assembled(assemble([frame_log(frame)], selection), selection, offset)

    @classmethod
    def from_response(
        cls,
        response: Any,
        states: Mapping[str, Sequence[str]] | None = None,
        inputs: Sequence[str] | None = None,
        offset: bool | None = None,
        *,
        outputs: Mapping[str, Sequence[str]] | None = None,
        disturbances: Sequence[str] | None = None,
    ) -> DataSet:
        """Take signals from a python-control time response by their labels. Each trace is a record.

        A label may be that of a state, an output or an input; `inputs` defaults to the response's own, less
        the `disturbances`.
        Simulate a discrete-time system at its own `dt`. Otherwise python-control ramps the input between
        samples where a controller would hold it, and a `DataWarning` says so.
        """
        logs, own_inputs = response_logs(response)
        own_inputs = [name for name in own_inputs if name not in np.atleast_1d(disturbances or ())]
        if inputs is None and not own_inputs:
            raise DataError("The response has no input. Use a forced response, or name outputs as inputs.")
        selection = select(
            own_inputs if inputs is None else inputs, states, outputs, RESPONSE_TIME, disturbances=disturbances
        )
        assembly = assemble(logs, selection)
        if input_was_interpolated(response):
            alarm = (
                "The input of the response was ramped between samples, not held, so a fit to it is wrong. "
                "python-control does that for a continuous-time system, and for time steps longer than a system's "
                "dt. Simulate a discrete-time system (control.sample_system) at its own dt, and then decimate."
            )
            assembly.notes.append(alarm)
            assembly.alarms.append(alarm)
            assembly.alterations.append(Alteration("resampled", False, 1, "the simulation ramped the input"))
        return cls._assembled(assembly, selection, offset)

    @classmethod
    def _assembled(cls, assembly: Assembly, selection: Selection, offset: bool | None) -> DataSet:
        records, dt, notes, alarms, alterations = assembly
        data = cls._of(
            records, dt, selection.inputs, selection.states, offset, notes, alterations, selection.disturbances
        )
        if alarms:
            announce([Finding.of("irregular-log", " ".join(alarms))], stacklevel=3)
        return data

    @classmethod
    def combine(cls, datasets: Iterable[DataSet]) -> DataSet:
        """Return one data set with the records of all. They must agree in signals, `dt` and `offset`."""
        parts = list(datasets) if isinstance(datasets, Iterable) else []
        if not parts or not all(isinstance(part, DataSet) for part in parts):
            raise DataError("There are no data sets to combine. Give a list of one or more DataSet objects.")
        records = [record for part in parts for record in part.records]
        state_names = {
            stage: names
            for stage in parts[0].sizes
            if (names := _shared([part.state_names.get(stage) for part in parts], f"names in stage {stage!r}"))
        }
        input_names = _shared([part.input_names for part in parts], "input names")
        disturbance_names = _shared([part.disturbance_names for part in parts], "disturbance names")
        offset = _shared([part.offset for part in parts], "offset")
        notes = [f"Data set {index}: {note}" for index, part in enumerate(parts) for note in part.notes]
        # One part may have been altered twice in the same way, so only whole histories are merged.
        alterations = chain.from_iterable(dict.fromkeys(part.alterations for part in parts))
        dt = _shared_dt([part.dt for part in parts])
        return cls._of(records, dt, input_names, state_names, offset, notes, alterations, disturbance_names)

    def __getitem__(self, span: slice) -> DataSet:
        """Return the transitions `a:b`, counted across the records, without a copy."""
        start, stop = _checked_span(span, self.samples)
        records = []
        for record in self.records:
            if start < record.samples and stop > 0:
                records.append(record.between(max(start, 0), min(stop, record.samples)))
            start, stop = start - record.samples, stop - record.samples
        return self._of(*self._fields(records=records))

    def decimate(self, k: int) -> DataSet:
        """Return every k-th sample, with a sample time of k × dt.

        This is exact where the input is held for k samples at a time; each record starts where a hold does.
        Otherwise each interval gets its mean input, with a `DataWarning`. The states are not filtered.
        """
        k = positive_count(k, "The decimation factor k", DataError)
        results = [decimated(record, k) for record in self.records]
        records = [record for record, _ in results if record is not None]
        if not records:
            raise DataError(f"No record is long enough to decimate by {k}. Give a smaller factor.")
        alarms = []
        if not (exact := all(held for _, held in results)):
            alarms.append(
                f"The input is not held for {k} samples at a time, so decimation uses its mean over each "
                "interval. That is accurate only if the plant is slow against the new sample time."
            )
        if len(records) < len(results):
            alarms.append(f"{len(results) - len(records)} record(s) too short to decimate by {k} are left out.")
        if alarms:
            announce([Finding.of("irregular-log", " ".join(alarms))], stacklevel=2)
        dt = None if self.dt is None else self.dt * k
        text = f"the log was decimated by {k}" + ("" if exact else ", with the mean of an input that was not held")
        alterations = [*self.alterations, Alteration("decimated", exact, k, text)] if k > 1 else self.alterations
        return self._of(*self._fields(records=records, dt=dt, notes=[*self.notes, *alarms], alterations=alterations))

    def __reduce__(self) -> tuple[Any, ...]:
        return self._of, self._fields()

    @property
    def sizes(self) -> Mapping[str, int]:
        """The number of logged signals, states or sensors, of each stage."""
        return MappingProxyType({stage: len(x) for stage, x in self.records[0].states.items()})

    @property
    def n_inputs(self) -> int:
        """The number of inputs, m."""
        return len(self.records[0].inputs)

    @property
    def n_disturbances(self) -> int:
        """The number of measured disturbances."""
        return len(self.records[0].disturbances)

    @property
    def samples(self) -> int:
        """The number of transitions, over all records."""
        return sum(record.samples for record in self.records)

    @property
    def inputs(self) -> Array:
        """U₋, the input of every transition: m × samples."""
        return _joined([record.inputs for record in self.records])

    @property
    def disturbances(self) -> Array:
        """The measured disturbances of every transition, a row for each."""
        return _joined([record.disturbances for record in self.records])

    def transitions(self, stage: str) -> tuple[Array, Array]:
        """Return X₋ and X₊, the states of `stage` before and after every transition: each n × samples."""
        if stage not in self.sizes:
            raise DataError(f"The data have no stage {stage!r}. Use one of {list(self.sizes)}, or record it.")
        states = [record.states[stage] for record in self.records]
        return _joined([x[:, :-1] for x in states]), _joined([x[:, 1:] for x in states])

    def __repr__(self) -> str:
        disturbances = f"disturbances={self.n_disturbances}, " if self.n_disturbances else ""
        return (
            f"DataSet(samples={self.samples}, records={len(self.records)}, inputs={self.n_inputs}, {disturbances}"
            f"stages={dict(self.sizes)}, dt={self.dt})"
        )

    def __str__(self) -> str:
        records = "1 record" if len(self.records) == 1 else f"{len(self.records)} records"
        timing = "no sample time" if self.dt is None else f"dt = {self.dt:g} s"
        units = {True: ", absolute units", False: ", deviations from an equilibrium", None: ""}[self.offset]
        lines = [f"DataSet: {self.samples} samples in {records}, {timing}{units}"]
        lines.append(f"  inputs: {_signals(self.input_names, self.n_inputs)}")
        if self.n_disturbances:
            lines.append(f"  disturbances: {_signals(self.disturbance_names, self.n_disturbances)}")
        lines += [f"  stage {s}: {_signals(self.state_names.get(s), n)}" for s, n in self.sizes.items()]
        return "\n".join(lines + [f"  note: {note}" for note in self.notes])


def check_data(data: object) -> DataSet:
    """Return `data`, which must be a DataSet."""
    if not isinstance(data, DataSet):
        raise ArgumentError(f"The data are a {type(data).__name__}. Give a DataSet(inputs=U, states={{name: X}}).")
    return data


def _signals(names: Sequence[str] | None, count: int) -> str:
    return ", ".join(names) if names else f"{count} unnamed"


def _joined(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else frozen(np.hstack(arrays))


def _stage_names(names: Any, stages: Mapping[str, Any] | None, kind: str) -> dict[str, tuple[str, ...]]:
    """Return the checked names of the stages' signals, of the `kind` "state" or "output"."""
    if names is None:
        return {}
    stages = stages or {}
    if not isinstance(names, Mapping) or not set(names) <= set(stages):
        raise DataError(
            f"{kind}_names is {names!r}. Give a dict whose keys are among those of {kind}s, {list(stages)}."
        )
    return {s: checked_names(names[s], f"the {kind}s of stage {s!r}") for s in stages if s in names}


def _require_same_sizes(records: Sequence[Record]) -> None:
    if len(counts := {len(record.disturbances) for record in records}) > 1:
        raise DataError(
            f"The records disagree in their number of disturbances: {sorted(counts)}. "
            "Record the same signals in every experiment."
        )
    first, *others = [(len(r.inputs), {stage: len(x) for stage, x in r.states.items()}) for r in records]
    for index, other in enumerate(others, start=1):
        if other != first:
            raise DataError(
                f"The sizes disagree: record 0 has {first[0]} input(s) and stages {first[1]}, but record "
                f"{index} has {other[0]} and {other[1]}. Record the same signals in every experiment."
            )


def _shared(values: Sequence[Any], what: str) -> Any:
    """Return the one value that the data sets state, or None if none does."""
    stated = list(dict.fromkeys(value for value in values if value is not None))
    if len(stated) > 1:
        raise DataError(
            f"The data sets disagree in their {what}: {stated[0]!r} and {stated[1]!r}. "
            "Build each of them in the same way."
        )
    return stated[0] if stated else None


def _shared_dt(times: Sequence[float | None]) -> float | None:
    for dt in times:
        if not math.isclose(dt or 0.0, times[0] or 0.0, rel_tol=1e-3):
            raise DataError(
                f"The sample times disagree: dt is {times[0]} in one data set and {dt} in another. "
                "Give each the same dt, decimating the faster one if need be."
            )
    return times[0]


def _checked_span(span: Any, samples: int) -> tuple[int, int]:
    try:
        start, stop, step = span.indices(samples)
    except (AttributeError, TypeError, ValueError):
        raise DataError(
            f"A DataSet cannot be indexed by {span!r}. Use data[a:b] with whole numbers of samples, "
            "data.records[i] for a record, or data.transitions(stage) for a stage."
        ) from None
    if step != 1:
        raise DataError("A slice cannot have a step, which would skip inputs. Use data.decimate(k).")
    if start >= stop:
        raise DataError(f"The slice {start}:{stop} is empty. Choose a range within the {samples} samples.")
    return start, stop
