"""What a user gives `tune` and `assess`: bounds, limits, and a controller as PID loops or a python-control system."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import networkx as nx
import numpy as np

from cascadekit.design.blocks import PID
from cascadekit.design.feedback import bare_law, linear_law
from cascadekit.design.law import ControlLaw
from cascadekit.design.matching import state_space
from cascadekit.design.pid import Chains, pid_law
from cascadekit.design.saturation import limit_fields
from cascadekit.errors import ArgumentError, ModelError
from cascadekit.identification.nominal import OperatingPoint
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.model.interconnection import Interconnection, common_dt
from cascadekit.model.internal_model import InternalModel
from cascadekit.model.names import control_labels, numbered
from cascadekit.numerics.arrays import Array, positive_number
from cascadekit.text import listing

if TYPE_CHECKING:
    import control

Controller: TypeAlias = "Chains | control.LTI"
Limits: TypeAlias = Mapping[str, tuple[float, float]] | tuple[float, float] | None


def checked_peak(peak: float) -> float:
    """Return a bound on the sensitivity peak that some feedback could keep."""
    if positive_number(peak, "peak") <= 1:
        raise ArgumentError(f"peak is {peak!r}. No feedback has a sensitivity peak of 1 or less: give 1.2 to 2.")
    return float(peak)


def given_limits(plant: Interconnection, limits: Limits, inner: Sequence[str]) -> dict[str, Any]:
    """Return the fields of a design that hold the limits, for a plant that tracks and has loops on `inner` sensors."""
    if isinstance(limits, Mapping) and (tracked := [name for name in plant.tracked if name in limits]):
        raise ArgumentError(f"The limits name the tracked sensor {listing(tracked)}. Keep its set-point within them.")
    return limit_fields(plant, OperatingPoint(np.zeros(0), np.zeros(len(plant.inputs))), limits, inner)


def law_fields(fit: SensorsFit, law: ControlLaw) -> dict[str, Any]:
    """Return the fields of a design whose law comes from no gain."""
    return {"gain": None, "stages": (), "given_law": law, "given_model": fit.realised(())}


def tracking(plant: Interconnection, sensors: Sequence[str] = ()) -> Interconnection:
    """Return `plant` with an internal model on sensors: its own, or else one on `sensors` or on its last stage's."""
    for model in plant.internal_models:
        if hidden := [output for output in model.outputs if output not in plant.sensors]:
            raise ModelError(f"{model.name!r} tracks {hidden[0]!r}, which is not measured. Track a sensor.")
    if plant.internal_models:
        return plant
    name = "track"
    while name in plant.graph:
        name += "_"
    parts: list[Interconnection | InternalModel] = [plant, InternalModel(name, sensors or plant.subsystems[-1].sensors)]
    return Interconnection.series(parts, sampled=plant.sampled, dt=plant.dt, name=plant.name)


def followed(plant: Interconnection, controller: Controller) -> list[str]:
    """Return the sensors for which `controller` shows that it has a set-point."""
    if isinstance(controller, PID | list | tuple | Mapping):
        chains = [[loop.sensor for loop in chain] for chain in pid_law(plant.physical, controller).chains if chain]
        for inner, outer in (pair for chain in chains for pair in itertools.pairwise(chain)):
            within, around = map(plant.stage_of, plant.signals.places([inner, outer]))
            if around in nx.ancestors(plant.graph, within):
                raise ArgumentError(
                    f"The loop on {inner!r} is listed within that on {outer!r}, which lies upstream of it. "
                    "List the loops inner first."
                )
        return [chain[-1] for chain in chains]
    labels = _system(controller).input_labels
    return [name for name in plant.sensors if control_labels([f"{name}_ref"])[0] in labels]


def given_law(plant: Interconnection, controller: Controller, point: OperatingPoint | None) -> tuple[ControlLaw, str]:
    """Return the law of `controller`, and for a system a text on how it was read."""
    if isinstance(controller, PID | list | tuple | Mapping):
        return pid_law(plant, controller, point), ""
    law, given = bare_law(plant), _system(controller)
    (heard, said), driven = _heard(law, given.input_labels), _driven(law, given.output_labels)
    system = _sampled(given, plant.dt)
    if not all(np.isfinite(matrix).all() for matrix in (system.A, system.B, system.C, system.D)):
        raise ModelError("The controller has entries that are not finite. Check it.")
    said += " It is continuous, and was sampled by Tustin's rule." * (system is not given)
    matrices = system.A, system.B @ heard, driven @ system.C, driven @ system.D @ heard
    return linear_law(plant, *matrices, point), said


def _system(controller: object) -> control.StateSpace:
    wanted = (
        "a list of PID, inner first, or a python-control StateSpace or TransferFunction. Of a design, give its `loops` "
        "or its `controller`"
    )
    return state_space(controller, "The controller", wanted, "its derivative a filter, or give a PID")


def _sampled(system: control.StateSpace, dt: float | None) -> control.StateSpace:
    if not system.nstates:
        return system
    if system.isdtime(strict=True):
        common_dt({"the data": dt, "the controller": None if system.dt is True else float(system.dt)})
        return system
    if system.dt is None or dt is None:
        raise ModelError(
            "The controller cannot be sampled. Give it dt=0 if it is continuous or else its sample time, and give the "
            "data theirs."
        )
    try:
        return system.sample(dt, "bilinear")
    except np.linalg.LinAlgError:
        raise ModelError("The controller has a pole at 2 / dt, so it cannot be sampled. Give a discrete one.") from None


def _heard(law: ControlLaw, labels: list[str]) -> tuple[Array, str]:
    """Return the matrix that makes a system's inputs from the law's signals, and the same in words."""
    names = (*law.sensors, *law.references, *law.disturbances)
    known, signals, inputs = control_labels(names), np.eye(len(names)), listing(law.inputs)
    if set(labels) <= set(known):
        places = [known.index(label) for label in labels]
        read = listing(names[place] for place in places)
        return signals[places], f"The controller reads {read}, and its output is added to {inputs} with no minus sign."
    if len(labels) == len(law.references) == 1:
        error = f"{law.references[0]} - {law.sensors[law.tracked[0]]}"
        return signals[[len(law.sensors)]] - signals[list(law.tracked)], f"The controller acts on the error {error}."
    raise ModelError(
        f"The controller's inputs are {listing(labels)}. Name each after one of {listing(known)}, with inputs=[...], "
        "as `design.controller` does. Only with one input and one tracked sensor is a system taken to act on the error."
    )


def _driven(law: ControlLaw, labels: list[str]) -> Array:
    """Return the matrix that makes the plant's inputs from a system's outputs."""
    known, inputs = control_labels(law.inputs), np.eye(len(law.inputs))
    if set(labels) <= set(known):
        return inputs[:, [known.index(label) for label in labels]]
    if len(labels) == len(known) and (len(known) == 1 or tuple(labels) == numbered("y", len(labels))):
        return inputs
    raise ModelError(
        f"The controller's outputs are {listing(labels)}. Name each after one of {listing(known)}, with outputs=[...]."
    )
