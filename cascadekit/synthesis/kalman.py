"""The realised plant in units in which each signal has size 1, and Kalman filters for it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from cascadekit.design.feedback import output_feedback
from cascadekit.design.loop import Loop
from cascadekit.design.parts import Observer
from cascadekit.errors import SolveError
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.numerics.delay_lines import shortened
from cascadekit.numerics.riccati import square_root_riccati
from cascadekit.numerics.stability import loop_poles
from cascadekit.synthesis.assessment import MARGINAL
from cascadekit.synthesis.problem import scaled

# Every state is given this much weight and noise, so that no mode on the unit circle is left there.
REGULARISATION = 1e-6
# An equilibrium is found if its equations hold to within this.
_BALANCED = 1e-6
# A load at an input is the usual kind, so it is chosen unless one elsewhere is this many times easier to see.
_INPUT_PREFERENCE = 1e6


@dataclass(frozen=True, eq=False)
class AugmentedPlant:
    """ξ(k+1) = A ξ + B u and y = C ξ, where ξ is the physical state and then any constant loads.

    Attributes:
        state_unit, input_unit: what each physical state and each input was divided by.
        noise: the standard deviation of each sensor, in these units.
        at_input: for each load, the input to which it is added, or −1 for one inside the plant.
    """

    fit: SensorsFit
    A: Array
    B: Array
    C: Array
    state_unit: Array
    input_unit: Array
    noise: Array
    at_input: Array

    @classmethod
    def of(cls, fit: SensorsFit, scale: Array, loads: bool) -> AugmentedPlant:
        """Return the plant in the units `scale` of the fit's [x; u].

        With `loads` there is one for each sensor. At rest the filter then agrees with every sensor, however wrong the
        model is, which gives integral action (Pannocchia and Rawlings, AIChE Journal, 2003).
        """
        signals, (a, b) = fit.nominal.plant.signals, scaled(fit.nominal.whole, scale, fit.plant)
        size = len(signals.physical)
        a, b, c = a[:size, :size], b[:size], np.eye(size)[signals.sensors]
        chosen = _visible_loads(a, b, c) if loads else np.zeros(0, int)
        entry, count = np.hstack([b, np.eye(size)])[:, chosen], len(chosen)
        a = np.block([[a, entry], [np.zeros((count, size)), np.eye(count)]])
        matrices = a, np.pad(b, [(0, count), (0, 0)]), np.pad(c, [(0, 0), (0, count)])
        noise, at_input = fit.noise(scale) / scale[signals.sensors], np.where(chosen < b.shape[1], chosen, -1)
        return cls(fit, *matrices, scale[signals.physical], scale[signals.inputs], noise, at_input)

    def shortened(self) -> AugmentedPlant:
        """Return a plant with few states for its dead times, on which to search; or this one, if they are short."""
        a, kept = shortened(self.A, self.B, self.C)
        unit = self.state_unit[kept[: self.size]]
        return self if kept.all() else replace(self, A=a, B=self.B[kept], C=self.C[:, kept], state_unit=unit)

    @property
    def size(self) -> int:
        """The number of physical states."""
        return len(self.state_unit)

    @property
    def sensor_unit(self) -> Array:
        """What each sensor was divided by."""
        return self.C[:, : self.size] @ self.state_unit

    @cached_property
    def tracked(self) -> list[int]:
        """The places among the sensors of those that follow a reference."""
        plant = self.fit.nominal.plant
        return list(map(plant.sensors.index, plant.tracked))

    def kalman_gain(self, process: Array, radius: float = 1.0) -> Array:
        """Return the L of ξ̂ = ξ + L (y − C ξ), for process noise `process` · w. Its poles lie within `radius`."""
        seen = self.C / self.noise[:, None]
        root = square_root_riccati(self.A.T / radius, seen.T, process.T)[1]
        innovation = root @ seen.T
        return np.linalg.solve(np.eye(len(seen)) + innovation.T @ innovation, innovation.T @ root).T / self.noise

    def observer(self, model: Interconnection, gain: Array, load_feedback: Array, feedforward: Array) -> Observer:
        """Return the observer with these gains in the user's units. The loads keep theirs."""
        size, inputs, sensors = self.size, self.input_unit[:, None], self.sensor_unit
        unit = np.concatenate([self.state_unit, np.ones(len(self.at_input))])[:, None]
        return Observer(
            model,
            load_entry=unit[:size] * self.A[:size, size:],
            gain=unit * gain / sensors,
            load_feedback=inputs * load_feedback,
            feedforward=inputs * feedforward / sensors[self.tracked],
            noise=self.noise * sensors,
        )


def certainty_equivalent(fit: SensorsFit, gain: Array, observer: Observer) -> Loop:
    """Return the loop in which `gain` acts on the observer's estimate. Its poles are those of the two, found apart."""
    a, b = observer.model.matrices()
    regulated, estimated = loop_poles(a + b[:, : len(gain)] @ gain), loop_poles(observer.error_dynamics())
    if not abs(estimated[0]) < MARGINAL:
        raise SolveError("No stable observer was found: the sensors do not show an unstable mode of the fitted model")
    if not abs(regulated[0]) < 1:
        raise SolveError("The controller fails its own check on the fitted model. Give each stage's `order`.")
    law = output_feedback(fit.plant, gain, fit.equilibrium, observer)
    return Loop(law, fit.best, known_poles=np.concatenate([regulated, estimated]))


def steady_targets(a: Array, b: Array, c: Array, entry: Array) -> tuple[Array, Array, bool]:
    """Return the state and the least input at rest, for each unit load at `entry` and then each unit reference of C x.

    The last is whether they hold exactly. Where they cannot, they are the nearest.
    """
    balance, wanted = np.block([[a - np.eye(len(a)), b], [c, 0 * c @ b]]), linalg.block_diag(-entry, np.eye(len(c)))
    unit = np.maximum(np.abs(balance).max(axis=1, keepdims=True), TINY)
    found = np.linalg.lstsq(balance / unit, wanted / unit)[0]
    exact = np.abs(balance @ found - wanted).max() <= _BALANCED * np.abs(wanted).max()
    return found[: len(a)], found[len(a) :], bool(exact)


def _visible_loads(a: Array, b: Array, c: Array) -> Array:
    """Return as many columns of [B I] as there are sensors, such that the sensors tell constant loads there apart."""
    # Each row is a balance that states and sensors obey at rest, and that a load upsets.
    balances = np.linalg.svd(np.vstack([a - np.eye(len(a)), c]))[0][: len(a), len(a) :].T
    directions = np.hstack([_INPUT_PREFERENCE * b / np.maximum(np.abs(b).max(axis=0), TINY), np.eye(len(a))])
    return np.sort(linalg.qr(balances @ directions, mode="r", pivoting=True)[1][: len(c)])
