"""The errors after steps on each plant that a log shows, and the set-point filter that suits them all."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cascadekit.design.loop_response import ControllerResponse, PlantResponses, shown
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.steps import StepTransform
from cascadekit.synthesis.tuning.bounds import FREE_OVERSHOOT
from cascadekit.synthesis.tuning.lqg import OffsetFreeLQG

# Filters are tried with so many time constants, from one sample to this many times what the plant takes to move.
_FILTERS, _SLOWEST = 16, 10
# A tenth more than the free overshoot costs as much as 22% more error, and two tenths 120%.
_OVERSHOOT_COST = 20.0


class StepErrors(NamedTuple):
    """Mean logarithms of the summed |error| on the plants, with the set-point filter that has this `pole`, or none.

    `load` is after a unit load at each input. `setpoint` is over that of the nominal loop, and counts overshoot too.
    """

    setpoint: float
    load: float
    pole: float


class ShownSteps:
    """Steps on the nominal plant and on the first of each label."""

    def __init__(self, plants: PlantResponses, lqg: OffsetFreeLQG) -> None:
        self._gain, self._tracked = plants.gain[[0, *shown(plants.labels).values()]], lqg.plant.tracked
        self._transform = StepTransform(plants.angles, lqg.plant.fit.samples)
        self._poles = np.append(0, np.exp(-1 / np.geomspace(1, _SLOWEST * lqg.horizon, _FILTERS)))
        self._filters = (1 - self._poles[:, None]) / (1 - self._poles[:, None] * np.exp(-1j * plants.angles))

    def errors(self, controller: ControllerResponse, feedforward: Array) -> StepErrors:
        """Return the errors under V u = U y + feedforward · r."""
        steps, count, closed = self._transform, len(self._tracked), controller.around(self._gain, feedforward)
        followed, loaded = (np.moveaxis(each[:, :, self._tracked], 1, 3) for each in closed)
        load = steps.iae(steps.step(loaded[1:])).sum(axis=(1, 2))
        # Filters × plants × sensors × references × times.
        missed = steps.step(self._filters[:, None, None, None] * followed) - np.eye(count)[..., None]
        errors = np.log(steps.iae(missed).sum(axis=2)).mean(axis=2)
        excess = np.maximum(np.diagonal(missed[:, 1:], 0, 2, 3).max(axis=(1, 2, 3)) - FREE_OVERSHOOT, 0)
        costs = errors[:, 1:].mean(axis=1) - errors[0, 0] + _OVERSHOOT_COST * excess**2
        return StepErrors(float(costs.min()), float(np.log(load).mean()), float(self._poles[costs.argmin()]))
