"""Offset-free LQG control, and the errors that it leaves after steps.

A Kalman filter estimates the state and one constant load for each sensor. An LQR gain steers the state to the target
at which, under those loads, the tracked sensors meet their references. See Muske and Badgwell (Journal of Process
Control, 2002), and Pannocchia and Rawlings (AIChE Journal, 2003).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from cascadekit.design.loop_response import ControllerResponse
from cascadekit.design.parts import Observer
from cascadekit.findings import Finding
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.internal_model import InternalModel
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.numerics.frequency import resolvent
from cascadekit.numerics.riccati import square_root_riccati
from cascadekit.synthesis.kalman import REGULARISATION, AugmentedPlant, steady_targets
from cascadekit.synthesis.tuning.iae import clipped_iae, free_iae
from cascadekit.text import listing

# To hold a set-point step may take this share of an input's headroom, which leaves some to get there with.
_HOLDING_SHARE = 0.7
# An oscillator's state weighs as much as the error that it would gather in so many radians of its period.
_OSCILLATOR_RADIANS = 6.0


@dataclass(frozen=True, eq=False)
class Regulator:
    """u = gain · [x̂; η] + on_loads · d̂ + feedforward · r, where η is the state of any oscillators."""

    gain: Array
    on_loads: Array
    feedforward: Array


@dataclass(frozen=True, eq=False)
class OffsetFreeLQG:
    """Builds the two halves of a controller for `plant`, in its units."""

    plant: AugmentedPlant

    @cached_property
    def model(self) -> Interconnection:
        """The fitted plant with the declared internal models, less the integrators that the estimated loads replace."""
        declared = (model for model in self.plant.fit.plant.internal_models if any(model.frequencies))
        oscillators = (InternalModel(m.name, m.outputs, [f for f in m.frequencies if f]) for m in declared)
        return self.plant.fit.realised(tuple(oscillators))

    @cached_property
    def horizon(self) -> int:
        """The number of samples that the slowest sensor takes to move, or else the plant's longest possible delay."""
        return max(len(self.model.physical_states), self.plant.fit.horizon)

    @cached_property
    def _unit(self) -> Array:
        """What each of [x; η] is divided by. An oscillator's state has the unit of the sensor that drives it."""
        driving = [y for m in self.model.internal_models for y in m.outputs for _ in range(2 * len(m.frequencies))]
        places = [self.model.sensors.index(name) for name in driving]
        return np.concatenate([self.plant.state_unit, self.plant.sensor_unit[places]])

    @cached_property
    def oscillators(self) -> tuple[Array, Array]:
        """S and G of η(k+1) = S η + G y."""
        signals, plant = self.model.signals, self.plant
        rows = self.model.matrices()[0][signals.internal] / self._unit[plant.size :, None]
        return rows[:, signals.internal] * self._unit[plant.size :], rows[:, signals.sensors] * plant.sensor_unit

    @cached_property
    def _system(self) -> tuple[Array, Array, Array]:
        """Return A, B and the tracked sensors' C, for the state [x; η]."""
        plant, size, (rotation, heard) = self.plant, self.plant.size, self.oscillators
        a, c, more = linalg.block_diag(plant.A[:size, :size], rotation), plant.C[:, :size], (0, len(rotation))
        a[size:, :size] = heard @ c
        return a, np.pad(plant.B[:size], [more, (0, 0)]), np.pad(c[plant.tracked], [(0, 0), more])

    @cached_property
    def targets(self) -> tuple[Array, Array]:
        """The state and the least input at rest, for each unit load and then each unit reference."""
        plant, size = self.plant, self.plant.size
        a, entry = np.hsplit(plant.A[:size], [size])
        states, inputs, exact = steady_targets(a, plant.B[:size], plant.C[plant.tracked, :size], entry)
        if not exact:
            names = listing(plant.fit.plant.sensors[j] for j in plant.tracked)
            text = (
                f"In the fitted model, no constant input holds {names} at a chosen value. Check that each input moves "
                "the sensors in the log, or track other sensors."
            )
            raise Finding.of("uncontrollable", text).error()
        return states, inputs

    def regulator(self, weight: float) -> Regulator:
        """Return the LQR gain for the cost Σ |error|² + effort² |u|²."""
        (a, b, tracked), size = self._system, self.plant.size
        rates = np.arccos(np.diagonal(a)[size:])  # Each oscillator is a rotation by its frequency.
        weights = np.diag(np.concatenate([np.full(size, REGULARISATION), rates / _OSCILLATOR_RADIANS]))
        gain = square_root_riccati(a, b / weight, np.vstack([tracked, weights]))[0] / weight
        states, inputs = self.targets
        return Regulator(gain, *np.hsplit(inputs - gain[:, :size] @ states, [len(self.plant.at_input)]))

    def _on_estimate(self, regulator: Regulator) -> Array:
        return np.hstack([regulator.gain[:, : self.plant.size], regulator.on_loads])

    def kalman_gain(self, process_noise: float, drift: float, inner_drift: float) -> Array:
        """Return the filter's gain for white `process_noise` at the inputs, and loads that drift at these rates."""
        plant, size = self.plant, self.plant.size
        rates = np.where(plant.at_input >= 0, drift, inner_drift * self._load_units)
        floor = np.full(size, REGULARISATION * plant.noise.min())
        return plant.kalman_gain(np.hstack([process_noise * plant.B, np.diag(np.concatenate([floor, rates]))]))

    @cached_property
    def _load_units(self) -> Array:
        """The size of each load that moves some sensor by its noise, over the time that the sensors take to move."""
        plant, size = self.plant, self.plant.size
        states = resolvent(plant.A[:size, :size], plant.A[:size, size:], np.array([1 / self.horizon]))[0]
        return 1 / np.maximum(np.abs(plant.C[:, :size] @ states / plant.noise[:, None]).max(axis=0), TINY)

    def controller(self, regulator: Regulator, estimates: Array, angles: Array) -> ControllerResponse:
        """Return the whole controller's response, given the `estimates` of its filter, which many regulators share."""
        size, width = self.plant.size, len(regulator.gain)
        by_input, by_sensor = np.split(self._on_estimate(regulator) @ estimates, [width], axis=2)
        if len(self.oscillators[0]):
            by_sensor += regulator.gain[:, size:] @ resolvent(*self.oscillators, angles)
        return ControllerResponse(np.eye(width) - by_input, by_sensor)

    def estimates(self, gain: Array, angles: Array) -> Array:
        """Return the response of the estimate ξ̂ to [u; y], for the Kalman gain `gain`."""
        plant = self.plant
        keep = np.eye(len(gain)) - gain @ plant.C
        found = resolvent(keep @ plant.A, np.hstack([keep @ plant.B, gain]), angles)
        found[:, :, plant.B.shape[1] :] *= np.exp(1j * angles)[:, None, None]
        return found

    def assembled(self, regulator: Regulator, kalman: Array) -> tuple[Array, Observer]:
        """Return the gain and the observer in the user's units."""
        observer = self.plant.observer(self.model, kalman, regulator.on_loads, regulator.feedforward)
        return regulator.gain / self._unit * self.plant.input_unit[:, None], observer

    def largest_move(self, headroom: Array) -> Array:
        """Return the step in each reference whose new equilibrium would take up all of some input's `headroom`."""
        held = self.targets[1][:, -len(self.plant.tracked) :]
        return 1 / np.maximum(np.abs(held / headroom[:, None]).max(axis=0), TINY)

    def setpoint_errors(self, regulators: Sequence[Regulator], sizes: Array, headroom: Array) -> tuple[Array, Array]:
        """Step each reference by each of `sizes`, or as far as the inputs can hold it, with the inputs clipped.

        Return those steps, sizes × references, and each regulator's summed |error| as a share of each step.
        """
        moves = np.minimum(sizes[:, None], _HOLDING_SHARE * self.largest_move(headroom))
        (a, _, tracked), size = self._system, self.plant.size
        states, inputs = (np.hstack([rest[:, -len(tracked) :] * move for move in moves]) for rest in self.targets)
        start, gains = -np.pad(states, [(0, len(a) - size), (0, 0)]), np.array([one.gain for one in regulators])
        errors = clipped_iae(self._system, gains, start, inputs, headroom, self.horizon)
        return moves, errors.reshape(len(gains), *moves.shape)

    def load_errors(self, regulator: Regulator, gain: Array) -> Array:
        """Return the summed |error| after a unit step in each load."""
        plant, size, (a, b, tracked) = self.plant, self.plant.size, self._system
        keep, loads = np.eye(len(gain)) - gain @ plant.C, len(plant.at_input)
        # The state is that of the plant less its new equilibrium, and then the error of the estimate.
        loop = linalg.block_diag(a + b @ regulator.gain, keep @ plant.A)
        loop[: len(a), len(a) :] = -b @ self._on_estimate(regulator)
        start = np.vstack([-self.targets[0][:, :loads], np.zeros((len(a) - size, loads)), keep[:, size:]])
        return free_iae(loop, start, np.pad(tracked, [(0, 0), (0, len(gain))]))
