"""Make a control law without limits: from its matrices, or from a gain and any observer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from cascadekit.design.law import ControlLaw, distinct_names
from cascadekit.design.parts import Observer, check_model, check_shapes
from cascadekit.errors import ModelError
from cascadekit.identification.nominal import OperatingPoint
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.internal_model import InternalModel
from cascadekit.model.names import numbered
from cascadekit.numerics.arrays import Array, real_matrix
from cascadekit.text import listing


def bare_law(plant: Interconnection, point: OperatingPoint | None = None) -> ControlLaw:
    """Return the law that has the signals of `plant`, and holds its inputs at `point`, or at zero."""
    point = point or OperatingPoint(np.zeros(len(plant.sensors)), np.zeros(len(plant.inputs)))
    return _internal_law(plant, plant.sensors, (), np.zeros((len(plant.inputs), 0)), point)


def linear_law(
    plant: Interconnection, a: ArrayLike, b: ArrayLike, c: ArrayLike, d: ArrayLike, point: OperatingPoint | None = None
) -> ControlLaw:
    """Return the law with these matrices from the sensors, references and disturbances of `plant` to its inputs."""
    a, b, c, d = (real_matrix(matrix, f"The law's {name}") for name, matrix in zip("ABCD", (a, b, c, d), strict=True))
    windup = np.zeros((len(a), len(plant.inputs)))
    return replace(bare_law(plant, point), states=numbered("controller", len(a)), A=a, B=b, C=c, D=d, E=windup)


def placed(law: ControlLaw, plant: Interconnection, point: OperatingPoint) -> ControlLaw:
    """Return `law` without limits, at this operating point and with the signals and sample time of `plant`."""
    own = {name: getattr(law, name) for name in ("states", *"ABCDE", "estimates", "chains", "feedforwards")}
    free = np.full(len(law.inner_sensors), np.inf)
    return replace(bare_law(plant, point), **own, clamps=law.clamps and replace(law.clamps, lower=-free, upper=free))


def check_law(law: ControlLaw, plant: Interconnection, model: Interconnection) -> None:
    """Raise unless `law` is for the signals of the declared `plant`, and `model` is a model of that."""
    check_model(model, plant, "The law's model")
    bare = bare_law(plant)
    for role in "sensors", "references", "disturbances", "inputs", "tracked":
        if (found := tuple(getattr(law, role))) != (wanted := getattr(bare, role)):
            raise ModelError(
                f"The law's {role} are {listing(map(str, found))}, but the plant's are {listing(map(str, wanted))}. "
                "Give the plant's, in its order; an InternalModel declares the references."
            )
    rests = {name: getattr(bare, name).shape for name in ("sensor0", "input0", "disturbance0")}
    check_shapes(law, law_shapes(plant, len(law.states)) | rests, "law")


def law_shapes(plant: Interconnection, size: int) -> dict[str, tuple[int, ...]]:
    """Return the shapes of the matrices of a law with `size` states."""
    width, heard = bare_law(plant).D.shape
    return {"A": (size, size), "B": (size, heard), "C": (width, size), "D": (width, heard), "E": (size, width)}


def checked_gain(gain: Array | None, model: Interconnection) -> Array:
    """Return `gain`, which must suit the states and inputs of `model`."""
    gain, shape = real_matrix(gain, "The design's gain"), (len(model.inputs), len(model.signals.states))
    if gain.shape != shape:
        raise ModelError(f"The design's gain has shape {gain.shape}. Give {shape}, for its inputs and states.")
    return gain


def state_feedback(plant: Interconnection, gain: Array, point: OperatingPoint) -> ControlLaw:
    """Return the law u = gain · [x; η], for a plant whose whole state x is measured."""
    size = len(plant.signals.physical)
    law = _internal_law(plant, plant.physical_states, plant.internal_models, gain[:, size:], point)
    return replace(law, D=np.pad(gain[:, :size], [(0, 0), (0, len(law.signals) - size)]))


def output_feedback(plant: Interconnection, gain: Array, point: OperatingPoint, observer: Observer) -> ControlLaw:
    """Return the law that `Observer` describes. Its state is the predicted [x; d], any copy p, and then η.

    The observer's rows of E are the model's B, which makes it predict from the clipped input.
    """
    model, size = observer.model, len(observer.model.signals.physical)
    inner = _internal_law(plant, plant.sensors, model.internal_models, gain[:, size:], point)
    a, b, c = observer.matrices()
    feedback = np.hstack([gain[:, :size], observer.load_feedback])
    step = a + b @ feedback
    from_sensors, to_inputs = step @ observer.gain, feedback @ observer.gain
    forward, entering = observer.feedforward, b @ observer.feedforward
    if plant.disturbances:
        forward = np.hstack([forward, np.asarray(observer.disturbance_gain)])
        entering = np.hstack([entering, b @ observer.disturbance_gain + observer.disturbance_entry])
    if copied := len(path := observer.path_dynamics()):
        inner = replace(
            inner,
            states=(*(f"{name}_path" for name in model.physical_states), *inner.states),
            A=linalg.block_diag(path, inner.A),
            B=np.vstack(
                [np.pad(entering[:size, len(inner.references) :], [(0, 0), (inner.disturbance_places[0], 0)]), inner.B]
            ),
            C=np.hstack([observer.path_gain - gain[:, :size], inner.C]),
            E=np.pad(inner.E, [(size, 0), (0, 0)]),
        )
    estimates = [f"{name}_estimate" for name in (*model.physical_states, *numbered("load", len(a) - size))]
    law = replace(
        inner,
        states=distinct_names([*estimates, *inner.states]),
        A=np.block([[step - from_sensors @ c, b @ inner.C], [np.zeros((len(inner.A), len(a))), inner.A]]),
        B=np.vstack([np.hstack([from_sensors, entering]), inner.B]),
        C=np.hstack([feedback - to_inputs @ c, inner.C]),
        D=np.hstack([to_inputs, forward]),
        E=np.vstack([b, inner.E]),
        estimates=len(a) + copied,
    )
    return _with_setpoint_filter(law, observer.setpoint_pole) if observer.setpoint_pole else law


def _with_setpoint_filter(law: ControlLaw, pole: float) -> ControlLaw:
    """Return `law` acting on f(k+1) = pole · f + (1 − pole) r in place of r. The f follow the observer's states."""
    count, size, at = len(law.references), len(law.A), law.estimates
    heard = np.eye(len(law.signals))[len(law.sensors) :][:count]
    whole = np.block([[law.A, pole * law.B @ heard.T], [np.zeros((count, size)), pole * np.eye(count)]])
    direct, order = 1 - pole * heard.sum(axis=0), [*range(at), *range(size, size + count), *range(at, size)]
    names = [*law.states, *(f"{name}_filtered" for name in law.references)]
    return replace(
        law,
        states=distinct_names(names[place] for place in order),
        A=whole[np.ix_(order, order)],
        B=(np.vstack([law.B, heard]) * direct)[order],
        C=np.hstack([law.C, pole * law.D @ heard.T])[:, order],
        D=law.D * direct,
        E=np.pad(law.E, [(0, count), (0, 0)])[order],
        estimates=at + count,
    )


def _internal_law(
    plant: Interconnection,
    sensors: tuple[str, ...],
    running: tuple[InternalModel, ...],
    gain: Array,
    point: OperatingPoint,
) -> ControlLaw:
    """Return the law u = gain · η with η(k+1) = S η + G (y − r), for the internal models that are `running`."""
    outputs = plant.tracked
    tracked = tuple(map(sensors.index, outputs))
    measured = len(plant.disturbances)
    errors = np.hstack([np.eye(len(sensors))[list(tracked)], -np.eye(len(tracked), len(tracked) + measured)])
    heard = errors[[outputs.index(output) for model in running for output in model.outputs]]
    pairs = [model.matrices(plant.dt) for model in running]
    generator, entry = (linalg.block_diag(np.zeros((0, 0)), *(pair[k] for pair in pairs)) for k in (0, 1))
    width, models = len(plant.inputs), [model for model in plant.internal_models for _ in model.outputs]
    return ControlLaw(
        sensors=sensors,
        references=plant.references,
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
        disturbances=plant.disturbances,
        disturbance0=point.disturbance if len(point.disturbance) else np.zeros(measured),
    )
