"""The scaled small-gain test for x(k+1) = A x + p, where each entry of p is bounded by the state.

The bound is p_j² ≤ Σ_r P_jr (C x)_r², and P is called the `spread`. For any `scales` s > 0 it gives
‖√s p‖ ≤ ‖√(Pᵀ s) C x‖, so the loop is stable if M(z) = √(Pᵀ s) C (zI − A)⁻¹ / √s has an H∞ norm below 1.
A frequency grid serves only to choose s.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from cascadekit.numerics.arrays import Array
from cascadekit.numerics.norms import peak_gain_bound

_PEAKS = 16  # How many of the worst frequencies each round of tuning adds.
_SHARPNESS = 50  # The power of the smooth maximum that tuning minimises.
_NEGLIGIBLE = 1e-30  # A squared gain that keeps the scale of an unconnected state finite.


class Tuning(NamedTuple):
    """The scales, the gain that they give on the grid, and the responses at the worst frequencies.

    `shares` sum to 1, and say how much of that gain each entry of p accounts for.
    """

    scales: Array
    gain: float
    peaks: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class UncertainLoop:
    """The nominal loop A, which must be stable, and the signals C x that bound its uncertainty."""

    a: Array
    c: Array

    def responses(self, angles: Array) -> Array:
        """Return C (zI − A)⁻¹ at z = exp(jω), for each ω in rad/sample."""
        balanced, (units, _) = linalg.matrix_balance(self.a, permute=False, separate=True)
        shifted = np.exp(1j * angles)[:, None, None] * np.eye(len(self.a)) - balanced
        return (self.c * units) @ np.linalg.inv(shifted) / units

    @cached_property
    def grid(self) -> Array:
        """The responses at evenly spaced and at low frequencies, and around the least damped poles."""
        poles = np.linalg.eigvals(self.a)
        slow = sorted(poles[poles.imag >= 0], key=abs)[-12:]
        near = [np.angle(pole) + side * (1 - abs(pole)) for pole in slow for side in (-0.5, 0.0, 0.5)]
        low = np.geomspace(np.abs(1 - poles).min() / 10, np.pi, 24)
        return self.responses(np.unique(np.abs(np.concatenate([np.linspace(0, np.pi, 24), low, near]))))

    @cached_property
    def _envelope(self) -> Array:
        return np.abs(self.grid).max(axis=0) ** 2

    def balanced_scales(self, spread: Array) -> Array:
        """Return scales under which each entry of p gives as much gain as it takes, whatever its units."""
        coupling = spread @ self._envelope
        scales = np.ones(len(self.a))
        for _ in range(100):
            scaled = coupling * scales[:, None] / scales
            scales *= ((scaled.sum(axis=0) + _NEGLIGIBLE) / (scaled.sum(axis=1) + _NEGLIGIBLE)) ** 0.3
        return scales

    def tune(self, spread: Array) -> Tuning:
        """Return scales that nearly minimise the gain on the grid. The problem is convex in log s."""
        scales = self.balanced_scales(spread)
        worst = np.argsort(scaled_gains(self.grid, spread, scales))[-_PEAKS:]
        for _ in range(3):
            scales = _descend(self.grid[worst], spread, scales)
            gains = scaled_gains(self.grid, spread, scales)
            if gains.argmax() in worst:
                break
            worst = np.union1d(worst, np.argsort(gains)[-_PEAKS:])
        peaks = self.grid[np.argsort(gains)[-_PEAKS:]]
        return Tuning(scales, float(gains.max()), peaks, _smooth_peak(peaks, spread, scales)[1])


@dataclass(frozen=True, eq=False)
class ScaledLoop:
    """The system M: a loop A with the outputs C, their spread, and chosen scales."""

    a: Array
    c: Array
    spread: Array
    scales: Array

    def gains(self, angles: Array) -> Array:
        """Return the largest singular value of M at each frequency in rad/sample."""
        loop, batches = UncertainLoop(self.a, self.c), np.array_split(angles, 1 + len(angles) // 64)
        return np.concatenate([scaled_gains(loop.responses(b), self.spread, self.scales) for b in batches])

    @cached_property
    def proved_gain(self) -> float:
        """An upper bound on the H∞ norm of M, over all frequencies."""
        return peak_gain_bound(self.a, *self._ports)

    def energy_gain(self) -> float:
        """Return a bound on the H∞ norm from d to x in x(k+1) = A x + p + d, for every p allowed.

        With G = (zI − A)⁻¹ it is ‖G‖ + ‖G / √s‖ ‖√(Pᵀ s) C G‖ / (1 − ‖M‖), for any s that has ‖M‖ < 1.
        The scales that are best for stability may lie far apart, so flatter ones are tried as well.
        """
        eye = np.eye(len(self.a))
        responses = UncertainLoop(self.a, eye).grid

        def estimate(loop: ScaledLoop) -> float:
            b, c = loop._ports
            parts = responses @ b, c @ responses, c @ responses @ b
            return _detour(*(_largest(part).max() for part in parts))

        flatter = [replace(self, scales=self.scales**power) for power in (0.75, 0.5, 0.25, 0.0)]
        best = min([self, *flatter], key=estimate)
        best = best if best.proved_gain < 1 else self
        b, c = best._ports
        detour = _detour(peak_gain_bound(self.a, b, eye), peak_gain_bound(self.a, eye, c), best.proved_gain)
        return peak_gain_bound(self.a, eye, eye) + detour

    @property
    def _ports(self) -> tuple[Array, Array]:
        return np.diag(self.scales**-0.5), np.sqrt(self.scales @ self.spread)[:, None] * self.c


def _detour(outward: float, inward: float, around: float) -> float:
    """Return the gain of the path into the uncertainty, any number of times around it, and out again."""
    return outward * inward / (1 - around) if around < 1 else math.inf


def scaled_gains(responses: Array, spread: Array, scales: Array) -> Array:
    """Return the largest singular value of M for each of the `responses`."""
    return _largest(_scaled(responses, spread, scales))


def _largest(matrices: Array) -> Array:
    """Return the largest singular value of each matrix, or inf where its square overflows."""
    with np.errstate(over="ignore", invalid="ignore"):
        squares = matrices.conj().mT @ matrices
    finite = np.isfinite(squares).all(axis=(1, 2))
    squares[~finite] = 0
    return np.where(finite, np.sqrt(np.linalg.eigvalsh(squares)[:, -1]), math.inf)


def _scaled(responses: Array, spread: Array, scales: Array) -> Array:
    return responses * (np.sqrt(scales @ spread)[:, None] / np.sqrt(scales))


def _smooth_peak(responses: Array, spread: Array, scales: Array) -> tuple[float, Array, Array]:
    """Return a smooth maximum of log σ² over all singular values of M, and two shares for each entry of p.

    They are its shares in the worst output and in the worst input. They differ by the gradient in log s.
    """
    scaled = _scaled(responses, spread, scales)
    squares, inputs = np.linalg.eigh(scaled.conj().mT @ scaled)
    top = max(squares.max(), _NEGLIGIBLE**2)
    relative = np.maximum(squares / top, 1e-3)[:, None, :]
    total = (relative**_SHARPNESS).sum()
    outputs = np.abs(responses @ (inputs / np.sqrt(scales)[:, None])) ** 2 / top
    given = scales * (spread @ (outputs * relative ** (_SHARPNESS - 1)).sum(axis=(0, 2)))
    taken = (np.abs(inputs) ** 2 * relative**_SHARPNESS).sum(axis=(0, 2))
    return math.log(top) + math.log(total) / _SHARPNESS, given / total, taken / total


def _descend(responses: Array, spread: Array, scales: Array) -> Array:
    """Return the scales, improved by a few quasi-Newton steps on the smooth peak."""

    def objective(step: Array) -> tuple[float, Array]:
        peak, given, taken = _smooth_peak(responses, spread, scales * np.exp(step))
        return peak, given - taken

    result = optimize.minimize(
        objective,
        np.zeros(len(scales)),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-12, 12)] * len(scales),
        options={"maxfun": 40, "gtol": 1e-3, "ftol": 1e-5},
    )
    return scales * np.exp(result.x)
