"""Turn a gain, and any observer, into a control law without limits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from cascadekit.design.law import ControlLaw, distinct_names
from cascadekit.design.parts import Observer, OperatingPoint
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.internal_model import InternalModel
from cascadekit.model.names import numbered
from cascadekit.numerics.arrays import Array


def state_feedback(plant: Interconnection, gain: Array, point: OperatingPoint) -> ControlLaw:
    """Return the law u = gain · [x; η], for a plant whose whole state x is measured."""
    size = len(plant.physical_states)
    law = _internal_law(plant, plant.physical_states, plant.internal_models, gain[:, size:], point)
    return replace(law, D=np.pad(gain[:, :size], [(0, 0), (0, len(law.references))]))


def output_feedback(plant: Interconnection, gain: Array, point: OperatingPoint, observer: Observer) -> ControlLaw:
    """Return the law that `Observer` describes. Its state is the predicted [x; d], and then η.

    The observer's rows of E are the model's B, which makes it predict from the clipped input.
    """
    model, size = observer.model, len(observer.model.physical_states)
    inner = _internal_law(plant, plant.sensors, model.internal_models, gain[:, size:], point)
    a, b, c = observer.matrices()
    feedback = np.hstack([gain[:, :size], observer.load_feedback])
    step = a + b @ feedback
    from_sensors, to_inputs = step @ observer.gain, feedback @ observer.gain
    estimates = [f"{name}_estimate" for name in (*model.physical_states, *numbered("load", len(a) - size))]
    return replace(
        inner,
        states=distinct_names([*estimates, *inner.states]),
        A=np.block([[step - from_sensors @ c, b @ inner.C], [np.zeros((len(inner.A), len(a))), inner.A]]),
        B=np.vstack([np.hstack([from_sensors, b @ observer.feedforward]), inner.B]),
        C=np.hstack([feedback - to_inputs @ c, inner.C]),
        D=np.hstack([to_inputs, observer.feedforward]),
        E=np.vstack([b, inner.E]),
        estimates=len(a),
    )


def _internal_law(
    plant: Interconnection,
    sensors: tuple[str, ...],
    running: tuple[InternalModel, ...],
    gain: Array,
    point: OperatingPoint,
) -> ControlLaw:
    """Return the law u = gain · η with η(k+1) = S η + G (y − r), for the internal models that are `running`."""
    outputs = [output for model in plant.internal_models for output in model.outputs]
    tracked = tuple(map(sensors.index, outputs))
    errors = np.hstack([np.eye(len(sensors))[list(tracked)], -np.eye(len(tracked))])
    heard = errors[[outputs.index(output) for model in running for output in model.outputs]]
    pairs = [model.matrices(plant.dt) for model in running]
    generator, entry = (linalg.block_diag(np.zeros((0, 0)), *(pair[k] for pair in pairs)) for k in (0, 1))
    width, models = len(plant.inputs), [model for model in plant.internal_models for _ in model.outputs]
    return ControlLaw(
        sensors=sensors,
        references=tuple(name for model in plant.internal_models for name in model.references),
        inputs=plant.inputs,
        states=tuple(state for model in running for state in model.states),
        tracked=tracked,
        A=generator,
        B=entry @ heard,
        C=gain,
        D=np.zeros((width, errors.shape[1])),
        E=np.zeros((len(generator), width)),
        sensor0=point.state,
        input0=point.input,
        lower=np.full(width, -np.inf),
        upper=np.full(width, np.inf),
        dt=plant.dt,
        periodic=tuple(place for place, model in enumerate(models) if 0 not in model.frequencies),
    )
