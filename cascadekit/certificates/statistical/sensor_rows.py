"""Rows that grow from the fit from sensors, which finds each equation's order, dead time and noise model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cascadekit.certificates.statistical.assumptions import Assumption
from cascadekit.certificates.statistical.rows import Row
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.sensors.estimation import Estimate
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.preparation import Samples
from cascadekit.identification.sensors.sensor import SensorEstimate
from cascadekit.model.names import listing


def sensor_rows(model: SensorModel, log: PlantLog) -> tuple[dict[int, Row], list[Assumption]]:
    """Return the row of each sensor of an unknown stage, and the verdict on any readings that the fit replaced.

    A quick overshoot looks like a wild reading. So they are put back wherever the row then predicts better.
    """
    raw, rows, restored = Samples.of(log.records(), {}), {}, list[int]()

    def put_back(found: SensorEstimate, column: int) -> SensorEstimate:
        batches = zip(found.logged.batches, raw.batches, model.samples.batches, strict=True)
        values = [own[column] + read[column] - model.centre[column] - kept[column] for own, read, kept in batches]
        return replace(found, logged=found.logged.replaced(column, values))

    for sensor in model.equations:
        found = model.estimates[sensor]
        for source in set(restored) & found.task.earliest.keys():
            found = put_back(found, source)
        rows[sensor] = row_of(model, found, model.inputs)
        if model.spikes[sensor]:
            found = put_back(found, sensor)
            if _mean_error(row_of(model, found, model.inputs)) < _mean_error(rows[sensor]):
                rows[sensor] = row_of(model, SensorEstimate.search(found.logged, found.task), model.inputs)
                restored.append(sensor)
    statement = "the readings that were replaced as wild were noise"
    if restored:
        detail = f"not for {listing(map(model.name, restored), 3)}; they were put back"
        return rows, [Assumption(statement, "allowed for", detail)]
    return rows, [Assumption(statement, "passed")] if any(model.spikes[sensor] for sensor in rows) else []


def row_of(model: SensorModel, found: SensorEstimate, inputs: list[int]) -> Row:
    """Return the row that grows from `found`, and may take any of `inputs`.

    The lags of a stage's own sensors, and of a whole state upstream, follow from each other, so these get no more.
    """
    task, estimate, logged = found.task, found.estimate, found.logged
    for column in inputs:
        logged = logged.replaced(column, [batch[column] for batch in model.samples.batches])
    sensors = [j for j in task.earliest if j not in task.siblings and j not in model.inputs]
    earliest = {j: task.earliest[j] for j in sensors if not task.whole_state or len(sensors) == 1}
    earliest |= dict.fromkeys(inputs, 1)
    if found.stride > 1:
        earliest = dict.fromkeys(earliest, 0)
    samples = logged.averaged(found.stride).excerpt(estimate.samples.count(), task.sensor)
    again = Estimate.of(samples, task.sensor, estimate.orders, estimate.first, estimate.noise)
    return Row.grown(again, earliest, wanted=task.direct)


def _mean_error(row: Row) -> float:
    return float(np.abs(np.concatenate([errors.ravel() for errors in row.residuals.innovations])).mean())
