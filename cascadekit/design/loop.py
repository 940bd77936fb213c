"""A control law on one plant or on many: poles, margins, frequency responses and simulation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from cascadekit.design.law import ControlLaw
from cascadekit.design.loop_response import ControllerResponse, LoopResponse, PlantResponses
from cascadekit.design.margins import ComplementarySensitivity, Margins, stability_margins
from cascadekit.design.time_response import OVERFLOW, forced_states, free_settling, impulse_length, step_settling
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.plants import Plants, StateSpacePlants
from cascadekit.numerics.arrays import Array, StaysReadOnly, freeze_within, frozen
from cascadekit.numerics.stability import is_stable, loop_poles, spectral_radii
from cascadekit.numerics.threads import single_threaded

# Poles cost the cube of a loop's order, so a large loop is tried on fewer plants: this over that cube.
_POLE_WORK = 2e7


@dataclass(frozen=True, eq=False)
class Loop(StaysReadOnly):
    """The loop as a state feedback on s = [x; ξ], cut at the plant's inputs: s(k+1) = A s + B u, u = gain · s.

    `radii` and `sensitivity` cover every plant. All else is for the first.

    Attributes:
        plant: one or many, with the inputs and sensors of `law` in its order.
        states: the names of x, where it has any.
        known_poles: the poles, where the law's structure gives them more accurately than the loop's matrix does.
    """

    law: ControlLaw
    plant: Plants
    states: tuple[str, ...] = ()
    known_poles: Array | None = None

    @classmethod
    def of(cls, law: ControlLaw, model: Interconnection, known_poles: Array | None = None) -> Loop:
        """Return the loop around a known `model`, which has a state named after each of the law's sensors."""
        signals = model.signals
        plant = replace(StateSpacePlants.of(model), C=np.eye(len(signals.physical))[signals.places(law.sensors)])
        return cls(law, plant, model.physical_states, known_poles)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        freeze_within(vars(self.plant))

    def around(self, plants: Plants) -> Loop:
        """Return the loop of the same law around other plants."""
        return Loop(self.law, plants)

    @cached_property
    def _first(self) -> StateSpacePlants:
        return self.plant.stacks(1)[0]

    @cached_property
    def _cut(self) -> tuple[Array, Array, Array]:
        a, b, gain = _cut_open(self.law, self._first)
        return a[0], b[0], gain

    @property
    def A(self) -> Array:
        """The plant, and the controller that listens to it."""
        return self._cut[0]

    @property
    def B(self) -> Array:
        """Where the inputs enter the plant."""
        return self._cut[1]

    @property
    def gain(self) -> Array:
        """The controller's outputs, from s."""
        return self._cut[2]

    @property
    def C(self) -> Array:
        """The sensors, from s."""
        return np.pad(self._first.C, [(0, 0), (0, len(self.law.A))])

    @cached_property
    def closed(self) -> Array:
        """A + B · gain."""
        return self.A + self.B @ self.gain

    @property
    def state_feedback(self) -> bool:
        """Whether the law reads the plant's whole state, and estimates none of it."""
        return not self.law.estimates and np.array_equal(self._first.C, np.eye(self._first.C.shape[1]))

    @property
    def sources(self) -> tuple[str, ...]:
        """What drives the closed loop: the references, a load at each input, and the measured disturbances."""
        return (*self.law.references, *(f"{name}_d" for name in self.law.inputs), *self.law.disturbances)

    def without_feedforward(self) -> Loop:
        """Return the loop of the same feedback, which ignores the measured disturbances."""
        return replace(self, law=self.law.without_feedforward())

    @property
    def _entry(self) -> tuple[Array, Array]:
        """How `sources` move the plant's state directly, and which of them are the law's [r; d]."""
        law, plant, count = self.law, self._first, len(self.law.references)
        direct = np.hstack([np.zeros((plant.C.shape[1], count)), plant.entry[0]])
        return direct, np.delete(np.eye(len(self.sources)), range(count, count + len(law.inputs)), axis=0)

    def matrices(self) -> tuple[Array, Array, Array, Array]:
        """Return the closed loop from `sources` to the sensors and then the controller's outputs."""
        law, count, (direct, heard) = self.law, len(self.law.sensors), self._entry
        forward = law.D[:, count:] @ heard
        entry = np.vstack([direct + self._first.B[0] @ forward, law.B[:, count:] @ heard])
        return self.closed, entry, np.vstack([self.C, self.gain]), np.pad(forward, [(count, 0), (0, 0)])

    @cached_property
    def steady_gain(self) -> Array:
        """The closed loop of `matrices` at rest."""
        closed, entry, outputs, through = self.matrices()
        return outputs @ np.linalg.lstsq(np.eye(len(closed)) - closed, entry, rcond=0)[0] + through

    def reach(self, source: int) -> tuple[float, float]:
        """Return the least and the largest constant value of one of `sources` that keeps every limit at rest."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = np.sort(self.law.room / self.steady_gain[:, [source]], axis=1)
        return float(np.nanmax(ends[:, 0])), float(np.nanmin(ends[:, 1]))

    def affordable(self, least: int, most: int) -> int:
        """Return on how many plants to find the poles of a loop like this."""
        return int(np.clip(_POLE_WORK / len(self.A) ** 3, least, most))

    @property
    def scaled(self) -> tuple[Array, Array]:
        """B and `gain` for inputs that are divided by the law's units, as the sensitivity peak takes them."""
        return self.B * self.law.unit, self.gain / self.law.unit[:, None]

    @cached_property
    def poles(self) -> Array:
        """The closed-loop poles, slowest first."""
        return frozen(loop_poles(self.closed)) if self.known_poles is None else self.known_poles

    @property
    def plant_poles(self) -> Array:
        """The poles of the plant alone, slowest first."""
        return loop_poles(self._first.A[0])

    @property
    def radius(self) -> float:
        """The largest modulus of a pole."""
        return float(np.abs(self.poles).max(initial=0.0))

    @cached_property
    def stable(self) -> bool:
        """Whether the loop is stable, decided in high precision where rounding error leaves doubt."""
        return (self.known_poles is not None and self.radius < 1) or is_stable(*self._cut)

    def radii(self, count: int | None = None) -> Array:
        """Return the pole radius on each plant, or on the first `count`. It is inf where the loop overflows."""
        with np.errstate(over="ignore", invalid="ignore"):
            cuts = (_cut_open(self.law, stack) for stack in self.plant.stacks(count) if len(stack))
            return np.concatenate([np.zeros(0), *(spectral_radii(a + b @ gain) for a, b, gain in cuts)])

    @cached_property
    def settling(self) -> tuple[float, float | None]:
        """The samples that a stable loop takes to settle, and its overshoot where it has set-points; see `Margins`."""
        if not (steps := self.law.setpoints):
            return free_settling(self.closed, self.B, self.C, self.radius), None
        tracked = self.C[[self.law.tracked[place] for place in steps]]
        return step_settling(self.closed, self.matrices()[1][:, steps], tracked, self.radius)

    @cached_property
    def margins(self) -> Margins:
        """The sensitivity peak, the gain, phase and delay margins and the settling time."""
        steps, dt = self.law.setpoints, self.law.dt
        response: Literal["set-point", "free"] = "set-point" if steps else "free"
        with single_threaded():
            if not self.stable:
                return Margins(math.inf, 1.0, 1.0, 0.0, 0.0, math.inf, math.inf if steps else None, response, dt)
            peak, rise, fall, phase, delay = stability_margins(
                ComplementarySensitivity(self.A, *self.scaled), self.poles
            )
            settling, overshoot = self.settling
        return Margins(peak, rise, fall, phase, delay * (dt or 1.0), settling * (dt or 1.0), overshoot, response, dt)

    def sensitivity(self, angles: Array) -> Array:
        """Return the largest singular value of the sensitivity at the inputs, as plants × frequencies in rad/sample."""
        cuts, unit = (_cut_open(self.law, stack) for stack in self.plant.stacks()), self.law.unit
        found = [
            ComplementarySensitivity(a, b * unit, gain / unit[:, None])(angles)
            for *stacks, gain in cuts
            for a, b in zip(*stacks, strict=True)
        ]
        return np.linalg.norm(np.eye(len(self.law.inputs)) - np.array(found), 2, axis=(2, 3))

    def response(self, others: Plants, angles: Array, noise: Array | float = 0.0) -> LoopResponse:
        """Judge the law on this plant and then on `others`, which is far quicker than by their poles.

        `angles` come from `frequency_grid`, and `noise` is each sensor's standard deviation. The sensitivity and the
        noise in the inputs are for inputs that are divided by the law's units.
        """
        unit = self.law.unit
        plants = PlantResponses.of(angles, *filter(len, (self._first, others)), noise=noise).scaled(unit)
        found = plants.close(ControllerResponse.of(self.law, angles, unit))
        return found if self.stable else replace(found, stable=np.append(False, self.around(others).radii() < 1))

    def linear_response(self, sources: Array, closed: bool = True) -> Array:
        """Return the sensors and then the controller's outputs from rest, in deviations and without limits.

        `sources` has a row for each of `Loop.sources`. Unless `closed`, the outputs do not reach the plant. From near
        overflow on, all is NaN.
        """
        loop, entry, outputs, through = self.matrices()
        return outputs @ forced_states(loop if closed else self.A, entry, sources) + through @ sources

    def simulate(self, sources: Array) -> Array:
        """Return the same signals in absolute units, with the law's limits. `sources` are still deviations."""
        law, (a, b, c) = self.law, (self._first.A[0], self._first.B[0], self._first.C)
        moved, heard = (entry @ sources for entry in self._entry)
        signals = law.signal0[len(law.sensors) :, None] + heard
        x, state = np.zeros(len(a)), np.zeros(len(law.A))
        found = np.full((len(law.sensors) + len(law.inputs), sources.shape[1]), np.nan)
        for step in range(sources.shape[1]):
            sensors = law.sensor0 + c @ x
            applied, state = law.evaluate(state, np.concatenate([sensors, signals[:, step]]))
            found[:, step] = np.concatenate([sensors, applied])
            if np.abs(found[:, step]).max() > OVERFLOW:
                break
            x = a @ x + b @ (applied - law.input0) + moved[:, step]
        return found

    def impulse_length(self, source: int) -> int:
        """Return the samples in which an impulse dies out that enters at this place among `sources`."""
        return impulse_length(self.closed, self.matrices()[1][:, [source]], self.radius)


def _cut_open(law: ControlLaw, plants: StateSpacePlants) -> tuple[Array, Array, Array]:
    """Return stacks of the A and B of `Loop`, and its gain."""
    count, size, order = len(law.sensors), plants.C.shape[1], len(law.A)
    a = np.pad(plants.A, [(0, 0), (0, order), (0, order)])
    a[:, size:] = np.hstack([law.B[:, :count] @ plants.C, law.A])
    return a, np.pad(plants.B, [(0, 0), (0, order), (0, 0)]), np.hstack([law.D[:, :count] @ plants.C, law.C])
