"""The one state-space form behind the python-control systems, the stepper and every export."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cascadekit.model.names import control_labels
from cascadekit.numerics.arrays import Array, ReadOnlyArrays


@dataclass(frozen=True, eq=False)
class Takeover(ReadOnlyArrays):
    """How a control law starts on a plant that is at rest under manual control, with sensors y and inputs u.

    Its state starts at ξ = start · [y − sensor0; u − input0]. The first step then sets an offset o, which is added
    to `wanted`, so as to return u. From there o(k+1) = fade · o, and ξ(k+1) gains the term entry · o.

    With `on_reset`, a law that is simply reset starts likewise on its first readings, for u = input0 and with no
    offset. From ξ = 0 an observer would take a plant that rests elsewhere for one that has just jumped.
    """

    start: Array
    entry: Array
    fade: float
    on_reset: bool


@dataclass(frozen=True, eq=False)
class ControlLaw(ReadOnlyArrays):
    """All that the controller computes, for sensors y, references r and its own state ξ:

        v      = [y − sensor0; r − reference0]
        wanted = input0 + C ξ + D v
        u      = wanted, clipped to [lower, upper]
        ξ(k+1) = A ξ + B v + E (u − wanted)

    Attributes:
        sensors, references, inputs, states: the names of y, r, u and ξ. A static gain has no ξ.
        tracked: for each reference, the place of its sensor.
        periodic: the places of the references that are followed only as sinusoids. The others are set-points.
        estimates: how many states, at the start of ξ, are an observer's. Their rows of E tell it the applied input.
        takeover: None leaves it to the design, which knows the pace of the loop.
    """

    sensors: tuple[str, ...]
    references: tuple[str, ...]
    inputs: tuple[str, ...]
    states: tuple[str, ...]
    tracked: tuple[int, ...]
    A: Array
    B: Array
    C: Array
    D: Array
    E: Array
    sensor0: Array
    input0: Array
    lower: Array
    upper: Array
    dt: float | None
    periodic: tuple[int, ...] = ()
    estimates: int = 0
    takeover: Takeover | None = None

    @property
    def setpoints(self) -> list[int]:
        """The places of the references that are followed at frequency 0."""
        return [place for place in range(len(self.references)) if place not in self.periodic]

    @property
    def reference0(self) -> Array:
        """The references that hold the operating point."""
        return self.sensor0[list(self.tracked)]

    @property
    def signal0(self) -> Array:
        """The operating point of [y; r]."""
        return np.concatenate([self.sensor0, self.reference0])

    @property
    def acts(self) -> bool:
        """Whether the inputs ever leave the operating point."""
        return bool(self.C.any() or self.D.any())

    @property
    def bounds(self) -> list[tuple[str, float, float]]:
        """The name and the limits of each input, or nothing where no input has any."""
        limited = np.isfinite([self.lower, self.upper]).any()
        return list(zip(self.inputs, self.lower, self.upper, strict=True)) if limited else []

    def evaluate(self, state: Array, signals: Array) -> tuple[Array, Array]:
        """Return u and the next ξ, for the `signals` [y; r] in absolute units."""
        v = signals - self.signal0
        return self.advance(state, v, self.wanted(state, v))

    def wanted(self, state: Array, v: Array) -> Array:
        """Return the input before it is clipped."""
        return self.input0 + self.D @ v + self.C @ state

    def advance(self, state: Array, v: Array, wanted: Array) -> tuple[Array, Array]:
        """Return u and the next ξ, once `wanted` is known."""
        applied = np.clip(wanted, self.lower, self.upper)
        return applied, self.A @ state + self.B @ v + self.E @ (applied - wanted)


def distinct_names(names: Iterable[str]) -> tuple[str, ...]:
    """Return `names`, with underscores before any that python-control could not tell from a later one.

    >>> distinct_names(["a.b", "c", "a_b"])
    ('_a.b', 'c', 'a_b')
    """
    kept: dict[str, str] = {}
    for name in reversed(list(names)):
        while (label := control_labels([name])[0]) in kept:
            name = f"_{name}"
        kept[label] = name
    return tuple(reversed(kept.values()))
