"""One sensor's process model, and what is derived from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cascadekit.identification.process.equations import polynomials
from cascadekit.identification.process.likelihood import CosineLog, ProcessModel
from cascadekit.identification.process.row import PosteriorRow
from cascadekit.identification.process.search import best_model
from cascadekit.identification.sensors.base import LEAST_NOISE, BaseEstimate
from cascadekit.identification.sensors.equation import Equation, Orders, Term, denominator
from cascadekit.identification.sensors.estimation import regressors
from cascadekit.identification.sensors.preparation import Samples, resolution
from cascadekit.identification.sensors.tasks import MOST_LAG, Task
from cascadekit.numerics.arrays import Array

# A longer log is averaged down to so many samples, as the search simulates it some thousand times.
_MOST_SAMPLES = 6000
# Derivatives are taken over this share of a standard error.
_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class ProcessEstimate(BaseEstimate):
    """The best process `model` of a sensor."""

    model: ProcessModel

    @classmethod
    def search(cls, logged: Samples, task: Task) -> Self:
        """Return the best model for `task`, on averages where the log or its dead time is too long otherwise."""
        stride = math.ceil(logged.count() / _MOST_SAMPLES)
        while True:
            model = best_model(CosineLog(logged, task, stride), task.at_stride(stride))
            if task.delay is not None or max(path.delay for path in model.paths) < 0.9 * MOST_LAG:
                return cls(logged, task, model.with_whole_noise())
            stride *= 2

    def on(self, logged: Samples) -> Self:
        """Return the same form of model, fitted to other samples."""
        log = CosineLog(logged, self.task, self.stride)
        model = replace(self.model, log=log, noise=log.spectrum(log.target)).refined()
        return replace(self, logged=logged, model=model.with_whole_noise())

    @property
    def stride(self) -> int:
        """The number of logged samples in one of the model's."""
        return self.model.log.samples.stride

    @property
    def delay(self) -> int:
        """The dead time behind the direct sources, in logged samples: the wait beyond the one sample of a hold."""
        # Each pole of the model leads that of a sampled plant by half a sample, and a held input is half a sample late.
        lags = (
            path.delay - (path.order + (path.source in self.task.inputs and self.stride == 1)) / 2
            for path in self.model.paths
            if path.source in self.task.direct
        )
        return max(round(self.stride * min(lags)), 0) if self.task.delay is None else self.task.delay

    @cached_property
    def variance(self) -> float:
        """The mean square error of a prediction one sample ahead: the geometric mean of the spectrum."""
        return float(np.exp(np.log(self.model.noise.variance).mean()))

    @cached_property
    def noise(self) -> float:
        """The standard deviation of the white noise that would match the sensor's at high frequencies."""
        step = resolution([record[self.task.sensor] for record in self.logged.records])
        least = max(step / math.sqrt(12), LEAST_NOISE * self.logged.scale[self.task.sensor])
        errors = self.model.errors[self.model.log.angles >= min(np.pi / 3, self.model.log.angles.max())]
        return max(math.sqrt(np.mean(errors**2)) * math.sqrt(self.stride), least)

    @cached_property
    def equation(self) -> Equation:
        """The model as an equation, with the uncertainty that its own form leaves, to first order."""
        model, lags = self.model, [int(path.delay) for path in self.model.paths]
        own, numerators = polynomials(model.paths, model.gains, lags)
        terms = (Term(path.source, lag, len(b)) for path, lag, b in zip(model.paths, lags, numerators, strict=True))
        orders = Orders(len(own), tuple(terms), drifts=False)

        def coefficients(moved: ProcessModel, error: Array | float = 0.0) -> Array:
            own, numerators = polynomials(moved.paths, moved.gains[: len(lags)] + error, lags)
            weights, first = np.concatenate([[1.0], -own, *(-b for b in numerators)]), orders.memory + 1
            records = zip(model.log.records, model.log.restored(moved.errors), strict=True)
            simulated = (record | {self.task.sensor: record[self.task.sensor] - left} for record, left in records)
            sums = [
                weights @ regressors(r, self.task.sensor, orders, first)[:-1]
                for r in simulated
                if len(r[self.task.sensor]) > first
            ]
            return np.append(-weights[1:], np.concatenate(sums).mean())

        best, normal = coefficients(model), _STEP * np.eye(len(model.gains))
        others = [coefficients(model.moved(model.parameters + _STEP * error)) for error in model.covariance_root]
        others += [coefficients(model, error) for error in model.gain_errors(normal)]
        # The level is as uncertain as a mean of the errors, which matters only as a weight on this equation at rest.
        level = np.eye(len(best))[-1] * math.sqrt(model.noise.variance.max() / len(model.errors))
        root = np.vstack(
            [(np.array(others) - best) / _STEP, level * max(own[0], np.append(own, 1)[1] / len(model.errors))]
        )
        noise = denominator(own), 0.0, math.sqrt(self.variance)
        return Equation(self.task.sensor, orders, self.stride, best, root, *noise, len(model.errors))

    def row(self, log: Samples, inputs: list[int]) -> PosteriorRow:
        """Return the models that the log cannot rule out."""
        return PosteriorRow.of(self.model, self.equation)

    def filtered(self) -> list[Array] | None:
        """Return, for each batch of the log, the Wiener filter's estimate of this sensor; None for averages."""
        model, batches = self.model, [batch[self.task.sensor] for batch in self.logged.batches]
        if self.stride > 1 or len(model.log.records) < len(self.logged.records):
            return None
        noise = iter(model.log.restored(model.errors * model.noise.white / model.noise.variance))
        return [batch - [next(noise) for _ in batch] for batch in batches]

    @property
    def simulation_error(self) -> float:
        """The mean square error of a simulation from the best start, in the equation's samples."""
        return float(np.mean(self.model.errors**2))

    @cached_property
    def evidence(self) -> tuple[float, int]:
        """How far −2 log likelihood rises without the sources, and the number of their parameters."""
        model = self.model
        kept = tuple(path for path in model.paths if path.source in self.task.disturbances)
        alone = replace(model, paths=kept, trend=True).with_own_noise().with_own_noise()
        return alone.cost - model.cost, len(model.parameters) + len(model.paths) - len(alone.parameters) - len(kept)
