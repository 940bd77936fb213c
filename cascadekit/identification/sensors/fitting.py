"""Fit the equations of all of a plant's sensors, stage by stage from upstream down."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cascadekit.identification.plant_log import PlantLog, check_logged
from cascadekit.identification.sensors import tasks
from cascadekit.identification.sensors.base import BaseEstimate
from cascadekit.identification.sensors.choice import estimate_sensor
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.penalty import TIME_CONSTANTS
from cascadekit.identification.sensors.plants import EquationPlants
from cascadekit.identification.sensors.preparation import Samples, despiked
from cascadekit.identification.sensors.realisation import Realisation
from cascadekit.identification.sensors.sensor import SensorEstimate
from cascadekit.identification.sensors.tasks import Task
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.stability import eigenvalues
from cascadekit.progress import progress

# A stage has as many doubtful modes as the worst of so many plants has unstable ones.
_DRAWS = 40
# A form with fewer of them is taken only if its mean square error is within this factor of the least.
_WORSE = 2.0
# Readings that looked wild are kept if they raise the mean square prediction error by less than this factor.
_AS_GOOD = 1.02


@dataclass(frozen=True, eq=False)
class _Fitted:
    """The model up to `stage`, with that stage's equations from `tasks`, and the log with their sensors filtered."""

    model: SensorModel
    samples: Samples
    stage: Stage
    tasks: list[Task]

    @cached_property
    def _plants(self) -> tuple[Array, int]:
        """Return the A of plants that fit, and where the stage's own states start."""
        realisation = Realisation(self.model, self.model.equations, last=self.stage)
        whole = realisation.matrices(EquationPlants.drawn(self.model, _DRAWS).coefficients)
        return whole[:, :, : realisation.size], realisation.size - len(realisation.names[-1])

    @cached_property
    def doubtful_modes(self) -> int:
        """How many of the stage's modes are unstable, or so near the unit circle that they may be."""
        a, start = self._plants
        return int((np.abs(eigenvalues(a[:, start:, start:])) >= 1).sum(axis=1).max())

    @cached_property
    def slow_modes(self) -> int:
        """How many of them are unstable, or too slow for the log to tell them from an integrator."""
        a, start = self._plants
        return self._slow(a[:, start:, start:])

    @property
    def slow_upstream(self) -> int:
        """How many such modes lie upstream."""
        a, start = self._plants
        return self._slow(a[:, :start, :start])

    def _slow(self, plants: Array) -> int:
        slowest = 1 - TIME_CONSTANTS / self.samples.count()
        return int(np.median((np.abs(eigenvalues(plants)) >= slowest).sum(axis=1)))

    @property
    def variance(self) -> float:
        """The geometric mean of the mean square prediction errors, for one logged sample."""
        estimates = [self.model.estimates[task.sensor] for task in self.tasks]
        return float(np.exp(np.mean([np.log(found.variance * found.stride) for found in estimates])))

    @property
    def bypasses_upstream(self) -> bool:
        """Whether an equation takes a signal from behind the sources that drive the stage."""
        return any(
            term.source not in (*task.direct, *task.siblings, *task.disturbances)
            for task in self.tasks
            for term in self.model.equations[task.sensor].orders.terms
        )


def fit_model(plant: Interconnection, log: PlantLog | None) -> SensorModel:
    """Fit every logged sensor. A stage that is declared by its states gets further ones if the data show them."""
    check_logged(plant, log)
    centre, scale = np.zeros((2, len(plant.signals)))
    if log is None:
        return SensorModel.empty(plant)
    records, spikes = log.records(), {}
    for column in records[0]:
        signals = [record[column] for record in records]
        if column in plant.signals.sensors:
            signals, spikes[column] = despiked(signals)
        whole = np.concatenate(signals)
        centre[column], scale[column] = whole.mean(), whole.std()
        for record, signal in zip(records, signals, strict=True):
            record[column] = signal - centre[column]
    samples = Samples.of(records, dict(enumerate(scale.tolist())))
    model = SensorModel(plant, {}, centre, scale, samples, spikes, tuple(len(record[column]) for record in records))
    declared = {stage: tasks.declared(plant, stage, log) for stage in plant.stages}
    for stage in progress([stage for stage in declared if declared[stage]], "Fitting the stages"):
        if not (complaint := tasks.shortfall(plant, stage, declared[stage][0], samples, centre)):
            fitted = _with_stage(model, stage, declared[stage], samples)
            if readings := _real_peaks(fitted.model, stage, log):
                for column, values in readings.items():
                    samples = samples.replaced(column, values)
                    restored = model.samples.replaced(column, values)
                    model = replace(model, samples=restored, spikes=model.spikes | {column: 0})
                fitted = _with_stage(model, stage, declared[stage], samples)
            model, samples = fitted.model, fitted.samples
        elif not stage.subsystem.known:
            raise complaint.error()
    return model


