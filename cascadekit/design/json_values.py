"""Numbers, arrays and plants in the design file's JSON."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cascadekit.model.interconnection import Interconnection
from cascadekit.model.internal_model import InternalModel
from cascadekit.model.stage import Stage
from cascadekit.model.subsystem import Subsystem
from cascadekit.numerics.arrays import Array

# A matrix with this many entries, of which at most this share are set, is stored by those that are.
_LARGE, _SPARSE = 400, 0.25
# A few bytes can claim a sparse matrix of any shape, so its size is bounded before it is built.
_MOST_ENTRIES = 10**8


def plain(value: Any, sparse: bool = False) -> Any:
    """Return `value` in JSON's types. JSON has no infinity, so null stands for an unbounded number."""
    if sparse and isinstance(value, np.ndarray) and value.ndim == 2 and _LARGE <= value.size <= _MOST_ENTRIES:
        places = np.argwhere((value != 0) | np.signbit(value)).tolist()
        if len(places) <= _SPARSE * value.size:
            return {"shape": list(value.shape), "entries": [[i, j, float(value[i, j])] for i, j in places]}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(entry, sparse) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry, sparse) for entry in value]
    return None if isinstance(value, float) and math.isinf(value) else value


def signed(value: float | None) -> float | str | None:
    """Return a number whose infinities null cannot stand for: they become "inf" and "-inf", which `float` reads."""
    return None if value is None else float(value) if math.isfinite(value) else str(float(value))


def row_count(content: dict[str, Any], key: str) -> int:
    """Return the number of rows of a stored matrix."""
    return int(content[key]["shape"][0]) if isinstance(content[key], dict) else len(content[key])


def read_array(content: dict[str, Any], key: str, *shape: int) -> Array:
    """Return the finite array that is stored under `key`, which must have this shape."""
    fault = ValueError(f"its {key!r} is not {' by '.join(map(str, shape))} finite numbers")
    stored = content[key]
    if isinstance(stored, dict):
        if stored["shape"] != list(shape) or math.prod(shape) > _MOST_ENTRIES:
            raise fault
        array = np.zeros(shape)
        for row, column, value in stored["entries"]:
            if row not in range(shape[0]) or column not in range(shape[-1]):
                raise ValueError(f"its {key!r} has an entry outside the matrix")
            array[int(row), int(column)] = float(value)
    else:
        array = np.array(stored, dtype=float)
    if array.size == math.prod(shape) == 0:
        return array.reshape(shape)
    if array.shape != shape or not np.isfinite(array).all():
        raise fault
    return array


def plant_content(plant: Interconnection) -> dict[str, Any]:
    """Return all of `plant` but its inputs and its sample time, which the file holds once."""
    content = {"name": plant.name, "sampled": plant.sampled, "stages": [_declared(s, plant.dt) for s in plant.stages]}
    return content | ({"disturbances": plant.disturbances} if plant.disturbances else {})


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
    options = {
        "disturbances": content.get("disturbances"),
        "sampled": bool(content["sampled"]),
        "name": content["name"],
    }
    return Interconnection(parts, connections, inputs, dt=dt, **options)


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
