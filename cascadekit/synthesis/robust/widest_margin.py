"""The gain with the least scaled loop gain around all the plants that a log and a hard noise bound allow."""

from __future__ import annotations

import math

import numpy as np

from cascadekit.certificates.set_membership.consistent_plants import ConsistentPlants
from cascadekit.certificates.set_membership.scaled_gain import ScaledLoop
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.problem import Problem
from cascadekit.synthesis.robust.descent import descend, fitted_cost, inverse_root

_ROUNDS = 6  # The most rounds in which the gain and the set's multipliers take turns.
_PROGRESS = 0.995  # They end with one that leaves more than this share of the loop gain.
_EVALUATIONS = 60  # Of the loop gain, in each round.
_SMALL_GAIN = 0.01  # A loop gain that is not worth lowering.
# The weight of log(cost) beside log(1 + loop gain). It settles ties, and keeps the fitted poles within their radius.
_COST_WEIGHT = 2e-3
_EXTRA_FREQUENCIES = 32  # The design flattens the gain on its grid, so that grid is finer than a proof's.


def widest_margin(problem: Problem, plants: ConsistentPlants, gain: Array, radius: float) -> Array:
    """Return the gain of the widest margin, in the problem's units, found from `gain`.

    The poles of the fitted plant stay within `radius`. Where `gain` has no margin to measure, it comes back as it is.
    """
    best, least, scales = gain, math.inf, None
    for _ in range(_ROUNDS):
        plants, scaled = plants.tighten(problem.in_user_units(gain), scales)
        if scaled is None or not scaled.grid_gain < least:
            break
        settled = not _SMALL_GAIN < scaled.grid_gain < _PROGRESS * least
        best, least = gain, scaled.grid_gain
        if settled:
            break
        gain, scales = _descend(problem, plants, gain, scaled, radius)
    return best


def _descend(
    problem: Problem, plants: ConsistentPlants, start: Array, scaled: ScaledLoop, radius: float
) -> tuple[Array, Array]:
    """Return a better gain and scales for a fixed set of plants."""
    size, units = len(problem.A), problem.in_user_units(np.ones(start.shape))
    inputs = slice(size, size + len(start))
    b, direct = plants.centre[:, inputs], np.vstack([plants.axes[0][:, inputs], np.zeros((size, len(start)))])
    angles = np.union1d(scaled.loop.angles, np.linspace(0, np.pi, _EXTRA_FREQUENCIES))
    left, right = _preconditioner(scaled, b, direct)

    def moved(step: Array) -> tuple[Array, Array]:
        return start + left @ step[size:].reshape(start.shape) @ right / units, scaled.scales * np.exp(step[:size])

    def objective(step: Array) -> tuple[float, Array]:
        gain, scales = moved(step)
        if (loop := plants.loop(units * gain)) is None:
            return math.inf, step
        peak, cost = loop.peak(loop.responses(angles), scales), fitted_cost(problem, gain, radius)
        through = 2 * (direct.T * (scales @ loop.weights)) @ (loop.c @ peak.states.T) @ peak.states
        share = 0.5 / (1 + math.exp(-peak.value / 2))
        slope = share * (b.T @ peak.slope + through) + _COST_WEIGHT * cost.gradient / units
        value = np.logaddexp(0, peak.value / 2) + _COST_WEIGHT * cost.log
        return float(value), np.append(share * (peak.given - peak.taken), left.T @ slope @ right.T)

    return moved(descend(objective, size + start.size, _EVALUATIONS))


def _preconditioner(scaled: ScaledLoop, b: Array, direct: Array) -> tuple[Array, Array]:
    """Return L and R such that a change L Z R of the gain changes M by about ‖Z‖ times its own size."""
    loop = scaled.loop
    outward = np.sqrt(scaled.scales @ loop.weights)[:, None] * (direct + loop.c @ (loop.grid @ b)) / scaled.grid_gain
    inward = loop.grid / np.sqrt(scaled.scales)
    inputs, states = (outward.conj().mT @ outward).real.mean(axis=0), (inward @ inward.conj().mT).real.mean(axis=0)
    return inverse_root(inputs), inverse_root(states).T
