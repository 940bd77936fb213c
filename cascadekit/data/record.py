"""One unbroken stretch of samples, and the checks that turn a caller's arrays into one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np

from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array, frozen, real_array

# Arrays with fewer rows than this could as well be a very short record, so they are not called transposed.
_MANY_SIGNALS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """T consecutive transitions: `inputs` is m × T, and `states` maps each stage to an n × (T+1) array.

    `disturbances` has a row of T for each measured disturbance. `before` is each input's value before the record,
    if the plant is known to have been at rest there.
    """

    inputs: Array
    states: Mapping[str, Array]
    disturbances: Array = field(default_factory=lambda: np.empty(0))
    before: Array | None = None

    def __post_init__(self) -> None:
        if not len(self.disturbances):
            object.__setattr__(self, "disturbances", np.empty((0, self.samples)))
        for array in self.inputs, self.disturbances, self.before:
            if array is not None:
                frozen(array)
        object.__setattr__(self, "states", MappingProxyType({s: frozen(x) for s, x in self.states.items()}))

    @property
    def samples(self) -> int:
        """The number of transitions, T."""
        return int(self.inputs.shape[1])

    def between(self, start: int, stop: int) -> Record:
        """Return a view of the transitions from `start` up to, but not including, `stop`."""
        states = {s: x[:, start : stop + 1] for s, x in self.states.items()}
        before = None if start else self.before
        return Record(self.inputs[:, start:stop], states, self.disturbances[:, start:stop], before)

    def __reduce__(self) -> tuple[Any, ...]:
        return Record, (self.inputs, dict(self.states), self.disturbances, self.before)

    def __repr__(self) -> str:
        return f"Record(samples={self.samples}, stages={list(self.states)})"


def checked_stages(states: Any, outputs: Any, holding: str) -> dict[str, Any]:
    """Return `states` and `outputs` as one dict, which must map at least one stage name to `holding`."""
    remedy = f"Give a dict that maps each stage's name to {holding}"
    stages: dict[str, Any] = {}
    for keyword, given in ("states", states), ("outputs", outputs):
        if given is not None and not isinstance(given, Mapping):
            raise DataError(f"{keyword} names no stage. {remedy}.")
        for stage, value in (given or {}).items():
            if not isinstance(stage, str) or not stage.strip():
                raise DataError(f"The stage name {stage!r} is blank or not text. Use the subsystem's name.")
            if stage in stages:
                raise DataError(
                    f"Stage {stage!r} is in both states and outputs. Keep it in states if its whole state is "
                    "logged, and otherwise in outputs."
                )
            stages[stage] = value
    if not stages:
        keyword = "states" if outputs is None else "outputs"
        raise DataError(f"{keyword} names no stage. {remedy}, as states or as outputs.")
    return stages


def checked_names(names: Any, what: str) -> tuple[str, ...]:
    """Return `names` as a tuple of non-blank strings. One string is one name."""
    ordered = isinstance(names, Iterable) and not isinstance(names, str | set | frozenset)
    listed = tuple(names) if ordered else (names,)
    if not listed or not all(isinstance(name, str) and name.strip() for name in listed):
        raise DataError(f"The names of {what} are {names!r}. Give a list of one or more non-blank strings.")
    return tuple(str(name) for name in listed)


def require_distinct(names: Iterable[str]) -> None:
    """Refuse a name that stands for two signals."""
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(f"The signal {name!r} is named {count} times. Give each signal its own name.")


def checked_before(before: Any, names: Sequence[str] | None, count: int) -> Array | None:
    """Return the value of each of `count` inputs before a record, from a number, a list or a mapping by name."""
    if before is None:
        return None
    if isinstance(before, Mapping):
        if set(before) != set(names or ()) or not before:
            remedy = f"Give a value for each of {list(names)}" if names else "Give input_names too, or a list"
            raise DataError(f"before names {list(before)}, which are not the inputs. {remedy}.")
        before = [before[name] for name in names or ()]
    values = real_array(before, "before", DataError)
    if values.shape not in ((), (count,)) or not np.isfinite(values).all():
        raise DataError(
            f"before is {before!r}. Give one finite number, or one for each of the {count} input(s). "
            "For records that start from different values, build a data set of each and combine them."
        )
    return np.full(count, values)


def checked_records(
    inputs: Any,
    states: dict[str, Any],
    input_names: Sequence[str] | None,
    state_names: Mapping[str, Sequence[str]],
    disturbances: Any = None,
    disturbance_names: Sequence[str] | None = None,
    before: Any = None,
) -> tuple[Record, ...]:
    """Copy the caller's arrays, or lists of arrays, into records."""
    labels = ["the input", *(f"stage {stage!r}" for stage in states)]
    names = [input_names, *(state_names.get(stage) for stage in states)]
    given = [inputs, *states.values()]
    if disturbances is not None:
        given, labels = [*given, disturbances], [*labels, "the disturbances"]
    elif disturbance_names:
        raise DataError("disturbance_names is given without disturbances. Give their values too.")
    experiments = _by_record(given, labels)
    records = []
    for index, values in enumerate(experiments):
        whats = [f"{label} in record {index}" for label in labels] if len(experiments) > 1 else labels
        u, *xs = _checked_arrays(values[: len(names)], whats[: len(names)], names)
        d = u[:0] if disturbances is None else _disturbances(values[-1], whats[-1], disturbance_names, u.shape[1])
        records.append(Record(u, dict(zip(states, xs, strict=True)), d, checked_before(before, input_names, len(u))))
    return tuple(records)


