"""The JSON file that holds a design. docs/reference.md describes the format."""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from cascadekit.design.blocks import PID, Feedforward
from cascadekit.design.feedback import check_law, law_shapes, linear_law
from cascadekit.design.json_values import plain, plant_content, read_array, read_plant, row_count, signed
from cascadekit.design.law import ControlLaw
from cascadekit.design.margins import Margins
from cascadekit.design.parts import Observer, Robustness, StageRecord, recorded_structure
from cascadekit.design.pid import pid_law
from cascadekit.design.saturation import limit_fields
from cascadekit.errors import CascadeError, DataError, FileError
from cascadekit.files import checked_path, write_atomically
from cascadekit.findings import POLICY, Finding
from cascadekit.identification.nominal import OperatingPoint, Ranks
from cascadekit.identification.sensor_summary import SensorFit
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array

FORMAT_VERSIONS = (1, 2, 3)
_MOST_BYTES = 2**30
_FIGURES = [field.name for field in fields(Margins) if field.name not in ("response", "dt")]


def write(design: Any, path: str | os.PathLike[str]) -> None:
    """Save a Design in the earliest format that holds it, which most versions can open.

    Python prints each float with the digits that read back to the same bits.
    """
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in _content(design).items())
    write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _content(design: Any) -> dict[str, Any]:
    plant, robustness = design.plant, asdict(design.robustness)
    peak, worst, worst_of = (robustness.pop(key) for key in ("peak", "worst", "worst_of"))
    if worst is not None:
        robustness |= {"worst": worst | {key: signed(worst[key]) for key in _FIGURES}, "worst_of": worst_of}
    point = {key: value for key, value in asdict(design.operating_point).items() if len(value)}
    whole_state = plant.whole_state and design.observer is None and not design.sensor_fits
    filtered = design.observer is not None and design.observer.setpoint_pole
    version = 3 if design.given_law or plant.disturbances or filtered else 1 if whole_state and peak is None else 2
    content = {
        "format_version": version,
        "gain": None if design.gain is None else design.gain.tolist(),
        "states": design.realisation.states,
        "inputs": plant.inputs,
        "dt": plant.dt,
        "operating_point": point,
        "limits": design.limits,
        **{key: getattr(design, key) for key in ("offset", "method", "decay", "samples", "warnings", "notes")},
        "robustness": robustness,
        "plant": plant_content(plant),
        "stages": [asdict(stage) for stage in design.stages],
    }
    if any(found.code != "saved" for found in design.findings):
        content["findings"] = [{"code": found.code, "stage": found.stage} for found in design.findings]
    if design.input_unit is not None:
        content["input_unit"] = design.input_unit
    if version > 1:
        robustness["peak"] = signed(peak)
        content["observer"] = None if design.observer is None else _observer_content(design.observer)
        content["sensor_fits"] = [_fit_content(fit) for fit in design.sensor_fits]
    if design.given_law:
        content |= _law_content(design.given_law, design.inner_limits) | {"model": plant_content(design.given_model)}
    return plain(content, sparse=version > 1) | ({"present": _content(design.present)} if design.present else {})


def _law_content(law: ControlLaw, inner_limits: Any) -> dict[str, Any]:
    """Return PID loops by their settings alone, so that the file cannot disagree with itself, or else the matrices."""
    if not law.chains:
        return {"law": {key: getattr(law, key) for key in ("states", *"ABCDE", "estimates")}}
    loops = {name: list(map(asdict, chain)) for name, chain in zip(law.inputs, law.chains, strict=True)}
    return {"loops": loops, "feedforwards": list(map(asdict, law.feedforwards)), "inner_limits": dict(inner_limits)}


def _observer_content(observer: Observer) -> dict[str, Any]:
    arrays = {name: value for name, value in vars(observer).items() if value is not None}
    if not observer.model.disturbances:
        del arrays["disturbance_gain"], arrays["disturbance_entry"]
    return arrays | {"model": plant_content(observer.model), "loads": observer.load_entry.shape[1]}


