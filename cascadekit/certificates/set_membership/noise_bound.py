"""What a user declares about the noise in a log."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cascadekit.errors import ArgumentError
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array, positive_number, real_array
from cascadekit.text import listing

Level: TypeAlias = ArrayLike | Mapping[str, ArrayLike]


@dataclass(frozen=True, repr=False)
class NoiseBound:
    """Bounds that every sample of the noise obeys, in the units of each state.

    Each is a number, one number for each measured state in stage order, or a mapping from the names of states
    or stages that covers them all. A state's own entry overrides its stage's.

    Attributes:
        measurement: the most by which a logged state differs from the true one.
        process: the most by which a true state differs from what the plant's linear law gives in one step.

    >>> NoiseBound({"upper": 0.01, "h2": 0.02}).scaled(2)
    NoiseBound(measurement={'upper': 0.02, 'h2': 0.04}, process=0)
    """

    measurement: Level = 0.0
    process: Level = 0.0

    def __post_init__(self) -> None:
        for kind in ("measurement", "process"):
            object.__setattr__(self, kind, _checked(getattr(self, kind), f"The {kind} noise bound"))

    def scaled(self, factor: float) -> NoiseBound:
        """Return the bound with every entry multiplied by `factor`."""
        factor = positive_number(factor, "The factor")
        return NoiseBound(_times(self.measurement, factor), _times(self.process, factor))

    def per_state(self, plant: Interconnection) -> tuple[Array, Array]:
        """Return the measurement and the process bound of each measured state of `plant`."""
        return (
            _per_state(self.measurement, plant, "The measurement noise bound"),
            _per_state(self.process, plant, "The process noise bound"),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return NoiseBound, (_times(self.measurement, 1.0), _times(self.process, 1.0))

    def __repr__(self) -> str:
        return f"NoiseBound(measurement={_text(self.measurement)}, process={_text(self.process)})"


def check_bound(noise: object) -> NoiseBound:
    """Return `noise`, which must be a NoiseBound."""
    if not isinstance(noise, NoiseBound):
        raise ArgumentError(f"The noise is {noise!r}. Give a NoiseBound, such as NoiseBound(measurement=1e-3).")
    return noise


def _checked(level: Any, what: str) -> Any:
    if not isinstance(level, Mapping):
        return _numbers(level, what)
    return MappingProxyType({name: _numbers(value, f"{what} of {name!r}") for name, value in level.items()})


def _numbers(value: Any, what: str) -> float | tuple[float, ...]:
    if not isinstance(value, str | bool | Mapping):
        array = real_array(value, what)
        if array.ndim <= 1 and array.size and np.isfinite(array).all() and array.min() >= 0:
            return tuple(array.tolist()) if array.ndim else float(array)
    raise ArgumentError(f"{what} is {value!r}. Give a finite number, 0 or more, or one for each state.")


def _times(level: Any, factor: float) -> Any:
    if isinstance(level, Mapping):
        return {name: _times(value, factor) for name, value in level.items()}
    return np.multiply(level, factor)


def _text(level: Any) -> str:
    if isinstance(level, Mapping):
        return "{" + ", ".join(f"{name!r}: {_text(value)}" for name, value in level.items()) + "}"
    return "[" + ", ".join(map(_text, level)) + "]" if isinstance(level, tuple) else f"{level:.4g}"


def _per_state(level: Any, plant: Interconnection, what: str) -> Array:
    if not isinstance(level, Mapping):
        return np.array(list(_assigned(level, plant.physical_states, what).values()))
    stages = {stage.name: stage.subsystem.states for stage in plant.stages if not stage.internal}
    found: dict[str, float] = {}
    for name in sorted(level, key=lambda name: name in plant.physical_states):
        states = (name,) if name in plant.physical_states else stages.get(name)
        if states is None:
            raise ArgumentError(
                f"{what} names {name!r}, which the plant does not measure. "
                f"Use its stages ({listing(stages)}) or its states ({listing(plant.physical_states)})."
            )
        if stages.get(name, states) != states:
            raise ArgumentError(
                f"{what} names {name!r}, which is both a stage and a state. Give a list in stage order."
            )
        found |= _assigned(level[name], states, f"{what} of {name!r}")
    if missing := [state for state in plant.physical_states if state not in found]:
        raise ArgumentError(f"{what} leaves out {listing(missing)}. Give each a bound, 0 if it has no noise.")
    return np.array([found[state] for state in plant.physical_states])


def _assigned(value: float | tuple[float, ...], states: tuple[str, ...], what: str) -> dict[str, float]:
    if not isinstance(value, tuple):
        return dict.fromkeys(states, value)
    if len(value) != len(states):
        raise ArgumentError(f"{what} has {len(value)} entries. Give a number, or one for each of {listing(states)}.")
    return dict(zip(states, value, strict=True))