def _by_record(values: list[Any], labels: list[str]) -> list[Sequence[Any]]:
    counts = [len(value) if isinstance(value, list | tuple) else None for value in values]
    if not any(count and _is_matrix(value[0]) for count, value in zip(counts, values, strict=True)):
        return [values]
    if len(set(counts)) > 1:
        found = ", ".join(f"{label} has {count or 1}" for label, count in zip(labels, counts, strict=True))
        raise DataError(f"The numbers of records disagree: {found}. Give each a list, one array a record.")
    return list(zip(*values, strict=True))


def _is_matrix(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and (isinstance(value[0], list | tuple) or getattr(value[0], "ndim", 0) == 1)
    return getattr(value, "ndim", 0) == 2


def _checked_arrays(values: Sequence[Any], whats: list[str], names: list[Any]) -> list[Array]:
    """Return the input and then each stage's states, with lengths that agree and finite entries."""
    arrays = [_signal_rows(value, what) for value, what in zip(values, whats, strict=True)]
    _require_time_last(arrays, names)
    samples = _common_samples(arrays, whats)
    arrays[0] = arrays[0][:, :samples]
    for array, what, signals in zip(arrays, whats, names, strict=True):
        _require_named(array, what, signals)
        _require_finite(array, what, signals)
    return arrays


def _disturbances(value: Any, what: str, names: Sequence[str] | None, samples: int) -> Array:
    if getattr(value, "ndim", 0) == 2 and not len(value) and not names:  # as a record without any holds them
        return np.empty((0, samples))
    array = _signal_rows(value, what)
    if array.shape[1] - samples not in (0, 1):
        raise DataError(
            f"The array for {what} has shape {array.shape}. Give a row for each, of {samples} or {samples + 1} "
            "samples like the input."
        )
    _require_named(array, what, names)
    _require_finite(array[:, :samples], what, names)
    return array[:, :samples]


def _require_named(array: Array, what: str, names: Sequence[str] | None) -> None:
    if names is not None and len(names) != len(array):
        raise DataError(
            f"There are {len(names)} names for {what}, but it has {len(array)} rows. "
            "Give one name a row, with signals in rows and time along the last axis."
        )


def _signal_rows(value: Any, what: str) -> Array:
    if np.ma.is_masked(value):
        raise DataError(f"There are masked values in {what}. Split the data into records around them.")
    array = frozen(real_array(value, f"What was given for {what}", DataError))
    if array.ndim not in (1, 2) or array.size == 0:
        raise DataError(
            f"The array for {what} has shape {array.shape}. Give signals in rows and samples in columns, "
            "or a list of such arrays for several records."
        )
    return np.atleast_2d(array)


def _lengths_agree(lengths: Sequence[int]) -> bool:
    return len(set(lengths[1:])) == 1 and lengths[1] - lengths[0] in (0, 1)


def _require_time_last(arrays: list[Array], names: list[Any]) -> None:
    """Refuse arrays that are all transposed, whose column counts can agree by chance."""
    rows = [len(array) for array in arrays]
    named = any(given is not None and len(given) == count for given, count in zip(names, rows, strict=True))
    if not named and _lengths_agree(rows) and min(rows) >= max(_MANY_SIGNALS, arrays[1].shape[1]):
        raise DataError(
            f"The arrays look transposed: their shapes are {', '.join(str(a.shape) for a in arrays)}. "
            "Put signals in rows and time along the last axis: pass each array's .T."
        )


def _common_samples(arrays: list[Array], whats: list[str]) -> int:
    lengths = [array.shape[1] for array in arrays]
    if _lengths_agree(lengths) and lengths[1] > 1:
        return int(lengths[1] - 1)
    if _lengths_agree([max(array.shape) for array in arrays]):
        for array, what in zip(arrays, whats, strict=True):
            if array.shape[0] > array.shape[1]:
                raise DataError(
                    f"The array for {what} looks transposed: its shape is {array.shape}. "
                    "Put signals in rows and time along the last axis: pass its .T."
                )
    if _lengths_agree(lengths):
        raise DataError(f"There is only one sample of {whats[1]}, so no transition. Give at least two.")
    found = ", ".join(f"{what} has {length}" for what, length in zip(whats, lengths, strict=True))
    raise DataError(f"The lengths disagree: {found} samples. Give every stage T+1 samples, and the input T or T+1.")


def _require_finite(array: Array, what: str, names: Sequence[str] | None) -> None:
    if np.isfinite(array.min()) and np.isfinite(array.max()):  # NaN carries through both, with no temporary
        return
    row, sample = np.unravel_index(np.argmin(np.isfinite(array)), array.shape)
    raise DataError(
        f"Signal {repr(names[int(row)]) if names else row} of {what} is not finite at sample {sample} "
        f"({array[row, sample]}). Leave that sample out, by splitting the data into records around it."
    )
