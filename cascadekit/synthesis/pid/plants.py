"""The plants that fit, in the form in which thousands of PID loops can be tried on them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from cascadekit.design.loop_response import PlantResponses, usual
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.model.plants import Plants, StateSpacePlants, characteristic_phase
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.steps import StepTransform
from cascadekit.synthesis.assessment import responses
from cascadekit.synthesis.problem import signal_sizes


@dataclass(frozen=True, eq=False)
class TrialPlants:
    """The `responses`, with each input divided by `input_unit` and each sensor by `sensor_unit`.

    Attributes:
        steps: makes step responses of them.
        seen_phase: for some sensors, the `phase` of those modes alone that reach them, on all the plants.
        chosen: which of all the plants these are.
    """

    responses: PlantResponses
    input_unit: Array
    sensor_unit: Array
    steps: StepTransform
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

        steps = StepTransform(angles, fit.samples)
        return cls(found, span, unit, steps, seen_phase, np.arange(count))

    def __getitem__(self, chosen: list[int]) -> TrialPlants:
        return replace(self, responses=self.responses[chosen], chosen=self.chosen[chosen])

    def phase(self, sensors: Iterable[int]) -> Array:
        """Return the phase of the modes that these sensors see. What lies downstream is no part of their loops."""
        return self.seen_phase(frozenset(sensors))[self.chosen]

    def usual(self, values: Array) -> float:
        """Return the value, of one for each plant, that the fitted plant and most of the others stay within."""
        return float(values[usual(values, self.responses.labels)])


def _seen(plants: StateSpacePlants, sensors: frozenset[int]) -> Array:
    """Return the part of each A whose states have a path to one of these sensors."""
    links, seen = np.abs(plants.A).max(axis=0) > 0, np.abs(plants.C[list(sensors)]).max(axis=0) > 0
    while (more := links[seen].any(axis=0) & ~seen).any():
        seen = seen | more
    return plants.A[:, seen][:, :, seen]
