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
        self._matrix, self._widths = _step_transform(angles, self.times), np.gradient(self.times)

    def step(self, response: Array) -> Array:
        """Return the step response at `times` of stable systems, whose last axis is frequency."""
        parts = np.ascontiguousarray(response, complex).view(float)
        return (parts.reshape(-1, len(self._matrix)) @ self._matrix).reshape(*response.shape[:-1], -1)

    def iae(self, step: Array) -> Array:
        """Return the sum of |step| over all samples."""
        return np.abs(step) @ self._widths


def _step_transform(angles: Array, times: Array) -> Array:
    """Return the matrix, on each Re H and Im H, of H(0) plus the sequence that has (H − H(0)) / (1 − 1/z)."""
    cosine = _cosine_transform(angles, times) / 2
    parts = np.stack([cosine, cosine / np.tan(angles / 2)[:, None]], axis=1)
    parts[0, 0] += 1 - cosine.sum(axis=0)
    return parts.reshape(-1, len(times))


def _cosine_transform(angles: Array, times: Array) -> Array:
    """Return the matrix of h(k) = (2/π) ∫ Re H(ω) cos(ωk) dω, which holds for a causal h and k > 0.

    Each piece of Re H is integrated exactly, as in Filon's method, so a coarse grid serves for late times too.
    """
    places = np.arange(_BETWEEN * (len(angles) - 1) + 1) / _BETWEEN
    fine = np.exp(np.interp(places, range(len(angles)), np.log(angles)))
    values = interpolate.CubicSpline(np.log(angles), np.eye(len(angles)))(np.log(fine))
    middle, half = (fine[1:] + fine[:-1])[:, None] / 2, np.diff(fine)[:, None] / 2
    return -2 / np.pi * np.diff(values, axis=0).T @ (np.sin(middle * times) * np.sinc(half * times / np.pi) / times)
