"""What every kind of estimate of one sensor offers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from cascadekit.identification.sensors.base_row import BaseRow
from cascadekit.identification.sensors.equation import Equation
from cascadekit.identification.sensors.estimation import Estimate
from cascadekit.identification.sensors.preparation import Samples
from cascadekit.identification.sensors.tasks import MOST_LAG, Task
from cascadekit.numerics.arrays import Array

# A simulation that misses by more than this share of the sensor's movement is not one of this log. A sound fit of a
# bump misses by a few hundredths, and by a tenth or so where the plant is plainly nonlinear.
MOST_MISFIT = 0.3
# No sensor is trusted to more than this share of its standard deviation.
LEAST_NOISE = 1e-5
# A record spans at least so many prediction horizons.
_HORIZONS = 20
# Prediction looks ahead no farther than it takes an unstable mode to grow by this factor.
_MOST_GROWTH = 4.0


@dataclass(frozen=True, eq=False)
class BaseEstimate(ABC):
    """The chosen model of a sensor for a `task`. `logged` is the log at its own rate, which it may have averaged."""

    logged: Samples
    task: Task

    @property
    @abstractmethod
    def stride(self) -> int:
        """The number of logged samples in one of the equation's."""

    @property
    @abstractmethod
    def delay(self) -> int:
        """The dead time behind the direct sources, in logged samples: the wait beyond the one sample of a hold."""

    @property
    @abstractmethod
    def equation(self) -> Equation:
        """The equation, with the uncertainty that its own form leaves."""

    @property
    @abstractmethod
    def variance(self) -> float:
        """The mean square error of a prediction one of the equation's samples ahead."""

    @property
    @abstractmethod
    def noise(self) -> float:
        """The standard deviation of the white noise that would match the sensor's at high frequencies."""

    @property
    @abstractmethod
    def simulation_error(self) -> float:
        """The mean square error of a simulation from the best start, in the equation's samples."""

    @property
    @abstractmethod
    def evidence(self) -> tuple[float, int]:
        """How far −2 log likelihood rises without the sources, and the number of their parameters."""

    @abstractmethod
    def on(self, logged: Samples) -> Self:
        """Return the same form of model, fitted to other samples."""

    @abstractmethod
    def row(self, log: Samples, inputs: list[int]) -> BaseRow:
        """Return the row of all equations that fit, which may take any of `inputs` from the whole `log`."""

    @abstractmethod
    def filtered(self) -> list[Array] | None:
        """Return this sensor without its noise, which would bias the next stage's fit; None for averages."""

    @property
    def misfit(self) -> float:
        """The simulation's error beyond the sensor's noise, as a share of the sensor's movement, and at most 1."""
        readings = [record[self.task.sensor] for record in self.logged.records]
        whole = sum(np.var(reading) * len(reading) for reading in readings) / self.logged.count() - self.noise**2
        left = max(self.simulation_error - self.noise**2 / self.stride, 0.0)
        return math.sqrt(left / whole) if left < whole else 1.0

    @property
    def p_value(self) -> float:
        """That of the likelihood-ratio test of no effect, with Bonferroni's allowance for the dead times tried."""
        rise, count = self.evidence
        return min(min(MOST_LAG, self.logged.longest / 3) * float(special.chdtrc(count, max(rise, 0.0))), 1.0)

    @cached_property
    def horizon(self) -> int:
        """How many logged samples ahead to predict: as many as the sensor takes to move by its standard deviation."""
        logged, sensor, horizon = self.logged, self.task.sensor, self.stride
        radius = float(np.abs(self.equation.poles).max(initial=0.0))
        most = min(logged.longest / _HORIZONS, self.stride * math.log(_MOST_GROWTH) / math.log(max(radius, 1 + 1e-9)))
        noise = logged.variogram(sensor, 1) * (self.stride > 1)
        while 2 * horizon <= most and logged.variogram(sensor, horizon) - noise < logged.scale[sensor] ** 2:
            horizon *= 2
        return horizon

    @property
    def held_out(self) -> tuple[Estimate, Estimate] | None:
        """The fit to the early part of the log, and the late part; None where no part can be spared."""
        return None

    def held_out_fit(self, horizon: int) -> float | None:
        """Return 1 − the error of predicting the late part so far ahead / that of predicting no change."""
        return None
