"""Line a known model up with the plant that a design was made for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cascadekit.design.system_matching import Aligned, aligned_system
from cascadekit.errors import ModelError
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.names import listing, numbered
from cascadekit.model.plants import StateSpacePlants


def aligned_plant(plant: Interconnection, sensors: tuple[str, ...], model: object) -> Aligned:
    """Return `model` from the inputs of `plant` to `sensors`. A model with no other state gets their order too."""
    found, states, dt = (_aligned_model if isinstance(model, Interconnection) else aligned_system)(
        plant, sensors, model
    )
    places = found.C.argmax(axis=1) if found.C.size else np.zeros(0, int)
    if not np.array_equal(found.C[:, places], np.eye(len(states))):
        return found, states, dt
    return StateSpacePlants(found.A[:, places][:, :, places], found.B[:, places], np.eye(len(places))), sensors, dt


def _aligned_model(plant: Interconnection, sensors: Sequence[str], model: Any) -> Aligned:
    """Match sensors to states by their own names where the model has them all, and otherwise stage by stage.

    The couplings of `model` need not be those that `plant` declares.
    """
    model = model.with_dt(plant.dt, "the design")
    if len(model.inputs) != len(plant.inputs):
        raise ModelError(
            f"The design has {len(plant.inputs)} inputs but the model has {len(model.inputs)}. "
            "Give a model of the same plant."
        )
    named = _named_states(model, sensors)
    found = sensors if set(sensors) <= named else _stage_sensors(plant, model)
    known, signals = StateSpacePlants.of(model), model.signals
    b, c = known.B[:, :, _order(plant.inputs, model.inputs)], np.eye(len(signals.physical))[signals.places(found)]
    return StateSpacePlants(known.A, b, c), model.physical_states, model.dt


def _named_states(model: Interconnection, sensors: Sequence[str]) -> set[str]:
    """Return the states that a name identifies. Mere numbers do not say which of a larger stage is the sensor."""
    named, wanted = set(model.physical_states), set(sensors)
    for part in model.subsystems:
        if part.states == numbered(part.name, part.size) and not wanted >= set(part.states):
            named -= set(part.states) - set(part.outputs or ())
    return named


def _order(wanted: Sequence[str], given: Sequence[str]) -> list[int]:
    if set(wanted) == set(given):
        return [given.index(name) for name in wanted]
    if any(name in given and given.index(name) != place for place, name in enumerate(wanted)):
        raise ModelError(
            f"The design names {listing(wanted)} where the model names {listing(given)}. Use the same names."
        )
    return list(range(len(wanted)))


def _stage_sensors(plant: Interconnection, model: Interconnection) -> list[str]:
    """Return the sensors of `model` that stand for those of `plant`, by the names and sizes of their stages."""
    wanted, given = ({s.name: s.subsystem.sensors for s in whole.stages if not s.internal} for whole in (plant, model))
    if wanted.keys() != given.keys():
        raise ModelError(
            f"The design has the stages {listing(wanted)} but the model has {listing(given)}. "
            "Give the model's subsystems the same names, or name a state after each of the design's sensors."
        )
    found = []
    for name, sensors in wanted.items():
        if len(given[name]) != len(sensors):
            raise ModelError(
                f"Stage {name!r} has {len(sensors)} states in the design but {len(given[name])} in the model. "
                f"Give a model of the same plant, with `outputs` or states named {listing(sensors)}."
            )
        found += [given[name][index] for index in _order(sensors, given[name])]
    return found
