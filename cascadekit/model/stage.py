"""A subsystem in its place in an interconnection."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cascadekit.model.internal_model import InternalModel
from cascadekit.model.subsystem import Subsystem
from cascadekit.numerics.arrays import Array, StaysReadOnly, frozen


@dataclass(frozen=True, eq=False)
class Stage(StaysReadOnly):
    """A subsystem with the signals that drive it: x_i(k+1) = F · [x; u; d][columns], where x stacks all states.

    Attributes:
        subsystem: what was declared.
        rows: where the stage's own states lie in x.
        hears: the names of the upstream states, in stage order, and then of the inputs and disturbances, that drive it.
        columns: where its own states and then those signals lie in [x; u; d].
        wiring: for a known stage, the matrix that turns those signals into the w of A x + B w.
    """

    subsystem: Subsystem
    rows: slice
    hears: tuple[str, ...]
    columns: Array
    wiring: Array

    @property
    def name(self) -> str:
        """The subsystem's name."""
        return self.subsystem.name

    @property
    def size(self) -> int:
        """The number of its own states."""
        return self.subsystem.size

    @property
    def own(self) -> list[int]:
        """The places of its own states in [x; u; d]."""
        return list(range(self.rows.start, self.rows.stop))

    @property
    def sensor_columns(self) -> list[int]:
        """The places of its sensors in [x; u; d]."""
        return [self.rows.start + self.subsystem.states.index(sensor) for sensor in self.subsystem.sensors]

    @property
    def kind(self) -> str:
        """What a user is told that it is: "internal model", "known" or "unknown"."""
        return "internal model" if self.internal else "known" if self.subsystem.known else "unknown"

    @cached_property
    def internal(self) -> bool:
        """Whether the stage runs in the controller rather than in the plant."""
        return isinstance(self.subsystem, InternalModel)

    def matrices(self, dt: float | None) -> tuple[Array, Array]:
        """Return A of a known stage, and its coupling to the signals that it hears."""
        a, b = self.subsystem.matrices(dt)
        return a, b @ self.wiring

    def dynamics(self, dt: float | None) -> Array:
        """Return F = [A, coupling] of a known stage."""
        return frozen(np.hstack(self.matrices(dt)))
