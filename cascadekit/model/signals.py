"""The one table of a plant's signals and their roles."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Literal

from cascadekit.model.stage import Stage

# A physical state is a sensor or is hidden. An internal state runs in the controller.
Role = Literal["sensor", "hidden", "internal", "input", "disturbance"]


class SignalTable:
    """Every signal at its place in [x; u; d], where x stacks the stages' states. The lists hold such places.

    Attributes:
        names, roles: by place.
        states: all of x.
        physical, internal: the plant's own states, with which x starts, and those of the internal models.
        sensors: in the order in which a controller takes them.
        inputs: what a controller commands.
        disturbances: what drives the plant and is measured, but not commanded.
        exogenous: the inputs, then the disturbances.
    """

    def __init__(self, stages: Sequence[Stage], inputs: Sequence[str], disturbances: Sequence[str] = ()) -> None:
        roles: dict[str, Role] = {}
        for stage in stages:
            for state in stage.subsystem.states:
                measured = state in stage.subsystem.sensors
                roles[state] = "internal" if stage.internal else "sensor" if measured else "hidden"
        roles |= dict.fromkeys(inputs, "input")
        roles |= dict.fromkeys(disturbances, "disturbance")
        self.names, self.roles = tuple(roles), tuple(roles.values())
        self._places = {name: place for place, name in enumerate(self.names)}
        self.sensors = [place for stage in stages for place in stage.sensor_columns]
        self.physical, self.internal = self.having("sensor", "hidden"), self.having("internal")
        self.states, self.inputs = self.physical + self.internal, self.having("input")
        self.disturbances, self.exogenous = self.having("disturbance"), self.having("input", "disturbance")

    def having(self, *roles: Role) -> list[int]:
        """Return the places of the signals that have one of these roles."""
        return [place for place, role in enumerate(self.roles) if role in roles]

    def places(self, names: Iterable[str]) -> list[int]:
        """Return the places of these signals."""
        return [self._places[name] for name in names]

    def named(self, places: Iterable[int]) -> list[str]:
        """Return the names at these places."""
        return [self.names[place] for place in places]

    def __len__(self) -> int:
        return len(self.names)