def _fit_content(fit: SensorFit) -> dict[str, Any]:
    unbounded = {"steady_gain": [signed(gain) for gain in fit.steady_gain], "held_out_fit": signed(fit.held_out_fit)}
    return asdict(fit) | unbounded


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the arguments of the Design that is saved at `path`. Those of `present` are nested in them."""
    try:
        with checked_path(path).open("rb") as stream:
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
    if version not in FORMAT_VERSIONS:
        raise DataError(
            f"{path} has format_version {version!r}, and this cascadekit reads up to {FORMAT_VERSIONS[-1]}. "
            "Upgrade cascadekit, or restore the file if it was edited."
        )
    try:
        return _fields(content) | {"present": _fields(content["present"]) if "present" in content else None}
    except (CascadeError, LookupError, TypeError, ValueError, OverflowError, AttributeError) as cause:
        what = f"it lacks {cause}" if isinstance(cause, KeyError) else str(cause).rstrip(".")
        raise DataError(f"The design in {path} is damaged: {what}. Restore the file, or design again.") from None


def _fields(content: dict[str, Any]) -> dict[str, Any]:
    plant, later = read_plant(content["plant"], content["inputs"], content["dt"]), content["format_version"] > 1
    observer = _observer(content["observer"], plant) if later and content["observer"] is not None else None
    law, gain, model = None, None, None if observer is None else observer.model
    if content["format_version"] > 2 and content["gain"] is None:
        law = _loops(content, plant) if "loops" in content else _law(content["law"], plant)
        model = read_plant(content["model"], plant.inputs, plant.dt)
        check_law(law, plant, model)
    realised, sensors = (plant, plant.physical_states) if model is None else (model, plant.sensors)
    if list(realised.states) != content["states"]:
        raise ValueError("its states are not those of its stages")
    width, point = len(plant.inputs), content["operating_point"]
    count = len(content["stages"])
    stages = () if model is not None and not count else recorded_structure(realised, count).stages
    if count != len(stages):
        raise ValueError("it does not have one record for each stage")
    if law is None:
        gain = read_array(content, "gain", width, len(realised.states))
    rests = {"state": len(sensors), "input": width}
    rests |= {"disturbance": len(plant.disturbances)} if "disturbance" in point else {}
    point = OperatingPoint(*(read_array(point, key, size) for key, size in rests.items()))
    inner = {name: _limits(pair, 1)[0] for name, pair in content.get("inner_limits", {}).items()}
    unit = read_array(content, "input_unit", width) if "input_unit" in content else None
    if unit is not None and not (unit > 0).all():
        raise ValueError("its 'input_unit' is not above zero")
    return {
        "plant": plant,
        "gain": gain,
        "stages": tuple(_record(*pair, width) for pair in zip(content["stages"], stages, strict=True)),
        "operating_point": point,
        "offset": bool(content["offset"]),
        "method": str(content["method"]),
        "decay": _optional(content["decay"]),
        "samples": int(content["samples"]),
        "robustness": _robustness(content["robustness"], later),
        "findings": _findings(content),
        "limits": None if content["limits"] is None else _limits(content["limits"], width),
        "inner_limits": limit_fields(plant, point, inner or None, law.inner_sensors if law else ())["inner_limits"],
        "input_unit": unit,
        "observer": observer,
        "given_law": law,
        "given_model": law and model,
        "sensor_fits": tuple(_fit(entry, plant) for entry in content["sensor_fits"]) if later else (),
    }


def _robustness(entry: dict[str, Any], later: bool) -> Robustness:
    radius, worst = math.inf if entry["radius"] is None else float(entry["radius"]), entry.get("worst")
    counts = int(entry["trials"]), int(entry["unstable"])
    worst = worst and Margins(**worst | {key: _optional(worst[key]) for key in _FIGURES})
    peak = _optional(entry["peak"]) if later else None
    return Robustness(str(entry["cause"]), *counts, radius, peak, worst, str(entry.get("worst_of", "")))


def _findings(content: dict[str, Any]) -> tuple[Finding, ...]:
    """Return the warnings and the notes, with their codes where the file has one for each that this version knows."""
    found = [Finding.of("saved", str(text), critical=True) for text in content["warnings"]]
    found += [Finding.of("saved", str(text)) for text in content["notes"]]
    if len(codes := content.get("findings", ())) != len(found):
        return tuple(found)
    return tuple(
        replace(bare, code=entry["code"], stage=entry["stage"]) if entry["code"] in POLICY else bare
        for bare, entry in zip(found, codes, strict=True)
    )


def _optional(value: Any) -> float | None:
    return None if value is None else float(value)


def _limits(rows: Any, width: int) -> Array:
    limits = np.array(rows, dtype=float).reshape(width, 2)
    limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
    if not (limits[:, 0] < limits[:, 1]).all():
        raise ValueError("a lower limit is not below its upper one")
    return limits


def _observer(entry: dict[str, Any], plant: Interconnection) -> Observer:
    model = read_plant(entry["model"], plant.inputs, plant.dt)
    arrays = _arrays(entry, Observer.shapes(plant, model, int(entry["loads"]), "path_gain" in entry))
    pole = float(entry["setpoint_pole"]) if "setpoint_pole" in entry else None
    observer = Observer(model, **arrays, setpoint_pole=pole)
    observer.check(plant)
    return observer


def _law(entry: dict[str, Any], plant: Interconnection) -> ControlLaw:
    states = tuple(map(str, entry["states"]))
    if entry["estimates"] not in range(len(states) + 1):
        raise ValueError("its law's 'estimates' is out of range")
    matrices = _arrays(entry, law_shapes(plant, len(states)))
    law = linear_law(plant, matrices["A"], matrices["B"], matrices["C"], matrices["D"])
    return replace(law, states=states, E=matrices["E"], estimates=int(entry["estimates"]))


def _loops(content: dict[str, Any], plant: Interconnection) -> ControlLaw:
    chains = {
        name: [PID(**loop | {"ti": math.inf if loop["ti"] is None else loop["ti"]}) for loop in chain]
        for name, chain in content["loops"].items()
    }
    return pid_law(plant, chains, feedforwards=[Feedforward(**path) for path in content["feedforwards"]])


def _arrays(entry: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> dict[str, Array]:
    return {key: read_array(entry, key, *shape) for key, shape in shapes.items()}


def _fit(entry: dict[str, Any], plant: Interconnection) -> SensorFit:
    gains = np.array([float(gain) for gain in entry["steady_gain"]])
    if entry["sensor"] not in plant.sensors or len(gains) != len(plant.inputs):
        raise ValueError("its 'sensor_fits' are not for the sensors and inputs of its plant")
    counts = {key: int(entry[key]) for key in ("order", "delay", "horizon")}
    figures: dict[str, Any] = counts | {
        "noise": float(entry["noise"]),
        "held_out_fit": _optional(entry["held_out_fit"]),
    }
    return SensorFit(str(entry["stage"]), entry["sensor"], steady_gain=gains, **figures)


def _record(entry: dict[str, Any], stage: Stage, width: int) -> StageRecord:
    moved = row_count(entry, "modes")
    return StageRecord(
        name=stage.name,
        gain=read_array(entry, "gain", width, moved),
        modes=read_array(entry, "modes", moved, stage.size),
        transform=read_array(entry, "transform", moved, stage.rows.start),
        status=str(entry["status"]),
        alpha=_optional(entry["alpha"]),
        dynamics=read_array(entry, "dynamics", stage.size, len(stage.columns)),
        estimator=str(entry["estimator"]),
        ranks=Ranks(*map(int, entry["ranks"])),
        conditioning=float(entry["conditioning"]),
        residual=read_array(entry, "residual", stage.size),
    )
