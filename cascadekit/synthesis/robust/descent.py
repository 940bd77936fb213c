"""What the descents on a gain share: the cost on the fitted plant, a preconditioner, and the method itself."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.problem import Problem

_DECAYED = 1e-8  # Once a power of the loop is this small, later steps add nothing to the cost.
_MOST_DOUBLINGS = 40  # A loop that has not decayed in 2 to the power of so many steps is taken to be unstable.
_LEAST_WEIGHT = 1e-9  # Every state costs this share of the largest weight, so that the cost sees every mode.
_LEAST_CURVATURE = 1e-12  # Relative to the largest, in a preconditioner.
_MEMORY = 20  # How many steps the quasi-Newton method remembers.
_SETTLED = 1e-4  # A descent ends when a step gains less than this, in the logarithm of what it minimises.


class Cost(NamedTuple):
    """log J, its gradient in K, and the two factors of its curvature, which is about inputs ⊗ states."""

    log: float
    gradient: Array
    inputs: Array
    states: Array


def fitted_cost(problem: Problem, gain: Array, radius: float) -> Cost:
    """Return J = Σ xᵀQx + uᵀRu of (A / radius, B / radius), summed over the unit initial states.

    It is inf unless the poles are within `radius`. The two Lyapunov equations are summed by doubling.
    """
    b, states = problem.B / radius, np.eye(len(problem.A))
    loop = power = problem.A / radius + b @ gain
    cost = problem.Q + _LEAST_WEIGHT * (problem.Q.max() or problem.R.max()) * states + gain.T @ problem.R @ gain
    for _ in range(_MOST_DOUBLINGS):
        if not _DECAYED < np.abs(power).max() < math.inf:
            break
        cost, states, power = cost + power.T @ cost @ power, states + power @ states @ power.T, power @ power
    total = cost.trace()
    if not (np.abs(power).max() <= _DECAYED and 0 < total < math.inf):
        return Cost(math.inf, 0 * gain, problem.R, np.eye(len(loop)))
    gradient = 2 * (problem.R @ gain + b.T @ cost @ loop) @ states / total
    return Cost(math.log(total), gradient, 2 * (problem.R + b.T @ cost @ b) / total, states)


def inverse_root(curvature: Array) -> Array:
    """Return S with Sᵀ · curvature · S = I, or as near to that as a matrix that is almost singular allows."""
    unit = np.sqrt(np.maximum(curvature.diagonal(), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(curvature / unit / unit[:, None])
    return vectors / np.sqrt(np.maximum(values, _LEAST_CURVATURE)) / unit[:, None]


def descend(objective: Callable[[Array], tuple[float, Array]], size: int, evaluations: int) -> Array:
    """Return the best point that a quasi-Newton method tries, starting from 0. `objective` also gives the gradient."""
    tried: list[tuple[float, Array]] = []

    def recorded(point: Array) -> tuple[float, Array]:
        value, gradient = objective(point)
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return 1.0, np.zeros(size)  # Worse than the start, so that the step is shortened.
        tried.append((value, point.copy()))
        return value - tried[0][0], gradient  # The test of progress is relative, so the values start at 0.

    options = {"maxfun": evaluations, "ftol": _SETTLED, "gtol": _SETTLED, "maxcor": _MEMORY}
    optimize.minimize(recorded, np.zeros(size), jac=True, method="L-BFGS-B", options=options)
    return min(tried, key=lambda pair: pair[0], default=(0.0, np.zeros(size)))[1]
