"""Experiments on a known plant: the method `Interconnection.simulate`."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from cascadekit.data.dataset import DataSet
from cascadekit.errors import ArgumentError
from cascadekit.model.cascade import Cascade
from cascadekit.model.names import numbered
from cascadekit.model.plants import StateSpacePlants
from cascadekit.numerics.arrays import Array, generator, positive_count, real_matrix
from cascadekit.progress import progress


def simulate(
    self: Cascade,
    inputs: int | ArrayLike,
    *,
    disturbances: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    measurement_noise: ArrayLike = 0.0,
    process_noise: ArrayLike = 0.0,
    feedback: ArrayLike | None = None,
    seed: int | np.random.Generator | None = None,
) -> DataSet:
    """Run an experiment on a known plant, and return the log of its sensors.

    Args:
        inputs: the m × T input, or a number of steps T for a standard normal one.
        disturbances: a row of T samples for each. By default they are zero; for a drawn input, standard normal.
        initial: the first state. By default it is zero; for a drawn input, its sensors are standard normal.
        measurement_noise: the noise is uniform within ± this: one number, or one for each sensor.
        process_noise: the same, for each state.
        feedback: a gain K, for an experiment in closed loop with u = K · sensors + `inputs`.
        seed: for all that is drawn.
    """
    physical, sensors = StateSpacePlants.of(self), self.sensor_columns
    (a,), (b,) = physical.A, physical.B
    size, width = b.shape
    rng = generator(seed)
    drawn = np.isscalar(inputs)
    if drawn:
        u = rng.standard_normal((width, positive_count(inputs, "The number of steps")))
    else:
        u = _with_rows(inputs, width, "inputs").copy()
    steps = u.shape[1]
    d = _disturbances(disturbances, (len(self.disturbances), steps), rng if drawn else None)
    x = np.zeros((steps + 1, size))
    if initial is not None:
        x[0] = _each(initial, size, "initial", "states")
    elif drawn:
        x[0, sensors] = rng.standard_normal(len(sensors))
    measured = "states" if self.whole_state else "sensors"
    error = _noise(rng, measurement_noise, (steps + 1, len(sensors)), "measurement_noise", measured)
    x[1:] = _noise(rng, process_noise, x[1:].shape, "process_noise", "states")
    x[1:] += (physical.Bd[0] @ d).T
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
    logged = [stage for stage in self.stages if not stage.internal]
    named = [stage for stage in logged if stage.subsystem.sensors != numbered(stage.name, stage.size)]
    return DataSet(
        u,
        {stage.name: x[:, stage.sensor_columns].T for stage in logged},
        self.dt,
        input_names=None if self.inputs == numbered("u", width) else self.inputs,
        state_names={stage.name: stage.subsystem.sensors for stage in named},
        offset=False,
        disturbances=d if len(d) else None,
        disturbance_names=None if self.disturbances == numbered("d", len(d)) else self.disturbances,
    )


def _disturbances(given: ArrayLike | None, shape: tuple[int, int], rng: np.random.Generator | None) -> Array:
    if given is None:
        return np.zeros(shape) if rng is None else rng.standard_normal(shape)
    matrix = real_matrix(given, "disturbances")
    if matrix.shape != shape:
        raise ArgumentError(
            f"disturbances has shape {matrix.shape}. Give {shape[1]} samples, as many as the inputs have, for each "
            f"of the plant's {shape[0]} disturbances."
        )
    return matrix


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
