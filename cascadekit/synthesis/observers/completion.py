"""Complete a visitor's state-feedback gain with an observer and with feedforward from the references."""

from __future__ import annotations

import contextlib
import math

import numpy as np
from scipy import linalg

from cascadekit.design.feedback import output_feedback
from cascadekit.design.parts import Observer, OperatingPoint, Robustness
from cascadekit.errors import SolveError
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.frequency import resolvent
from cascadekit.synthesis.observers import trial
from cascadekit.synthesis.observers.kalman import TRACE, ObservedPlant
from cascadekit.synthesis.observers.loops import PlausibleLoops
from cascadekit.synthesis.problem import Problem

_PLANTS = 40
# The filter is designed for white noise at the inputs of each of these sizes, as shares of the inputs in the log.
_JITTERS = np.geomspace(1e-3, 10, 9)
# Sensor noise in an input counts against a filter beyond this share of the input's spread in the log.
_TOLERATED_NOISE = 0.3
# The error is summed over 2 to this power of samples.
_DOUBLINGS = 16
# A combination of inputs with less than this share of the effect of the best is left to feedback.
_NO_EFFECT = 1e-3


def observe(problem: Problem, fit: SensorsFit, gain: Array) -> tuple[Observer, Robustness]:
    """Return the Kalman filter, with its poles within the problem's radius, that gives the lowest sensitivity peak."""
    plant = ObservedPlant.of(fit, problem.scale, loads=False)
    size, loops = plant.size, PlausibleLoops.draw(plant, _PLANTS, seed=0)
    feedback = gain[:, :size]

    def internal(angles: Array) -> Array | float:
        generator, entry = problem.A[size:, size:], problem.A[size:, fit.nominal.plant.signals.sensors]
        return gain[:, size:] @ resolvent(generator, entry, angles) if len(generator) else 0.0

    def faults(kalman: Array) -> tuple[int, float]:
        verdict = loops.judge(loops.controller(loops.estimates(kalman), feedback, internal(loops.angles)))
        peak = verdict.peak if math.isfinite(verdict.peak) else verdict.peaks[0]
        return verdict.unstable, peak * max(verdict.noise / _TOLERATED_NOISE, 1)

    filters = []
    for jitter in _JITTERS:
        process = np.hstack([jitter * plant.B, TRACE * plant.noise.min() * np.eye(size)])
        with contextlib.suppress(SolveError, np.linalg.LinAlgError):
            filters.append(plant.kalman_gain(process, problem.radius))
    if not filters:
        raise SolveError("No observer was found: the sensors do not show a slow mode of the fitted model")
    kalman = min(filters, key=faults)
    verdict = trial.final_verdict(plant, kalman, feedback, internal)
    observer = plant.observer(fit.nominal.plant, kalman, np.zeros((len(gain), 0)), _feedforward(problem, plant, gain))
    point = OperatingPoint(*fit.equilibrium())
    law = output_feedback(fit.plant, problem.in_user_units(gain), point, observer)
    return observer, trial.robustness(fit, law, verdict)


def _feedforward(problem: Problem, plant: ObservedPlant, gain: Array) -> Array:
    """Return the N of u = K x̂ + N r that gives the least squared error after a step in a set-point.

    The integrators bring the error to zero whatever N is. N spares them the work.
    """
    size, tracked = plant.size, [plant.fit.nominal.plant.signals.sensors[place] for place in plant.tracked]
    if not tracked:
        return np.zeros((len(gain), 0))
    loop = problem.A + problem.B @ gain
    # A reference enters the internal models as its sensor does, with the other sign.
    entry = np.vstack([np.zeros((size, len(tracked))), -problem.A[size:, tracked]])
    by_input, by_reference = np.hsplit(
        np.linalg.solve(np.eye(len(loop)) - loop, np.hstack([problem.B, entry])), [len(gain)]
    )
    errors = np.eye(len(loop))[tracked]
    # The sum of loopᵏᵀ errorsᵀ errors loopᵏ, by doubling, as a square root.
    for _ in range(_DOUBLINGS):
        errors, loop = (
            linalg.qr(np.vstack([errors, errors @ loop]), mode="r", check_finite=False)[0][: len(loop)],
            loop @ loop,
        )
    if not np.isfinite(errors).all():
        return np.zeros((len(gain), len(tracked)))
    constant = [0 in model.frequencies for model in problem.plant.internal_models for _ in model.outputs]
    return -np.linalg.lstsq(errors @ by_input, errors @ by_reference, rcond=_NO_EFFECT)[0] * constant
