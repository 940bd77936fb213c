"""What changes in a plant and by how much, in a process engineer's terms."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from cascadekit.findings import Finding
from cascadekit.identification.changes.effects import TIME
from cascadekit.identification.changes.variation import MATERIAL, Point, Variation
from cascadekit.identification.paths import Path, Paths
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.plants import EquationPlants
from cascadekit.numerics.arrays import Array
from cascadekit.text import duration, listing, unit_of_time

# A clean log shows the least change. One below this share is not worth a note.
_NOTED = 0.02
# From this share on, which is nearly 2 to 1 between the ends, the average is no fair account of the plant.
_WARNED = 0.3
# A figure is named if its extremes differ by this share, and a time also by a sample.
_NAMED = 0.15
# A figure that travels this many times its range has no trend, which its extremes alone would suggest.
_TURNS = 1.5
# A path's range is from so many plants, and spans so many standard errors.
_DRAWS, _RANGE = 20, 3.29
# A model with less damping than this oscillates, and is not described by one lag.
_OSCILLATES = 0.6
_MOST_NAMED = 3


@dataclass(frozen=True, eq=False)
class Change:
    """How the path from the input `source` to a `sensor` of `stage` changes. Times are in the unit of `dt`.

    Attributes:
        variable: "time", "record", or the name of the signal on whose level it depends.
        at, labels: that variable's values, and the same in words. Time runs on through all records.
        gain, gain_error: at each of those, the steady gain and its standard error; the rate, if the path `integrates`.
        lag, dead_time: those of the nearest first-order model. Where the path oscillates, the lag is 1 / its frequency.
        material: whether the change is large enough to bear on a design.
    """

    stage: str
    sensor: str
    source: str
    variable: str
    at: Array
    labels: tuple[str, ...]
    gain: Array
    gain_error: Array
    lag: Array
    dead_time: Array
    integrates: bool
    material: bool

    def text(self, dt: float | None) -> str:
        """Say which figures change, from their least to their largest."""
        runs, unit = [], f" per {unit_of_time(dt)}" * self.integrates
        for name, values in ("gain", self.gain), ("apparent lag", self.lag), ("apparent dead time", self.dead_time):
            ends = sorted([int(values.argmin()), int(values.argmax())])
            least = _NAMED * np.abs(values).max() if name == "gain" else max(_NAMED * values.max(), dt or 1.0)
            if np.ptp(values) > least:
                shown = (f"{v:.3g}{unit}" if name == "gain" else duration(v / (dt or 1.0), dt, 3) for v in values[ends])
                place = "in" if self.variable == "record" else "at"
                first, last = (f"{value} {place} {self.labels[k]}" for value, k in zip(shown, ends, strict=True))
                trend = self.variable == "record" or np.abs(np.diff(values)).sum() < _TURNS * np.ptp(values)
                course = f"runs from {first} to {last}" if trend else f"goes up and down, between {first} and {last}"
                runs.append(f"the {name} {course}")
        how = {"time": "over time", "record": "between records"}.get(self.variable, f"with {self.variable!r}")
        return f"From {self.source!r} to {self.sensor!r}, {', and '.join(runs) or f'the response changes {how}'}."


def changes(variation: Variation) -> Iterator[Change]:
    """Yield the course of each sensor that changes, along each variable, with the others in their middle."""
    model, times, groups = variation.model, variation.times(every=True), variation.groups
    middle = Point(times[len(times) // 2] if times else 0.0, (0.5,) * len(groups))
    if times:
        records = [variation.record(time) for time in times]
        name, at = ("record", np.array(records)) if records[0] else ("time", np.array(times) * (model.plant.dt or 1.0))
        points = [middle._replace(time=time) for time in times]
        yield from _along(variation, {TIME}, points, name, at, tuple(map(variation.when, times)))
    for index, group in enumerate(groups):
        moved = ((*middle.shares[:index], s, *middle.shares[index + 1 :]) for s in variation.shares(group, every=True))
        time = next(t for t in [middle.time, *times] if variation.level(middle._replace(time=t), group))
        points = [Point(time, shares) for shares in moved]
        levels = [level for point in points if (level := variation.level(point, group))]
        name, at = model.name(levels[0][0]), np.array([value for _, value in levels])
        yield from _along(variation, set(group), points, name, at, tuple(map(variation.where, levels)))


def _along(
    variation: Variation, variables: set[int], points: list[Point], name: str, at: Array, labels: tuple[str, ...]
) -> Iterator[Change]:
    model = variation.model
    found = [_paths(variation.at(point)) for point in points]
    for j, parts in variation.parts.items():
        own = {effect.schedule.variable for part in parts for effect in part.varying.effects}
        stage = model.plant.stage_of(j)
        options = []
        for source in model.inputs if variables & (own | {TIME} if len(parts) > 1 else own) else ():
            ends = model.name(source), model.name(j)
            if all(ends in paths for paths in found):
                integrates = any(paths[ends].integrators for paths in found)
                gain, error, lag, late = _figures([paths[ends] for paths in found], integrates)
                material = bool(variation.lost) or variation.spread[j] > MATERIAL
                change = Change(stage, ends[1], ends[0], name, at, labels, gain, error, lag, late, integrates, material)
                options.append(
                    ((np.ptp(change.gain) + _NAMED * np.abs(change.gain).max()) * model.scale[source], change)
                )
        if options:
            yield max(options, key=lambda option: option[0])[1]


def _paths(model: SensorModel) -> dict[tuple[str, str], Path]:
    best, draw = EquationPlants.best(model, realised=True), partial(EquationPlants.drawn, model)
    paths = Paths(model.plant, best, model.samples.count(), lambda _: draw(_DRAWS), model.strides)
    return {(path.input, path.sensor): path for path in paths}


def _figures(paths: list[Path], integrates: bool) -> Array:
    """Return the gains, their errors, the lags and the dead times."""
    oscillates = any(path.second_order and path.second_order.damping < _OSCILLATES for path in paths)
    found = []
    for path in paths:
        gain, error = path.gain, np.ptp(path.gain_range or 0.0) / _RANGE
        lags, dead_time = [1 / abs(pole) for pole in path.poles], path.dead_time
        if integrates and not path.integrators and lags:
            gain, error, lags = gain / lags[0], math.nan, [sum(lags[1:])]
        elif low := (path.second_order if oscillates else path.first_order):
            lags, dead_time = list(low.lags), low.dead_time
        found.append([gain, error, lags[0] if lags else 0.0, dead_time])
    return np.transpose(found)


def finding(variation: Variation, courses: tuple[Change, ...]) -> Finding | None:
    """Return the finding for a plant that changes. `courses` may be empty where that is immaterial."""
    model, worst = variation.model, max(variation.spread, key=variation.spread.__getitem__)
    stage = model.plant.stage_of(worst)
    if not variation.material and variation.spread[worst] < _NOTED:
        return None
    if not variation.material:
        text = (
            f"The response of {listing(map(model.name, variation.parts), 4)} changes a little within the log, by less "
            f"than {MATERIAL:.0%} either way. A design rests on the average; a certificate covers each plant."
        )
        return Finding.of("plant-changes", text, stage)
    told = [course.text(model.plant.dt) for course in courses if course.material][:_MOST_NAMED]
    texts = ["The log shows more than one linear plant.", *told]
    if variation.lost:
        texts.append(
            f"At {' and at '.join(variation.lost[:2])} the input has no effect to control by, or the opposite."
        )
    scope = "the rest" if variation.lost else "each of them"
    texts.append(
        f"The fit is their average, and a controller is judged on {scope}. One for a single range or time can be "
        "faster: tune on that part of the log."
    )
    return Finding.of(
        "plant-changes", " ".join(texts), stage, critical=bool(variation.lost) or variation.spread[worst] > _WARNED
    )
