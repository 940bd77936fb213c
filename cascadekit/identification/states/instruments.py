"""Rows by refined instrumental variables, for a log of the whole state with noisy sensors or coloured noise.

Noise in one state biases the equation of each other state that takes it. The instruments are the signals as the
fitted plant, under any feedback that the log shows, would have had them with no noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from cascadekit.identification.sensors.equation import Orders
from cascadekit.identification.sensors.estimation import Estimate, flat, regress, regressors
from cascadekit.identification.sensors.noise import NoiseModel
from cascadekit.identification.sensors.preparation import Samples
from cascadekit.identification.sensors.residuals import Residuals, orthonormal
from cascadekit.identification.sensors.rows import Row
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import TINY, Array, spectral_radius

# The instruments and the noise models are made afresh so often.
_PASSES = 3
# The errors are a moving average of this degree, with or without a drift.
_COLOUR = 2
# The log's controller is fitted with at most so many lags, and so many samples for each coefficient.
_MOST_LAGS, _SAMPLES_EACH = 4, 8
# It has feedback if the states explain an input with a p-value below this.
_FEEDBACK_LEVEL = 0.05
# Instruments need not be accurate, but a mode that grows by more than this over a record would swamp them.
_MOST_GROWTH = 1e4


@dataclass(frozen=True, eq=False)
class Instrumented(Estimate):
    """An estimate whose `rows` are from the log, and whose `samples` are the instruments."""

    @cached_property
    def _projected(self) -> tuple[Array, Array]:
        """Return the whitened rows' part that lies in the instruments' span, and the whitened left-hand side."""
        batches = self.samples.longer_than(self.first)
        instruments = [regressors(batch, self.sensor, self.orders, self.first - 1)[1:] for batch in batches]
        white, span = (
            flat([whiten(part) for whiten, part in zip(self.whiteners, parts, strict=True)])
            for parts in (self.rows, instruments)
        )
        basis = orthonormal(span)
        return white[1:] @ basis.T @ basis, white[0]

    @cached_property
    def coefficients(self) -> Array:
        """As in `Equation`."""
        return regress(*self._projected)

    @cached_property
    def jacobian(self) -> Array:
        """The projected rows. The instruments do not depend on the noise, so its model costs no accuracy."""
        return self._projected[0]


def instrumented_rows(plant: Interconnection, samples: Samples, start: dict[int, Row]) -> dict[int, Row]:
    """Return rows of the same form as the least-squares ones in `start`."""
    inputs = plant.signals.exogenous
    estimates = {sensor: row.residuals.estimate for sensor, row in start.items()}
    loop = _LoggedLoop(plant, samples, inputs)
    for _ in range(_PASSES):
        instruments = loop.simulated(estimates)
        for sensor, last in estimates.items():
            noise, orders = _noise_model(last)
            estimates[sensor] = Instrumented(instruments, sensor, orders, last.first, last.rows, noise)
    rows = {}
    for sensor, estimate in estimates.items():
        residuals = Residuals(estimate)
        # One row that fails sends all back, so the chance is that of any.
        independence = min(len(estimates) * residuals.dependence(dict.fromkeys(inputs, 1))[0], 1.0)
        rows[sensor] = Row(residuals, (residuals.whiteness, independence), independence)
    return rows


def _noise_model(estimate: Estimate) -> tuple[NoiseModel, Orders]:
    """Return the ARMA model of the equation's errors, and the equation's form with it."""
    errors = ({0: np.tensordot(np.append(1, -estimate.coefficients), rows, 1)} for rows in estimate.rows)
    samples = Samples(tuple(errors), {0: estimate.samples.scale[estimate.sensor]})
    forms = (Orders(0, (), drifts, _COLOUR) for drifts in (False, True))
    best = min((Estimate.of(samples, 0, form, 1, None).refined() for form in forms), key=lambda found: found.score)
    return best.noise, replace(estimate.orders, drifts=best.orders.drifts, colour=_COLOUR - estimate.orders.order)


class _LoggedLoop:
    """The log as s(k) = Σ Fᵢ s(k − i) + drive(k), for the states and inputs s. Only the inputs' drive is kept."""

    def __init__(self, plant: Interconnection, samples: Samples, inputs: list[int]) -> None:
        self.samples, self.columns = samples, [j for j in samples.batches[0] if j not in inputs] + inputs
        self.states, size = len(self.columns) - len(inputs), len(self.columns)
        self.lags = min(max(samples.count() // (_SAMPLES_EACH * size), 2), _MOST_LAGS)
        # Each batch is signals × records × samples, led by copies of its first sample.
        stacks = (np.array([batch[j] for j in self.columns]) for batch in samples.batches)
        self.stacks = [np.pad(stack, [(0, 0), (0, 0), (self.lags, 0)], mode="edge") for stack in stacks]
        now, *earlier = (flat([self._late(s, lag)[..., 2:] for s in self.stacks]) for lag in range(self.lags + 1))
        past = np.vstack([*earlier, np.ones(now.shape[1])])
        self.plant_rows = np.zeros((self.states, len(past)))
        for stage in (stage for stage in plant.stages if stage.own[0] in self.columns):
            taken = [self.columns.index(j) for j in stage.columns.tolist() if j in self.columns] + [-1]
            for row in map(self.columns.index, stage.own):
                self.plant_rows[row, taken] = regress(past[taken], now[row])
        self.controller = np.array(
            [self._feedback(np.vstack([now[: self.states], past]), u) for u in now[self.states :]]
        )

    def _late(self, stack: Array, lag: int) -> Array:
        return stack[..., self.lags - lag : stack.shape[-1] - lag]

    def _feedback(self, rows: Array, signal: Array) -> Array:
        """Return how an input follows from the present states and the past, or zeros if the states do not matter."""
        own = np.append(np.tile(np.arange(len(self.columns)) >= self.states, self.lags), True)
        alone = rows[self.states :][own]
        coefficients, tested, spare = regress(rows, signal), len(rows) - len(alone), len(signal) - len(rows)
        left, without = (
            error @ error for error in (signal - coefficients @ rows, signal - regress(alone, signal) @ alone)
        )
        ratio = max(without - left, 0.0) / tested / (left / max(spare, 1) + TINY)
        return coefficients * bool(spare > 0 and special.fdtrc(tested, spare, ratio) < _FEEDBACK_LEVEL)

    def simulated(self, estimates: dict[int, Estimate]) -> Samples:
        """Return the log as it would be with these equations and no noise, from the same start."""
        size, states, plant = len(self.columns), self.states, self.plant_rows.copy()
        for sensor, estimate in estimates.items():
            row, (own, *numerators, constant) = self.columns.index(sensor), estimate.orders.split(estimate.coefficients)
            plant[row] = 0.0
            plant[row, row], plant[row, -1] = 1 - own[0], constant[0]
            for term, numerator in zip(estimate.orders.terms, numerators, strict=True):
                plant[row, self.columns.index(term.source)] += numerator[0]
        present, past = np.hsplit(self.controller, [states])
        step = np.vstack([plant, present @ plant + past])
        companion = np.vstack([step[:, :-1], np.eye(size * (self.lags - 1), size * self.lags)])
        excess = spectral_radius(companion) / _MOST_GROWTH ** (1 / self.samples.longest)
        step[:, :-1] /= np.repeat(max(excess, 1.0) ** np.arange(1, self.lags + 1), size)
        batches = []
        for stack in self.stacks:
            history = [stack[:states, :, self.lags :], *(self._late(stack, lag + 1) for lag in range(self.lags))]
            drive = np.zeros_like(history[1]) + step[:, -1:, None]
            drive[states:] += stack[states:, :, self.lags :] - past[:, -1:, None]
            drive[states:] -= np.tensordot(self.controller[:, :-1], np.concatenate(history), 1)
            signals = stack.transpose(2, 0, 1).copy()
            for k in range(self.lags + 2, len(signals)):
                recent = signals[k - self.lags : k][::-1].reshape(-1, signals.shape[2])
                signals[k] = step[:, :-1] @ recent + drive[:, :, k - self.lags]
            batches.append(dict(zip(self.columns, signals[self.lags :].transpose(1, 2, 0), strict=True)))
        return replace(self.samples, batches=tuple(batches))
