"""An ellipsoid for each row of a stage's matrix, which holds every row that could have produced the data.

A row f obeys y(k) = f · d(k) + r(k) on the logged regressor d and successor y, where

    |r(k)| ≤ Σ_l |f_l| (ε_l + γ |d_l(k)|) + ε_y + w + γ |y(k)|.

ε bounds the measurement noise, w the process noise, and γ is the allowance for rounding.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cascadekit.numerics.arrays import EPS, Array

SAFETY = 1 + 1e-6  # Covers the relative rounding error in sums of positive terms, such as norms.
_NEAR = 1e-3  # A sample loses weight once its rounding reaches this fraction of the noise.


class StageLog(NamedTuple):
    """One stage's log: the p × T regressor, which starts with the n own states, and their n × T successors.

    `linked` says of each transition whether it starts where the one before it ended.
    """

    before: Array
    after: Array
    linked: Array

    @property
    def starts(self) -> Array:
        """The sample at which each transition starts, counted across records. It ends at the next one."""
        return np.arange(len(self.linked)) + np.cumsum(~self.linked) - 1


class StageNoise(NamedTuple):
    """Bounds on the measurement noise in each row of the regressor, and on each state's process noise."""

    measurement: Array
    process: Array

    @property
    def direct(self) -> Array:
        """ε_y + w: the noise that reaches each successor without passing through the matrix."""
        return self.measurement[: len(self.process)] + self.process


@dataclass(frozen=True, eq=False)
class RowEllipsoids:
    """A weighted least-squares fit. Each true row is f_j = centre_j + η_j · axesᵀ, with ‖η_j‖ ≤ radius_j.

    With Ω the weights of the samples and Q = Ω Dᵀ · axes, whose columns are nearly orthonormal:

    Attributes:
        floor: σ, a lower bound on the least singular value of Q.
        weight: the norm of the weights.
        rounding: γ ‖Ω d_l‖ for each row of the regressor.
        remainder: γ ‖Ω y_j‖ + ‖e_j Ω Q‖ / σ, for the residual e_j. An exact fit would have e_j Ω Q = 0.
        echo: a bound on ‖r_j Ω Q‖ / σ where r_j comes from unit measurement noise on state j alone.
    """

    centre: Array
    axes: Array
    floor: float
    weight: float
    rounding: Array
    remainder: Array
    echo: Array

    def leverage(self, bounds: Array) -> float:
        """Return √(τᵀ |V Vᵀ| τ), which is at least ‖Vᵀ v‖ for all |v| ≤ τ = `bounds`, with V the axes."""
        scaled = self.axes * bounds[:, None]
        return math.sqrt(np.abs(scaled @ scaled.T).sum())

    def radii(self, noise: StageNoise) -> Array:
        """Return each row's radius, or inf where the noise could hide the excitation.

        Noise in the regressor enters through the unknown row, so σ ‖η‖ ≤ ρ(centre) + κ ‖η‖, with κ the
        leverage of that noise. Hence ‖η‖ ≤ ρ(centre) / (σ − κ).
        """
        spread = self.weight * noise.measurement + self.rounding
        room = self.floor - SAFETY * self.leverage(spread)
        if not room > 0:
            return np.full(len(self.centre), math.inf)
        size = np.abs(self.centre)
        own = self.echo * noise.measurement[: len(size)]
        others = self.weight * ((size * (1 - np.eye(*size.shape))) @ noise.measurement + noise.process)
        return SAFETY * (own + others + size @ self.rounding + self.remainder) / room


def allowance(terms: int) -> float:
    """Return γ for a sum of so many products: rounding where the data were made and stored, and here."""
    return 4 * (terms + 4) * EPS


def one_step_bound(log: StageLog, noise: StageNoise, matrix: Array) -> Array:
    """Return the n × T bound on |r(k)| for the rows of `matrix`."""
    size = np.abs(matrix)
    rounding = allowance(len(log.before)) * (size @ np.abs(log.before) + np.abs(log.after))
    return (size @ noise.measurement + noise.direct)[:, None] + rounding


def fit_stage(log: StageLog, noise: StageNoise, known: Array) -> RowEllipsoids | None:
    """Fit the columns that follow the `known` ones. Return None unless the data provably have full rank.

    Any weights give a valid set. These are equal until the states grow so large that their rounding nears
    the noise, and from there on inverse to their size. A first fit tells where that happens.
    """
    width = len(log.before)
    noise = StageNoise(noise.measurement * _NEAR, noise.process * _NEAR)
    if log.before.shape[1] < width - known.shape[1]:
        return None
    first = _weights(one_step_bound(log, noise, np.eye(len(log.after), width)), width)
    fit = _weighted_fit(log, first, known)
    if fit is None:
        return None
    second = _weights(one_step_bound(log, noise, fit.centre), width)
    return fit if np.array_equal(first, second) else _weighted_fit(log, second, known) or fit


