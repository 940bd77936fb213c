"""Experiments on a known plant."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from cascadekit.data.dataset import DataSet
from cascadekit.errors import ArgumentError
from cascadekit.model.cascade import Cascade
from cascadekit.model.names import numbered
from cascadekit.numerics.arrays import Array, generator, positive_count, real_matrix
from cascadekit.progress import progress


def experiment(
    plant: Cascade,
    inputs: int | ArrayLike,
    initial: ArrayLike | None,
    measurement_noise: ArrayLike,
    process_noise: ArrayLike,
    feedback: ArrayLike | None,
    seed: int | np.random.Generator | None,
) -> DataSet:
    """Do the work of `Interconnection.simulate`, which describes the arguments."""
    size, width, sensors = len(plant.physical_states), len(plant.inputs), plant.sensor_columns
    a, b = plant.matrices()
    a, b = a[:size, :size], b[:size]
    rng = generator(seed)
    drawn = np.isscalar(inputs)
    if drawn:
        u = rng.standard_normal((width, positive_count(inputs, "The number of steps")))
    else:
        u = _with_rows(inputs, width, "inputs").copy()
    steps = u.shape[1]
    x = np.zeros((steps + 1, size))
    if initial is not None:
        x[0] = _each(initial, size, "initial", "states")
    elif drawn:
        x[0, sensors] = rng.standard_normal(len(sensors))
    measured = "states" if plant.whole_state else "sensors"
    error = _noise(rng, measurement_noise, (steps + 1, len(sensors)), "measurement_noise", measured)
    x[1:] = _noise(rng, process_noise, x[1:].shape, "process_noise", "states")
    gain = None if feedback is None else _with_rows(feedback, width, "feedback")
    if gain is not None and gain.shape[1] != len(sensors):
        raise ArgumentError(f"feedback has {gain.shape[1]} columns. Give one for each of {len(sensors)} {measured}.")
    with np.errstate(over="ignore", invalid="ignore"):
        for k in progress(range(steps), "Simulating"):
            if gain is not None:
                u[:, k] += gain @ (x[k, sensors] + error[k])
            x[k + 1] += a @ x[k] + b @ u[:, k]
    if not np.isfinite(x).all():
        raise ArgumentError(
            f"The states overflow after {np.isfinite(x).all(axis=1).argmin()} steps: the plant is unstable. "
            "Take several short records, or give a stabilising `feedback`."
        )
    if error.any():
        x[:, sensors] += error
    logged = [stage for stage in plant.stages if not stage.internal]
    named = [stage for stage in logged if stage.subsystem.sensors != numbered(stage.name, stage.size)]
    return DataSet(
        u,
        {stage.name: x[:, stage.sensor_columns].T for stage in logged},
        plant.dt,
        input_names=None if plant.inputs == numbered("u", width) else plant.inputs,
        state_names={stage.name: stage.subsystem.sensors for stage in named},
        offset=False,
    )


def _with_rows(value: ArrayLike, rows: int, what: str) -> Array:
    matrix = real_matrix(value, what)
    if len(matrix) != rows:
        hint = "Transpose it." if matrix.shape[1] == rows else "Give one row for each."
        raise ArgumentError(f"{what} has shape {matrix.shape}, but the plant has {rows} inputs. {hint}")
    return matrix


def _each(value: ArrayLike, size: int, what: str, signals: str) -> Array:
    vector = real_matrix(value, what).ravel()
    if len(vector) not in (1, size):
        raise ArgumentError(f"{what} has {len(vector)} entries. Give one, or one for each of {size} {signals}.")
    return vector


def _noise(rng: np.random.Generator, level: ArrayLike, shape: tuple[int, ...], what: str, signals: str) -> Array:
    bound = _each(level, shape[1], what, signals)
    if bound.min() < 0:
        raise ArgumentError(f"{what} is negative. Give the size of the noise, 0 or more.")
    return rng.uniform(-bound, bound, shape) if bound.any() else np.broadcast_to(0.0, shape)
