"""The prediction-error fit of one equation whose orders are given.

It is consistent in closed loop and on unstable plants, as only the noise model C is ever inverted. For a given noise
model the other coefficients follow by least squares, so Gauss-Newton steps search the noise model alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack

from cascadekit.identification.sensors.equation import Equation, Orders, difference_powers
from cascadekit.identification.sensors.noise import FIRST_DRIFT, NoiseModel, Whitener
from cascadekit.identification.sensors.penalty import penalty
from cascadekit.identification.sensors.preparation import Samples
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.numerics.regression import triangle

# Errors below this share of the sensor's standard deviation are rounding, and no reason to prefer a larger model.
_EXACT = 1e-8
# Each first guess at C has all its roots at one of these.
_FIRST_ROOTS = (0.0, 0.5, 0.8, 0.93, 0.98)
# The search stops once a step promises less than this gain in −2 log likelihood.
_SETTLED = 0.3
# The real gain of a step may differ from its promise by this factor.
_OPTIMISM = 3
# Against the unit circle steps promise much and gain little. All later ones add up to this many times the last gain.
_CREEP = 5
_MOST_STEPS = 25
_HALVINGS = 4
# Normal equations of unit diagonal are solved with this ridge, which gives unexcited coefficients a huge variance.
_RIDGE = 1e-13
# The jackknife cuts the log into at most so many blocks, each of at least so many samples.
BLOCKS, _LEAST_BLOCK = 32, 12
# Leaving out a part that alone determines a coefficient would shift it infinitely, so the rest counts for this share.
_LEAST_SHARE = 0.1
# A regressor that others explain to within this share of its power adds nothing.
COLLINEAR = 1e-10
# No error is taken to be smaller than this share of the sensor's standard deviation.
_LEAST_ERROR = 1e-6


def differences(signal: Array, first: int, lag: int, count: int) -> Array:
    """Return ∇ⁱ signal(t − lag) for i below `count`, stacked, for t from `first` to the end of the last axis.

    Before its start, the signal stands still.
    """
    if (short := lag + count - 1 - first) > 0:
        signal, first = np.pad(signal, [*[(0, 0)] * (signal.ndim - 1), (short, 0)], "edge"), first + short
    rows, length = np.empty((count, *signal.shape[:-1], signal.shape[-1] - first)), signal.shape[-1] - first
    part = signal[..., first - lag - count + 1 : signal.shape[-1] - lag]
    for row in rows:
        row[:] = part[..., -length:]
        part = part[..., 1:] - part[..., :-1]
    return rows


def regressors(signals: dict[int, Array], sensor: int, orders: Orders, first: int) -> Array:
    """Return ∇ⁿy and then what each coefficient multiplies, from sample `first` on."""
    own = differences(signals[sensor], first, 0, orders.order + 1)
    rows = [own[-1:], own[1:] - own[:-1]]
    rows += [differences(signals[term.source], first, term.lag, term.size) for term in orders.terms]
    return np.concatenate([*rows, np.ones_like(own[:1])])


def flat(batches: Sequence[Array]) -> Array:
    """Return the rows of several batches of records side by side."""
    rows = [batch.reshape(len(batch), -1) for batch in batches]
    return rows[0] if len(rows) == 1 else np.hstack(rows)


def regress(rows: Array, target: Array) -> Array:
    """Return the least-squares coefficients of `target` on `rows`."""
    return _normal_solution(rows, rows @ target)


def _normal_solution(rows: Array, right: Array) -> Array:
    """Return the x with rows · rowsᵀ · x = `right`."""
    gram = rows @ rows.T
    size = np.sqrt(gram.diagonal()) + 1e-150
    gram = gram / size / size[:, None]
    gram.flat[:: len(gram) + 1] += _RIDGE
    return lapack.dgesv(gram, right / size)[2] / size


@dataclass(frozen=True, eq=False)
class Estimate:
    """The least-squares coefficients of an equation under one noise model, from sample `first` of each record on."""

    samples: Samples
    sensor: int
    orders: Orders
    first: int
    rows: list[Array]
    noise: NoiseModel

    @classmethod
    def of(cls, samples: Samples, sensor: int, orders: Orders, first: int, noise: NoiseModel | None) -> Estimate:
        """Return the estimate under `noise`, or without one the best of a few first guesses."""
        first = 1 if samples.at_rest else first
        rows = [regressors(batch, sensor, orders, first - 1) for batch in samples.longer_than(first)]
        count = samples.count(first)
        if noise is not None:
            return cls(samples, sensor, orders, first, rows, noise.resized(orders, count))
        drift, idle = FIRST_DRIFT * orders.drifts, [0.0] * orders.colour
        guesses = (
            NoiseModel.of(np.array([root] * (orders.order + orders.drifts) + idle), drift, count)
            for root in _FIRST_ROOTS
        )
        return min((cls(samples, sensor, orders, first, rows, guess) for guess in guesses), key=lambda e: e.cost)

    @cached_property
    def count(self) -> int:
        """The number of prediction errors."""
        return self.samples.count(self.first)

    @cached_property
    def whiteners(self) -> list[Whitener]:
        """One for each batch of records."""
        return [Whitener(self.noise, rows.shape[-1] - 1, self.orders.trend) for rows in self.rows]

    @cached_property
    def _white(self) -> list[Array]:
        return [whiten(rows) for whiten, rows in zip(self.whiteners, self.rows, strict=True)]

    @cached_property
    def coefficients(self) -> Array:
        """As in `Equation`."""
        white = flat(self._white)
        return regress(white[1:], white[0])

    def errors_under(self, coefficients: Array) -> list[Array]:
        """Return the `errors` that other coefficients would leave."""
        return _residuals(self._white, coefficients)

    @cached_property
    def errors(self) -> list[Array]:
        """The prediction errors of each batch, led by those that `Whitener` puts before each record."""
        return self.errors_under(self.coefficients)

    @cached_property
    def variance(self) -> float:
        """The mean square prediction error."""
        floor = (_EXACT * self.samples.scale[self.sensor]) ** 2 + TINY
        return sum(float(np.vdot(errors, errors)) for errors in self.errors) / self.count + floor

    @cached_property
    def cost(self) -> float:
        """−2 log likelihood, up to a constant."""
        start = sum(
            whiten.log_determinant * rows.shape[1] for whiten, rows in zip(self.whiteners, self.rows, strict=True)
        )
        return self.count * math.log(self.variance) + start

    @cached_property
    def score(self) -> float:
        """The cost together with the `penalty` for the equation's form."""
        records = sum(rows.shape[1] for rows in self.rows)
        return self.cost + penalty(self.orders, self.coefficients, self.count, records)

    @cached_property
    def jacobian(self) -> Array:
        """How the errors fall with each coefficient, then with those of C in powers of ∇, and with the drift."""
        degree, batches = self.orders.noise_order, []
        for whiten, white, errors, residuals in zip(
            self.whiteners, self._white, self.errors, _residuals(self.rows, self.coefficients), strict=True
        ):
            earlier = [differences(errors, degree, 1, degree)] + [residuals[None, :, :-1]] * self.orders.drifts
            batches.append(np.concatenate([white[1:], whiten.invert(np.concatenate(earlier))]))
        return flat(batches)

    @property
    def flat_errors(self) -> Array:
        """The errors in the order of the Jacobian's columns."""
        return flat([errors[None] for errors in self.errors])[0]

    def lagged(self, source: int, lags: range, power: int = 0) -> Array:
        """Return the whitened ∇^power of `source` at each lag, in rows that line up with the Jacobian's."""
        batches = []
        for batch, whiten in zip(self.samples.longer_than(self.first), self.whiteners, strict=True):
            signal = differences(batch[source], self.first - 1 - lags[-1], 0, power + 1)[power]
            windows = sliding_window_view(signal, batch[source].shape[1] - self.first + 1, axis=1)
            batches.append(whiten(windows[:, len(lags) - 1 :: -1].transpose(1, 0, 2)))
        return flat(batches)

    def refined(self, rival: float = math.inf) -> Estimate:
        """Return the estimate of least prediction error nearby. Give up early where its score cannot beat `rival`."""
        best, halved, to_beat = self, 0, rival - (self.score - self.cost)
        for _ in range(_MOST_STEPS):
            slope = best.jacobian @ best.flat_errors - best.variance / 2 * best._start_cost_slope()
            step = _normal_solution(best.jacobian, slope)
            promise = float(step @ slope) / best.variance
            if not promise > _SETTLED or best.cost - _OPTIMISM * promise > to_beat:
                break
            # A step is tried at twice the share that last worked, and then halved.
            halvings = range(max(halved - 1, 0), _HALVINGS)
            trials = ((best._moved(step[len(best.coefficients) :] / 2**k), k) for k in halvings)
            better, halved = next(((trial, k) for trial, k in trials if trial.cost < best.cost), (best, 0))
            best, gain = better, best.cost - better.cost
            if gain < _SETTLED / _OPTIMISM or best.cost - _CREEP * gain > to_beat:
                break
        return best

    def _start_cost_slope(self) -> Array:
        """Return the derivative of the cost of each record's unknown start. Without it, C's roots would drift to 1."""
        pairs = zip(self.whiteners, self.rows, strict=True)
        slope = sum(whiten.start_cost_slope() * rows.shape[1] for whiten, rows in pairs)
        by_difference = difference_powers(self.orders.noise_order) @ slope
        return np.concatenate([np.zeros(len(self.coefficients)), by_difference, [0.0] * self.orders.drifts])

    def _moved(self, step: Array) -> Estimate:
        degree = self.orders.noise_order
        polynomial = self.noise.moving_average + np.append(0, step[:degree] @ difference_powers(degree))
        roots = self.noise._replace(moving_average=polynomial).roots
        noise = NoiseModel.of(roots, self.noise.drift + float(step[degree:].sum()), self.count)
        return Estimate(self.samples, self.sensor, self.orders, self.first, self.rows, noise)

    @property
    def spare(self) -> int:
        """The degrees of freedom that the fit leaves."""
        return max(self.count - self.orders.parameters, 1)

    @property
    def floor(self) -> float:
        """The least variance that an error is taken to have, so that rounding fails no test."""
        return (_LEAST_ERROR * self.samples.scale[self.sensor]) ** 2

    @property
    def error_variance(self) -> float:
        """The unbiased variance of a prediction error."""
        return self.variance * self.count / self.spare + self.floor

    def equation(self) -> Equation:
        """Return the result with its uncertainty.

        In each direction that is the larger of the textbook covariance and the `jackknife`'s, which sees errors that
        are not white or not even, and a fit that rests on one event. Chance then errs on the wide side, and a
        direction that the log leaves open is huge however small the noise is.
        """
        size, count = np.linalg.norm(self.jacobian, axis=1) + 1e-150, len(self.coefficients)
        unit, deviation = self.jacobian / size[:, None], math.sqrt(self.error_variance)
        left, values, basis = np.linalg.svd(unit, full_matrices=False)
        blocks = int(np.clip(basis.shape[1] // _LEAST_BLOCK, 2, BLOCKS))
        ratios, directions = jackknife(basis, self.flat_errors / deviation, blocks)
        root = deviation * np.sqrt(np.maximum(ratios, 1))[:, None] * directions.T / np.maximum(values, COLLINEAR)
        # In nearly exact data, the ridge of the normal equations can leave more error than the noise does.
        unsolved = np.linalg.lstsq(unit[:count].T, self.flat_errors)[0]
        root = triangle(np.vstack([(root @ left.T)[:, :count], unsolved]) / size[:count])
        noise = self.noise.moving_average, self.noise.drift, deviation
        return Equation(self.sensor, self.orders, self.samples.stride, self.coefficients, root, *noise, self.count)


def jackknife(basis: Array, errors: Array, blocks: int = BLOCKS) -> tuple[Array, Array]:
    """Return the variances and the principal directions of the coefficients of an orthonormal `basis`.

    They are from how those move as each block of the `errors` is left out (Künsch, 1989).
    """
    pieces = zip(np.array_split(basis, blocks, axis=1), np.array_split(errors, blocks), strict=True)
    whole = (1 + _LEAST_SHARE) * np.eye(len(basis))
    shifts = np.array([np.linalg.solve(whole - block @ block.T, block @ left) for block, left in pieces])
    return np.linalg.eigh(shifts.T @ shifts)


def _residuals(batches: list[Array], coefficients: Array) -> list[Array]:
    weights = np.append(1, -coefficients)
    return [(weights @ rows.reshape(len(rows), -1)).reshape(rows.shape[1:]) for rows in batches]
