"""The constants of the input-to-state bound (theorem:ISS-cascade)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cascadekit.numerics.arrays import Array
from cascadekit.numerics.stability import loop_poles

# So many powers are tried one by one, and the search then restarts from the last, so many times in all.
_STRIDE, _ROUNDS = 4096, 4
# What the bound adds for rounding in the products, and the size of a power past which it is given up.
_ROUNDING, _DIVERGED = 1e-9, 1e100


@dataclass(frozen=True)
class InputToState:
    """‖ξ(k)‖ ≤ β(‖ξ(0)‖, k) + γ(sup ‖r‖) for ξ(k+1) = 𝒜 ξ(k) + ℬ r(k) (eq:proof-iss-formula).

    Attributes:
        c, p: ‖𝒜ᵏ‖₂ ≤ c pᵏ for every k. p lies halfway between the spectral radius of 𝒜 and 1.
        input_norm: ‖ℬ‖₂.
    """

    c: float
    p: float
    input_norm: float

    @classmethod
    def of(cls, a: Array, b: Array) -> InputToState | None:
        """Return the constants for 𝒜 and ℬ, or None unless the powers of 𝒜 are seen to decay."""
        p = (1 + float(abs(loop_poles(a)[0]))) / 2
        c = _largest_power(a / p) if p < 1 else math.inf
        return cls(c, p, float(np.linalg.norm(b, 2))) if c < math.inf else None

    def beta(self, size: float, step: int | Array) -> float | Array:
        """Return β(s, k) = c pᵏ s."""
        return self.c * self.p**step * size

    def gamma(self, size: float | Array) -> float | Array:
        """Return γ(s) = c ‖ℬ‖₂ s / (1 − p)."""
        return self.c * self.input_norm * size / (1 - self.p)


def _largest_power(matrix: Array) -> float:
    """Return the supremum of ‖Mᵏ‖₂ over k ≥ 0, or for a very slow M an upper bound on it.

    Once a power has a norm below 1, no later one beats those before it. If none of the first K has, every
    power is one of those times a power of Mᴷ, which is searched in turn.
    """
    bound = 1 + _ROUNDING
    for _ in range(_ROUNDS):
        power, peak = np.eye(len(matrix)), 1.0
        for _ in range(_STRIDE):
            power = matrix @ power
            size = float(np.linalg.norm(power, 2))
            if size < 1:
                return bound * peak
            if size > _DIVERGED:
                return math.inf
            peak = max(peak, size)
        bound, matrix = bound * peak, power
    return math.inf
