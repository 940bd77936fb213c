"""Line a python-control system up with the plant that a design was made for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from cascadekit.errors import ArgumentError, ModelError
from cascadekit.model.interconnection import Interconnection, common_dt
from cascadekit.model.names import control_labels, listing, numbered
from cascadekit.model.plants import StateSpacePlants
from cascadekit.numerics.arrays import Array

if TYPE_CHECKING:
    import control

# One plant, the names of its states, and its sample time.
Aligned = tuple[StateSpacePlants, tuple[str, ...], float | None]


def aligned_system(plant: Interconnection, sensors: Sequence[str], system: object) -> Aligned:
    """Return `system` from the inputs of `plant` to `sensors`, at the sample time of `plant`.

    Signals are matched by name, or in order where the system has only default names. A sensor may be one of
    its states. Other inputs are held at zero, and other outputs are ignored.
    """
    space = _state_space(system)
    columns = _input_places(control_labels(plant.inputs), space.input_labels)
    c, d = _sensor_rows(control_labels(sensors), space)
    if through := [name for name, row in zip(sensors, d[:, columns], strict=True) if row.any()]:
        raise ModelError(
            f"The model has direct feedthrough from an input to {listing(through)}, but the controller reads its "
            "sensors before it sets the inputs. Put a short lag or one sample of delay in that path."
        )
    a, b, dt = _sampled(space, space.B[:, columns], plant.dt)
    if not all(np.isfinite(matrix).all() for matrix in (a, b, c)):
        raise ModelError("The model has entries that are not finite, or that overflow in one sample. Check it.")
    return StateSpacePlants(a[None], b[None], c), tuple(space.state_labels), dt


def _state_space(system: object) -> control.StateSpace:
    import control

    if isinstance(system, control.StateSpace):
        return system
    if not isinstance(system, control.TransferFunction):
        raise ArgumentError(
            f"The model is a {type(system).__name__}. Give an Interconnection of known subsystems, or a "
            "python-control StateSpace or TransferFunction; control.linearize makes one of a nonlinear system."
        )
    try:
        space = control.ss(system)
    except (ValueError, ArithmeticError) as cause:
        raise ModelError(f"The transfer function has no state-space form ({cause}). Give a proper one.") from None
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
