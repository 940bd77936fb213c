"""The linear loop of a control law around a plant."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cascadekit.design.law import ControlLaw
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array, StaysReadOnly


class LinearPlant(NamedTuple):
    """x(k+1) = A x + B u and y = C x, with u and y in the order of a control law's inputs and sensors."""

    A: Array
    B: Array
    C: Array
    states: tuple[str, ...]
    dt: float | None

    @classmethod
    def of(cls, model: Interconnection) -> LinearPlant:
        """Return the physical part of a known `model`, from its inputs to its sensors."""
        (a, b), size = model.matrices(), len(model.physical_states)
        sensors = [column for stage in model.stages for column in stage.sensor_columns]
        return cls(a[:size, :size], b[:size], np.eye(size)[sensors], model.physical_states, model.dt)


@dataclass(frozen=True, eq=False)
class Loop(StaysReadOnly):
    """The loop as a state feedback on s = [x; ξ], cut at the plant's inputs: s(k+1) = A s + B u, u = gain · s."""

    law: ControlLaw
    plant: LinearPlant

    @cached_property
    def A(self) -> Array:
        """The plant, and the controller that listens to it."""
        law, plant = self.law, self.plant
        unheard = np.zeros((len(plant.A), len(law.A)))
        return np.block([[plant.A, unheard], [law.B[:, : len(law.sensors)] @ plant.C, law.A]])

    @cached_property
    def B(self) -> Array:
        """Where the inputs enter the plant."""
        return np.vstack([self.plant.B, np.zeros(self.law.E.shape)])

    @cached_property
    def gain(self) -> Array:
        """The controller's outputs, from s."""
        return np.hstack([self.law.D[:, : len(self.law.sensors)] @ self.plant.C, self.law.C])

    @cached_property
    def closed(self) -> Array:
        """A + B · gain."""
        return self.A + self.B @ self.gain

    @property
    def sources(self) -> tuple[str, ...]:
        """What drives the closed loop: the references, and then a disturbance at each input."""
        return (*self.law.references, *(f"{name}_d" for name in self.law.inputs))

    def matrices(self) -> tuple[Array, Array, Array, Array]:
        """Return the closed loop from `sources` to the sensors and then the controller's outputs."""
        law, count = self.law, len(self.law.sensors)
        feedforward = law.D[:, count:]
        entry = np.hstack([np.vstack([self.plant.B @ feedforward, law.B[:, count:]]), self.B])
        outputs = np.vstack([np.pad(self.plant.C, [(0, 0), (0, len(law.A))]), self.gain])
        return self.closed, entry, outputs, np.pad(feedforward, [(count, 0), (0, len(law.inputs))])
