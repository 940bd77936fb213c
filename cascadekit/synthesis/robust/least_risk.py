"""The gain of least cost that keeps nearly all the plants stable which the uncertainty of the fit allows.

It minimises log(cost on the fitted plant) + price · risk, where the risk is a smoothed share of unstable loops among
plants drawn from the fit. The mean cost over those plants would be a poor guide: it has a pole at each plant's edge of
stability, and a descent stops at the first of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from cascadekit.identification.nominal import noise_trials
from cascadekit.numerics.arrays import Array, spectral_radius
from cascadekit.synthesis.problem import Problem, scaled
from cascadekit.synthesis.robust.descent import descend, fitted_cost, inverse_root

_PRICE = 4.0  # At first, each 1% of unstable plants is worth this many percent of cost.
_ESCALATION = 6.0  # The price rises by this factor for each further round,
_ROUNDS = 3  # of which there are at most so many,
_TOLERATED = 0.03  # as long as more than this share of the plants is unstable.
_NEGLIGIBLE = 1e-4  # A risk that is not worth a descent, and a plant's part of it that is not worth a gradient.
_SMOOTHING = 0.35  # The width over which stable turns into unstable, as a share of the scatter of the growth rates.
_FIRST_WIDTH = 0.25  # Before that scatter is known, it is this share of the fitted loop's distance from instability.
_EVALUATIONS = 25  # Of the risk, in each round.
_RESOLUTION = 16.0  # The horizon is this over that width, so that a transient is not taken for growth.
_LEAST_DOUBLINGS, _MOST_DOUBLINGS = 6, 40  # The horizon is 2 to a power between these.
_MOST_PLANTS, _LEAST_PLANTS = 1000, 32
_WORK = 2e6  # Between those limits, the number of plants is this over the cube of the number of states.
_FLUSHED = 1e-100  # Added to each power: smaller entries would soon be subnormal, on which products are very slow.


def least_risk(problem: Problem, gain: Array) -> Array:
    """Return the gain, found from the LQR `gain`, that best trades cost against the risk of instability."""
    plants = _training_plants(problem)
    doublings = _doublings(_FIRST_WIDTH * (1 - spectral_radius(problem.A + problem.B @ gain)))
    for count in range(_ROUNDS):
        rates = _growth_rates(plants, gain, doublings)[0]
        width = _SMOOTHING * max(float(rates.std()), 2.0**-_MOST_DOUBLINGS)
        if count and not (rates > 0).mean() > _TOLERATED:
            break
        if not special.expit(rates / width).mean() > _NEGLIGIBLE:
            break
        gain = _descend(problem, plants, gain, _PRICE * _ESCALATION**count, width)
        doublings = _doublings(width)
    return gain


def _doublings(width: float) -> int:
    """Return the logarithm of a horizon that resolves growth rates to `width`."""
    wanted = math.ceil(math.log2(_RESOLUTION / max(width, 2.0**-_MOST_DOUBLINGS)))
    return min(max(wanted, _LEAST_DOUBLINGS), _MOST_DOUBLINGS)


def _training_plants(problem: Problem) -> tuple[Array, Array]:
    """Return random mixtures of the plausible plants' errors, each with both signs.

    They have the same covariance, but are other plants than those on which the finished design is tried.
    """
    fitted = np.hstack([problem.A, problem.B])
    errors = (
        np.concatenate(scaled(problem.fit.draws(noise_trials(problem.plant)), problem.scale, problem.plant), axis=2)
        - fitted
    )
    count = int(np.clip(_WORK / len(fitted) ** 3, _LEAST_PLANTS, _MOST_PLANTS)) // 2
    mixtures = np.random.default_rng(0).standard_normal((count, len(errors)))
    errors = np.tensordot(mixtures / np.linalg.norm(mixtures, axis=1, keepdims=True), errors, axes=1)
    whole = fitted + np.concatenate([errors, -errors])
    return whole[..., : len(fitted)].copy(), whole[..., len(fitted) :].copy()


def _growth_rates(plants: tuple[Array, Array], gain: Array, doublings: int) -> tuple[Array, Callable[[Array], Array]]:
    """Return log ‖Mᴴ‖ / H of each loop M for H = 2^doublings, which tends to the logarithm of its spectral radius.

    The function that comes with them gives the gradient in K of their sum under given weights.
    """
    a, b = plants
    powers: list[Array] = []
    sizes = []
    for count in range(doublings + 1):
        power = powers[-1] @ powers[-1] if count else a + b @ gain
        power += _FLUSHED
        sizes.append(np.sqrt(np.einsum("kij,kij->k", power, power))[:, None, None])
        power *= 1 / sizes[-1]
        powers.append(power)

    def gradient(weights: Array) -> Array:
        kept = np.flatnonzero(weights > _NEGLIGIBLE * weights.max())
        slope = powers[-1][kept].mT / (sizes[-1][kept] * 2.0**doublings)
        for power, size in zip(powers[-2::-1], sizes[-2::-1], strict=True):
            power = power[kept]
            slope = power @ slope + slope @ power
            slope *= 1 / size[kept]
        return np.tensordot(weights[kept], slope @ b[kept], axes=1).T

    return 0.5 ** np.arange(doublings + 1) @ np.log(np.array(sizes)[..., 0, 0]), gradient


def _descend(problem: Problem, plants: tuple[Array, Array], start: Array, price: float, width: float) -> Array:
    """Return a better gain at this price. Steps are measured by what they do to the cost."""
    first, doublings = fitted_cost(problem, start, problem.radius), _doublings(width)
    left, right = inverse_root(first.inputs), inverse_root(first.states).T

    def moved(step: Array) -> Array:
        return start + left @ step.reshape(start.shape) @ right

    def objective(step: Array) -> tuple[float, Array]:
        cost = fitted_cost(problem, moved(step), problem.radius)
        if not math.isfinite(cost.log):
            return math.inf, step
        rates, gradient = _growth_rates(plants, moved(step), doublings)
        unstable = special.expit(rates / width)
        slope = cost.gradient + price * gradient(unstable * (1 - unstable) / (width * len(rates)))
        return cost.log + price * float(unstable.mean()), (left.T @ slope @ right.T).ravel()

    return moved(descend(objective, start.size, _EVALUATIONS))
