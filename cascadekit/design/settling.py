"""How long a stable loop takes to settle."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array

from cascadekit.design.loop import Loop
from cascadekit.numerics.arrays import Array

BAND = 0.05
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


def step_settling(loop: Loop, references: Sequence[int], radius: float) -> tuple[float, float]:
    """Return the worst settling time in samples, and the worst overshoot, for a step in each of `references`.

    The time is inf where a sensor comes to rest outside the band around its reference.
    """
    closed, entry, outputs, _ = loop.matrices()
    count = len(references)
    with_steps = np.block([[closed, entry[:, references]], [np.zeros((count, len(closed))), np.eye(count)]])
    errors = np.hstack([outputs[[loop.law.tracked[index] for index in references]], -np.eye(count)])
    settled, overshoot = 0.0, 0.0
    for times, values in _pieces(with_steps, np.eye(len(with_steps), count, -len(closed)), errors):
        error = np.diagonal(values, axis1=1, axis2=2)
        outside = ~(np.abs(error) <= BAND).all(axis=1)
        settled, overshoot = max([settled, *times[1:][outside]]), max(overshoot, float(error.max()))
        if times[-1] >= _shortest(loop, radius):
            if times[-1] >= 2 * settled:
                return float(settled), overshoot
            if outside[-1] and np.ptp(error, axis=0).max() < _AT_REST * BAND:
                break
    return math.inf, overshoot


def free_settling(loop: Loop, radius: float) -> float:
    """Return the samples from a pulse at any input until every sensor stays within the band of its own peak."""
    sensors = loop.matrices()[2][: len(loop.law.sensors)]
    settled, peak = 0.0, np.zeros((len(sensors), len(loop.gain)))
    for times, values in _pieces(loop.closed, loop.B, sensors):
        # Samples before a later, higher peak need no second look, as that peak lies outside the band itself.
        peak = np.maximum(peak, np.abs(values).max(axis=0))
        outside = ~(np.abs(values) <= BAND * peak).all(axis=(1, 2))
        settled = max([settled, *(times[1:][outside] + 1)])
        if times[-1] >= max(_shortest(loop, radius), 2 * settled):
            return float(settled)
    return math.inf


def _shortest(loop: Loop, radius: float) -> float:
    """Return the samples in which a signal has passed every state, and the slowest mode has faded."""
    return len(loop.A) + (_TIME_CONSTANTS / -math.log(radius) if 0 < radius < 1 else 0.0)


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
