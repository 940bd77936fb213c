"""The scaled small-gain test for x(k+1) = A x + p, where each entry of p is bounded by the state.

The bound is p_j² ≤ Σ_r P_jr (C x)_r², and P is called the `weights`. For any `scales` s > 0 it gives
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

from cascadekit.numerics.arrays import EPS, Array, StaysReadOnly
from cascadekit.numerics.norms import peak_gain_bound
from cascadekit.numerics.regression import column_norms, triangle

_GRID = 24  # The grid has so many evenly spaced frequencies, and as many low ones.
_LOWEST = 0.1  # The lowest is this share of the distance from 1 to the nearest pole.
_SLOW_POLES = 12  # The grid also has frequencies around each of so many poles,
_SIDES = (-0.5, 0.0, 0.5)  # at these multiples of the pole's distance from the unit circle.
_PEAKS = 16  # How many of the worst frequencies each round of tuning adds.
_ROUNDS = 3  # The most rounds of tuning.
_SHARPNESS = 50  # The power of the smooth maximum that tuning minimises.
_FAINT = 1e-3  # Squared gains below this share of the peak count as that much, so that their powers do not underflow.
_NEGLIGIBLE = 1e-30  # A squared gain that keeps the scale of an unconnected state finite.
_BALANCING_STEPS, _BALANCING_POWER = 100, 0.3  # A power below 1/2 damps the balancing of the first scales.
_LONGEST_STEP = 12.0  # The most by which one descent changes the logarithm of a scale.
_TOLERANCES = {"gtol": 1e-3, "ftol": 1e-5}  # A descent ends at this slope or progress, in log σ².
_FLATTER = (0.75, 0.5, 0.25, 0.0)  # Powers of the scales that are tried for the energy gain.
_SPLIT = 1e-4  # θ in (a + b)² ≤ (1 + θ) a² + (1 + 1/θ) b², which joins the outputs a and their rounding b.
_BATCH = 64  # How many frequency responses are held at once.


class Peak(NamedTuple):
    """A smooth maximum of log σ² over the frequencies and singular values of M, with its derivatives.

    Attributes:
        given, taken: each entry of p's share in the worst output and in the worst input. Each sums to 1, and they
            differ by the gradient in log s.
        states: S such that SᵀS is the covariance of the worst x, which is the gradient in Cᵀ diag(Pᵀ s) C.
        slope: the gradient in A.
    """

    value: float
    given: Array
    taken: Array
    states: Array
    slope: Array


@dataclass(frozen=True, eq=False)
class UncertainLoop(StaysReadOnly):
    """The nominal loop A, which must be stable, and the signals C x and the weights that bound its uncertainty."""

    a: Array
    c: Array
    weights: Array

    def responses(self, angles: Array) -> Array:
        """Return (zI − A)⁻¹ at z = exp(jω), for each ω in rad/sample."""
        balanced, (units, _) = linalg.matrix_balance(self.a, permute=False, separate=True)
        shifted = np.exp(1j * angles)[:, None, None] * np.eye(len(self.a)) - balanced
        return units[:, None] * np.linalg.inv(shifted) / units

    @cached_property
    def angles(self) -> Array:
        """Evenly spaced and low frequencies, and those around the least damped poles."""
        poles = np.linalg.eigvals(self.a)
        slow = sorted(poles[poles.imag >= 0], key=abs)[-_SLOW_POLES:]
        near = [np.angle(pole) + side * (1 - abs(pole)) for pole in slow for side in _SIDES]
        low = np.geomspace(_LOWEST * np.abs(1 - poles).min(), np.pi, _GRID)
        return np.unique(np.abs(np.concatenate([np.linspace(0, np.pi, _GRID), low, near])))

    @cached_property
    def grid(self) -> Array:
        """The responses at `angles`."""
        return self.responses(self.angles)

    def outputs(self, scales: Array) -> Array:
        """Return a square R with ‖R x‖ = ‖√(Pᵀ s) C x‖, up to rounding."""
        return triangle(np.sqrt(scales @ self.weights)[:, None] * self.c)

    def gains(self, responses: Array, scales: Array) -> Array:
        """Return the largest singular value of M for each of the `responses`."""
        return _largest(self.outputs(scales) @ responses / np.sqrt(scales))

    def balanced_scales(self) -> Array:
        """Return scales under which each entry of p gives as much gain as it takes, whatever its units."""
        coupling = self.weights @ np.max([np.abs(self.c @ response) for response in self.grid], axis=0) ** 2
        scales = np.ones(len(self.a))
        for _ in range(_BALANCING_STEPS):
            scaled = coupling * scales[:, None] / scales
            scales *= ((scaled.sum(axis=0) + _NEGLIGIBLE) / (scaled.sum(axis=1) + _NEGLIGIBLE)) ** _BALANCING_POWER
        return scales

    def tune(self, scales: Array, evaluations: int, rounds: int = _ROUNDS) -> ScaledLoop:
        """Return the loop under scales, found from these, that nearly minimise its gain. That is convex in log s."""
        loop, worst = ScaledLoop(self, scales), np.zeros(0, dtype=int)
        for _ in range(rounds):
            if loop.grid_gains.argmax() in worst:
                break
            worst = np.union1d(worst, np.argsort(loop.grid_gains)[-_PEAKS:])
            loop = ScaledLoop(self, self._descend(self.grid[worst], loop.scales, evaluations))
        return loop

    def peak(self, responses: Array, scales: Array, sharpness: float = _SHARPNESS) -> Peak:
        """Return the smooth peak of M over `responses`, as the logarithm of a norm of the power `sharpness`."""
        outputs, responses = self.outputs(scales), responses / np.sqrt(scales)
        scaled = outputs @ responses
        squares, inputs = np.linalg.eigh(scaled.conj().mT @ scaled)
        top = max(squares.max(), _NEGLIGIBLE**2)
        relative = np.maximum(squares / top, _FAINT)[:, None, :]
        total = (relative**sharpness).sum()
        inputs = inputs * np.sqrt(relative ** (sharpness - 1) / (total * top))
        worst = np.hstack(list(responses @ inputs))
        costates = np.hstack(list(scaled.conj().mT @ (scaled @ inputs))) * np.sqrt(scales)[:, None]
        states = triangle(np.hstack([worst.real, worst.imag]).T)
        given = scales * (self.weights @ ((self.c @ states.T) ** 2).sum(axis=1))
        taken = top * (np.abs(inputs) ** 2 * relative).sum(axis=(0, 2))
        slope = 2 * (costates @ worst.conj().T).real
        return Peak(math.log(top) + math.log(total) / sharpness, given, taken, states, slope)

    def _descend(self, responses: Array, scales: Array, evaluations: int) -> Array:
        """Return the scales, improved by a few quasi-Newton steps on the smooth peak."""

        def objective(step: Array) -> tuple[float, Array]:
            peak = self.peak(responses, scales * np.exp(step))
            return peak.value, peak.given - peak.taken

        result = optimize.minimize(
            objective,
            np.zeros(len(scales)),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-_LONGEST_STEP, _LONGEST_STEP)] * len(scales),
            options={"maxfun": evaluations, **_TOLERANCES},
        )
        return scales * np.exp(result.x)


@dataclass(frozen=True, eq=False)
class ScaledLoop(StaysReadOnly):
    """The system M: an uncertain loop under chosen scales."""

    loop: UncertainLoop
    scales: Array

    def gains(self, angles: Array) -> Array:
        """Return the largest singular value of M at each frequency in rad/sample."""
        batches = np.array_split(angles, 1 + len(angles) // _BATCH)
        return np.concatenate([self.loop.gains(self.loop.responses(batch), self.scales) for batch in batches])

    @cached_property
    def grid_gains(self) -> Array:
        """The same on the loop's grid."""
        return self.loop.gains(self.loop.grid, self.scales)

    @property
    def grid_gain(self) -> float:
        """The largest of these: an estimate of the H∞ norm of M, from below."""
        return float(self.grid_gains.max())

    @property
    def peaks(self) -> Array:
        """The loop's responses where the gain on the grid is largest."""
        return self.loop.grid[np.argsort(self.grid_gains)[-_PEAKS:]]

    @cached_property
    def proved_gain(self) -> float:
        """An upper bound on the H∞ norm of M, over all frequencies."""
        return peak_gain_bound(self.loop.a, *self._ports)

    def energy_gain(self) -> float:
        """Return a bound on the H∞ norm from d to x in x(k+1) = A x + p + d, for every p allowed.

        With G = (zI − A)⁻¹ it is ‖G‖ + ‖G / √s‖ ‖√(Pᵀ s) C G‖ / (1 − ‖M‖), for any s that has ‖M‖ < 1.
        The scales that are best for stability may lie far apart, so flatter ones are tried as well.
        """
        a, responses = self.loop.a, self.loop.grid
        eye = np.eye(len(a))

        def estimate(loop: ScaledLoop) -> float:
            b, c = loop._ports
            parts = responses @ b, c @ responses, c @ responses @ b
            return _detour(*(_largest(part).max() for part in parts))

        best = min([self, *(replace(self, scales=self.scales**power) for power in _FLATTER)], key=estimate)
        best = best if best.proved_gain < 1 else self
        b, c = best._ports
        detour = _detour(peak_gain_bound(a, b, eye), peak_gain_bound(a, eye, c), best.proved_gain)
        return peak_gain_bound(a, eye, eye) + detour

    @property
    def _ports(self) -> tuple[Array, Array]:
        """B and C of a system whose gain is at least M's.

        The QR factorisation behind `outputs` is exact for columns that are each off by at most γ times their norm.
        """
        outputs = self.loop.outputs(self.scales)
        blur = 4 * (self.loop.c.size + 4) * EPS * column_norms(outputs)
        extra = np.diag(math.sqrt((1 + 1 / _SPLIT) * len(blur)) * blur)
        return np.diag(self.scales**-0.5), np.vstack([math.sqrt(1 + _SPLIT) * outputs, extra])


def _detour(outward: float, inward: float, around: float) -> float:
    """Return the gain of the path into the uncertainty, any number of times around it, and out again."""
    return outward * inward / (1 - around) if around < 1 else math.inf


def _largest(matrices: Array) -> Array:
    """Return the largest singular value of each matrix, or inf where its square overflows."""
    with np.errstate(over="ignore", invalid="ignore"):
        squares = matrices.conj().mT @ matrices
    finite = np.isfinite(squares).all(axis=(1, 2))
    squares[~finite] = 0
    return np.where(finite, np.sqrt(np.linalg.eigvalsh(squares)[:, -1]), math.inf)
