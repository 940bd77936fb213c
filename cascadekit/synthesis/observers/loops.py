"""An observer-based controller on many plants at once, judged by frequency response."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cascadekit.identification.sensors.model import Coefficients, best
from cascadekit.identification.sensors.plants import responses
from cascadekit.identification.sensors.plausible import plausible
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.frequency import resolvent
from cascadekit.synthesis.observers.kalman import ObservedPlant

# The peak that is reported, and that `tune` bounds, is the one that this share of the plants keep.
PEAK_QUANTILE = 0.9
# The grid starts at a frequency that stands for zero, and then at this many rad in the whole log.
_AT_REST, _SLOWEST = 1e-7, 0.1
_PER_DECADE = 24
# A dead time ripples the response. So many points, each this many rad of its phase apart, follow that.
_RIPPLE_POINTS, _RIPPLE_STEP = 60, 0.6
# A resonance gets points at these multiples of its half width.
_AROUND = np.array([-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4])
_LIGHT_DAMPING = 0.15


class Controller(NamedTuple):
    """V u = U y at each frequency: frequencies × inputs × inputs, and frequencies × inputs × sensors."""

    V: Array
    U: Array


@dataclass(frozen=True, eq=False)
class Verdict:
    """How one controller fares. Plant 0 is the fitted one, on which the loop must be known to be stable.

    Attributes:
        sensitivity: plants × frequencies; the largest singular value of the sensitivity at the inputs.
        stable: for each plant.
        backwards: for each plant, whether the controller pushes it the wrong way at rest.
        noise: the largest standard deviation that sensor noise causes in an input, in its own unit.
    """

    sensitivity: Array
    stable: Array
    backwards: Array
    noise: float

    @cached_property
    def peaks(self) -> Array:
        """Each plant's peak, whether or not its loop is stable."""
        return self.sensitivity.max(axis=1)

    @property
    def unstable(self) -> int:
        """How many plants have an unstable loop."""
        return int((~self.stable).sum())

    @cached_property
    def peak(self) -> float:
        """The sensitivity peak that the fitted plant and most of the others keep; inf if too many are unstable."""
        peaks = np.sort(np.where(self.stable, self.peaks, np.inf))
        return float(max(peaks[int(PEAK_QUANTILE * (len(peaks) - 1) + 0.5)], self.peaks[0]))


