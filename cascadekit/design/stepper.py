"""The controller as a plain object, for any loop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cascadekit.design.law import ControlLaw
from cascadekit.errors import ArgumentError
from cascadekit.model.names import listing
from cascadekit.numerics.arrays import Array, real_matrix

Values: TypeAlias = ArrayLike | Mapping[str, float]


class Stepper:
    """The controller in absolute units, for any loop: call `step` once each sample.

    Attributes:
        state: the controller's own state. `reset` puts it back to zero.
    """

    def __init__(self, law: ControlLaw) -> None:
        self._law = law
        self.reset()

    def reset(self) -> None:
        """Forget the past."""
        self.state = np.zeros(len(self._law.states))

    def step(self, states: Values, reference: Values | None = None) -> Array:
        """Return the input to apply now. Give signals in order, or as a mapping from their names.

        `states` holds the sensors' readings. Without `reference`, the tracked sensors are held at the operating
        point. A signal that is not finite raises an error and leaves `state` as it was.
        """
        law = self._law
        wanted = law.reference0 if reference is None else _vector(reference, law.references, "reference")
        signals = np.concatenate([_vector(states, law.sensors, "states"), wanted])
        with np.errstate(over="ignore", invalid="ignore"):
            applied, state = law.evaluate(self.state, signals)
        if not (np.isfinite(applied).all() and np.isfinite(state).all()):
            raise ArgumentError("The states are so large that the control law overflows. Check the sensors.")
        self.state = state
        return applied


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
