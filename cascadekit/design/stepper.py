"""The controller as a plain object, for any loop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import Enum
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cascadekit.design.law import ControlLaw
from cascadekit.design.takeover import takeover_of
from cascadekit.errors import ArgumentError
from cascadekit.findings import Finding, announce
from cascadekit.numerics.arrays import Array, real_array, real_matrix
from cascadekit.text import listing

Values: TypeAlias = ArrayLike | Mapping[str, float]


class _Last(Enum):
    """What the last call was. The C file has the same states."""

    RESET = 0
    STEP = 1
    TAKEOVER = 2  # Its sample has still to run.
    FIRST_STEP = 3  # It returned the manual inputs.
    TRACK = 4
    BLIND = 5  # A `track` with a failed sensor.


class Stepper:
    """The controller in absolute units, for any loop: call `step` once each sample, or `track` under manual control.

    A measured disturbance that is left out or not finite keeps its last good value, at first its operating point.
    Feedback then goes on alone.

    Attributes:
        state: the controller's own state: that of any observer or filter, and then that of any integrator.
        failed: the names of the signals that the last call did without, as they were not finite.
    """

    def __init__(self, law: ControlLaw) -> None:
        self._law, self._takeover = law, takeover_of(law)
        self.reset()

    def reset(
        self, sensors: Values | None = None, inputs: Values | None = None, disturbances: Values | None = None
    ) -> None:
        """Forget the past. With `sensors` and `inputs`, take over from manual control with no bump.

        Give the readings and the inputs that the plant has now. The next step returns those inputs, within the
        limits, whatever the reference. Observer and integrators start as if the plant had long been there. What they
        cannot account for is added to the input, and fades at the pace of the loop. But takeovers in a row, with at
        most one step between, count as one sample each for as long as an observer predicts their readings.

        Without them, an observer starts from the readings of the next step, as if the plant were at rest there.

        Example:
            stepper.reset(sensors={"h1": 9.8, "h2": 7.1}, inputs={"pump": 5.5})
        """
        law, takeover = self._law, self._takeover
        if sensors is None and inputs is None and disturbances is None:
            self.state, self._v, self._offset = (
                np.zeros(len(names)) for names in (law.states, law.signals, law.inputs)
            )
            self._input = self._before = law.input0
            self._last, self._rested = _Last.RESET, False
            self.failed: tuple[str, ...] = ()
            return
        if sensors is None or inputs is None:
            raise ArgumentError("A takeover needs the sensors and the inputs. Give both, or neither for a reset.")
        readings, given = _vector(sensors, law.sensors, "sensors"), _vector(inputs, law.inputs, "inputs")
        with np.errstate(over="ignore", invalid="ignore"):
            v, failed = self._deviations(readings, law.reference0, disturbances)
            state = self.state
            if self._rested and self._last in (_Last.TAKEOVER, _Last.FIRST_STEP):
                # If the last takeover began a row, the plant was not at rest under its inputs, which may be a move.
                state = self._followed(self._at_rest(self._v, self._before), self._v, self._input)
            elif self._last is _Last.TAKEOVER:
                state = self._followed(state, self._v, self._input)
            surprise = np.abs(v[: len(readings)] - takeover.expected @ state)
            current = self._last not in (_Last.RESET, _Last.BLIND) and (surprise < takeover.tolerance).all()
            goes_on = current and self._last is not _Last.STEP
            state = state if goes_on else self._at_rest(v, given)
        _check_finite(state)
        self._before, self._rested = self._input if current else given, not goes_on and law.clamps is None
        self._keep(_Last.TAKEOVER, state, v, given, np.zeros(len(given)), failed)

    def track(self, sensors: Values, inputs: Values, disturbances: Values | None = None) -> None:
        """Follow a sample of manual control, in place of `step`. `inputs` are what the plant really gets from now.

        The next step returns the last of them, within the limits, and goes on from there. An observer then knows of
        a move that is still on its way to the sensors. A sensor that is not finite raises no error here: the
        controller starts afresh from the next good readings.
        """
        law = self._law
        readings, given = _vector(sensors, law.sensors, "sensors", False), _vector(inputs, law.inputs, "inputs")
        with np.errstate(over="ignore", invalid="ignore"):
            v, failed = self._deviations(readings, law.reference0, disturbances)
            state = self._at_rest(v, given) if self._last in (_Last.RESET, _Last.BLIND) else self.state
            state = self._followed(state, v, given)
        blind = not np.isfinite(np.concatenate([v, state])).all()
        self._rested, last = False, _Last.BLIND if blind else _Last.TRACK
        self._keep(last, self.state if blind else state, v, given, np.zeros(len(given)), failed)

    def step(self, states: Values, reference: Values | None = None, disturbances: Values | None = None) -> Array:
        """Return the input to apply now. Give signals in order, or as a mapping from their names.

        `states` holds the sensors' readings. Without `reference`, the tracked sensors are held at the operating
        point. A sensor or a reference that is not finite raises an error and leaves `state` as it was.
        """
        law, state = self._law, self.state
        targets = law.reference0 if reference is None else _vector(reference, law.references, "reference")
        readings, manual = _vector(states, law.sensors, "states"), np.clip(self._input, law.lower, law.upper)
        first = self._last in (_Last.TAKEOVER, _Last.TRACK, _Last.BLIND)
        with np.errstate(over="ignore", invalid="ignore"):
            v, failed = self._deviations(readings, targets, disturbances)
            if self._last is _Last.BLIND or (self._last is _Last.RESET and self._takeover.on_reset and not state.any()):
                state = self._at_rest(v, self._input)
            if first and not self._rested:
                state = self._resumed(state, v, manual)
            plain, added = law.wanted(state, v)
            offset = manual - plain if first else self._offset
            applied, state = law.advance(state, v, manual if first else plain + offset, added)
            if offset.any():
                state, offset = state + self._takeover.entry @ offset, self._takeover.fade * offset
        _check_finite(np.concatenate([applied, state, offset]))
        self._keep(_Last.FIRST_STEP if first else _Last.STEP, state, v, applied.copy(), offset, failed)
        return applied

    def _deviations(self, readings: Array, targets: Array, disturbances: Values | None) -> tuple[Array, list[str]]:
        """Return v, with the last good value of each disturbance, and the names of the signals that are not finite."""
        law, count = self._law, len(readings) + len(targets)
        given = self._v[count:]
        if disturbances is not None:
            given = _vector(disturbances, law.disturbances, "disturbances", False) - law.disturbance0
        v = np.concatenate([readings - law.sensor0, targets - law.reference0, given])
        good = np.isfinite(v)
        v[count:] = np.where(good[count:], given, self._v[count:])
        return v, [] if good.all() else [law.signals[place] for place in np.flatnonzero(~good)]

    def _at_rest(self, v: Array, inputs: Array) -> Array:
        return self._takeover.start @ np.concatenate([v, inputs - self._law.input0])

    def _resumed(self, state: Array, v: Array, inputs: Array) -> Array:
        reset = self._takeover.resume @ np.concatenate([state, v, inputs - self._law.input0])
        return np.concatenate([state[: len(state) - len(reset)], reset])

    def _followed(self, state: Array, v: Array, inputs: Array) -> Array:
        """Return the state after a sample in which the plant gets `inputs`, whatever the law wants."""
        law, state = self._law, self._resumed(state, v, inputs)
        shortfall = inputs - law.input0 - law.C @ state - law.D @ v
        return law.A @ state + law.B @ v + self._takeover.entry @ shortfall

    def _keep(self, last: _Last, state: Array, v: Array, inputs: Array, offset: Array, failed: list[str]) -> None:
        """Store the outcome of a call, and warn of each signal as it fails."""
        fresh = [name for name in failed if name not in self.failed]
        self._last, self.state, self._v, self._input, self._offset = last, state, v, inputs, offset
        self.failed = tuple(failed)
        if fresh:
            text = f"The reading of {listing(fresh)} is not finite. The controller does without it; check the sensor."
            announce([Finding.of("failed-reading", text)], stacklevel=3)


def _check_finite(values: Array) -> None:
    if not np.isfinite(values).all():
        raise ArgumentError("The states are so large that the control law overflows. Check the sensors.")


def _vector(value: Values, names: Sequence[str], what: str, finite: bool = True) -> Array:
    if not names and what == "reference" and np.size(np.array(value, dtype=object)):
        raise ArgumentError("This controller has no reference. Put an InternalModel last in the plant.")
    if isinstance(value, Mapping):
        if missing := [name for name in names if name not in value]:
            raise ArgumentError(f"{what} lacks {listing(missing)}. Give a value for each of {listing(names)}.")
        value = [value[name] for name in names]
    vector = (real_matrix if finite else real_array)(value, what).ravel()
    if len(vector) != len(names):
        remedy = f"Give one for each of {listing(names)}" if names else "The plant declares none, so leave them out"
        raise ArgumentError(f"{what} has {len(vector)} entries. {remedy}.")
    return vector
