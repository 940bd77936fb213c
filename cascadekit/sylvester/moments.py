"""Reduced models by moment matching, from data."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg

from cascadekit.data.dataset import DataSet, check_data
from cascadekit.errors import ArgumentError, DataError, SolveError
from cascadekit.findings import Finding, announce
from cascadekit.identification.identify import fit_of
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.plants import EquationPlants
from cascadekit.identification.sensors.realisation import Realisation
from cascadekit.identification.states.fit import StateFit
from cascadekit.identification.states.richer import MOST_STATES
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.names import control_labels, numbered
from cascadekit.model.subsystem import Subsystem
from cascadekit.numerics.arrays import TINY, Array, real_matrix
from cascadekit.numerics.signal_generator import signal_generator
from cascadekit.numerics.threads import single_threaded
from cascadekit.sylvester.equation import SpectraMeet, solve
from cascadekit.sylvester.fit import DataFit, fit_data
from cascadekit.sylvester.reduction import Moments, interpolating_model
from cascadekit.sylvester.schur import Schur
from cascadekit.sylvester.solver import require_undisturbed, warn_if_doubtful
from cascadekit.text import listing, unit_of_time

if TYPE_CHECKING:
    import control

_SAME_ANGLE = 1e-12  # Frequencies this close differ by rounding error alone.
_DRAWS = 40  # The plants that are drawn to see how far noise moves a fit to sensors.
# A pole is at a frequency if it is nearer than so many times its own scatter, or than rounding error.
_SCATTERS, _ROUNDING = 3, 1e-9
# One that is farther than this is only poorly known, which the error of the response shows.
_FARTHEST = 0.05
# The relative error of a response that deserves a warning.
_LARGE_ERROR = 0.1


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
    model = fit_of(plant, data).model if plant is not None and declared else None
    if model is None:
        require_undisturbed(data)
        x_minus, x_plus = (np.vstack(each) for each in zip(*map(data.transitions, data.sizes), strict=True))
        fit = fit_data(x_minus, x_plus, data.inputs, data.offset)
        model = _needed_model(data) if (fit.noise > fit.rounding).any() else None
    if model is None:
        found = _from_states(fit, rows, angles, dt)
    else:
        sensors = [model.plant.sensors.index(name) for name in chosen] if declared else rows
        found = _from_sensors(model, sensors, angles, dt)
    f, g, h = interpolating_model(angles, *found[:4])
    labels = control_labels([*inputs, *chosen])
    g, h = g / found.input_scale, h * found.output_scale
    return control.ss(f, g, h, 0, dt or True, inputs=labels[: len(inputs)], outputs=labels[len(inputs) :])


def _pole_at(point: complex, dt: float | None) -> SolveError:
    return SolveError(
        f"The plant has a pole at the frequency {abs(np.angle(point)) / (dt or 1):.6g}, to within the precision of the "
        "data, so it has no steady response there. Choose another frequency, or record more samples with a "
        "stronger input if there should be no such pole."
    )


def _from_states(fit: DataFit, rows: list[int], angles: Array, dt: float | None) -> Moments:
    """Return the moments of the logged states `rows`, from the Sylvester equation in its data-driven form."""
    n, width = len(fit.model), len(fit.scale) - len(fit.model) - fit.offset
    s, generator_output = signal_generator(angles, width)
    try:
        found = solve(fit, Schur.of(s), generator_output)
    except SpectraMeet as meeting:
        raise _pole_at(meeting.point, dt) from None
    warn_if_doubtful(found, stacklevel=4)
    y_scale, u_scale = fit.scale[rows, None], fit.scale[n : n + width]
    values = found.theta[rows] / y_scale * np.tile(u_scale, len(s) // width)
    return Moments(values, fit.model[:, :n], fit.model[:, n : n + width], np.eye(n)[rows], u_scale, y_scale)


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
            f"{math.pi / (dt or 1):.6g} rad/{unit_of_time(dt)}."
        )
    if (np.diff(np.sort(angles)) <= _SAME_ANGLE * np.sort(angles)[1:]).any():
        raise ArgumentError(f"frequencies is {given.tolist()}, which has a duplicate. Give each only once.")
    return angles


def _needed_model(data: DataSet) -> SensorModel | None:
    """Return a fit that takes the logged signals as sensors, if the log shows that they are not the whole state."""
    if sum(data.sizes.values()) > MOST_STATES:
        return None
    stages = [Subsystem(name, data.state_names.get(name, size)) for name, size in data.sizes.items()]
    plant = Interconnection.series(stages, data.input_names or data.n_inputs, dt=data.dt)
    # Nothing says how the stages are connected, so each signal may depend on every other.
    richer = StateFit(plant, data, "least-squares", merged=True).richer
    return richer.fit.model if richer and richer.fit else None


def _from_sensors(model: SensorModel, sensors: list[int], angles: Array, dt: float | None) -> Moments:
    """Return the moments of some of the model's sensors, from AΘ − ΘS = −BL. Warn where noise may have moved them."""
    realisation = Realisation(model, model.equations)
    size, scale = realisation.size, np.where(realisation.sizes > 0, realisation.sizes, 1.0)
    best, others = EquationPlants.best(model), EquationPlants.drawn(model, _DRAWS)
    (whole,) = realisation.matrices(best.coefficients)
    _check_poles(whole[:, :size], others.stacks()[0].A, angles, dt)
    scale = scale[: size + len(model.inputs)]
    a, b = np.hsplit(whole[:, : len(scale)] * scale / scale[:size, None], [size])
    rows = [realisation.place[model.sensors[sensor]] for sensor in sensors]
    s, generator_output = signal_generator(angles, b.shape[1])
    theta = linalg.solve_sylvester(a, -s, -b @ generator_output)
    fitted, near = (
        plants.response(angles).gain[:, :, sensors] * scale[size:] / scale[rows, None] for plants in (best, others)
    )
    error = float(np.median(np.linalg.norm((near - fitted).reshape(len(near), -1), axis=1)))
    if (share := error / max(float(np.linalg.norm(fitted)), TINY)) > _LARGE_ERROR:
        remedy = "Record more samples, with a stronger input at these frequencies."
        text = f"The response has an estimated error of {share:.0%} from noise. {remedy}"
        announce([Finding.of("noisy-solution", text)], stacklevel=4)
    return Moments(theta[rows], a, b, np.eye(size)[rows], scale[size:], scale[rows, None])


def _check_poles(a: Array, others: Array, angles: Array, dt: float | None) -> None:
    """Raise where the data cannot tell a pole of `a` from one at a frequency that is to be matched."""
    poles, scattered = np.linalg.eigvals(a), np.linalg.eigvals(others)
    for point in np.exp(1j * angles):
        pole = poles[np.abs(poles - point).argmin()]
        scatter = np.sqrt(np.mean(np.abs(scattered - pole).min(axis=1) ** 2))
        if abs(pole - point) < min(_SCATTERS * scatter + _ROUNDING, _FARTHEST):
            raise _pole_at(point, dt)
