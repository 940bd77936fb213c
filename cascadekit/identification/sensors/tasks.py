"""What a plant's declaration says about each sensor's equation, and whether the log is enough to fit it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cascadekit.findings import Finding
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.sensors.preparation import Samples
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array
from cascadekit.text import listing

# Each sample of dead time is a state of the controller. A longer one is found on an averaged log.
MOST_LAG = 256
# An equation has at least this many samples for each of its coefficients.
SAMPLES_PER_PARAMETER = 3
# Besides the inputs, a stage may be found to depend on this many sensors farther upstream than its direct sources.
_MOST_INDIRECT = 4
# A disturbance's dead time is at most one part in this of a record. A slow or periodic one fits many by chance, and a
# long one costs the input's path the start of the log.
REACH_PART = 8
# The shortest record from which a dead time and a noise model can be started.
_LEAST_RECORD = 8
# A signal that varies by less than this share of its level is constant.
STILL = 1e-12
# Inputs move in lockstep where their correlation matrix has an eigenvalue below this.
_LOCKSTEP = 1e-9


@dataclass(frozen=True)
class Task:
    """What is declared about a sensor's equation. Signals are places in [x; u; d].

    Attributes:
        earliest: for each signal that may enter, its first possible lag.
        direct: those that are declared to drive the stage. The others enter only if the data ask for them.
        inputs: the plant's inputs.
        siblings: the stage's other sensors.
        order, delay: where the user gave them, in samples.
        whole_state: the search starts from a first-order equation in all these signals, and never goes below it.
        disturbances: the measured disturbances that may enter. Each has a dead time of its own, and may be dropped.
        reach: the longest of those dead times.
    """

    sensor: int
    earliest: dict[int, int]
    direct: tuple[int, ...]
    inputs: tuple[int, ...]
    siblings: tuple[int, ...]
    order: int | None = None
    delay: int | None = None
    whole_state: bool = False
    disturbances: tuple[int, ...] = ()
    reach: int = MOST_LAG

    def at_stride(self, stride: int) -> Task:
        """Return this task for averages of so many samples, which overlap their sources' and so answer at once."""
        if stride == 1:
            return self
        earliest = {source: lag * (source in self.siblings) for source, lag in self.earliest.items()}
        return replace(self, earliest=earliest, delay=self.delay and self.delay // stride, reach=self.reach // stride)

    def lags(self, source: int, most: int) -> range:
        """Return the first lags that `source` may have, up to `most`."""
        first = self.earliest[source]
        if source in self.disturbances:
            return range(first, max(min(most, self.reach), first) + 1)
        if self.delay is None or source in self.siblings:
            return range(first, max(most, first) + 1)
        first += self.delay
        # Within a sample, a dead time cannot be told from a numerator that starts small.
        return range(first, max(min(first + 1, most) if source in self.direct else most, first) + 1)


def declared(plant: Interconnection, stage: Stage, log: PlantLog) -> list[Task]:
    """Return what is declared about each sensor of `stage`; there is nothing to do for one that was not logged."""
    sensors, part, inputs = stage.sensor_columns, stage.subsystem, tuple(plant.signals.inputs)
    sources = [column for column in stage.columns[stage.size :].tolist() if log.holds([column])]
    if not log.holds(sensors) or (part.known and not sources):
        return []
    measured = [j for j in sources if j in plant.signals.disturbances]
    disturbances = tuple(j for j in measured if moves(log, j)) if len(measured) < len(sources) else ()
    # A stage that only disturbances drive takes them as it would take inputs.
    sources = [j for j in sources if j not in measured] or [j for j in measured if moves(log, j)]
    upstream = [other for other in plant.stages if set(other.own) & set(sources)]
    whole_state = part.outputs is None and all(other.subsystem.outputs is None for other in upstream)
    behind = {column for other in upstream for column in other.columns[other.size :].tolist()}
    direct = [column for column in sources if whole_state or not (plant.sampled and column in behind)]
    nearest = [column for column in sources if column not in direct and column not in inputs][-_MOST_INDIRECT:]
    earliest = {j: int(j in inputs or whole_state) for j in sources if j in direct + nearest or j in inputs}
    # A disturbance is not held between samples, so a sensor may answer to it within the same one.
    earliest |= dict.fromkeys(disturbances, int(whole_state))
    order = None if part.known else stage.size if part.outputs is None and not whole_state else part.order
    delay = None if part.known else 0 if part.outputs is None and not whole_state else _delay(stage, plant.dt)
    tasks, reach = [], max(segment.stop - segment.start for segment in log.segments) // REACH_PART
    for index, sensor in enumerate(sensors):
        share = order and order // len(sensors) + (index < order % len(sensors))
        tasks.append(Task(sensor, earliest, tuple(direct), inputs, (), share, delay, whole_state, disturbances, reach))
    return arranged(tasks, mutual=True)


def moves(log: PlantLog, column: int) -> bool:
    """Return whether a signal varies by more than rounding error."""
    values = log.before([column])
    return bool(np.ptp(values) > STILL * np.abs(values).max())


def alone(task: Task) -> Task:
    """Return `task` with no dependence on the stage's other sensors."""
    return replace(task, earliest={j: lag for j, lag in task.earliest.items() if j not in task.siblings}, siblings=())


def direct_only(task: Task) -> Task:
    """Return `task` with no dependence on what lies behind its direct sources."""
    kept = (*task.direct, *task.siblings, *task.disturbances)
    return replace(task, earliest={j: lag for j, lag in task.earliest.items() if j in kept})


def arranged(tasks: list[Task], mutual: bool) -> list[Task]:
    """Return a stage's tasks such that each sensor may depend on the present value of those before it.

    If `mutual`, it may also depend on the past of those after it.
    """
    sensors, result = [task.sensor for task in tasks], []
    for index, task in enumerate(tasks):
        siblings = dict.fromkeys(sensors[:index], int(task.whole_state)) | dict.fromkeys(
            sensors[index + 1 :] * mutual, 1
        )
        result.append(replace(task, earliest=alone(task).earliest | siblings, siblings=tuple(siblings)))
    return result


def _delay(stage: Stage, dt: float | None) -> int | None:
    """Return the whole samples in a declared dead time. The numerator takes up a fraction."""
    if stage.subsystem.delay is None:
        return None
    # A millionth of a sample keeps 0.3 / 0.1 from being rounded down to 2.
    return int(stage.subsystem.delay / (dt or 1.0) + 1e-6)


def shortfall(plant: Interconnection, stage: Stage, task: Task, samples: Samples, centre: Array) -> Finding | None:
    """Return why the log cannot give this stage's equations, if it cannot."""
    names = plant.signals.names
    still = [j for j in (*task.direct, *stage.sensor_columns) if samples.scale[j] <= STILL * abs(centre[j])]
    if still and still[0] in plant.signals.inputs:
        text = (
            f"The input {names[still[0]]!r} never moves, so it excites nothing and the data cannot tell its effect on "
            f"stage {stage.name!r}. Repeat the experiment with every input varied on its own, by steps or noise."
        )
        return Finding.of("no-excitation", text, stage.name)
    if still:
        text = f"The sensor {listing(names[j] for j in still)} never moves. Check it, and that the input reaches it."
        return Finding.of("no-excitation", text, stage.name)
    if not task.direct:
        text = f"Nothing that was logged drives stage {stage.name!r}. Connect it to an input or to an earlier stage."
        return Finding.of("no-excitation", text, stage.name)
    inputs = [j for j in task.direct if j in task.inputs]
    if len(inputs) > 1:
        rows = [np.concatenate([batch[j].ravel() for batch in samples.batches]) for j in inputs]
        if np.linalg.eigvalsh(np.corrcoef(rows))[0] < _LOCKSTEP:
            text = (
                f"The inputs {listing(names[j] for j in inputs)} move in lockstep, so the data cannot tell their "
                f"effects on stage {stage.name!r} apart. Repeat the experiment with every input varied on its own."
            )
            return Finding.of("no-excitation", text, stage.name)
    order, delay = task.order or 1, task.delay or 0
    start = delay + 2 * order + 2
    needed = SAMPLES_PER_PARAMETER * (order * (2 + len(task.direct) + len(task.siblings)) + 3)
    if samples.longest < max(_LEAST_RECORD, 2 * start) or samples.count(start) < needed:
        text = (
            f"Too few samples for stage {stage.name!r}: its order, dead time and noise take at least {needed + start}, "
            f"in records of {max(_LEAST_RECORD, 2 * start)} or more, and the data have {samples.count()}. Record ten "
            "times its slowest response, with steps in the input."
        )
        return Finding.of("too-few-samples", text, stage.name)
    if delay > 4 * MOST_LAG:
        text = (
            f"The delay of stage {stage.name!r} is {delay} samples, each of which would be a state of the controller. "
            "Check that it is in seconds, or decimate the log."
        )
        return Finding.of("too-few-samples", text, stage.name)
    return None
