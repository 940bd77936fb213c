"""Line a known model or a python-control system up with the plant that a design was made for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg

from cascadekit.errors import ArgumentError, ModelError
from cascadekit.model.interconnection import Interconnection, common_dt
from cascadekit.model.names import control_labels, numbered
from cascadekit.model.plants import StateSpacePlants
from cascadekit.numerics.arrays import Array
from cascadekit.text import listing

if TYPE_CHECKING:
    import control

# One plant, the names of its states, and its sample time.
Aligned = tuple[StateSpacePlants, tuple[str, ...], float | None]


def aligned_plant(plant: Interconnection, sensors: tuple[str, ...], model: object) -> Aligned:
    """Return `model` from the inputs of `plant` to `sensors`. A model with no other state gets their order too.

    A measured disturbance that the model lacks does not reach its sensors.
    """
    found, states, dt = (_aligned_model if isinstance(model, Interconnection) else _aligned_system)(
        plant, sensors, model
    )
    places = found.C.argmax(axis=1) if found.C.size else np.zeros(0, int)
    if not np.array_equal(found.C[:, places], np.eye(len(states))):
        return found, states, dt
    a = found.A[:, places][:, :, places]
    return StateSpacePlants(a, found.B[:, places], np.eye(len(places)), found.Bd[:, places]), sensors, dt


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
    entry = known.Bd @ _picked(plant.disturbances, model.disturbances, by_order=True)
    return StateSpacePlants(known.A, b, c, entry), model.physical_states, model.dt


def _picked(wanted: Sequence[str], given: Sequence[str], by_order: bool) -> Array:
    """Return the matrix that takes a column for each of `given` to one for each of `wanted`, or to zero."""
    if by_order and len(wanted) == len(given) and not set(wanted) & set(given):
        return np.eye(len(given))
    return np.array([[name == other for other in wanted] for name in given], float).reshape(len(given), len(wanted))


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


def _aligned_system(plant: Interconnection, sensors: Sequence[str], system: object) -> Aligned:
    """Return `system` from the inputs of `plant` to `sensors`, at the sample time of `plant`.

    Signals are matched by name, or in order where the system has only default names. A sensor may be one of
    its states. Other inputs are held at zero, and other outputs are ignored.
    """
    wanted = (
        "an Interconnection of known subsystems, or a python-control StateSpace or TransferFunction; "
        "control.linearize makes one of a nonlinear system"
    )
    space = state_space(system, "The model", wanted, "a proper one")
    labels, width = space.input_labels, len(plant.inputs)
    if _unnamed(labels, "u") and len(labels) == len(plant.exogenous) and not set(plant.inputs) <= set(labels):
        labels = control_labels(plant.exogenous)
    columns = _input_places(control_labels(plant.inputs), labels)
    measured = _picked(control_labels(plant.disturbances), labels, by_order=False)
    c, d = _sensor_rows(control_labels(sensors), space)
    if through := [
        name for name, row in zip(sensors, np.hstack([d[:, columns], d @ measured]), strict=True) if row.any()
    ]:
        raise ModelError(
            f"The model has direct feedthrough from an input to {listing(through)}, but the controller reads its "
            "sensors before it sets the inputs. Put a short lag or one sample of delay in that path."
        )
    a, b, dt = _sampled(space, np.hstack([space.B[:, columns], space.B @ measured]), plant.dt)
    if not all(np.isfinite(matrix).all() for matrix in (a, b, c)):
        raise ModelError("The model has entries that are not finite, or that overflow in one sample. Check it.")
    return StateSpacePlants(a[None], b[None, :, :width], c, b[None, :, width:]), tuple(space.state_labels), dt


def state_space(system: object, what: str, wanted: str, improper: str) -> control.StateSpace:
    """Return a python-control system in state space, with its signals' names.

    The messages call it `what`, and end with what is `wanted` of any other object, or of an `improper` system.
    """
    import control

    if isinstance(system, control.StateSpace):
        return system
    if not isinstance(system, control.TransferFunction):
        raise ArgumentError(f"{what} is a {type(system).__name__}. Give {wanted}.")
    try:
        space = control.ss(system)
    except (ValueError, ArithmeticError) as cause:
        raise ModelError(f"{what} has no state-space form ({cause}). Give {improper}.") from None
    names = {"inputs": system.input_labels, "outputs": system.output_labels}
    return control.ss(space.A, space.B, space.C, space.D, dt=system.dt, **names)


def _unnamed(labels: Sequence[str], prefix: str) -> bool:
    return tuple(labels) == numbered(prefix, len(labels))


def _input_places(wanted: Sequence[str], given: Sequence[str]) -> list[int]:
    if set(wanted) <= set(given):
        return [given.index(name) for name in wanted]
    if _unnamed(given, "u") and len(given) == len(wanted):
        return list(range(len(wanted)))
    raise ModelError(
        f"The design has the inputs {listing(wanted)}, but the model has {listing(given)}. Give the model's "
        "inputs the design's names, with inputs=[...]."
    )


def _sensor_rows(wanted: Sequence[str], space: control.StateSpace) -> tuple[Array, Array]:
    """Return the rows of C and D that give the sensors."""
    outputs, states = space.output_labels, space.state_labels
    unnamed = _unnamed(outputs, "y") and len(outputs) == len(wanted)
    given = outputs if unnamed and _unnamed(states, "x") else [*outputs, *states]
    if set(wanted) <= set(given):
        rows = [given.index(name) for name in wanted]
        return np.vstack([space.C, np.eye(len(states))])[rows], np.vstack([space.D, np.zeros(space.B.shape)])[rows]
    if unnamed:
        return space.C, space.D
    raise ModelError(
        f"The design reads {listing(name for name in wanted if name not in given)}, but the model's outputs are "
        f"{listing(outputs)}. Give it an output of that name for each sensor, with outputs=[...]."
    )


def _sampled(space: control.StateSpace, b: Array, dt: float | None) -> tuple[Array, Array, float | None]:
    """Return A, B and the sample time. A continuous system is seen through a zero-order hold."""

    if space.isdtime(strict=True):
        return space.A, b, common_dt({"the design": dt, "the model": None if space.dt is True else float(space.dt)})
    if space.dt is None:
        raise ModelError("The model has dt=None, so it may be continuous or discrete. Give it dt=0 or its sample time.")
    if dt is None:
        raise ModelError(
            "The model is continuous, and the design has no sample time. Sample the model at the rate of the "
            "log, with control.c2d(model, dt)."
        )
    with np.errstate(all="ignore"):
        held = linalg.expm(dt * np.pad(np.hstack([space.A, b]), [(0, b.shape[1]), (0, 0)]))[: len(b)]
    return held[:, : len(b)], held[:, len(b) :], dt
