"""An interconnection in the design file's JSON."""

from __future__ import annotations

from typing import Any

import numpy as np

from cascadekit.design.matrix_json import read_array
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.internal_model import InternalModel
from cascadekit.model.stage import Stage
from cascadekit.model.subsystem import Subsystem


def plant_content(plant: Interconnection) -> dict[str, Any]:
    """Return all of `plant` but its inputs and its sample time, which the file holds once."""
    return {"name": plant.name, "sampled": plant.sampled, "stages": [_declared(s, plant.dt) for s in plant.stages]}


def _declared(stage: Stage, dt: float | None) -> dict[str, Any]:
    part = stage.subsystem
    if isinstance(part, InternalModel):
        return {"name": stage.name, "outputs": part.outputs, "frequencies": part.frequencies}
    entry: dict[str, Any] = {"name": stage.name, "states": part.states, "hears": stage.hears}
    if part.known:
        entry |= {"dynamics": stage.dynamics(dt), "dt": part.dt}
    keys = ("outputs",) if part.known else ("outputs", "order", "delay")
    return entry | {key: getattr(part, key) for key in keys if getattr(part, key) is not None}


def read_plant(content: dict[str, Any], inputs: Any, dt: Any) -> Interconnection:
    """Return the interconnection that `plant_content` described."""
    parts = [_subsystem(entry) for entry in content["stages"]]
    pairs = zip(content["stages"], parts, strict=True)
    connections = [(list(entry["hears"]), part) for entry, part in pairs if not isinstance(part, InternalModel)]
    return Interconnection(parts, connections, inputs, sampled=bool(content["sampled"]), dt=dt, name=content["name"])


def _subsystem(entry: dict[str, Any]) -> Subsystem:
    name, outputs = entry["name"], entry.get("outputs")
    if "frequencies" in entry:
        return InternalModel(name, entry["outputs"], entry["frequencies"])
    if "dynamics" in entry:
        size = len(entry["states"])
        a, b = np.hsplit(read_array(entry, "dynamics", size, size + len(entry["hears"])), [size])
        return Subsystem.from_matrices(name, a, b, states=entry["states"], outputs=outputs, dt=entry["dt"])
    if outputs is None:
        return Subsystem(name, list(entry["states"]))
    return Subsystem(name, outputs=list(outputs), order=entry.get("order"), delay=entry.get("delay"))
