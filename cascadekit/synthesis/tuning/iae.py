"""The integrated absolute error (IAE) of a loop after a step, with and without limits on its inputs."""

from __future__ import annotations

import numpy as np

from cascadekit.numerics.arrays import Array
from cascadekit.numerics.riccati import System

# A response is summed over so many points in each doubling of time, until a doubling adds less than this share.
_POINTS, _NEGLIGIBLE, _MOST_DOUBLINGS = 16, 1e-3, 16
# A clipped loop is lost once its error is this many times the step.
_LOST = 10.0
# It is simulated in runs of at least so many samples, until one passes without clipping, or so many have not.
_RUN, _MOST_RUNS = 64, 24


def free_iae(loop: Array, start: Array, output: Array) -> Array:
    """Return Σₖ |output · loopᵏ · start| for each column of `start`. Later samples are visited ever more sparsely."""
    states, power, width = start, loop, start.shape[1]
    while states.shape[1] < _POINTS * width:
        states, power = np.hstack([states, power @ states]), power @ power
    total = np.abs(output @ states).reshape(-1, width).sum(axis=0)
    for doubling in range(_MOST_DOUBLINGS):
        later = power @ states
        part = 2**doubling * np.abs(output @ later).reshape(-1, width).sum(axis=0)
        total = total + part
        # A dead time can hide a load for long, so the state itself must have decayed too.
        if not (part > _NEGLIGIBLE * total).any() and not np.abs(later).max() > _NEGLIGIBLE * np.abs(start).max():
            break
        both = np.hstack([states, later]).reshape(len(loop), -1, width)
        states, power = both[:, ::2].reshape(len(loop), -1), power @ power
    return total


def clipped_iae(system: System, gains: Array, start: Array, held: Array, headroom: Array, horizon: int) -> Array:
    """Return the summed |error| for each gain and each case, with inputs kept within ± `headroom` of where they began.

    Each column of `start` is a case's first state, counted from its new equilibrium, where the input is that column of
    `held`. The result is a share of the first error, and inf where the loop is lost or keeps swinging into a limit.
    The plant takes `horizon` samples to move. All gains and cases are stepped together, for speed.
    """
    a, b, c = system
    states, first = np.tile(start, (len(gains), 1, 1)), np.abs(c @ start).sum(axis=0)
    total, lower, upper = np.zeros((len(gains), start.shape[1])), -headroom[:, None] - held, headroom[:, None] - held
    length = max(_RUN, horizon)
    wanted, errors = np.empty((length, len(gains), *held.shape)), np.empty((length, len(gains), len(c), start.shape[1]))
    for _ in range(_MOST_RUNS):
        for k in range(length):
            wanted[k], errors[k] = gains @ states, c @ states
            states = a @ states + b @ np.minimum(np.maximum(wanted[k], lower), upper)
        total += np.abs(errors).sum(axis=(0, 2))
        lost = ~(np.abs(errors).sum(axis=2).max(axis=0) < _LOST * first)
        total[lost], states = np.inf, np.where(lost[:, None], 0.0, states)
        clipping = ((wanted < lower) | (wanted > upper)).any(axis=(0, 2)) & ~lost
        if not clipping.any():
            break
    # An input that rests at one limit while the error falls is only slow, as in a kiln at full power.
    resting = np.any((wanted < lower).all(axis=0) | (wanted > upper).all(axis=0), axis=1)
    total[clipping & ~(resting & (np.abs(errors[-1]).sum(axis=1) < np.abs(errors[0]).sum(axis=1)))] = np.inf
    return (total + [free_iae(a + b @ gain, rest, c) for gain, rest in zip(gains, states, strict=True)]) / first
