"""How well a process model simulates a log, and the parameters that do it best."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import fft, optimize

from cascadekit.identification.process.path import ProcessPath
from cascadekit.identification.process.spectrum import Spectrum, SpectrumFit
from cascadekit.identification.sensors.estimation import regress
from cascadekit.identification.sensors.preparation import Samples, resolution, roughness
from cascadekit.identification.sensors.tasks import Task
from cascadekit.numerics.arrays import Array

# How each record starts: at rest at its sources' first values, at rest at other values, or in any state.
Start = Literal["at rest", "after a move", "moving"]
# No real plant is this model to better than such a share of the sensor's standard deviation. A cleaner log would only
# draw the fit to fine detail, at the cost of the response itself.
_LEAST_ERROR = 2e-3
# A record whose inputs make over this share of their travel in so many first samples must be taken to start at rest,
# as any other start could explain its move away.
_AT_ONCE, _FIRST_SAMPLES = 0.6, 4
# So must one whose sensor moves by less than this share of its range before the first step.
_STILL = 0.002
# A change of this share of an input's range within one sample is a step.
_STEP = 0.1
# A trend, a zero or a resonance is rarer than a lag, can pose as one, and then falsifies the gain. So each counts as so
# many more parameters. A pair resonates below this damping.
_RARE, _RESONATES = 1.5, 0.4
# A descent ends after so many steps, or once one gains less than about this in −2 log likelihood.
_MOST_STEPS, _SETTLED = 25, 0.05


class CosineLog:
    """One sensor's records and those of its sources, with the cosine transform in which noise is independent."""

    def __init__(self, logged: Samples, task: Task, stride: int) -> None:
        # The first average is of the first sample alone, so that a move just after it keeps its size.
        padded = ({j: np.pad(x, (stride - 1, 0), "edge") for j, x in record.items()} for record in logged.records)
        self.samples = samples = Samples.of(padded, logged.scale).averaged(stride)
        self.sensor, sensor, inputs = task.sensor, task.sensor, task.inputs
        self.records = [record for record in samples.records if len(record[sensor]) > 1]
        readings = [record[sensor] for record in self.records]
        self.lengths = [len(reading) for reading in readings]
        self.target = self.transformed(readings)
        self.angles = np.concatenate([np.pi * np.arange(1, length) / length for length in self.lengths])
        travels = (np.abs(np.diff([record[j] / (samples.scale[j] or 1) for j in inputs])) for record in self.records)
        self.steps = [_steps(record, self.records, inputs) for record in self.records]
        self.rested = [
            travel[:, :_FIRST_SAMPLES].sum() > _AT_ONCE * travel.sum() or _still(reading, steps)
            for travel, reading, steps in zip(travels, readings, self.steps, strict=True)
        ]
        floor = max((_LEAST_ERROR * samples.scale[sensor]) ** 2, resolution(readings) ** 2 / 12)
        self.spectrum = SpectrumFit(self.angles, floor)

    def with_records(self, records: list[dict[int, Array]]) -> CosineLog:
        """Return this log with other signals in records of the same lengths."""
        other = copy.copy(self)
        other.records, other.target = records, self.transformed([record[self.sensor] for record in records])
        return other

    def transformed(self, records: Sequence[Array]) -> Array:
        """Return the records' transforms end to end, without their means: each record has a level of its own."""
        return np.concatenate([fft.dct(record, norm="ortho")[..., 1:] for record in records], axis=-1)

    def restored(self, transformed: Array) -> list[Array]:
        """Return the records, of mean zero, that have this transform."""
        pieces = np.split(transformed, np.cumsum(np.subtract(self.lengths, 1))[:-1])
        return [fft.idct(np.append(0, piece), norm="ortho") for piece in pieces]


def _steps(record: dict[int, Array], records: Sequence[dict[int, Array]], inputs: Sequence[int]) -> Array:
    """Return the last sample before each step in an input. One that follows another at once is part of it."""
    spans = [np.ptp(np.concatenate([other[j] for other in records])) for j in inputs]
    steps = np.flatnonzero(
        np.any([np.abs(np.diff(record[j])) > _STEP * span for j, span in zip(inputs, spans, strict=True)], axis=0)
    )
    return steps[np.diff(steps, prepend=-np.inf) > _FIRST_SAMPLES]


