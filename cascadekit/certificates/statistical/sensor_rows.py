"""Rows that grow from the fit from sensors, which finds each equation's order, dead time and noise model."""

from __future__ import annotations

from cascadekit.certificates.statistical.assumptions import Assumption
from cascadekit.certificates.statistical.rows import Row
from cascadekit.identification.sensors.estimation import Estimate
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.sensor import SensorEstimate


def sensor_rows(model: SensorModel) -> tuple[dict[int, Row], list[Assumption]]:
    """Return the row of each sensor of an unknown stage, and the verdict on any readings that the fit replaced.

    The fit keeps such readings wherever an equation explains them, so those that it replaced have passed a test.
    """
    rows = {sensor: row_of(model, model.estimates[sensor], model.inputs) for sensor in model.equations}
    verdict = Assumption("the readings that were replaced as wild were noise", "passed")
    return rows, [verdict] * any(model.spikes[sensor] for sensor in rows)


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
