"""Fit the equations of all of a plant's sensors, stage by stage from upstream down."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cascadekit.errors import DataError
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.sensors import tasks
from cascadekit.identification.sensors.model import SensorModel, drawn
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
# Readings that looked wild are kept if they raise the mean square prediction error by less than this factor.
_AS_GOOD = 1.02


def fit_model(plant: Interconnection, log: PlantLog | None) -> SensorModel:
    """Fit every logged sensor. A stage that is declared by its states gets further ones if the data show them."""
    size = len(plant.states) + len(plant.inputs)
    centre, spread = np.zeros(size), np.zeros(size)
    if log is None:
        return SensorModel(plant, {}, centre, spread, Samples((), {}), {})
    records, spikes = log.records(), {}
    for column in records[0]:
        signals = [record[column] for record in records]
        if column < len(plant.states):
            signals, spikes[column] = despiked(signals)
        whole = np.concatenate(signals)
        centre[column], spread[column] = whole.mean(), whole.std()
        for record, signal in zip(records, signals, strict=True):
            record[column] = signal - centre[column]
    samples = Samples.of(records, dict(enumerate(spread.tolist())))
    model = SensorModel(plant, {}, centre, spread, samples, spikes)
    declared = {stage: tasks.declared(plant, stage, log) for stage in plant.stages if not stage.internal}
    for stage in progress([stage for stage in declared if declared[stage]], "Fitting the stages"):
        if not (complaint := tasks.shortfall(plant, stage, declared[stage][0], samples, centre)):
            fitted = _with_stage(model, stage, declared[stage], samples)
            if readings := _real_peaks(fitted[0], stage, log):
                for column, values in readings.items():
                    samples = samples.replaced(column, values)
                    restored = model.samples.replaced(column, values)
                    model = replace(model, samples=restored, spikes=model.spikes | {column: 0})
                fitted = _with_stage(model, stage, declared[stage], samples)
            model, samples = fitted
        elif not stage.subsystem.known:
            raise DataError(complaint)
    return model


def _real_peaks(model: SensorModel, stage: Stage, log: PlantLog) -> dict[int, list[Array]]:
    """Return the centred readings of the stage's sensors whose spikes an equation explains, as a quick overshoot."""
    found = {}
    for column in (column for column in stage.sensor_columns if model.spikes[column]):
        raw = Samples.of(({column: record[column] - model.centre[column]} for record in log.records()), {})
        values, cleaned = [batch[column] for batch in raw.batches], model.estimates[column]
        again = SensorEstimate.at_stride(cleaned.logged.replaced(column, values), cleaned.task, cleaned.stride)
        if again.estimate.variance < _AS_GOOD * cleaned.estimate.variance:
            found[column] = values
    return found


def _with_stage(
    model: SensorModel, stage: Stage, declared: list[Task], samples: Samples
) -> tuple[SensorModel, Samples]:
    """Return `model` with this stage too, and the log with its sensors filtered for the stages after it.

    Equations that are chosen one at a time can each hold a copy of a mode that their sensors share. No input can move
    the difference between the copies, so of several arrangements, that with the fewest doubtful modes is kept.
    """
    found = []
    for arrangement in _arrangements(declared):
        estimates, filtered = _fit_sensors(arrangement, samples)
        extended = replace(model, estimates=model.estimates | estimates)
        doubtful = 0 if len(declared) == 1 or stage.subsystem.known else _doubtful_modes(extended, stage)
        found.append((doubtful, extended, filtered))
        if doubtful <= 1:
            break
    return min(found, key=lambda entry: entry[0])[1:]


def _arrangements(declared: list[Task]) -> Iterator[list[Task]]:
    """Yield ways for a stage's sensors to depend on each other: not at all, on earlier ones in either order, or all.

    More dependence predicts better, but mostly by sharing the disturbances, which adds modes that the plant lacks.
    """
    if not (declared[0].whole_state or declared[0].order):
        yield [tasks.alone(task) for task in declared]
        yield tasks.arranged(declared, mutual=False)
        yield tasks.arranged(declared[::-1], mutual=False)
    yield declared


def _fit_sensors(arrangement: list[Task], raw: Samples) -> tuple[dict[int, SensorEstimate], Samples]:
    found: dict[int, SensorEstimate] = {}
    samples = raw
    # On the first pass, a sensor's equation can only use the raw readings of the siblings that follow it.
    for task in arrangement + [task for task in arrangement[:-1] if arrangement[-1].sensor in task.siblings]:
        own = samples.replaced(task.sensor, [batch[task.sensor] for batch in raw.batches])
        own = own.only({task.sensor, *task.earliest, *task.inputs})
        found[task.sensor] = found[task.sensor].on(own) if task.sensor in found else SensorEstimate.search(own, task)
        if (filtered := found[task.sensor].filtered()) is not None:
            samples = samples.replaced(task.sensor, filtered)
    return found, samples


def _doubtful_modes(model: SensorModel, stage: Stage) -> int:
    """Return how many of the modes of `stage` are unstable, or so near the unit circle that they may be."""
    realisation = Realisation(model, model.equations, last=stage)
    own = slice(realisation.size - len(realisation.names[-1]), realisation.size)
    poles = eigenvalues(realisation.matrices(drawn(model.equations, _DRAWS))[:, own, own])
    return int((np.abs(poles) >= 1).sum(axis=1).max())
