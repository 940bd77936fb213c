"""A linear system over time, and how long it takes to settle."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from cascadekit.numerics.arrays import Array

BAND = 0.05
# A response ends at this size, from which products of it would overflow.
OVERFLOW = 1e100
# An impulse is followed for long enough to see a shape, and no longer than can be drawn.
_FEWEST_STEPS, _MOST_STEPS = 20, 100_000
# A response is followed for at least this many of its slowest time constants, in pieces of this many points.
_TIME_CONSTANTS = 6
_PIECE = 64
# A slow response is followed in ever longer strides, none longer than this share of the time so far.
_RESOLUTION = 1 / 2048
# A response that moves by less than this share of the band in a piece has come to rest.
_AT_REST = 1e-8
# Beyond this many samples, rounding error decides whether a pole decays at all.
_LONGEST = 1e14
# Larger matrices are quicker to step in sparse form, if no more than this share of their entries are set.
_SMALL, _SPARSE = 100, 0.2


def forced_states(a: Array, b: Array, drive: Array) -> Array:
    """Return the states of x(k+1) = A x + B · drive(k) from rest, as columns. They are NaN once they near overflow."""
    states, state, step = np.full((len(a), drive.shape[1]), np.nan), np.zeros(len(a)), _quick(a)
    for time, value in enumerate(drive.T):
        states[:, time], state = state, step @ state + b @ value
        if np.abs(state).max() > OVERFLOW:
            break
    return states


def impulse_length(a: Array, b: Array, radius: float) -> int:
    """Return the steps in which an impulse dies out. A long chain takes far more than its pole `radius` suggests."""
    rate = abs(math.log(max(radius, 1e-9)))
    steps = max(round(5 / max(rate, 5 / _MOST_STEPS)), _FEWEST_STEPS)
    while radius < 1 and steps < _MOST_STEPS:
        impulse = np.abs(forced_states(a, b, np.eye(1, steps)))
        if not (impulse[:, -steps // 8 :].max(axis=1) > BAND * impulse.max(axis=1)).any():
            break
        steps += steps // 3
    return min(steps, _MOST_STEPS)


def step_settling(a: Array, b: Array, c: Array, radius: float) -> tuple[float, float]:
    """Return the worst settling time in samples, and the worst overshoot, as each output follows a step in its input.

    `radius` is that of the poles. The time is inf where an output comes to rest outside the band around its step.
    """
    count = len(c)
    with_steps, errors = np.block([[a, b], [np.zeros((count, len(a))), np.eye(count)]]), np.hstack([c, -np.eye(count)])
    settled, overshoot = 0.0, 0.0
    for times, values in _pieces(with_steps, np.eye(len(with_steps), count, -len(a)), errors):
        error = np.diagonal(values, axis1=1, axis2=2)
        outside = ~(np.abs(error) <= BAND).all(axis=1)
        settled, overshoot = max([settled, *times[1:][outside]]), max(overshoot, float(error.max()))
        if times[-1] >= _shortest(a, radius):
            if times[-1] >= 2 * settled:
                return float(settled), overshoot
            if outside[-1] and np.ptp(error, axis=0).max() < _AT_REST * BAND:
                break
    return math.inf, overshoot


def free_settling(a: Array, b: Array, c: Array, radius: float) -> float:
    """Return the samples from a pulse at any input until every output stays within the band of its own peak."""
    settled, peak = 0.0, np.zeros((len(c), b.shape[1]))
    for times, values in _pieces(a, b, c):
        # Samples before a later, higher peak need no second look, as that peak lies outside the band itself.
        peak = np.maximum(peak, np.abs(values).max(axis=0))
        outside = ~(np.abs(values) <= BAND * peak).all(axis=(1, 2))
        settled = max([settled, *(times[1:][outside] + 1)])
        if times[-1] >= max(_shortest(a, radius), 2 * settled):
            return float(settled)
    return math.inf


def _shortest(a: Array, radius: float) -> float:
    """Return the samples in which a signal has passed every state, and the slowest mode has faded."""
    return len(a) + (_TIME_CONSTANTS / -math.log(radius) if 0 < radius < 1 else 0.0)


def _pieces(a: Array, state: Array, c: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the free response C Aᵏ · state piece by piece, with its times k and the time that follows them."""
    time, stride, step, outputs = 0.0, 1.0, _quick(a), _quick(c)
    while time < _LONGEST and np.isfinite(state).all():
        values = []
        with np.errstate(all="ignore"):
            if 2 * stride <= _RESOLUTION * time:
                a, stride = a @ a, 2 * stride
                step = _quick(a)
            for _ in range(_PIECE):
                values.append(outputs @ state)
                state = step @ state
        yield time + stride * np.arange(_PIECE + 1), np.array(values)
        time += stride * _PIECE


def _quick(matrix: Array) -> Array | csr_array:
    return csr_array(matrix) if len(matrix) > _SMALL and np.count_nonzero(matrix) < _SPARSE * matrix.size else matrix
