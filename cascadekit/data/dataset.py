"""Recorded inputs and states, in one or more records."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from types import MappingProxyType
from typing import Any

import numpy as np

from cascadekit.data.record import Record, checked_names, checked_records, checked_stages, require_distinct
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array, frozen, positive_number

__all__ = ["DataSet", "Record"]


@dataclass(frozen=True, init=False, eq=False, repr=False)
class DataSet:
    """The inputs and states of a plant, recorded in one or more experiments. Immutable.

    Signals are in rows and time is along the last axis; a vector is one signal. `inputs` is m × T, or
    m × (T+1) with the last column unused, and `states` maps each stage's name to an n × (T+1) array. For
    several records, give a list of such matrices in place of each.

    `offset` is True for data in absolute units, where an unknown constant is fitted, False for deviations
    from an equilibrium, and None to let the synthesis decide from the data.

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

    def __init__(
        self,
        inputs: Any,
        states: Mapping[str, Any],
        dt: float | None = None,
        *,
        input_names: Sequence[str] | None = None,
        state_names: Mapping[str, Sequence[str]] | None = None,
        offset: bool | None = None,
    ) -> None:
        arrays = checked_stages(states, "its n × (T+1) array")
        input_names = None if input_names is None else checked_names(input_names, "the inputs")
        state_names = _checked_state_names(state_names, arrays)
        self._fill(
            checked_records(inputs, arrays, input_names, state_names), dt, input_names, state_names, offset
        )

    def _fill(
        self,
        records: Iterable[Record],
        dt: float | None,
        input_names: Sequence[str] | None,
        state_names: Mapping[str, Sequence[str]],
        offset: bool | None,
        notes: Iterable[str] = (),
    ) -> None:
        if offset is not None and not isinstance(offset, bool | np.bool_):
            raise DataError(
                f"offset is {offset!r}. Give True for absolute units, False for deviations from an "
                "equilibrium, or None to decide from the data."
            )
        require_distinct(chain(input_names or (), *state_names.values()))
        vars(self).update(
            records=tuple(records),
            dt=None if dt is None else positive_number(dt, "The sample time dt", DataError),
            input_names=input_names,
            state_names=MappingProxyType(dict(state_names)),
            offset=None if offset is None else bool(offset),
            notes=tuple(notes),
        )
        _require_same_sizes(self.records)

    @classmethod
    def _of(cls, *fields: Any) -> DataSet:
        """Wrap records that are already checked, without a copy. Takes the arguments of `_fill`."""
        data = object.__new__(cls)
        data._fill(*fields)
        return data

    def __reduce__(self) -> tuple[Any, ...]:
        names = dict(self.state_names)
        return self._of, (self.records, self.dt, self.input_names, names, self.offset, self.notes)

    @property
    def sizes(self) -> Mapping[str, int]:
        """The number of states of each stage."""
        return MappingProxyType({stage: len(x) for stage, x in self.records[0].states.items()})

    @property
    def n_inputs(self) -> int:
        """The number of inputs, m."""
        return len(self.records[0].inputs)

    @property
    def samples(self) -> int:
        """The number of transitions, over all records."""
        return sum(record.samples for record in self.records)

    @property
    def inputs(self) -> Array:
        """U₋, the input of every transition: m × samples."""
        return _joined([record.inputs for record in self.records])

    def transitions(self, stage: str) -> tuple[Array, Array]:
        """Return X₋ and X₊, the states of `stage` before and after every transition: each n × samples."""
        if stage not in self.sizes:
            raise DataError(f"The data have no stage {stage!r}. Use one of {list(self.sizes)}, or record it.")
        states = [record.states[stage] for record in self.records]
        return _joined([x[:, :-1] for x in states]), _joined([x[:, 1:] for x in states])

    def __repr__(self) -> str:
        return (
            f"DataSet(samples={self.samples}, records={len(self.records)}, inputs={self.n_inputs}, "
            f"stages={dict(self.sizes)}, dt={self.dt})"
        )

    def __str__(self) -> str:
        records = "1 record" if len(self.records) == 1 else f"{len(self.records)} records"
        timing = "no sample time" if self.dt is None else f"dt = {self.dt:g} s"
        units = {True: ", absolute units", False: ", deviations from an equilibrium", None: ""}[self.offset]
        lines = [f"DataSet: {self.samples} samples in {records}, {timing}{units}"]
        lines.append(f"  inputs: {_signals(self.input_names, self.n_inputs)}")
        lines += [f"  stage {s}: {_signals(self.state_names.get(s), n)}" for s, n in self.sizes.items()]
        return "\n".join(lines + [f"  note: {note}" for note in self.notes])


def _signals(names: Sequence[str] | None, count: int) -> str:
    return ", ".join(names) if names else f"{count} unnamed"


def _joined(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else frozen(np.hstack(arrays))


def _checked_state_names(names: Any, stages: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
    if names is None:
        return {}
    if not isinstance(names, Mapping) or not set(names) <= set(stages):
        raise DataError(f"state_names is {names!r}. Give a dict whose keys are among {list(stages)}.")
    return {s: checked_names(names[s], f"the states of stage {s!r}") for s in stages if s in names}


def _require_same_sizes(records: Sequence[Record]) -> None:
    first, *others = [(len(r.inputs), {stage: len(x) for stage, x in r.states.items()}) for r in records]
    for index, other in enumerate(others, start=1):
        if other != first:
            raise DataError(
                f"The sizes disagree: record 0 has {first[0]} input(s) and stages {first[1]}, but record "
                f"{index} has {other[0]} and {other[1]}. Record the same signals in every experiment."
            )