def _still(reading: Array, steps: Array) -> bool:
    """Return whether the two halves of the readings before the first step agree, within three standard errors."""
    if (half := int(steps[0]) // 2 if len(steps) else 0) < _FIRST_SAMPLES // 2:
        return False
    chance = 3 * roughness([reading]) * math.sqrt(2 / half)
    return bool(abs(reading[:half].mean() - reading[half : 2 * half].mean()) < chance + _STILL * np.ptp(reading))


@dataclass(frozen=True, eq=False)
class ProcessModel:
    """The `paths` to the sensor of a `log`, under a `noise` spectrum. With a `trend`, each record has its own slope."""

    log: CosineLog
    paths: tuple[ProcessPath, ...]
    noise: Spectrum
    start: Start = "at rest"
    trend: bool = False

    @property
    def parameters(self) -> Array:
        """Those of all paths, end to end."""
        return np.array([value for path in self.paths for value in path.parameters])

    @property
    def at_rest(self) -> bool:
        """Whether every record is taken to start at rest."""
        return self.start == "at rest" or all(self.log.rested)

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper bounds of the parameters."""
        longest = max(self.log.lengths)
        return np.array([pair for path in self.paths for pair in path.bounds(longest)]).reshape(-1, 2).T

    def moved(self, parameters: Array) -> ProcessModel:
        """Return this form with other parameters."""
        values = iter(parameters.tolist())
        paths = tuple(path.moved([next(values) for _ in path.parameters]) for path in self.paths)
        return ProcessModel(self.log, paths, self.noise, self.start, self.trend)

    @cached_property
    def regressors(self) -> Array:
        """What is linear, transformed: the response of each path, and then what each record has of its own."""
        blocks = []
        for record, length, rested in zip(self.log.records, self.log.lengths, self.log.rested, strict=True):
            rows = [path.filtered(record[path.source] - record[path.source][0]) for path in self.paths]
            for path in self.paths if self.start != "at rest" and not rested else ():
                rows += [path.filtered(np.ones(length)), *(path.modes(length) if self.start == "moving" else ())]
            blocks.append(self.log.transformed([np.array(rows + [np.arange(length)] * self.trend).reshape(-1, length)]))
        if len(blocks) == 1:
            return blocks[0]
        count, edges = len(self.paths), np.cumsum([0, *(block.shape[1] for block in blocks)])
        own = (np.pad(b[count:], [(0, 0), (edges[i], edges[-1] - edges[i + 1])]) for i, b in enumerate(blocks))
        return np.vstack([np.hstack([block[:count] for block in blocks]), *own])

    @cached_property
    def _weights(self) -> Array:
        return self.noise.variance**-0.5

    @cached_property
    def gains(self) -> Array:
        """The coefficients of the `regressors`, by generalised least squares."""
        return regress(self.regressors * self._weights, self.log.target * self._weights)

    @cached_property
    def errors(self) -> Array:
        """What the simulation leaves of the log, transformed."""
        return self.log.target - self.gains @ self.regressors

    @property
    def innovations(self) -> Array:
        """The errors in their standard deviations."""
        return self.errors * self._weights

    def gain_errors(self, normal: Array) -> Array:
        """Return errors in the paths' gains for these parameters, from rows of standard normal numbers."""
        white = self.regressors * self._weights
        size = np.linalg.norm(white, axis=1) + 1e-150
        return (normal @ _covariance_root(white / size[:, None]) / size)[..., : len(self.paths)]

    @property
    def size(self) -> int:
        """The number of all that is fitted."""
        return len(self.parameters) + len(self.gains) + 2 * self.noise.drifts

    @cached_property
    def cost(self) -> float:
        """−2 log likelihood, up to a constant."""
        return self.noise.cost(self.errors)

    @property
    def score(self) -> float:
        """The Bayesian information criterion."""
        rare = self.trend + sum(len(path.zero) + (min(path.pair[1:], default=1) < _RESONATES) for path in self.paths)
        return self.cost + (self.size + _RARE * rare) * math.log(len(self.errors))

    def with_own_noise(self) -> ProcessModel:
        """Return the same paths under the spectrum of their errors."""
        return replace(self, noise=self.log.spectrum(self.errors))

    def descended(self) -> ProcessModel:
        """Return the best parameters nearby for this noise, by variable projection (Golub and Pereyra, 1973)."""
        if not self.paths:
            return self
        start, tolerance = np.clip(self.parameters, *self.bounds), _SETTLED / len(self.log.target)
        found = optimize.least_squares(
            lambda parameters: self.moved(parameters).innovations,
            start,
            bounds=tuple(self.bounds),
            x_scale="jac",
            ftol=tolerance,
            max_nfev=_MOST_STEPS,
        )
        return replace(self, paths=tuple(path.ordered() for path in self.moved(found.x).paths))

    def refined(self) -> ProcessModel:
        """Return the best parameters and noise nearby, by fitting each in turn."""
        best = self.descended().with_own_noise()
        while (again := best.descended().with_own_noise()).score < best.score - 1:
            best = again
        return min(best, again, key=lambda model: model.score)

    @cached_property
    def jacobian(self) -> Array:
        """How the innovations change with each parameter, as rows."""
        start = self.parameters
        steps = 1e-6 * np.maximum(np.abs(start), 1e-2) * np.where(start < self.bounds.mean(axis=0), 1, -1)
        moved = np.array([self.moved(start + step).innovations for step in np.diag(steps)])
        return (moved - self.innovations) / steps[:, None]

    @cached_property
    def covariance_root(self) -> Array:
        """z times this is an error in the parameters, for a standard normal z, within about their bounds."""
        rows = np.hstack([self.jacobian, np.diag(4 / np.ptp(self.bounds, axis=0))])
        size = np.linalg.norm(rows, axis=1)
        return _covariance_root(rows / size[:, None]) / size

    @cached_property
    def excess_error(self) -> float:
        """The mean square innovation, with each sample weighted by its leverage (White, 1980), and at least 1.

        A form that is slightly wrong misses just after each move, and long quiet stretches would hide that.
        """
        leverage = sum(np.concatenate(self.log.restored(row)) ** 2 for row in np.linalg.qr(self.jacobian.T)[0].T)
        return max(float(np.average(np.concatenate(self.log.restored(self.innovations)) ** 2, weights=leverage)), 1.0)

    def with_whole_noise(self) -> ProcessModel:
        """Return the same paths under a spectrum that includes what the fit has absorbed."""
        basis = np.linalg.qr(np.vstack([self.jacobian, self.regressors * self._weights]).T)[0]
        return replace(self, noise=self.log.spectrum(self.errors, 1 - (basis**2).sum(axis=1)))


def _covariance_root(rows: Array) -> Array:
    """Return R with RᵀR = (rows · rowsᵀ)⁻¹, for rows of unit length. It is huge in a direction that they lack."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return (vectors / np.sqrt(np.maximum(values, 1e-12))).T
