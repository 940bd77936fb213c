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
from cascadekit.sylvester.equation import SpectraMeet, solve
from cascadekit.sylvester.fit import fit_data
from cascadekit.sylvester.reduction import interpolating_model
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

    `outputs` names states or whole stages; `plant` supplies names where the data have none. Frequencies are
    in rad/s, or rad/sample where the data have no `dt`. The order is 1 for zero and for the Nyquist frequency
    and 2 for each other, times the number of inputs or of outputs, whichever is less.

    >>> data = DataSet([1.0, 0.0, 2.0], {"tank": [0.0, 1.0, 0.5, 2.25]})
    >>> model = match_moments(data, outputs=["tank"], frequencies=[0.0])
    >>> model.nstates, round(float(model.dcgain()), 9)
    (1, 2.0)
    """
    import control

    check_data(data)
    inputs, states = _signal_names(data, plant)
    chosen = _output_rows(outputs, states)
    angles = _angles(frequencies, data.dt)
    x_minus, x_plus = (np.vstack(each) for each in zip(*map(data.transitions, data.sizes), strict=True))
    fit = fit_data(x_minus, x_plus, data.inputs, data.offset)
    s, generator_output = signal_generator(angles, len(inputs))
    try:
        found = solve(fit, Schur.of(s), generator_output)
    except SpectraMeet as meeting:
        frequency = abs(np.angle(meeting.point)) / (data.dt or 1)
        raise SolveError(
            f"The plant has a pole at the frequency {frequency:.6g}, to within the precision of the data, so "
            "it has no steady response there. Choose another frequency, or record more samples with a "
            "stronger input if there should be no such pole."
        ) from None
    warn_if_doubtful(found)

    # The poles are chosen with every signal scaled to its size in the data, so that units do not matter.
    n, rows = len(x_minus), list(chosen.values())
    y_scale, u_scale = fit.scale[rows, None], fit.scale[n : n + len(inputs)]
    moments = found.theta[rows] / y_scale * np.tile(u_scale, len(s) // len(inputs))
    a, b = fit.model[:, :n], fit.model[:, n : n + len(inputs)]
    f, g, h = interpolating_model(angles, moments, a, b, np.eye(n)[rows])
    labels = control_labels([*inputs, *chosen])
    return control.ss(
        f, g / u_scale, h * y_scale, 0, data.dt or True, inputs=labels[: len(inputs)], outputs=labels[len(inputs) :]
    )


def _signal_names(data: DataSet, plant: Any) -> tuple[Sequence[str], dict[str, Sequence[str]]]:
    """Return the names of the inputs and of each stage's states: from the data, the plant, or counting."""
    inputs: Sequence[str] = numbered("u", data.n_inputs)
    states: dict[str, Sequence[str]] = {s: numbered(s, n) for s, n in data.sizes.items()}
    if plant is not None:
        if not isinstance(plant, Interconnection):
            raise ArgumentError(f"plant is a {type(plant).__name__}. Give an Interconnection, or leave it out.")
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
