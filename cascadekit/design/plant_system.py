"""The fitted plant as a python-control system. Importing this file imports python-control, which is slow."""

from __future__ import annotations

import control

from cascadekit.design.loop import LinearPlant
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.names import control_labels


class PlantSystem(control.StateSpace):
    """A state-space system that also answers `to_statespace`, as the `model` of a state-feedback design does."""

    def to_statespace(self) -> control.StateSpace:
        """Return this system itself."""
        return self


def plant_system(model: Interconnection) -> PlantSystem:
    """Return a known plant as a system from its inputs to its sensors."""
    plant = LinearPlant.of(model)
    return PlantSystem(
        *(plant.A, plant.B, plant.C, 0),
        dt=plant.dt or True,
        inputs=control_labels(model.inputs),
        outputs=control_labels(model.sensors),
        states=control_labels(plant.states),
        name=control_labels([model.name])[0],
        remove_useless_states=False,
    )
