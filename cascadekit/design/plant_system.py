"""The fitted plant as a python-control system. Importing this file imports python-control, which is slow."""

from __future__ import annotations

import control

from cascadekit.model.interconnection import Interconnection


class PlantSystem(control.StateSpace):
    """A state-space system that also answers `to_statespace`, as the `model` of a state-feedback design does."""

    def to_statespace(self) -> control.StateSpace:
        """Return this system itself."""
        return self


def plant_system(model: Interconnection) -> PlantSystem:
    """Return a known plant as a system from its inputs to its sensors."""
    system = model.to_statespace()
    return PlantSystem(system, name=system.name, remove_useless_states=False)
