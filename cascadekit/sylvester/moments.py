"""Reduced models by moment matching, from data."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cascadekit.data.dataset import DataSet, check_data
from cascadekit.errors import ArgumentError, DataError, SolveError
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.names import control_labels, listing, numbered
from cascadekit.numerics.arrays import Array, real_matrix
from cascadekit.numerics.signal_generator import signal_generator
from cascadekit.numerics.threads import single_threaded
from cascadekit.sylvester import sensor_moments
from cascadekit.sylvester.equation import Solution, SpectraMeet, solve
from cascadekit.sylvester.fit import Fit, fit_data
from cascadekit.sylvester.reduction import Moments, interpolating_model
from cascadekit.sylvester.schur import Schur
from cascadekit.sylvester.solver import warn_if_doubtful

if TYPE_CHECKING:
    import control

_SAME_ANGLE = 1e-12  # Frequencies this close differ by rounding error alone.


@single_threaded()
def match_moments(
    data: DataSet, outputs: Sequence[str], frequencies: Sequence[float], *, plant: Interconnection | None = None
) -> control.StateSpace:
    """Return a small, stable model that has the plant's response at `frequencies`.

    The logged signals are taken as sensors, with further states and dead time behind them, where `plant` declares
    `outputs`, and also where a log of 100 samples or more shows that they are not the whole state.

    Args:
        data: a log of the plant.
        outputs: names of states, or of whole stages.
        frequencies: in rad/s, or rad/sample where the data have no `dt`.
        plant: supplies names where the data have none.

    Returns:
        A python-control system. Its order is 1 for zero and for the Nyquist frequency and 2 for each other, times the
        number of inputs or of outputs, whichever is less.

    >>> data = DataSet([1.0, 0.0, 2.0], {"tank": [0.0, 1.0, 0.5, 2.25]})
    >>> model = match_moments(data, outputs=["tank"], frequencies=[0.0])
    >>> model.nstates, round(float(model.dcgain()), 9)
    (1, 2.0)
    """
    import control

    inputs, states = _signal_names(check_data(data), plant)
    dt = data.dt if plant is None or plant.whole_state else plant.with_dt(data.dt).dt
    chosen = _output_rows(outputs, states)
    angles = _angles(frequencies, dt)
    rows = list(chosen.values())
    declared = plant is not None and not plant.whole_state
    model = sensor_moments.declared_model(plant, data) if plant is not None and declared else None
    if model is None:
        x_minus, x_plus = (np.vstack(each) for each in zip(*map(data.transitions, data.sizes), strict=True))
        fit = fit_data(x_minus, x_plus, data.inputs, data.offset)
        model = sensor_moments.needed_model(data) if (fit.noise > fit.rounding).any() else None
    try:
        if model is None:
            found, solution = _from_states(fit, rows, angles, len(inputs))
            warn_if_doubtful(solution)
        else:
            sensors = [model.plant.sensors.index(name) for name in chosen] if declared else rows
            found = sensor_moments.moments(model, sensors, angles)
    except SpectraMeet as meeting:
        frequency = abs(np.angle(meeting.point)) / (dt or 1)
        raise SolveError(
            f"The plant has a pole at the frequency {frequency:.6g}, to within the precision of the data, so "
            "it has no steady response there. Choose another frequency, or record more samples with a "
            "stronger input if there should be no such pole."
        ) from None
    f, g, h = interpolating_model(angles, *found[:4])
    labels = control_labels([*inputs, *chosen])
    g, h = g / found.input_scale, h * found.output_scale
    return control.ss(f, g, h, 0, dt or True, inputs=labels[: len(inputs)], outputs=labels[len(inputs) :])


def _from_states(fit: Fit, rows: list[int], angles: Array, width: int) -> tuple[Moments, Solution]:
    """Return the moments of the logged states `rows`, from the Sylvester equation in its data-driven form."""
    s, generator_output = signal_generator(angles, width)
    found, n = solve(fit, Schur.of(s), generator_output), len(fit.model)
    y_scale, u_scale = fit.scale[rows, None], fit.scale[n : n + width]
    values = found.theta[rows] / y_scale * np.tile(u_scale, len(s) // width)
    return Moments(values, fit.model[:, :n], fit.model[:, n : n + width], np.eye(n)[rows], u_scale, y_scale), found


def _signal_names(data: DataSet, plant: Any) -> tuple[Sequence[str], dict[str, Sequence[str]]]:
    """Return the names of the inputs and of each stage's states: from the data, the plant, or counting."""
    inputs: Sequence[str] = numbered("u", data.n_inputs)
    states: dict[str, Sequence[str]] = {s: numbered(s, n) for s, n in data.sizes.items()}
    if plant is not None:
        if not isinstance(plant, Interconnection):
            raise ArgumentError(f"plant is a {type(plant).__name__}. Give an Interconnection, or leave it out.")
        if not plant.whole_state:
            return plant.inputs, {stage.name: stage.subsystem.sensors for stage in plant.stages if not stage.internal}
        declared = {stage.name: stage.states for stage in plant.subsystems}
        sizes = {name: len(names) for name, names in declared.items()}
        if len(plant.inputs) != len(inputs) or not data.sizes.items() <= sizes.items():
            raise DataError(
                f"The plant has {len(plant.inputs)} input(s) and stages {sizes}, but the data have "
                f"{len(inputs)} and {dict(data.sizes)}. Give the plant that was recorded."
            )
        inputs, states = plant.inputs, {stage: declared[stage] for stage in states}
    return data.input_names or inputs, {**states, **data.state_names}


def _output_rows(outputs: Any, states: dict[str, Sequence[str]]) -> dict[str, int]:
    """Return each output's name and its row in the stacked state."""
    rows = {name: row for row, name in enumerate(name for names in states.values() for name in names)}
    asked = list(outputs) if isinstance(outputs, Iterable) and not isinstance(outputs, str) else [outputs]
    names: list[str] = []
    for name in asked:
        if not isinstance(name, str) or (name not in rows and name not in states):
            raise ArgumentError(
                f"There is no state or stage {name!r}. Use one of the states {listing(rows)} or the stages "
                f"{listing(states)}. To use your own names, pass plant=, or give the DataSet state_names=."
            )
        names += [name] if name in rows else states[name]
    if not names or len(set(names)) < len(names):
        raise ArgumentError(f"outputs selects {names}. Give at least one state, and each only once.")
    return {name: rows[name] for name in names}


def _angles(frequencies: Any, dt: float | None) -> Array:
    """Return the frequencies in rad/sample, with the Nyquist frequency as exactly π."""
    given = real_matrix(frequencies, "frequencies").ravel()
    angles = given * (dt or 1)
    angles[np.abs(angles - math.pi) < _SAME_ANGLE] = math.pi
    if len(angles) == 0 or angles.min() < 0 or angles.max() > math.pi:
        raise ArgumentError(
            f"frequencies is {given.tolist()}. Give at least one, each from 0 to the Nyquist frequency, "
            f"{math.pi / (dt or 1):.6g} rad/{'s' if dt else 'sample'}."
        )
    if (np.diff(np.sort(angles)) <= _SAME_ANGLE * np.sort(angles)[1:]).any():
        raise ArgumentError(f"frequencies is {given.tolist()}, which has a duplicate. Give each only once.")
    return angles
