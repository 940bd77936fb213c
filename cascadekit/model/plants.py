"""One linear plant or many, from the inputs to the sensors: what a loop is closed around."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cascadekit.model.cascade import Cascade
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.frequency import FrequencyResponse
from cascadekit.numerics.stability import eigenvalues

# This frequency, in rad/sample, stands for zero, at which an integrator has no response.
AT_REST = 1e-9


class Responses(NamedTuple):
    """Several plants at the same frequencies.

    Attributes:
        gain: plants × frequencies × sensors × inputs.
        phase: plants × frequencies; that of the characteristic polynomial det(I − A q⁻¹), as a unit number.
        disturbance: plants × frequencies × sensors × measured disturbances.
    """

    gain: Array
    phase: Array
    disturbance: Array

    @classmethod
    def joined(cls, parts: Sequence[Responses]) -> Responses:
        """Return the plants of all `parts`, in order."""
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


class Plants(ABC):
    """Plants with the same inputs and sensors, in deviations and in the user's units. Their states may differ."""

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    def labels(self) -> Array:
        """For each, which of the plants that a log shows it stands for, or "". The first of a label fits best."""
        return np.full(len(self), "")

    @abstractmethod
    def response(self, angles: Array) -> Responses:
        """Return every plant's response at these frequencies in rad/sample."""

    @abstractmethod
    def stacks(self, count: int | None = None) -> list[StateSpacePlants]:
        """Return the first `count` plants, or all, in state space: in order, in runs that share their states."""


@dataclass(frozen=True, eq=False)
class StateSpacePlants(Plants):
    """x(k+1) = A x + B u + Bd d and y = C x. A, B and Bd are stacks, with one matrix for each plant; all share C."""

    A: Array
    B: Array
    C: Array
    Bd: Array = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if not self.Bd.size:
            object.__setattr__(self, "Bd", self.B[:, :, :0])

    @classmethod
    def of(cls, plant: Cascade, whole: Array | None = None) -> StateSpacePlants:
        """Return the physical part of a known `plant`, or of each [A B] of a stack that has its signals."""
        signals, whole = plant.signals, np.hstack(plant.matrices())[None] if whole is None else whole
        size = len(signals.physical)
        b, bd = (whole[:, :size][:, :, places] for places in (signals.inputs, signals.disturbances))
        return cls(whole[:, :size, :size], b, np.eye(size)[signals.sensors], bd)

    def __len__(self) -> int:
        return len(self.A)

    @property
    def entry(self) -> Array:
        """The stack of [B Bd]."""
        return np.concatenate([self.B, self.Bd], axis=2)

    def response(self, angles: Array) -> Responses:
        """Return every plant's response at these frequencies in rad/sample."""
        points = np.exp(1j * angles)
        gain = np.array([FrequencyResponse(a, b, self.C)(points) for a, b in zip(self.A, self.entry, strict=True)])
        gain, disturbance = np.split(gain, [self.B.shape[2]], axis=3)
        return Responses(gain, characteristic_phase(self.A, angles), disturbance)

    def stacks(self, count: int | None = None) -> list[StateSpacePlants]:
        """Return the first `count` plants, or all."""
        return [StateSpacePlants(self.A[:count], self.B[:count], self.C, self.Bd[:count])]


@dataclass(frozen=True, eq=False)
class LabelledPlants(Plants):
    """`count` plants from `parts` of one size, taken in turn, so that the first few stand for all the labels."""

    parts: Mapping[str, Plants]
    count: int

    def __len__(self) -> int:
        return self.count

    @property
    def labels(self) -> Array:
        """For each plant, the label of its part."""
        return np.resize(list(self.parts), self.count)

    def response(self, angles: Array) -> Responses:
        """Return every plant's response at these frequencies in rad/sample."""
        found = (np.stack(own, axis=1) for own in zip(*(p.response(angles) for p in self.parts.values()), strict=True))
        return Responses(*(own.reshape(len(own) * own.shape[1], *own.shape[2:])[: self.count] for own in found))

    def stacks(self, count: int | None = None) -> list[StateSpacePlants]:
        """Return the first `count` plants, or all, each as a stack of its own."""
        count, width = min(count or self.count, self.count), len(self.parts)
        stacks = [part.stacks(-(-count // width))[0] for part in list(self.parts.values())[:count]]
        places = ((stacks[k % width], [k // width]) for k in range(count))
        return [StateSpacePlants(own.A[k], own.B[k], own.C, own.Bd[k]) for own, k in places]


def characteristic_phase(a: Array, angles: Array) -> Array:
    """Return the phase of det(I − A q⁻¹) as a unit number, for each A of a stack and each frequency."""
    return np.exp(1j * np.angle(1 - np.exp(-1j * angles)[:, None] * eigenvalues(a)[:, None]).sum(axis=2))
