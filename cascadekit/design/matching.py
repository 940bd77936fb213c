"""Line a known model up with the plant that a design was made for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cascadekit.design.loop import LinearPlant
from cascadekit.errors import ModelError
from cascadekit.model.interconnection import Interconnection, check_plant
from cascadekit.model.names import listing
from cascadekit.numerics.arrays import Array


def aligned_matrices(plant: Interconnection, model: Interconnection) -> tuple[Array, Array]:
    """Return A and B of `model` for the stacked state of `plant`, with the internal models of `plant`."""
    physical, size, measured = aligned_plant(plant, model), len(plant.states), len(plant.measured)
    whole = np.zeros((size, size + len(plant.inputs)))
    whole[:measured, :measured], whole[:measured, size:] = physical.A, physical.B
    for stage in plant.stages:
        if stage.internal:
            whole[stage.rows, stage.columns] = stage.dynamics(plant.dt)
    return whole[:, :size], whole[:, size:]


def aligned_plant(plant: Interconnection, model: Interconnection) -> LinearPlant:
    """Return `model` with its signals in the order of those of `plant`.

    States are matched by their own names where both use the same, and otherwise by the names and sizes of
    their stages. The couplings of `model` need not be those that `plant` declares.
    """
    model = check_plant(model, "model").with_dt(plant.dt, "the design")
    if len(model.inputs) != len(plant.inputs):
        raise ModelError(
            f"The design has {len(plant.inputs)} inputs but the model has {len(model.inputs)}. "
            "Give a model of the same plant."
        )
    states, inputs = _state_order(plant, model), _order(plant.inputs, model.inputs)
    a, b = model.matrices()
    return LinearPlant(
        a[np.ix_(states, states)], b[np.ix_(states, inputs)], np.eye(len(states)), plant.measured, model.dt
    )


def _order(wanted: Sequence[str], given: Sequence[str]) -> list[int]:
    if set(wanted) == set(given):
        return [given.index(name) for name in wanted]
    if any(name in given and given.index(name) != place for place, name in enumerate(wanted)):
        raise ModelError(
            f"The design names {listing(wanted)} where the model names {listing(given)}. Use the same names."
        )
    return list(range(len(wanted)))


def _state_order(plant: Interconnection, model: Interconnection) -> list[int]:
    if set(plant.measured) == set(model.measured):
        return _order(plant.measured, model.measured)
    wanted, given = ({s.name: s for s in whole.stages if not s.internal} for whole in (plant, model))
    if wanted.keys() != given.keys():
        raise ModelError(
            f"The design has the stages {listing(wanted)} but the model has {listing(given)}. "
            "Give the model's subsystems the same names."
        )
    order = []
    for name, stage in wanted.items():
        if given[name].size != stage.size:
            raise ModelError(
                f"Stage {name!r} has {stage.size} states in the design but {given[name].size} in the model. "
                "Give a model of the same plant."
            )
        within = _order(stage.subsystem.states, given[name].subsystem.states)
        order += [given[name].rows.start + index for index in within]
    return order
