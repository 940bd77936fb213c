"""The plants that fit, in the form in which thousands of PID loops can be tried on them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import interpolate

from cascadekit.design.loop_response import PlantResponses
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.model.plants import Plants, StateSpacePlants, characteristic_phase
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.assessment import responses
from cascadekit.synthesis.problem import signal_sizes

# A step response is taken at so many times, which lie about a tenth apart, up to so many times the length of the log.
_TIMES, _LOGS = 110, 3
# Straight lines between so many points in each interval of the grid follow its spline to about 0.01%.
_BETWEEN = 4


@dataclass(frozen=True, eq=False)
class TrialPlants:
    """The `responses`, with each input divided by `input_unit` and each sensor by `sensor_unit`.

    Attributes:
        times, widths: the samples at which `step` gives a response, and how many each stands for.
        transform: the matrix that makes it from each frequency's real and imaginary part.
        seen_phase: for some sensors, the `phase` of those modes alone that reach them, on all the plants.
        chosen: which of all the plants these are.
    """

    responses: PlantResponses
    input_unit: Array
    sensor_unit: Array
    times: Array
    widths: Array
    transform: Array
    seen_phase: Callable[[frozenset[int]], Array]
    chosen: Array

    @classmethod
    def of(cls, fit: SensorsFit, others: Plants, span: Array) -> TrialPlants:
        """Return the fitted plant and then `others`, with the inputs as shares of their `span`."""
        sizes = signal_sizes(fit.nominal)
        unit = sizes[fit.nominal.plant.signals.sensors]
        found = responses(fit, others, fit.noise(sizes)).scaled(span, unit)
        angles, count = found.angles, len(found.gain)
        stacks = fit.best.stacks() + (others.stacks() if count > 1 else [])

        @cache
        def seen_phase(sensors: frozenset[int]) -> Array:
            parts = [_seen(stack, sensors) for stack in stacks]
            if all(part.shape == stack.A.shape for part, stack in zip(parts, stacks, strict=True)):
                return found.phase
            return np.vstack([characteristic_phase(part, angles) for part in parts])

        longest = _LOGS * max(fit.log.samples if fit.log else 0, 1000)
        times = np.unique(np.geomspace(1, longest, _TIMES).round())
        transform = _step_transform(angles, times)
        return cls(found, span, unit, times, np.gradient(times), transform, seen_phase, np.arange(count))

    def __len__(self) -> int:
        return len(self.chosen)

    def __getitem__(self, chosen: Iterable[int]) -> TrialPlants:
        at, all_ = list(chosen), self.responses
        part = PlantResponses(all_.angles, all_.gain[at], all_.phase[at], noise=all_.noise)
        return replace(self, responses=part, chosen=self.chosen[at])

    def phase(self, sensors: Iterable[int]) -> Array:
        """Return the phase of the modes that these sensors see. What lies downstream is no part of their loops."""
        return self.seen_phase(frozenset(sensors))[self.chosen]

    def step(self, response: Array) -> Array:
        """Return the step response at `times` of stable systems, whose last axis is frequency."""
        parts = np.ascontiguousarray(response).view(float)
        return (parts.reshape(-1, len(self.transform)) @ self.transform).reshape(*response.shape[:-1], -1)

    def iae(self, step: Array) -> Array:
        """Return the sum of |step| over all samples."""
        return np.abs(step) @ self.widths


def _seen(plants: StateSpacePlants, sensors: frozenset[int]) -> Array:
    """Return the part of each A whose states have a path to one of these sensors."""
    links, seen = plants.A.any(axis=0), plants.C[list(sensors)].any(axis=0)
    while (more := links[seen].any(axis=0) & ~seen).any():
        seen = seen | more
    return plants.A[:, seen][:, :, seen]


def _step_transform(angles: Array, times: Array) -> Array:
    """Return the matrix for a step, whose response is H(0) plus the sequence that has (H − H(0)) / (1 − 1/z)."""
    cosine = _cosine_transform(angles, times) / 2
    parts = np.stack([cosine, cosine / np.tan(angles / 2)[:, None]], axis=1)
    parts[0, 0] += 1 - cosine.sum(axis=0)
    return parts.reshape(-1, len(times))


def _cosine_transform(angles: Array, times: Array) -> Array:
    """Return the matrix of h(k) = (2/π) ∫ Re H(ω) cos(ωk) dω, which holds for a causal h and k > 0.

    Each piece of Re H is integrated exactly, as in Filon's method, so a coarse grid serves for late times too.
    """
    places = np.arange(_BETWEEN * (len(angles) - 1) + 1) / _BETWEEN
    fine = np.exp(np.interp(places, range(len(angles)), np.log(angles)))
    values = interpolate.CubicSpline(np.log(angles), np.eye(len(angles)))(np.log(fine))
    middle, half = (fine[1:] + fine[:-1])[:, None] / 2, np.diff(fine)[:, None] / 2
    return -2 / np.pi * np.diff(values, axis=0).T @ (np.sin(middle * times) * np.sinc(half * times / np.pi) / times)