@dataclass(frozen=True, eq=False)
class PlausibleLoops:
    """The fitted plant and others that fit the data, at the frequencies `angles` in rad/sample.

    `gain` is frequencies × sensors × (plants · inputs), and `phase` that of each plant's characteristic polynomial.
    """

    plant: ObservedPlant
    angles: Array
    gain: Array
    phase: Array

    @classmethod
    def draw(cls, plant: ObservedPlant, count: int, seed: int, fineness: int = 1) -> PlausibleLoops:
        """Draw `count` plants from the richer equations, which allow for what the fitted form leaves out."""
        return cls.of(plant, plausible(plant.fit.equations, count, seed).coefficients, frequency_grid(plant, fineness))

    @classmethod
    def of(cls, plant: ObservedPlant, coefficients: Coefficients, angles: Array) -> PlausibleLoops:
        """Return the fitted plant, and those with these coefficients of the richer equations."""
        model = plant.fit.equations
        found = [responses(model, model.equations, best(model.equations), angles, realised=True)]
        found += [responses(model, model.richer, coefficients, angles)] if coefficients else []
        gain, phase = (np.concatenate(parts) for parts in zip(*found, strict=True))
        gain = (gain * plant.input_unit / plant.sensor_unit[:, None]).transpose(1, 2, 0, 3)
        return cls(plant, angles, gain.reshape(*gain.shape[:2], -1), phase)

    def estimates(self, gain: Array) -> Array:
        """Return the response of the estimate ξ̂ to [u; y], for the Kalman gain `gain`."""
        plant = self.plant
        keep = np.eye(len(gain)) - gain @ plant.C
        found = resolvent(keep @ plant.A, np.hstack([keep @ plant.B, gain]), self.angles)
        found[:, :, plant.B.shape[1] :] *= np.exp(1j * self.angles)[:, None, None]
        return found

    def controller(self, estimates: Array, feedback: Array, internal: Array | float = 0.0) -> Controller:
        """Return the law u = feedback · ξ̂ + internal · y, where `internal` is the response of the internal models."""
        law, width = feedback @ estimates, len(feedback)
        return Controller(np.eye(width) - law[:, :, :width], law[:, :, width:] + internal)

    def judge(self, controller: Controller) -> Verdict:
        """Close each loop.

        The roots of det(V − U P) times the plant's polynomial are the loop's poles. So by the argument principle, a
        loop is as stable as the fitted one if that function's phase against the fitted one's ends where it began.
        """
        v, u = controller
        count, width = len(self.angles), v.shape[1]
        closed = v - (u @ self.gain).reshape(count, width, -1, width).transpose(2, 0, 1, 3)
        determinant, sensitivity = _sensitivity(closed, v)
        ratio = determinant * self.phase
        ratio *= ratio[0].conj()
        turns = np.angle(ratio[:, 0]) + np.angle(ratio[:, 1:] * ratio[:, :-1].conj()).sum(axis=1)
        backwards = ~(ratio[:, 0].real > 0)
        stable = (np.abs(turns) < np.pi / 2) & ~backwards
        power = (np.abs(np.linalg.solve(closed[0], u) * self.plant.noise) ** 2).sum(axis=2)
        return Verdict(
            sensitivity, stable, backwards, float(np.sqrt(np.trapezoid(power, self.angles, axis=0).max() / np.pi))
        )


def _sensitivity(closed: Array, v: Array) -> tuple[Array, Array]:
    """Return det(V − U P) and the largest singular value of (V − U P)⁻¹ V, by formula for up to two inputs."""
    if v.shape[-1] == 1:
        return closed[..., 0, 0], np.abs(v[:, 0, 0] / closed[..., 0, 0])
    if v.shape[-1] > 2:
        return np.linalg.det(closed), np.linalg.norm(np.linalg.solve(closed, v), 2, axis=(2, 3))
    (a, b), (c, d) = np.moveaxis(closed, (2, 3), (0, 1))
    determinant = a * d - b * c
    entries = [part for top, bottom in v.transpose(2, 1, 0) for part in (d * top - b * bottom, a * bottom - c * top)]
    squares = sum(np.abs(entry / determinant) ** 2 for entry in entries)
    product = np.abs(np.linalg.det(v) / determinant)
    return determinant, np.sqrt((squares + np.sqrt(np.maximum(squares**2 - 4 * product**2, 0))) / 2)


def frequency_grid(plant: ObservedPlant, fineness: int = 1) -> Array:
    """Return frequencies in rad/sample that follow the plant's dead time and its resonances."""
    fit = plant.fit
    slowest = _SLOWEST / max(fit.log.samples if fit.log else 0, 1000)
    parts = [np.geomspace(slowest, np.pi, int(fineness * _PER_DECADE * np.log10(np.pi / slowest)))]
    parts.append(np.geomspace(_AT_REST, slowest, 4 * fineness, endpoint=False))
    delay = plant.size + sum(e.stride * e.orders.memory for e in fit.equations.equations.values() if e.stride > 1)
    parts.append(np.arange(1, _RIPPLE_POINTS * fineness**2) * _RIPPLE_STEP / delay / fineness)
    for stage in (stage for stage in fit.nominal.plant.stages if not stage.internal):
        poles = np.linalg.eigvals(plant.A[stage.rows, stage.rows])
        for pole in poles[poles.imag > 0]:
            if (width := abs(1 - abs(pole))) < _LIGHT_DAMPING * np.angle(pole):
                parts.append(np.angle(pole) + (width + slowest) * (_AROUND + 0.1))
    angles = np.unique(np.concatenate(parts))
    return angles[(angles > 0) & (angles <= np.pi)]
