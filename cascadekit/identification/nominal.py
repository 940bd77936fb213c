"""The plant that fits a log best, as a cascade in state space, with draws of the errors in its coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cascadekit.identification.plant_log import PlantLog
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import TINY, Array, ReadOnlyArrays
from cascadekit.numerics.regression import Regression

# How many draws stand for the rounding error of a fit.
ROUNDING_DRAWS = 16
# How many stand for its noise, by the most states that the plant may have: each draw costs an eigenproblem.
_NOISE_DRAWS = {30: 200, 150: 50, math.inf: ROUNDING_DRAWS}
# Rounding errors are drawn at this many times their size, so that a few draws cover the real one.
ROUNDING_SAFETY = 20.0
# The costlier steps take this many values of the largest stage, but no fewer samples than this.
_EXCERPT_VALUES, _EXCERPT_SAMPLES = 8000, 400


class Ranks(NamedTuple):
    """The rank that a stage's data have, and the rank that identifies the stage. Both are 0 for a known one."""

    found: int
    required: int

    def __str__(self) -> str:
        return f"{self.found}/{self.required}"


@dataclass(frozen=True, eq=False)
class OperatingPoint(ReadOnlyArrays):
    """The equilibrium that the controller holds: u = input + gain · (x − state).

    `state` has one entry for each sensor. All other states are deviations, which rest at zero.
    `disturbance` has one for each measured disturbance; without any entry they all rest at zero.
    """

    state: Array
    input: Array
    disturbance: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class StageFit:
    """One stage's x(k+1) = dynamics · regressors + constant, in the user's units.

    `rounding` and `noise` stack possible errors in `dynamics`; `noise` is None where the data show none.
    `regression` is the least-squares fit, which a known stage lacks.
    """

    dynamics: Array
    constant: Array
    estimator: str
    regression: Regression | None
    rounding: Array
    noise: Array | None = None


@dataclass(frozen=True, eq=False)
class NominalPlant:
    """The fit of every stage, in order, and the log that it came from.

    `smoothed` is None until the trajectory estimator has run. It then maps places in x to those states, over
    `excerpt`, with their measurement noise taken out. `sizes` stands in for `statistics` where some states are hidden.
    """

    plant: Interconnection
    stages: tuple[StageFit, ...]
    log: PlantLog | None
    offset: bool
    smoothed: dict[int, Array] | None = None
    sizes: tuple[Array, Array] | None = None

    @cached_property
    def excerpt(self) -> PlantLog:
        """As much of the log as the costlier checks and estimators take; it is empty without data."""
        largest = max((stage.size for stage, _ in self.regressions), default=1)
        return (self.log or PlantLog(())).excerpt(max(_EXCERPT_VALUES // largest, _EXCERPT_SAMPLES))

    @cached_property
    def whole(self) -> Array:
        """[A B] of the stacked state."""
        return self.placed([fit.dynamics for fit in self.stages])

    def placed(self, blocks: list[Array]) -> Array:
        """Put each stage's block, or stack of blocks, in its place in [A B]."""
        whole = np.zeros((*blocks[0].shape[:-2], len(self.plant.states), len(self.plant.signals)))
        for stage, block in zip(self.plant.stages, blocks, strict=True):
            whole[..., stage.rows, stage.columns] = block
        return whole

    def draws(self, count: int, only: str | None = None) -> Array:
        """Return [A B] of up to `count` plants with these states that fit as well; with `only`, that stage varies."""
        count, blocks = min(count, noise_trials(self.plant) if self.noisy else ROUNDING_DRAWS), []
        for stage, fit in zip(self.plant.stages, self.stages, strict=True):
            error = ROUNDING_SAFETY * fit.rounding[np.arange(count) % ROUNDING_DRAWS]
            error = error if fit.noise is None else error + fit.noise[:count]
            blocks.append(fit.dynamics + error * (only in (None, stage.name)))
        return self.placed(blocks)

    @cached_property
    def noisy(self) -> bool:
        """Whether any residual is more than rounding error."""
        return any(fit.noise is not None for fit in self.stages)

    @cached_property
    def regressions(self) -> list[tuple[Stage, Regression]]:
        """The unknown stages with their least-squares fits."""
        pairs = zip(self.plant.stages, self.stages, strict=True)
        return [(stage, fit.regression) for stage, fit in pairs if fit.regression is not None]

    @cached_property
    def statistics(self) -> tuple[Array, Array]:
        """The centre of each signal in [x; u] and its standard deviation about it, which is 0 if it was not logged."""
        return self.sizes or _signal_statistics(self)

    def ranks(self, regression: Regression) -> Ranks:
        """Return the ranks of one stage's regressor, with the offset's row if there is one."""
        return Ranks(regression.rank + self.offset, len(regression.size) + self.offset)

    @cached_property
    def undetermined(self) -> list[tuple[Stage, Regression]]:
        """The stages whose regressors lack rank (eq:rank-condition), so that many plants fit their data."""
        return [(stage, regression) for stage, regression in self.regressions if len(regression.null_space)]


def noise_trials(plant: Interconnection) -> int:
    """Return how many plants to draw from the uncertainty that noise leaves."""
    return next(draws for most, draws in _NOISE_DRAWS.items() if len(plant.states) <= most)


def _signal_statistics(fit: NominalPlant) -> tuple[Array, Array]:
    count = len(fit.plant.signals)
    centre, spread = np.zeros(count), np.zeros(count)
    if fit.log is not None:
        logged = [column for column in range(count) if fit.log.holds([column])]
        samples = fit.log.samples
        if fit.offset:
            centre[logged] = sum(b.before(logged).sum(axis=1) for b in fit.log.blocks()) / samples
        for block in fit.log.blocks():
            rows = block.before(logged) - centre[logged, None]
            peak = np.maximum(np.abs(rows).max(axis=1), TINY)
            spread[logged] = np.hypot(spread[logged], peak * np.linalg.norm(rows / peak[:, None], axis=1))
        spread /= math.sqrt(samples)
    return centre, spread
