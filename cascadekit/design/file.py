"""The JSON file that holds a design. docs/reference.md describes the format."""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from cascadekit.design.core import DesignCore
from cascadekit.design.parts import OperatingPoint, Robustness, StageRecord, recorded_structure
from cascadekit.errors import ArgumentError, CascadeError, DataError, FileError
from cascadekit.files import write_atomically
from cascadekit.identification.fit import Ranks
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.internal_model import InternalModel
from cascadekit.model.stage import Stage
from cascadekit.model.subsystem import Subsystem
from cascadekit.numerics.arrays import Array

FORMAT_VERSION = 1
_MOST_BYTES = 2**30


def write(design: DesignCore, path: str | os.PathLike[str]) -> None:
    """Save `design`. Python prints each float with the digits that read back to the same bits."""
    plant = design.plant
    content = {
        "format_version": FORMAT_VERSION,
        "gain": design.gain,
        "states": plant.states,
        "inputs": plant.inputs,
        "dt": plant.dt,
        "operating_point": asdict(design.operating_point),
        "limits": design.limits,
        **{key: getattr(design, key) for key in ("offset", "method", "decay", "samples", "warnings", "notes")},
        "robustness": asdict(design.robustness),
        "plant": {"name": plant.name, "sampled": plant.sampled, "stages": list(map(_declared, plant.stages))},
        "stages": [asdict(stage) for stage in design.stages],
    }
    lines = (f" {json.dumps(key)}: {json.dumps(_plain(value), allow_nan=False)}" for key, value in content.items())
    write_atomically(_checked_path(path), ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _checked_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"The path is a {type(path).__name__}. Give a file name.")
    return Path(path)


def _plain(value: Any) -> Any:
    """Return `value` in JSON's types. JSON has no infinity, so null stands for an unbounded number."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and math.isinf(value) else value


def _declared(stage: Stage) -> dict[str, Any]:
    subsystem = stage.subsystem
    if isinstance(subsystem, InternalModel):
        return {"name": stage.name, "outputs": subsystem.outputs, "frequencies": subsystem.frequencies}
    known = {"dynamics": stage.dynamics(None), "dt": subsystem.dt} if subsystem.known else {}
    return {"name": stage.name, "states": subsystem.states, "hears": stage.hears, **known}


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the arguments of the Design that is saved at `path`."""
    try:
        with _checked_path(path).open("rb") as stream:
            text = stream.read(min(os.fstat(stream.fileno()).st_size, _MOST_BYTES))
    except OSError as cause:
        raise FileError(f"Cannot read {path}: {cause.strerror or cause}. Check the file's name.") from None
    try:
        content = json.loads(text)
        version = content["format_version"]
    except (ValueError, RecursionError, KeyError, TypeError):
        raise DataError(
            f"{path} is not a saved design: it is not JSON with a format_version, or it is cut short. "
            "Give a file that Design.save wrote."
        ) from None
    if version != FORMAT_VERSION:
        raise DataError(
            f"{path} has format_version {version!r}, and this cascadekit reads version {FORMAT_VERSION}. "
            "Upgrade cascadekit, or restore the file if it was edited."
        )
    try:
        return _fields(content)
    except (CascadeError, KeyError, TypeError, ValueError, OverflowError) as cause:
        what = f"it lacks {cause}" if isinstance(cause, KeyError) else str(cause).rstrip(".")
        raise DataError(f"The design in {path} is damaged: {what}. Restore the file, or design again.") from None


def _fields(content: dict[str, Any]) -> dict[str, Any]:
    plant = _plant(content)
    if list(plant.states) != content["states"]:
        raise ValueError("its states are not those of its stages")
    width, point, robustness = len(plant.inputs), content["operating_point"], content["robustness"]
    stages = recorded_structure(plant, len(content["stages"])).stages
    radius = math.inf if robustness["radius"] is None else float(robustness["radius"])
    return {
        "plant": plant,
        "gain": _array(content, "gain", width, len(plant.states)),
        "stages": tuple(_record(*pair, width) for pair in zip(content["stages"], stages, strict=True)),
        "operating_point": OperatingPoint(_array(point, "state", len(plant.measured)), _array(point, "input", width)),
        "offset": bool(content["offset"]),
        "method": str(content["method"]),
        "decay": None if content["decay"] is None else float(content["decay"]),
        "samples": int(content["samples"]),
        "robustness": Robustness(
            str(robustness["cause"]), int(robustness["trials"]), int(robustness["unstable"]), radius
        ),
        "warnings": tuple(map(str, content["warnings"])),
        "notes": tuple(map(str, content["notes"])),
        "limits": None if content["limits"] is None else _limits(content["limits"], width),
    }


def _array(content: dict[str, Any], key: str, *shape: int) -> Array:
    array = np.array(content[key], dtype=float)
    if array.size == math.prod(shape) == 0:
        return array.reshape(shape)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"its {key!r} is not {' × '.join(map(str, shape))} finite numbers")
    return array


def _limits(rows: Any, width: int) -> Array:
    limits = np.array(rows, dtype=float).reshape(width, 2)
    limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
    if not (limits[:, 0] < limits[:, 1]).all():
        raise ValueError("a lower limit is not below its upper one")
    return limits


def _plant(content: dict[str, Any]) -> Interconnection:
    parts: list[Subsystem] = []
    connections = []
    for entry in content["plant"]["stages"]:
        if "frequencies" in entry:
            parts.append(InternalModel(entry["name"], entry["outputs"], entry["frequencies"]))
            continue
        part = Subsystem(entry["name"], entry["states"])
        if "dynamics" in entry:
            a, b = np.hsplit(_array(entry, "dynamics", part.size, part.size + len(entry["hears"])), [part.size])
            part = Subsystem.from_matrices(part.name, a, b, states=part.states, dt=entry["dt"])
        parts.append(part)
        connections.append((list(entry["hears"]), part))
    name, sampled = content["plant"]["name"], bool(content["plant"]["sampled"])
    return Interconnection(parts, connections, content["inputs"], sampled=sampled, dt=content["dt"], name=name)


def _record(entry: dict[str, Any], stage: Stage, width: int) -> StageRecord:
    moved = len(entry["modes"])
    return StageRecord(
        name=stage.name,
        gain=_array(entry, "gain", width, moved),
        modes=_array(entry, "modes", moved, stage.size),
        transform=_array(entry, "transform", moved, stage.rows.start),
        status=str(entry["status"]),
        alpha=None if entry["alpha"] is None else float(entry["alpha"]),
        dynamics=_array(entry, "dynamics", stage.size, len(stage.columns)),
        estimator=str(entry["estimator"]),
        ranks=Ranks(*map(int, entry["ranks"])),
        conditioning=float(entry["conditioning"]),
        residual=_array(entry, "residual", stage.size),
    )
