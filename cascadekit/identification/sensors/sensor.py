"""Fit one sensor: choose how far to average the log, search for the equation, and try it on held-out samples."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, signal

from cascadekit.identification.sensor_summary import TRAINING_SHARE
from cascadekit.identification.sensors.base import LEAST_NOISE, BaseEstimate
from cascadekit.identification.sensors.equation import Equation, Orders
from cascadekit.identification.sensors.estimation import Estimate, regress, regressors
from cascadekit.identification.sensors.preparation import Samples, can_average, natural_stride, under_feedback
from cascadekit.identification.sensors.rows import Row
from cascadekit.identification.sensors.search import Search
from cascadekit.identification.sensors.tasks import SAMPLES_PER_PARAMETER, Task
from cascadekit.numerics.arrays import Array

# The search for the form of an equation reads this many samples, and its final fit this many.
_SEARCH_SAMPLES, _FIT_SAMPLES = 4000, 200_000
# Where held-out prediction is worse than this, the log is tried again, averaged over so many times more samples.
_GOOD_FIT, _COARSER = 0.6, 4
# Errors on held-out samples that are this many times those on the others show a model that does not carry over.
_WORSE_HELD_OUT = 1.4
# An equation without sources may have so many more states, with which to imitate them.
_EXTRA_ORDERS = 2


@dataclass(frozen=True, eq=False)
class SensorEstimate(BaseEstimate):
    """The best free equation of a sensor, by its prediction errors."""

    estimate: Estimate

    @classmethod
    def search(cls, logged: Samples, task: Task) -> SensorEstimate:
        """Return the best equation for `task`."""
        # An average of the input would hold the feedback from the same average of the noise, and bias the fit.
        if task.whole_state or under_feedback(
            logged, logged.batches[0].keys() - {*task.inputs, *task.disturbances}, task.inputs
        ):
            return cls.at_stride(logged, task, 1)
        stride = natural_stride(logged, task.sensor, task.inputs)
        found = cls.at_stride(logged, task, stride)
        while can_average(logged, stride := stride * _COARSER, task.inputs):
            fit = found.held_out_fit(found.horizon)
            if fit is None or fit > _GOOD_FIT:
                break
            coarse = cls.at_stride(logged, task, stride)
            other = coarse.held_out_fit(found.horizon)
            if other is None or 1 - other > (1 - fit) * _GOOD_FIT**0.5:
                break
            found = coarse
        return found

    @classmethod
    def at_stride(cls, logged: Samples, task: Task, stride: int) -> SensorEstimate:
        """Return the best equation for averages of `stride` samples."""
        declared, task = task, task.at_stride(stride)
        samples = logged.averaged(stride)
        found = Search(samples.excerpt(_SEARCH_SAMPLES, task.sensor), task).run()
        return cls(
            logged,
            replace(task, delay=declared.delay),
            _refit(found, samples.excerpt(_FIT_SAMPLES, task.sensor), found.orders),
        )

    def on(self, logged: Samples) -> SensorEstimate:
        """Return the same form of equation, fitted to other samples."""
        samples = logged.averaged(self.stride).excerpt(_FIT_SAMPLES, self.task.sensor)
        return SensorEstimate(logged, self.task, _refit(self.estimate, samples, self.estimate.orders))

    @property
    def stride(self) -> int:
        """The number of logged samples in one of the equation's."""
        return self.estimate.samples.stride

    @property
    def delay(self) -> int:
        """The dead time behind the direct sources, in logged samples: the wait beyond the one sample of a hold."""
        terms = self.estimate.orders.terms
        lag = min(term.lag for term in [term for term in terms if term.source in self.task.direct] or terms)
        return self.stride * max(lag - 1, 0) if self.task.delay is None else self.task.delay

    @cached_property
    def equation(self) -> Equation:
        """The equation with its uncertainty."""
        return self.estimate.equation()

    def row(self, log: Samples, inputs: list[int]) -> Row:
        """Return the wider equation that grows from this one, and may take any of `inputs` from the whole `log`.

        It allows for what the chosen form leaves out, such as a short lag or a little more dead time. The lags of a
        stage's own sensors, and of a whole state upstream, follow from each other, so these get no more.
        """
        task, estimate, logged = self.task, self.estimate, self.logged
        for column in inputs:
            logged = logged.replaced(column, [batch[column] for batch in log.batches])
        sensors = [j for j in task.earliest if j not in (*task.siblings, *task.inputs, *task.disturbances)]
        earliest = {j: task.earliest[j] for j in sensors if not task.whole_state or len(sensors) == 1}
        earliest |= dict.fromkeys(inputs, 1) | {j: task.earliest[j] for j in task.disturbances}
        if self.stride > 1:
            earliest = dict.fromkeys(earliest, 0)
        samples = logged.averaged(self.stride).excerpt(estimate.samples.count(), task.sensor)
        again = Estimate.of(samples, task.sensor, estimate.orders, estimate.first, estimate.noise)
        return Row.grown(again, earliest, wanted=task.direct + task.disturbances)

    @cached_property
    def _spectra(self) -> tuple[Array, Array]:
        """Return |A D|² and σ²|C|² over the upper frequencies, where sensor noise shows."""
        equation, delay = self.equation, np.exp(-1j * np.linspace(np.pi / 3, np.pi, 16))
        own = np.polyval(equation.denominator[::-1], delay) * (1 - equation.drift * delay)
        return abs(own) ** 2, abs(equation.deviation * np.polyval(equation.moving_average[::-1], delay)) ** 2

    @cached_property
    def noise(self) -> float:
        """The standard deviation of the white noise that would match the sensor's at high frequencies."""
        own, noise = self._spectra
        variance = float(noise.sum() / own.sum()) * self.stride
        if self.stride > 1:
            variance = max(variance, self.logged.variogram(self.task.sensor, 1) / 2)
        return max(math.sqrt(variance), LEAST_NOISE * self.logged.scale[self.task.sensor])

    def filtered(self) -> list[Array] | None:
        """Return, for each batch of the log, the Kalman filter's estimate of this sensor.

        Noise in a source would bias the next stage's fit. It is None where the equation is not of every sample.
        """
        estimate, sensor = self.estimate, self.task.sensor
        if self.stride > 1 or estimate.samples.count() < self.logged.count():
            return None
        own, noise = self._spectra
        in_sensor = optimize.nnls(np.column_stack([own, np.ones(len(own))]), noise / self.equation.deviation**2)[0][0]
        batches = [batch[sensor].copy() for batch in estimate.samples.batches]
        for batch, errors in zip(batches, estimate.errors, strict=False):
            batch[:, estimate.first :] -= min(in_sensor, 1) * errors[:, estimate.orders.noise_order :]
        return batches

    @property
    def variance(self) -> float:
        """The mean square error of a prediction one of the equation's samples ahead."""
        return self.estimate.variance

    @cached_property
    def simulation_error(self) -> float:
        """The mean square error of a simulation from the best start, in the equation's samples."""
        equation, sensor, errors = self.equation, self.task.sensor, []
        for record in self.estimate.samples.records:
            rows = regressors(record, sensor, equation.orders, 0)[1 + equation.orders.order : -1]
            drive = equation.coefficients[equation.orders.order : -1] @ rows
            starts = np.vstack([drive, np.ones(len(drive)), np.eye(equation.orders.order, len(drive))])
            with np.errstate(all="ignore"):
                forced, *free = signal.lfilter([1.0], equation.denominator, starts)
                missed = record[sensor] - forced
                errors.append(missed - regress(np.array(free), missed) @ free)
        return float(np.nan_to_num(np.minimum(np.abs(np.concatenate(errors)), 1e100) ** 2, nan=np.inf).mean())

    @cached_property
    def held_out(self) -> tuple[Estimate, Estimate] | None:
        """Return the fit to the early part of the log, and the late part under the same noise model."""
        estimate = self.estimate
        early, late = estimate.samples.cut(TRAINING_SHARE, estimate.first)
        if early.count(estimate.first) < SAMPLES_PER_PARAMETER * estimate.orders.parameters:
            return None
        trained = _refit(estimate, early, estimate.orders)
        return trained, Estimate.of(late, estimate.sensor, estimate.orders, estimate.first, trained.noise)

    @cached_property
    def _without_sources(self) -> Estimate:
        """Return the best equation in the sensor's own past and the measured disturbances alone."""
        found, order = self.estimate, self.estimate.orders.order
        # The larger form can imitate feedback, or an input that is easy to predict.
        kept = tuple(term for term in found.orders.terms if term.source in self.task.disturbances)
        forms = (replace(found.orders, order=n, terms=kept) for n in (order, order + _EXTRA_ORDERS))
        starts = itertools.product(forms, (None, found.noise))
        rivals = (Estimate.of(found.samples, found.sensor, form, found.first, noise) for form, noise in starts)
        return min((rival.refined() for rival in rivals), key=lambda rival: rival.cost)

    @property
    def evidence(self) -> tuple[float, int]:
        """How far −2 log likelihood rises without the sources, and the number of their coefficients."""
        count = sum(term.size for term in self.estimate.orders.terms if term.source not in self.task.disturbances)
        return (self._without_sources.cost - self.estimate.cost, count) if count else (0.0, 1)

    @cached_property
    def explained(self) -> float:
        """The share of the error in predicting far ahead, beyond the sensor's noise, that the sources take away."""
        steps, noise = self.horizon // self.stride, self.noise**2 / self.stride
        own, alone = (
            _mean_square(prediction_errors(found.equation(), found, steps)) - noise
            for found in (self.estimate, self._without_sources)
        )
        return 1 - own / alone if alone > noise else 1.0

    @property
    def generalises(self) -> bool:
        """Whether the errors on held-out samples are about as small as on those that were fitted."""
        if self.held_out is None:
            return True
        (trained, late), steps = self.held_out, self.horizon // self.stride
        equation = trained.equation()
        early, held_out = (_mean_square(prediction_errors(equation, part, steps)) for part in (trained, late))
        return not held_out > _WORSE_HELD_OUT**2 * early

    def held_out_fit(self, horizon: int) -> float | None:
        """Return 1 − the error of predicting `horizon` logged samples ahead / that of predicting no change.

        The equation is fitted to the first 70% of each record and predicts the rest, given its sources.
        """
        if self.held_out is None:
            return None
        (trained, late), steps = self.held_out, max(horizon // self.stride, 1)
        missed = _mean_square(prediction_errors(trained.equation(), late, steps))
        change = late.samples.variogram(self.task.sensor, steps)
        return 1 - math.sqrt(missed / change) if change and math.isfinite(missed) else None


def prediction_errors(equation: Equation, on: Estimate, steps: int) -> list[Array]:
    """Return, for each batch of `on`, the errors of `equation` in predicting `steps` samples ahead."""
    whole = np.convolve(equation.denominator, [1, -equation.drift])
    response = signal.lfilter(equation.moving_average, whole, signal.unit_impulse(steps))
    innovations = (errors[:, equation.orders.noise_order :] for errors in on.errors_under(equation.coefficients))
    return [signal.convolve(errors, response[None], "valid") for errors in innovations if errors.shape[1] >= steps]


def _mean_square(batches: list[Array]) -> float:
    count = sum(batch.size for batch in batches)
    return sum(float(np.vdot(batch, batch)) for batch in batches) / count if count else math.nan


def _refit(found: Estimate, samples: Samples, orders: Orders) -> Estimate:
    return Estimate.of(samples, found.sensor, orders, orders.memory + 1, found.noise).refined()
