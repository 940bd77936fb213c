"""Turn a gain into a control law."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from cascadekit.design.law import ControlLaw
from cascadekit.design.parts import OperatingPoint
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array


def state_feedback(plant: Interconnection, gain: Array, point: OperatingPoint) -> ControlLaw:
    """Return the law u = gain · [x; η] with η(k+1) = S η + G (x[tracked] − r), without limits."""
    sensors, models = plant.measured, plant.internal_models
    tracked = tuple(sensors.index(output) for model in models for output in model.outputs)
    pairs = [model.matrices(plant.dt) for model in models]
    generator, entry = (linalg.block_diag(np.zeros((0, 0)), *(pair[k] for pair in pairs)) for k in (0, 1))
    size, width = len(sensors), len(plant.inputs)
    return ControlLaw(
        sensors=sensors,
        references=tuple(name for model in models for name in model.references),
        inputs=plant.inputs,
        states=plant.states[size:],
        tracked=tracked,
        A=generator,
        B=np.hstack([entry @ np.eye(size)[list(tracked)], -entry]),
        C=gain[:, size:],
        D=np.pad(gain[:, :size], [(0, 0), (0, len(tracked))]),
        E=np.zeros((len(generator), width)),
        sensor0=point.state,
        input0=point.input,
        lower=np.full(width, -np.inf),
        upper=np.full(width, np.inf),
        dt=plant.dt,
    )
