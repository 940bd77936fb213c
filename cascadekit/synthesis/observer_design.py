"""Complete a visitor's state-feedback gain with an observer and with feedforward from the references."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from cascadekit.design.feedback import output_feedback
from cascadekit.design.loop import Loop
from cascadekit.design.loop_response import ControllerResponse
from cascadekit.design.parts import Observer
from cascadekit.errors import SolveError
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.gramian import gramian_root
from cascadekit.synthesis.assessment import responses
from cascadekit.synthesis.kalman import REGULARISATION, AugmentedPlant, certainty_equivalent
from cascadekit.synthesis.problem import Problem

# So many plants are enough to rank the filters. The one that is chosen is then assessed on more.
_PLANTS = 40
# Filters are designed for white noise at the inputs, as in loop transfer recovery (Doyle and Stein, IEEE TAC, 1979).
# These sizes, as shares of the inputs in the log, run from trusting the model to trusting the sensors.
_PROCESS_NOISES = np.geomspace(1e-3, 10, 9)
# Sensor noise in an input counts against a filter beyond this share of the input's standard deviation in the log.
_TOLERATED_NOISE = 0.3
# The error is summed over 2 to this power of samples, which is several time constants at the least default margin.
_DOUBLINGS = 16
# A combination of inputs with less than this share of the effect of the best would need a huge gain, and gets none.
_NO_EFFECT = 1e-3


def observed_loop(problem: Problem, fit: SensorsFit, gain: Array) -> tuple[Loop, Observer]:
    """Add the Kalman filter, with its poles within the problem's radius, that gives the lowest sensitivity peak."""
    plant, user_gain = AugmentedPlant.of(fit, problem.scale, loads=False), problem.in_user_units(gain)
    plants = responses(fit, fit.plants(_PLANTS), plant.noise * plant.sensor_unit).scaled(plant.input_unit)
    point, feedforward = fit.equilibrium, _feedforward(problem, plant, gain)

    def faults(observer: Observer) -> tuple[int, float]:
        law = output_feedback(fit.plant, user_gain, point, observer)
        response = plants.close(ControllerResponse.of(law, plants.angles, plant.input_unit))
        peak = response.peak if math.isfinite(response.peak) else response.peaks[0]
        return response.unstable, peak * max(response.noise / _TOLERATED_NOISE, 1)

    observers = []
    for size in _PROCESS_NOISES:
        process = np.hstack([size * plant.B, REGULARISATION * plant.noise.min() * np.eye(plant.size)])
        with contextlib.suppress(SolveError, np.linalg.LinAlgError):
            kalman = plant.kalman_gain(process, problem.radius)
            observers.append(plant.observer(problem.plant, kalman, np.zeros((len(gain), 0)), feedforward))
    if not observers:
        raise SolveError("No observer was found: the sensors do not show a slow mode of the fitted model")
    observer = min(observers, key=faults)
    return certainty_equivalent(fit, user_gain, observer), observer


def _feedforward(problem: Problem, plant: AugmentedPlant, gain: Array) -> Array:
    """Return the N of u = K x̂ + N r that gives the least squared error after a step in a set-point.

    The integrators bring the error to zero whatever N is. N spares them the work.
    """
    size, tracked = plant.size, [problem.plant.signals.sensors[place] for place in plant.tracked]
    if not tracked:
        return np.zeros((len(gain), 0))
    loop = problem.A + problem.B @ gain
    # A reference enters the internal models as its sensor does, with the other sign.
    entry = np.vstack([np.zeros((size, len(tracked))), -problem.A[size:, tracked]])
    by_input, by_reference = np.hsplit(
        np.linalg.solve(np.eye(len(loop)) - loop, np.hstack([problem.B, entry])), [len(gain)]
    )
    errors = gramian_root(loop.T, np.eye(len(loop))[:, tracked], _DOUBLINGS)
    if not np.isfinite(errors).all():
        return np.zeros((len(gain), len(tracked)))
    constant = [0 in model.frequencies for model in problem.plant.internal_models for _ in model.outputs]
    return -np.linalg.lstsq(errors @ by_input, errors @ by_reference, rcond=_NO_EFFECT)[0] * constant
