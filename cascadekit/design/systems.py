"""A control law and its loop as python-control systems."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cascadekit.design.law import ControlLaw, distinct_names
from cascadekit.design.loop import Loop
from cascadekit.model.names import control_labels, system_label
from cascadekit.numerics.arrays import Array

if TYPE_CHECKING:
    import control


def linear_system(law: ControlLaw) -> control.StateSpace:
    """Return `Design.controller`."""
    import control

    return control.ss(law.A, law.B, law.C, law.D, remove_useless_states=False, **_signature(law))


def absolute_system(law: ControlLaw) -> control.NonlinearIOSystem:
    """Return `Design.absolute_controller`."""
    import control

    def output(time: float, state: Array, signals: Array, params: Any) -> Array:
        return law.evaluate(np.asarray(state), np.asarray(signals))[0]

    def update(time: float, state: Array, signals: Array, params: Any) -> Array:
        return law.evaluate(np.asarray(state), np.asarray(signals))[1]

    return control.nlsys(update, output, **_signature(law))


def loop_system(loop: Loop) -> control.StateSpace:
    """Return `Design.closed_loop`."""
    import control

    return control.ss(
        *loop.matrices(),
        dt=loop.law.dt or True,
        inputs=control_labels(loop.sources),
        outputs=control_labels(loop.law.sensors + loop.law.inputs),
        states=control_labels(distinct_names(loop.states + loop.law.states)),
        name=system_label("closed_loop", (*loop.sources, *loop.law.sensors, *loop.law.inputs)),
        remove_useless_states=False,
    )


def _signature(law: ControlLaw) -> dict[str, Any]:
    """Return the names and the sample time, as python-control's constructors take them."""
    return {
        "inputs": control_labels(law.signals),
        "outputs": control_labels(law.inputs),
        "states": control_labels(law.states),
        "dt": True if law.dt is None else law.dt,
        "name": system_label("controller", law.signals + law.inputs),
    }
