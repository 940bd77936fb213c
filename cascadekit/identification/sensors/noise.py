"""An equation's noise model C / (1 − drift · q⁻¹), and the filter that whitens it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.signal import lfilter

from cascadekit.identification.sensors.equation import Orders
from cascadekit.numerics.arrays import TINY, Array

# The first guess at the pole of a drift.
FIRST_DRIFT = 0.98
# A record's own constant and slope are shrunk by this factor. What is left still gives the constant that they share.
_TREND_SIZE = 1e5
# A start-up transient is followed until it has decayed by exp(−this).
_DECAYED = 25


class NoiseModel(NamedTuple):
    """C in powers of q⁻¹, the drift's pole, and the largest modulus of a root of C."""

    moving_average: Array
    drift: float
    radius: float

    @classmethod
    def white(cls) -> NoiseModel:
        """Return the model under which an estimate is that of least squares."""
        return cls(np.array([1.0, 0.0]), 0.0, 0.0)

    @classmethod
    def of(cls, roots: Array, drift: float, samples: int) -> NoiseModel:
        """Return the model with these roots, each kept to a memory that the log can show."""
        slowest = 1 - 1 / max(samples, 2)
        polynomial, radius = [1.0], 0.0
        for root in roots.tolist():  # Plain numbers are several times quicker than such short arrays.
            size = max(abs(root), TINY)
            inside = min(size, 1 / size, slowest)
            root, radius = root * inside / size, max(radius, inside)
            polynomial = [own - root * before for own, before in zip([*polynomial, 0], [0, *polynomial], strict=True)]
        return cls(np.array(polynomial).real, min(max(drift, 0.0), slowest), float(radius))

    @property
    def roots(self) -> Array:
        """The roots of C."""
        companion = np.eye(len(self.moving_average) - 1, k=-1)
        companion[0] = -self.moving_average[1:]
        real, imaginary, *_ = lapack.dgeev(companion, compute_vl=0, compute_vr=0)
        return real + 1j * imaginary

    def resized(self, orders: Orders, samples: int) -> NoiseModel:
        """Return a like model of the degree that `orders` need. A drift comes and goes with the root nearest it."""
        roots, drift = sorted(self.roots, key=abs, reverse=True), self.drift * orders.drifts
        if orders.drifts and not self.drift:
            roots, drift = [FIRST_DRIFT**2, *roots], FIRST_DRIFT
        elif self.drift and not orders.drifts:
            roots.remove(min(roots, key=lambda root: abs(root - self.drift)))
        return self.of(np.array([*roots, *[0.0] * orders.noise_order][: orders.noise_order]), drift, samples)


class Whitener:
    """The filter (1 − drift · q⁻¹) / C(q) over records of one length, with its unknown start integrated out.

    Its output leads with the most likely innovations before the record, which makes the likelihood exact. Any
    `trend` of each record is taken out too.
    """

    def __init__(self, noise: NoiseModel, length: int, trend: int = 0) -> None:
        self.noise, polynomial = noise, noise.moving_average
        degree = len(polynomial) - 1
        followed = min(length, math.ceil(2 * degree + _DECAYED / (1 - noise.radius)))
        forcing = np.zeros((degree, max(followed, degree)))
        for row in range(degree):
            forcing[row, : row + 1] = -polynomial[degree - row :]
        transients = np.hstack([np.eye(degree), lfilter([1.0], polynomial, forcing[:, :followed])])
        factored, reflectors, *_ = lapack.dgeqrf(transients.T)
        self.log_determinant = 2 * float(np.log(np.abs(factored.diagonal())).sum())
        self._start, self._trend = lapack.dorgqr(factored, reflectors)[0], None
        if trend:
            shapes = np.ones((trend, length + 1))
            shapes[1:] = np.arange(length + 1) * (2 / length) - 1
            self._trend = lapack.dorgqr(*lapack.dgeqrf(self(shapes).T)[:2])[0]

    def start_cost_slope(self) -> Array:
        """Return the derivative of `log_determinant` by each coefficient of C after the first, in powers of q⁻¹."""
        polynomial, (length, degree) = self.noise.moving_average, self._start.shape
        # With the transients T = Q R it is 2 tr(R⁻¹ Qᵀ dT), and a coefficient moves T by −q⁻ⁱ T / C: the adjoint of
        # that filter runs backwards.
        adjoint = lfilter([1.0], polynomial, self._start[: degree - 1 : -1], axis=0)[::-1]
        return np.array([-2 * np.vdot(adjoint, self._start[degree - i : length - i]) for i in range(1, degree + 1)])

    def __call__(self, rows: Array) -> Array:
        """Return the whitened rows, of which the first sample only starts the drift."""
        return self.invert(rows[..., 1:] - self.noise.drift * rows[..., :-1])

    def invert(self, rows: Array) -> Array:
        """Return the rows filtered by 1 / C alone."""
        degree = self._start.shape[1]
        result = np.zeros((*rows.shape[:-1], degree + rows.shape[-1]))
        result[..., degree:] = lfilter([1.0], self.noise.moving_average, rows)
        head = result.reshape(-1, result.shape[-1])[:, : len(self._start)]
        head -= head @ self._start @ self._start.T
        if self._trend is not None:
            result -= ((1 - 1 / _TREND_SIZE) * (result @ self._trend)) @ self._trend.T
        return result
