"""The one state-space form behind the python-control systems, the stepper and every export."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from cascadekit.design.blocks import PID, Feedforward
from cascadekit.model.names import control_labels
from cascadekit.numerics.arrays import Array, ReadOnlyArrays


@dataclass(frozen=True, eq=False)
class Takeover(ReadOnlyArrays):
    """How a control law takes over from manual control, under which the plant's inputs are u.

    On a plant at rest, its state starts at ξ = start · [v; u − input0]. The first step then sets an offset o, which is
    added to `wanted`, so as to return u. From there o(k+1) = fade · o, and ξ(k+1) gains the term entry · o.

    Attributes:
        on_reset: whether a law that is simply reset starts likewise on its first readings, for u = input0 and with no
            offset. From ξ = 0 an observer would take a plant that rests elsewhere for one that has just jumped.
        resume: under manual control, an observer and the sensors' filters keep running. The other states come last,
            and are set to resume · [ξ; v; u − input0], so that they ask for u.
        expected, tolerance: an observer is up to date if each sensor is within `tolerance` of expected · ξ.
    """

    start: Array
    entry: Array
    fade: float
    on_reset: bool
    resume: Array
    expected: Array
    tolerance: Array


@dataclass(frozen=True, eq=False)
class Clamps(ReadOnlyArrays):
    """The set-points of inner loops, which are clipped in turn before the inputs are, and the integrators that stop.

    Set-point i wants to be its sensor's operating point + (C ξ + D v + F e)ᵢ, and clipping it adds eᵢ.

    Attributes:
        sensors: for each set-point, the place of its sensor. An outer one comes before those that it drives.
        F, E: how e moves the later set-points and then the inputs; and how it moves ξ(k+1).
        pushes: for each state that is an integrator, the sign of its effect on each set-point and then each input.
            It stops while it would push one that is clipped further, which is conditional integration.
    """

    sensors: tuple[int, ...]
    C: Array
    D: Array
    F: Array
    E: Array
    pushes: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class ControlLaw(ReadOnlyArrays):
    """All that the controller computes, for sensors y, references r, measured disturbances d and its own state ξ:

        v      = [y − sensor0; r − reference0; d − disturbance0]
        wanted = input0 + C ξ + D v
        u      = wanted, clipped to [lower, upper]
        ξ(k+1) = A ξ + B v + E (u − wanted)

    Any `clamps` add terms to these, but only while something is clipped.

    Attributes:
        sensors, references, disturbances, inputs, states: the names of y, r, d, u and ξ. A static gain has no ξ.
        tracked: for each reference, the place of its sensor.
        periodic: the places of the references that are followed only as sinusoids. The others are set-points.
        estimates: how many states, at the start of ξ, are an observer's. Their rows of E tell it the applied input.
        takeover: None leaves it to the design, which knows the pace of the loop.
        input_unit: what each input is divided by where several are judged together, as in the sensitivity peak.
        chains, feedforwards: for a law of PID loops, what it was made of: each input's loops, inner first.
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
    disturbances: tuple[str, ...] = ()
    disturbance0: Array = field(default_factory=lambda: np.zeros(0))
    clamps: Clamps | None = None
    input_unit: Array | None = None
    chains: tuple[tuple[PID, ...], ...] = ()
    feedforwards: tuple[Feedforward, ...] = ()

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
        """The operating point of [y; r; d]."""
        return np.concatenate([self.sensor0, self.reference0, self.disturbance0])

    @property
    def signals(self) -> tuple[str, ...]:
        """The names of [y; r; d]."""
        return self.sensors + self.references + self.disturbances

    @property
    def disturbance_places(self) -> range:
        """The places of d in v."""
        return range(len(self.sensors) + len(self.references), len(self.signals))

    @property
    def unit(self) -> Array:
        """`input_unit`, or ones."""
        return np.ones(len(self.inputs)) if self.input_unit is None else self.input_unit

    @property
    def inner(self) -> Clamps:
        """`clamps`, or ones that do nothing."""
        (size, heard), width, none = self.B.shape, len(self.inputs), np.zeros(0)
        shapes = (0, size), (0, heard), (width, 0), (size, 0), (size, width)
        c, d, f, e, pushes = map(np.zeros, shapes)
        return self.clamps or Clamps((), c, d, f, e, pushes, none, none)

    @property
    def inner_sensors(self) -> tuple[str, ...]:
        """The sensors whose set-points the law can keep within limits."""
        return tuple(self.sensors[place] for place in self.inner.sensors)

    @property
    def acts(self) -> bool:
        """Whether the inputs ever leave the operating point."""
        return bool(self.C.any() or self.D.any())

    @property
    def bounds(self) -> list[tuple[str, float, float]]:
        """The name and the limits of each input, unless none has any, and then of each inner set-point that has."""
        limited, inner = np.isfinite([self.lower, self.upper]).any(), self.inner
        inputs = list(zip(self.inputs, self.lower, self.upper, strict=True)) if limited else []
        setpoints = zip(self.inner_sensors, inner.lower, inner.upper, strict=True)
        return inputs + [bound for bound in setpoints if np.isfinite(bound[1:]).any()]

    @property
    def room(self) -> Array:
        """How far each sensor and then each input may fall and rise from the operating point, within `bounds`."""
        limits = {name: ends for name, *ends in self.bounds}
        ends = [limits.get(name, (-np.inf, np.inf)) for name in self.sensors + self.inputs]
        return np.array(ends) - np.concatenate([self.sensor0, self.input0])[:, None]

    def without_feedforward(self) -> ControlLaw:
        """Return the same feedback, which ignores the measured disturbances."""
        heard = ~np.isin(range(len(self.signals)), self.disturbance_places)
        clamps = self.clamps and replace(self.clamps, D=self.clamps.D * heard)
        return replace(self, B=self.B * heard, D=self.D * heard, clamps=clamps, takeover=None, feedforwards=())

    def evaluate(self, state: Array, signals: Array) -> tuple[Array, Array]:
        """Return u and the next ξ, for the `signals` [y; r; d] in absolute units."""
        v = signals - self.signal0
        return self.advance(state, v, *self.wanted(state, v))

    def wanted(self, state: Array, v: Array) -> tuple[Array, Array]:
        """Return the input before it is clipped, and the e of `Clamps`."""
        wanted, clamps = self.input0 + self.D @ v + self.C @ state, self.clamps
        if clamps is None:
            return wanted, np.zeros(0)
        added = np.zeros(len(clamps.sensors))
        for i, place in enumerate(clamps.sensors):
            setpoint = self.sensor0[place] + clamps.C[i] @ state + clamps.D[i] @ v + clamps.F[i] @ added
            added[i] = np.clip(setpoint, clamps.lower[i], clamps.upper[i]) - setpoint
        return wanted + clamps.F[len(added) :] @ added, added

    def advance(self, state: Array, v: Array, wanted: Array, added: Array) -> tuple[Array, Array]:
        """Return u and the next ξ, once `wanted` and e are known."""
        applied = np.clip(wanted, self.lower, self.upper)
        following = self.A @ state + self.B @ v + self.E @ (applied - wanted)
        if self.clamps is None:
            return applied, following
        following += self.clamps.E @ added
        relief = self.clamps.pushes * np.concatenate([added, applied - wanted]) * (following - state)[:, None]
        return applied, np.where((relief < 0).any(axis=1), state, following)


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