def _real_peaks(model: SensorModel, stage: Stage, log: PlantLog) -> dict[int, list[Array]]:
    """Return the centred readings of the stage's sensors whose spikes an equation explains, as a quick overshoot."""
    found = {}
    for column in (column for column in stage.sensor_columns if model.spikes[column]):
        raw = Samples.of(({column: record[column] - model.centre[column]} for record in log.records()), {})
        values, cleaned = [batch[column] for batch in raw.batches], model.estimates[column]
        wild, free = cleaned.logged.replaced(column, values), isinstance(cleaned, SensorEstimate)
        again = SensorEstimate.at_stride(wild, cleaned.task, cleaned.stride) if free else cleaned.on(wild)
        if again.variance < _AS_GOOD * cleaned.variance:
            found[column] = values
    return found


def _with_stage(model: SensorModel, stage: Stage, declared: list[Task], samples: Samples) -> _Fitted:
    """Return `model` with this stage too, and the log with its sensors filtered for the stages after it.

    Equations that are chosen one at a time can each hold a copy of one mode: two sensors of a stage can share it, and
    a sensor that is fitted to the inputs takes on the modes upstream. No input can move the difference between two
    copies, so where a mode may be unstable, other forms are tried, and that with the fewest doubtful modes is kept.
    """
    searched: list[tuple[Task, BaseEstimate]] = []
    first = _fit_stage(model, stage, next(_arrangements(declared)), samples, searched)
    if stage.subsystem.known:
        return first
    found = [first]
    if len(declared) > 1:
        for arrangement in itertools.islice(_arrangements(declared), 1, None):
            if found[-1].doubtful_modes <= 1:
                break
            found.append(_fit_stage(model, stage, arrangement, samples, searched))
    least = min(fitted.variance for fitted in found)
    fair = [fitted for fitted in found if fitted.variance <= _WORSE * least]
    best = fair[0] if len(fair) == 1 else min(fair, key=lambda fitted: fitted.doubtful_modes)
    # Going round a noisy sensor can predict far better than any true form, so here the errors do not decide.
    if best.bypasses_upstream and best.slow_modes and best.slow_upstream:
        direct = _fit_stage(model, stage, [tasks.direct_only(task) for task in best.tasks], samples, searched)
        best = min(best, direct, key=lambda fitted: fitted.slow_modes)
    return best


def _arrangements(declared: list[Task]) -> Iterator[list[Task]]:
    """Yield ways for a stage's sensors to depend on each other: not at all, on earlier ones in either order, or all.

    More dependence predicts better, but mostly by sharing the disturbances, which adds modes that the plant lacks.
    """
    if not (declared[0].whole_state or declared[0].order):
        yield [tasks.alone(task) for task in declared]
        yield tasks.arranged(declared, mutual=False)
        yield tasks.arranged(declared[::-1], mutual=False)
    yield declared


def _fit_stage(
    model: SensorModel, stage: Stage, arrangement: list[Task], raw: Samples, searched: list[tuple[Task, BaseEstimate]]
) -> _Fitted:
    """Fit the stage in one arrangement. A task among those `searched` keeps its form, and any other joins them."""
    found: dict[int, BaseEstimate] = {}
    samples = raw
    # On the first pass, a sensor's equation can only use the raw readings of the siblings that follow it.
    for task in arrangement + [task for task in arrangement[:-1] if arrangement[-1].sensor in task.siblings]:
        own = samples.replaced(task.sensor, [batch[task.sensor] for batch in raw.batches])
        own = own.only({task.sensor, *task.earliest, *task.inputs})
        if (earlier := next((estimate for other, estimate in searched if other == task), None)) is None:
            # Several sensors behind several others are more paths of lags than a few moves could tell apart.
            tangled = len(arrangement) > 1 and len({*task.direct} - {*task.inputs}) > 1
            found[task.sensor] = (SensorEstimate.search if tangled else estimate_sensor)(own, task)
            searched.append((task, found[task.sensor]))
        else:
            found[task.sensor] = earlier.on(own) if task.siblings else earlier
        if (filtered := found[task.sensor].filtered()) is not None:
            samples = samples.replaced(task.sensor, filtered)
    return _Fitted(replace(model, estimates=model.estimates | found), samples, stage, arrangement)