def _weights(bound: Array, width: int) -> Array:
    """Return powers of two, which multiply exactly, that level the bound beyond its `width` least samples."""
    growth = np.ones(bound.shape[1])
    for row in bound:
        if len(positive := row[row > 0]):
            rank = min(width, len(positive) - 1)
            growth = np.maximum(growth, row / np.partition(positive, rank)[rank])
    return np.ldexp(1.0, 1 - np.frexp(growth)[1])


def _weighted_fit(log: StageLog, weights: Array, known: Array) -> RowEllipsoids | None:
    """Fit, and then measure how good it was instead of trusting it."""
    before, after = log.before * weights, log.after * weights
    given, gamma = known.shape[1], allowance(len(before))
    free = before[given:]
    try:
        fitted, inverse = _least_squares(free, after - known @ before[:given])
    except (np.linalg.LinAlgError, ValueError):
        return None
    basis = inverse.T @ free
    sizes = np.linalg.norm(before, axis=1)
    summing = allowance(len(weights)) * len(free)  # bounds the rounding in a product over the samples
    blur = gamma * np.linalg.norm(sizes[given:] @ np.abs(inverse))  # bounds the rounding in `basis`
    defect = np.linalg.norm(basis @ basis.T - np.eye(len(free))) + 2 * summing
    if not defect + blur < 0.5:
        return None
    floor = math.sqrt(1 - defect) - float(blur)
    centre = np.hstack([known, fitted])
    residual = after - centre @ before
    skew = np.linalg.norm(residual @ basis.T, axis=1) + (blur + summing) * np.linalg.norm(residual, axis=1)
    remainder = gamma * np.linalg.norm(after, axis=1) + skew / floor
    if not np.isfinite(remainder).all():
        return None
    axes = np.vstack([np.zeros((given, len(free))), inverse])
    echo = _echo(log.starts, weights, basis, centre.diagonal(), blur + 2 * math.sqrt(summing)) / floor
    weight = float(np.linalg.norm(weights))
    echo = np.minimum(echo, weight * (1 + np.abs(centre.diagonal())))
    return RowEllipsoids(centre, axes, floor, weight, gamma * sizes, remainder, echo)


def _echo(starts: Array, weights: Array, basis: Array, diagonal: Array, error: float) -> Array:
    """Bound ‖Σ_k (v(k+1) − a v(k)) ω_k q_k‖ over |v| ≤ 1, for each a in `diagonal`.

    By parts it is ‖Σ_k v(k) μ_k h_k‖ ≤ ‖μ‖ ‖H‖, where μ_k h_k = ω_(k−1) q_(k−1) − a ω_k q_k and μ_k is the
    larger of the two weights. Where a is near 1 and the signals are smooth, the two terms nearly cancel.
    `error` bounds the rounding in the norm of a matrix made of the q_k, the columns of `basis`.
    """
    width = len(basis)
    reach, both = np.zeros(starts[-1] + 2), np.zeros((2 * width, starts[-1] + 2))
    reach[starts] = weights
    reach[starts + 1] = np.maximum(reach[starts + 1], weights)
    both[:width, starts + 1] = basis * (weights / reach[starts + 1])
    both[width:, starts] = basis * (weights / reach[starts])
    gram = both @ both.T
    mixes = [np.hstack([np.eye(width), -a * np.eye(width)]) for a in diagonal]
    squares = [np.linalg.eigvalsh(mix @ gram @ mix.T).max(initial=0.0) for mix in mixes]
    return np.linalg.norm(reach) * (np.sqrt(squares) + (1 + np.abs(diagonal)) * error)


def _least_squares(regressor: Array, target: Array) -> tuple[Array, Array]:
    """Return the F that minimises ‖target − F · regressor‖, and R⁻¹ for regressorᵀ = Q R."""
    width = len(regressor)
    factor = np.asarray(np.linalg.qr(np.vstack([regressor, target]).T, mode="r"))[:width]
    triangle = factor[:, :width]
    fitted = linalg.solve_triangular(triangle, factor[:, width:]).T
    return fitted, linalg.solve_triangular(triangle, np.eye(width))
