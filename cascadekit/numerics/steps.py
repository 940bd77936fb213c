"""Step responses from frequency responses, for many loops at once and whatever their order."""

from __future__ import annotations

import numpy as np
from scipy import interpolate

from cascadekit.numerics.arrays import Array

# A step response is taken at so many times, which lie about a tenth apart, up to so many times the length of the log.
_TIMES, _LOGS = 110, 3
# Straight lines between so many points in each interval of the grid follow its spline to about 0.01%.
_BETWEEN = 4


class StepTransform:
    """Takes responses at `angles`, of which the first stands for zero, to `times` that cover a log of `samples`."""

    def __init__(self, angles: Array, samples: int) -> None:
        self.angles, self.times = angles, np.unique(np.geomspace(1, _LOGS * max(samples, 1000), _TIMES).round())
        self._matrix = _cosine_transform(angles, self.times)

    def step(self, response: Array) -> Array:
        """Return the step response at `times` of stable systems, whose last axis is frequency."""
        final = response[..., :1].real
        return final + ((response - final) / -np.expm1(-1j * self.angles)).real @ self._matrix

    def iae(self, step: Array) -> Array:
        """Return the sum of |step| over all samples."""
        return np.abs(step) @ np.gradient(self.times)


def _cosine_transform(angles: Array, times: Array) -> Array:
    """Return the matrix of h(k) = (2/π) ∫ Re H(ω) cos(ωk) dω, which holds for a causal h and k > 0.

    Each piece of Re H is integrated exactly, as in Filon's method, so a coarse grid serves for late times too.
    """
    places = np.arange(_BETWEEN * (len(angles) - 1) + 1) / _BETWEEN
    fine = np.exp(np.interp(places, range(len(angles)), np.log(angles)))
    values = interpolate.CubicSpline(np.log(angles), np.eye(len(angles)))(np.log(fine))
    middle, half = (fine[1:] + fine[:-1])[:, None] / 2, np.diff(fine)[:, None] / 2
    return -2 / np.pi * np.diff(values, axis=0).T @ (np.sin(middle * times) * np.sinc(half * times / np.pi) / times)
