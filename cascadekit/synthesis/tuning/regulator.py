"""The family of controllers that `tune` chooses from, and how fast each one is.

It is offset-free LQG. A Kalman filter estimates the state and one constant load for each sensor. An LQR gain steers the
state to the equilibrium at which, under those loads, the tracked sensors meet their references.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from cascadekit.errors import SolveError
from cascadekit.model.internal_model import InternalModel
from cascadekit.model.names import listing
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.numerics.frequency import resolvent
from cascadekit.numerics.riccati import square_root_riccati
from cascadekit.synthesis.observers.kalman import TRACE, ObservedPlant
from cascadekit.synthesis.tuning.steps import Step, clipped_errors, summed_error

# An equilibrium is found if its equations hold to within this.
_BALANCED = 1e-6
# An oscillator's state weighs as much as the error that it would gather in so many radians of its period.
_OSCILLATOR_RADIANS = 6.0


@dataclass(frozen=True, eq=False)
class Regulator:
    """u = feedback · ξ̂ + oscillation · η + feedforward · r, where η is the state of any oscillators."""

    feedback: Array
    oscillation: Array
    feedforward: Array


@dataclass(frozen=True, eq=False)
class Family:
    """Builds the two halves of a controller for `plant`, in its units."""

    plant: ObservedPlant

    @cached_property
    def oscillators(self) -> tuple[InternalModel, ...]:
        """The declared internal models without their integrators, which the estimated loads replace."""
        declared = self.plant.fit.plant.internal_models
        return tuple(
            InternalModel(model.name, model.outputs, [f for f in model.frequencies if f])
            for model in declared
            if any(model.frequencies)
        )

    @cached_property
    def pace(self) -> int:
        """The number of samples that the slowest sensor takes to move, or else the plant's longest possible delay."""
        return max(self.plant.size, self.plant.fit.horizon)

    @cached_property
    def _generator(self) -> tuple[Array, Array]:
        """Return S and G of η(k+1) = S η + G (y − r), with G over all sensors."""
        realised = self.plant.fit.plant
        pairs = [model.matrices(realised.dt) for model in self.oscillators]
        generator, entry = (linalg.block_diag(np.zeros((0, 0)), *(pair[k] for pair in pairs)) for k in (0, 1))
        outputs = [realised.sensors.index(output) for model in self.oscillators for output in model.outputs]
        return generator, entry @ np.eye(len(realised.sensors))[outputs]

    @cached_property
    def oscillator_unit(self) -> Array:
        """What each of η was divided by: the unit of the sensor that drives it."""
        sensors, unit = self.plant.fit.plant.sensors, self.plant.sensor_unit
        names = [name for m in self.oscillators for name in m.outputs for _ in range(2 * len(m.frequencies))]
        return np.array([unit[sensors.index(name)] for name in names])

    @cached_property
    def _system(self) -> tuple[Array, Array, Array]:
        """Return A, B and the tracked sensors' C, for the state [x; η]."""
        plant, size, (generator, entry) = self.plant, self.plant.size, self._generator
        a = linalg.block_diag(plant.A[:size, :size], generator)
        a[size:, :size] = entry @ plant.C[:, :size]
        more = [(0, len(generator)), (0, 0)]
        return a, np.pad(plant.B[:size], more), np.pad(plant.C[plant.tracked, :size], more[::-1])

    @cached_property
    def equilibria(self) -> tuple[Array, Array]:
        """The state and the least input at rest, for each unit load and then each unit reference."""
        plant, size = self.plant, self.plant.size
        tracked = plant.C[plant.tracked, :size]
        balance = np.block(
            [[plant.A[:size, :size] - np.eye(size), plant.B[:size]], [tracked, 0 * tracked @ plant.B[:size]]]
        )
        wanted = linalg.block_diag(-plant.A[:size, size:], np.eye(len(tracked)))
        unit = np.maximum(np.abs(balance).max(axis=1, keepdims=True), TINY)
        found = np.linalg.lstsq(balance / unit, wanted / unit)[0]
        if np.abs(balance @ found - wanted).max() > _BALANCED * max(np.abs(wanted).max(), 1):
            names = listing(plant.fit.plant.sensors[j] for j in plant.tracked)
            raise SolveError(
                f"In the fitted model, no constant input holds {names} at a chosen value. Check that each input moves "
                "the sensors in the log, or track other sensors."
            )
        return found[:size], found[size:]

    def regulator(self, effort: float) -> Regulator:
        """Return the LQR gain for the cost Σ |error|² + effort² |u|²."""
        (a, b, tracked), size = self._system, self.plant.size
        rates = np.arccos(np.diagonal(a)[size:])  # Each oscillator is a rotation by its frequency.
        weights = np.diag(np.concatenate([np.full(size, TRACE), rates / _OSCILLATOR_RADIANS]))
        gain = square_root_riccati(a, b / effort, np.vstack([tracked, weights]))[0] / effort
        states, inputs = self.equilibria
        on_loads, feedforward = np.hsplit(inputs - gain[:, :size] @ states, [len(self.plant.at_input)])
        return Regulator(np.hstack([gain[:, :size], on_loads]), gain[:, size:], feedforward)

    def kalman_gain(self, jitter: float, drift: float, inner_drift: float) -> Array:
        """Return the filter's gain for white noise `jitter` at the inputs, and loads that wander at these rates."""
        plant, size = self.plant, self.plant.size
        rates = np.where(plant.at_input >= 0, drift, inner_drift * self._load_units)
        trace = np.full(size, TRACE * plant.noise.min())
        return plant.kalman_gain(np.hstack([jitter * plant.B, np.diag(np.concatenate([trace, rates]))]))

    @cached_property
    def _load_units(self) -> Array:
        """The size of each load that moves some sensor by its noise, over the time that the sensors take to move."""
        plant, size = self.plant, self.plant.size
        states = resolvent(plant.A[:size, :size], plant.A[:size, size:], np.array([1 / self.pace]))[0]
        return 1 / np.maximum(np.abs(plant.C[:, :size] @ states / plant.noise[:, None]).max(axis=0), TINY)

    def oscillation(self, regulator: Regulator, angles: Array) -> Array | float:
        """Return the response of the oscillators' term of u to the sensors."""
        return regulator.oscillation @ resolvent(*self._generator, angles) if self.oscillators else 0.0

    def largest_move(self, room: Array) -> Array:
        """Return the step in each reference whose new equilibrium would take up all of some input's `room`."""
        held = self.equilibria[1][:, -len(self.plant.tracked) :]
        return 1 / np.maximum(np.abs(held / room[:, None]).max(axis=0), TINY)

    def setpoint_errors(self, regulators: Sequence[Regulator], moves: Array, room: Array) -> Array:
        """Return the summed |error| of each regulator after each step, as a share of it, with the inputs clipped.

        `moves` is sizes × references, and the result regulators × sizes × references.
        """
        (a, b, tracked), size = self._system, self.plant.size
        states, inputs = (np.hstack([rest[:, -len(tracked) :] * move for move in moves]) for rest in self.equilibria)
        step = Step(a, b, tracked, -np.pad(states, [(0, len(a) - size), (0, 0)]), inputs)
        gains = np.array([np.hstack([regulator.feedback[:, :size], regulator.oscillation]) for regulator in regulators])
        return clipped_errors(step, gains, room, self.pace).reshape(len(gains), *moves.shape)

    def load_errors(self, regulator: Regulator, gain: Array) -> Array:
        """Return the summed |error| after a unit step in each load."""
        plant, size, (a, b, tracked) = self.plant, self.plant.size, self._system
        keep, loads = np.eye(len(gain)) - gain @ plant.C, len(plant.at_input)
        # The state is that of the plant less its new equilibrium, and then the error of the estimate.
        loop = linalg.block_diag(
            a + b @ np.hstack([regulator.feedback[:, :size], regulator.oscillation]), keep @ plant.A
        )
        loop[: len(a), len(a) :] = -b @ regulator.feedback
        start = np.vstack([-self.equilibria[0][:, :loads], np.zeros((len(a) - size, loads)), keep[:, size:]])
        return summed_error(loop, start, np.pad(tracked, [(0, 0), (0, len(gain))]))
