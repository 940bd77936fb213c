"""A design as something that runs: python-control systems, and a plain object with a step method."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from cascadekit.design.matching import aligned_matrices
from cascadekit.design.saturation import antiwindup_gain
from cascadekit.errors import ArgumentError
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.names import control_labels, listing
from cascadekit.numerics.arrays import Array, ReadOnlyArrays, real_matrix

if TYPE_CHECKING:
    import control

    from cascadekit.design.design import Design


@dataclass(frozen=True, eq=False)
class ControlLaw(ReadOnlyArrays):
    """All that the controller computes, for measured states x, references r and its own state η:

        wanted = input0 + state_gain (x − state0) + internal_gain η
        u      = wanted, clipped to [lower, upper]
        η(k+1) = generator η + entry (x[tracked] − r) + antiwindup (u − wanted)

    Without an internal model, η and r are empty.
    """

    states: tuple[str, ...]
    references: tuple[str, ...]
    inputs: tuple[str, ...]
    internal_states: tuple[str, ...]
    tracked: tuple[int, ...]
    state_gain: Array
    internal_gain: Array
    generator: Array
    entry: Array
    antiwindup: Array
    state0: Array
    input0: Array
    lower: Array
    upper: Array
    dt: float | None

    @classmethod
    def of(cls, design: Design) -> ControlLaw:
        """Return the law of `design`."""
        plant, size = design.plant, len(design.plant.measured)
        outputs = [output for model in plant.internal_models for output in model.outputs]
        order, pairs = len(plant.states) - size, [model.matrices(plant.dt) for model in plant.internal_models]
        generator, entry = (linalg.block_diag(np.zeros((0, 0)), *(pair[k] for pair in pairs)) for k in (0, 1))
        internal_gain, antiwindup = design.gain[:, size:], np.zeros((order, len(plant.inputs)))
        limits = np.tile([-np.inf, np.inf], (len(plant.inputs), 1)) if design.limits is None else design.limits
        if order and design.limits is not None:
            antiwindup = antiwindup_gain(design)
        references = tuple(name for model in plant.internal_models for name in model.references)
        names = plant.measured, references, plant.inputs, plant.states[size:]
        gains = design.gain[:, :size], internal_gain, generator, entry, antiwindup
        point, tracked = design.operating_point, tuple(plant.measured.index(output) for output in outputs)
        return cls(*names, tracked, *gains, point.state, point.input, limits[:, 0], limits[:, 1], plant.dt)

    def evaluate(self, internal: Array, states: Array, references: Array) -> tuple[Array, Array]:
        """Return u and the next η."""
        wanted = self.input0 + self.state_gain @ (states - self.state0) + self.internal_gain @ internal
        applied = np.clip(wanted, self.lower, self.upper)
        error = states[list(self.tracked)] - references
        return applied, self.generator @ internal + self.entry @ error + self.antiwindup @ (applied - wanted)

    @property
    def sources(self) -> tuple[str, ...]:
        """What drives the closed loop: the references, and then a disturbance at each input."""
        return (*self.references, *(f"{name}_d" for name in self.inputs))

    def source_matrix(self, b: Array) -> Array:
        """Return the closed loop's input matrix for `sources`, given the plant's B."""
        return np.hstack([np.vstack([np.zeros((len(self.states), len(self.references))), -self.entry]), b])

    @property
    def signature(self) -> dict[str, Any]:
        """The names and the sample time, as python-control's constructors take them."""
        return {
            "inputs": control_labels(self.states + self.references),
            "outputs": control_labels(self.inputs),
            "states": control_labels(self.internal_states),
            "dt": True if self.dt is None else self.dt,
            "name": "controller",
        }


class Stepper:
    """The controller in absolute units, for any loop: call `step` once each sample.

    Attributes:
        state: η, the state of the internal model. `reset` puts it back to zero.
    """

    def __init__(self, law: ControlLaw) -> None:
        self._law = law
        self.reset()

    def reset(self) -> None:
        """Forget the past."""
        self.state = np.zeros(len(self._law.generator))

    def step(
        self, states: ArrayLike | Mapping[str, float], reference: ArrayLike | Mapping[str, float] | None = None
    ) -> Array:
        """Return the input to apply now. Give signals in order, or as a mapping from their names.

        Without `reference`, the tracked states are held at the operating point. A signal that is not finite
        raises an error and leaves `state` as it was.
        """
        law = self._law
        wanted = law.state0[list(law.tracked)]
        if reference is not None:
            wanted = _vector(reference, law.references, "reference")
        with np.errstate(over="ignore", invalid="ignore"):
            applied, state = law.evaluate(self.state, _vector(states, law.states, "states"), wanted)
        if not (np.isfinite(applied).all() and np.isfinite(state).all()):
            raise ArgumentError("The states are so large that the control law overflows. Check the sensors.")
        self.state = state
        return applied


def _vector(value: ArrayLike | Mapping[str, float], names: Sequence[str], what: str) -> Array:
    if not names:
        raise ArgumentError("This controller has no reference. Put an InternalModel last in the plant.")
    if isinstance(value, Mapping):
        if missing := [name for name in names if name not in value]:
            raise ArgumentError(f"{what} lacks {listing(missing)}. Give a value for each of {listing(names)}.")
        value = [value[name] for name in names]
    vector = real_matrix(value, what).ravel()
    if len(vector) != len(names):
        raise ArgumentError(f"{what} has {len(vector)} entries. Give one for each of {listing(names)}.")
    return vector


def linear_system(design: Design) -> control.StateSpace:
    """Return `Design.controller`."""
    import control

    law = ControlLaw.of(design)
    picked = np.eye(len(law.states))[list(law.tracked)]
    b = np.hstack([law.entry @ picked, -law.entry])
    d = np.hstack([law.state_gain, np.zeros((len(law.inputs), len(law.references)))])
    return control.ss(law.generator, b, law.internal_gain, d, remove_useless_states=False, **law.signature)


def absolute_system(design: Design) -> control.NonlinearIOSystem:
    """Return `Design.absolute_controller`."""
    import control

    law = ControlLaw.of(design)

    def output(time: float, internal: Array, signals: Array, params: Any) -> Array:
        return law.evaluate(np.asarray(internal), *np.split(np.asarray(signals), [len(law.states)]))[0]

    def update(time: float, internal: Array, signals: Array, params: Any) -> Array:
        return law.evaluate(np.asarray(internal), *np.split(np.asarray(signals), [len(law.states)]))[1]

    return control.nlsys(update, output, **law.signature)


def closed_loop(design: Design, model: Interconnection) -> control.StateSpace:
    """Return `Design.closed_loop`."""
    import control

    law, (a, b) = ControlLaw.of(design), aligned_matrices(design.plant, model)
    outputs = np.vstack([np.eye(len(law.states), len(a)), design.gain])
    return control.ss(
        *(a + b @ design.gain, law.source_matrix(b), outputs, 0),
        dt=model.with_dt(design.dt).dt or True,
        inputs=control_labels(law.sources),
        outputs=control_labels(law.states + law.inputs),
        states=control_labels(design.plant.states),
        name="closed_loop",
        remove_useless_states=False,
    )
