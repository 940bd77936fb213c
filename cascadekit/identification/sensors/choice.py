"""Choose between a free difference equation and a process model, by what the log can carry."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cascadekit.identification.process.estimate import ProcessEstimate
from cascadekit.identification.process.search import MOST_POLES
from cascadekit.identification.sensors.base import MOST_MISFIT, BaseEstimate
from cascadekit.identification.sensors.preparation import Samples, one_frequency
from cascadekit.identification.sensors.residuals import LEVEL
from cascadekit.identification.sensors.sensor import SensorEstimate
from cascadekit.identification.sensors.tasks import Task

# An input makes few moves if it travels no more than so many times its range. A bump makes 1, set-point changes under
# a PI 2 to 6, and thirty random levels 10. The travel is that of the means of so many parts, which leaves out noise.
_FEW_MOVES, _PARTS = 7.0, 100
# Seven full steps scatter an input about those means by at most 0.13 of its range. Beyond this, the means hide moves.
_WITHIN = 0.2
# The free equation has found what the process model lacks only if it simulates the log this much better, and
# the process model misses by more than a real plant's ordinary share.
_BETTER, _ORDINARY = 0.7, 0.01


def estimate_sensor(logged: Samples, task: Task) -> BaseEstimate:
    """Return the model of one sensor.

    Many moves pin down a free equation, which suits any plant. A few do not, so there it must show that the plant is
    more than lags and dead time. The process model is also the second try where the equation finds no effect.
    """
    if task.whole_state or task.siblings or (task.order or 1) > MOST_POLES:
        return SensorEstimate.search(logged, task)
    process = ProcessEstimate.search(logged, task) if (few := few_moves(logged, task)) else None
    free = SensorEstimate.search(replace(logged, at_rest=few), task)
    if process and not process.model.at_rest:
        # From any start, the first move may be lost, so that must predict clearly better.
        moving = SensorEstimate.search(logged, task)
        free = moving if moving.variance * moving.stride < _BETTER * free.variance * free.stride else free
    if (shown := free.p_value < LEVEL) and not few:
        return free
    process = process or ProcessEstimate.search(logged, task)
    if process.p_value >= LEVEL or (process.misfit > MOST_MISFIT and (shown or not few)):
        return free
    return free if shown and _beyond_process(free, process) else process


def few_moves(logged: Samples, task: Task) -> bool:
    """Return whether an input that reaches this sensor makes only a few moves. Several inputs share the poles."""
    inputs = [j for j in task.direct if j in task.inputs] or task.inputs
    return any(len(inputs) * _moves(logged, j) <= _FEW_MOVES for j in inputs)


def _moves(logged: Samples, column: int) -> float:
    """Return how many times an input travels its range. Each period of a sinusoid only repeats the first."""
    if one_frequency(logged.batches[0][column][0]):
        return 2.0
    length = math.ceil(logged.count() / _PARTS)
    records = [record[column] for record in logged.records]
    means = [
        [x[0], *(np.add.reduceat(x, starts := np.arange(0, len(x), length)) / np.diff([*starts, len(x)]))]
        for x in records
    ]
    span = float(np.ptp(np.concatenate(means)))
    within = np.concatenate([x - np.repeat(mean[1:], length)[: len(x)] for x, mean in zip(records, means, strict=True)])
    if within.std() >= _WITHIN * span:
        return math.inf
    return sum(float(np.abs(np.diff(mean)).sum()) for mean in means) / span


def _beyond_process(free: SensorEstimate, process: ProcessEstimate) -> bool:
    """Return whether the free equation, which the Bayesian information criterion must prefer, has found more.

    That is a mode that grows or a second integrator, which no process model has, or else a better simulation.
    """
    count, equation = free.estimate.count, free.equation
    gain = count * math.log(process.variance * process.stride / (free.variance * free.stride))
    further = len(equation.coefficients) + 1 + 2 * equation.orders.drifts - process.model.size
    rates = (equation.poles.real - 1) * count
    if rates.max() > 1 or (rates > -1).sum() > 1:
        return gain > max(further, 0) * math.log(count)
    noise = min(found.noise**2 for found in (free, process))
    ours, theirs = (math.sqrt(max(found.simulation_error - noise / found.stride, 0.0)) for found in (free, process))
    ordinary = _ORDINARY * process.logged.scale[process.task.sensor]
    return max(ours / _BETTER, ordinary) < theirs and gain > max(further, 1) * math.log(count)
