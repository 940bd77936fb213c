"""The controller as a plain object, for any loop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cascadekit.design.law import ControlLaw
from cascadekit.design.takeover import takeover_of
from cascadekit.errors import ArgumentError
from cascadekit.model.names import listing
from cascadekit.numerics.arrays import Array, real_matrix

Values: TypeAlias = ArrayLike | Mapping[str, float]


class Stepper:
    """The controller in absolute units, for any loop: call `step` once each sample.

    Attributes:
        state: the controller's own state: that of any observer, and then that of any internal model.
    """

    def __init__(self, law: ControlLaw) -> None:
        self._law, self._takeover = law, takeover_of(law)
        self.reset()

    def reset(self, sensors: Values | None = None, inputs: Values | None = None) -> None:
        """Forget the past. With `sensors` and `inputs`, take over from manual control with no bump.

        Give the readings and the inputs that the plant has now. The next step returns those inputs, within the
        limits, whatever the reference. Observer and integrators start as if the plant had long been there. What they
        cannot account for is added to the input, and fades at the pace of the loop.

        Without them, an observer starts from the readings of the next step, as if the plant were at rest there.

        Example:
            stepper.reset(sensors={"h1": 9.8, "h2": 7.1}, inputs={"pump": 5.5})
        """
        law, manual = self._law, None
        state = np.zeros(len(law.states))
        if sensors is not None or inputs is not None:
            if sensors is None or inputs is None:
                raise ArgumentError("A takeover needs the sensors and the inputs. Give both, or neither for a reset.")
            readings, given = _vector(sensors, law.sensors, "sensors"), _vector(inputs, law.inputs, "inputs")
            start = self._takeover.start
            with np.errstate(over="ignore", invalid="ignore"):
                state = start @ np.concatenate([readings - law.sensor0, given - law.input0])
            _check_finite(state)
            manual = np.clip(given, law.lower, law.upper)
        self.state, self._manual, self._offset = state, manual, np.zeros(len(law.inputs))
        unstarted = manual is None and self._takeover.on_reset
        self._start = self._takeover.start[:, : len(law.sensors)] if unstarted else None

    def step(self, states: Values, reference: Values | None = None) -> Array:
        """Return the input to apply now. Give signals in order, or as a mapping from their names.

        `states` holds the sensors' readings. Without `reference`, the tracked sensors are held at the operating
        point. A signal that is not finite raises an error and leaves `state` as it was.
        """
        law = self._law
        targets = law.reference0 if reference is None else _vector(reference, law.references, "reference")
        signals = np.concatenate([_vector(states, law.sensors, "states"), targets])
        with np.errstate(over="ignore", invalid="ignore"):
            v, state = signals - law.signal0, self.state
            if self._start is not None and not state.any():
                state = self._start @ v[: len(law.sensors)]
            plain = law.wanted(state, v)
            offset = self._offset if self._manual is None else self._manual - plain
            applied, state = law.advance(state, v, plain + offset if self._manual is None else self._manual)
            if offset.any():
                state, offset = state + self._takeover.entry @ offset, self._takeover.fade * offset
        _check_finite(np.concatenate([applied, state, offset]))
        self.state, self._manual, self._offset, self._start = state, None, offset, None
        return applied


def _check_finite(values: Array) -> None:
    if not np.isfinite(values).all():
        raise ArgumentError("The states are so large that the control law overflows. Check the sensors.")


def _vector(value: Values, names: Sequence[str], what: str) -> Array:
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
