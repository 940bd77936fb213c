"""The linear plants that one log shows, from the parts and effects of all its sensors."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cascadekit.identification.changes.effects import TIME, Effect, Gain
from cascadekit.identification.changes.parts import Part, parts_of, testable
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.plants import EquationPlants
from cascadekit.model.plants import LabelledPlants, Plants
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.text import duration

# A change counts for a design if it moves a response by this share of the mean, beyond chance. Less than that takes a
# sensitivity peak of 2 to at most 2.5, as the loop gain is about 0.5 where it comes nearest to −1.
MATERIAL = 0.2
# Chance is so many standard errors, from so many draws at so many frequencies.
_CHANCE, _DRAWS, _FREQUENCIES = 2.0, 20, 48
# A sensor no longer follows once its response is off its steady one by this share: a lag of about 70 degrees. Nor is
# feedback of any use above this share of a rad in each sample.
_FOLLOWS, _QUICK = 0.95, 0.5
# Levels that correlate by this much rise and fall together. So many groups of them are taken in every combination.
_TOGETHER, _MOST_GROUPS = 0.25, 2
# Where a gain is below this share of its largest, or has the other sign, no linear controller can act.
_LOST = 0.05


class Point(NamedTuple):
    """A time, and for each group of levels the share of the log that lies below its first one."""

    time: float
    shares: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Variation:
    """What changes in the log of `model`: the `parts` of each sensor that one linear equation does not explain.

    `tested` are the sensors whose log was long enough to tell.
    """

    model: SensorModel
    parts: dict[int, list[Part]]
    tested: tuple[int, ...] = ()

    @classmethod
    def of(cls, model: SensorModel, sensors: Iterable[int] | None = None) -> Variation:
        """Test these sensors; by default each of an unknown stage, unless `model` is one plant of a log already."""
        found = {j: model.estimates[j] for j in sensors or model.equations.keys() - model.shown.keys()}
        tested = {j: one for j, one in found.items() if testable(one)}
        with np.errstate(all="ignore"):
            parts = {j: parts_of(estimate, model.rows[j], model.lengths) for j, estimate in tested.items()}
        return cls(model, {j: own for j, own in parts.items() if own}, tuple(tested))

    def _effects(self) -> Iterator[Effect]:
        return (effect for parts in self.parts.values() for part in parts for effect in part.varying.effects)

    @cached_property
    def groups(self) -> list[dict[int, bool]]:
        """The signals whose levels matter, in groups that move together; each with whether it rises with the first."""
        groups: list[dict[int, bool]] = []
        levels = {effect.schedule.variable for effect in self._effects()} - {TIME}
        for j in sorted(levels, key=lambda j: (j not in self.model.exogenous, j)):
            links = [self._correlation(j, next(iter(group))) for group in groups]
            if len(groups) < _MOST_GROUPS and max(map(abs, links), default=0) < _TOGETHER:
                groups.append({j: True})
            else:
                nearest = int(np.abs(links).argmax())
                groups[nearest][j] = links[nearest] > 0
        return groups

    def _correlation(self, one: int, other: int) -> float:
        """Return the largest of two signals, where one may lag the other by as long as the sensors take to move."""
        batch, scale, lag = self.model.samples.batches[0], self.model.scale, min(self.model.horizon, 64)
        found = [
            float(np.vdot(batch[a][:, shift:], batch[b][:, : batch[b].shape[1] - shift]))
            for a, b in ((one, other), (other, one))
            for shift in range(0, min(2 * self.model.horizon, self.model.samples.longest // 4) + 1, lag // 8 or 1)
        ]
        return float(np.take(found, np.abs(found).argmax()) / batch[one].size / (scale[one] * scale[other] + TINY))

    def times(self, every: bool = False) -> list[float]:
        """Return the times that stand for the course of the log: its ends and turning points, or `every` knot."""
        found = set()
        for parts in self.parts.values():
            for part in parts:
                clocks = [effect for effect in part.varying.effects if effect.schedule.variable == TIME]
                found |= {float(t) for effect in clocks for t in effect.schedule.knots[_notable(effect, every)]}
                found |= {(part.start + part.stop) / 2} if len(parts) > 1 and not clocks else set()
        return sorted(found)

    def shares(self, group: dict[int, bool], every: bool = False) -> list[float]:
        """Return the same for a group of levels."""
        found = {0.0, 1.0}
        for effect in (effect for effect in self._effects() if effect.schedule.variable in group):
            shares = effect.schedule.shares[_notable(effect, every)]
            if isinstance(effect, Gain) and effect.gains.min() <= _LOST * effect.gains.max():
                shares = np.union1d(shares, [0.25, 0.5, 0.75])
            found |= set((shares if group[effect.schedule.variable] else 1 - shares).tolist())
        return sorted(found)

    def values(self, point: Point) -> dict[int, tuple[Part, dict[int, float]]]:
        """Return, for each sensor that changes, its part at `point` and the values of that part's variables."""
        pairs = zip(self.groups, point.shares, strict=True)
        shares = {j: share if rises else 1 - share for group, share in pairs for j, rises in group.items()}
        nearest = {
            j: min(parts, key=lambda part: max(part.start - point.time, point.time - part.stop))
            for j, parts in self.parts.items()
        }
        return {j: (part, part.values(point.time, shares)) for j, part in nearest.items()}

    def at(self, point: Point) -> SensorModel:
        """Return the model of the linear plant at `point`."""
        rows = {j: part.varying.row(values) for j, (part, values) in self.values(point).items()}
        return replace(self.model, shown=self.model.rows | rows)

    def level(self, point: Point, group: dict[int, bool]) -> tuple[int, float] | None:
        """Return the first signal of `group` that matters at `point`, with its level there in the user's units."""
        levels = {j: value for _, values in self.values(point).values() for j, value in values.items()}
        return next(((j, levels[j] + self.model.centre[j]) for j in group if j in levels), None)

    def record(self, time: float) -> int | None:
        """Return the number of the record at `time`, if each record is one plant throughout."""
        ends = np.cumsum(self.model.lengths)
        records = np.searchsorted(ends, self.times(every=True), "right")
        clocks = [effect.schedule for effect in self._effects() if effect.schedule.variable == TIME]
        whole = len(set(records.tolist())) == len(records) and all(clock.edges is not None for clock in clocks)
        return int(np.searchsorted(ends, time, "right")) + 1 if whole and len(ends) > 1 else None

    def when(self, time: float) -> str:
        """Return a time in words."""
        record = self.record(time)
        return f"record {record}" if record else f"t = {duration(round(time), self.model.plant.dt, digits=3)}"

    def where(self, level: tuple[int, float]) -> str:
        """Return a level in words, to a hundredth of the signal's spread."""
        digits = 2 - int(np.floor(np.log10(3 * self.model.scale[level[0]])))
        return f"{self.model.name(level[0])} = {round(level[1], digits) + 0.0:.10g}"

    @cached_property
    def points(self) -> dict[str, Point]:
        """Every combination of the times and the levels, by its label."""
        times, found = self.times(), {}
        for time, *shares in itertools.product(times or [0.0], *map(self.shares, self.groups)) if self.parts else ():
            point = Point(time, tuple(shares))
            levels = filter(None, (self.level(point, group) for group in self.groups))
            found[", ".join([self.when(time)] * bool(times) + list(map(self.where, levels)))] = point
        return found

    @cached_property
    def lost(self) -> list[str]:
        """The labels at which a signal that drives a stage has no effect, as at a limit, or the opposite one."""

        def is_lost(sensor: int, part: Part, values: dict[int, float]) -> bool:
            gains = (e for e in part.varying.effects if isinstance(e, Gain))
            return any(
                gain.at(values[gain.schedule.variable]) <= _LOST * gain.gains.max()
                for gain in gains
                if gain.signal in (sensor, *part.varying.found.task.direct)
            )

        points = self.points.items()
        return [label for label, point in points if any(is_lost(j, *own) for j, own in self.values(point).items())]

    @cached_property
    def models(self) -> dict[str, SensorModel]:
        """Each plant that the log shows, by its label, but for those that are `lost`."""
        return {label: self.at(point) for label, point in self.points.items() if label not in self.lost}

    @cached_property
    @np.errstate(all="ignore")
    def spread(self) -> dict[int, float]:
        """For each sensor that changes, the largest share by which a plant's response clearly differs from the mean.

        Slow frequencies, at which the sensor still follows its inputs, do not count: feedback makes up for them.
        Nor do those at which the inputs' swing would be lost in the sensor's noise: no loop can act there.
        """
        if not self.models:
            return dict.fromkeys(self.parts, np.inf)
        model = self.model
        angles = np.geomspace(1 / model.samples.count(), 1 / max(r.stride for r in model.rows.values()), _FREQUENCIES)
        rows, scale = [model.sensors.index(j) for j in self.parts], model.scale[model.inputs]
        best, drawn = (
            np.array([plants(one).response(angles).gain[:, :, rows] * scale for one in self.models.values()])
            for plants in (EquationPlants.best, lambda one: EquationPlants.drawn(one, _DRAWS))
        )
        errors = np.quantile(np.linalg.norm(drawn - best, axis=-1), 0.68, axis=1)
        sizes = np.linalg.norm(best[:, 0], axis=-1)
        distance, error = np.linalg.norm(best - best[:, 0], axis=-1), np.hypot(errors[:, None], errors)
        # To take off all that chance could explain would pass a large change in a short stretch as a slight one.
        apart = (distance > _CHANCE * error) * (distance - error)
        mean = best.mean(axis=(0, 1))
        lags = np.linalg.norm(mean - mean[0], axis=-1) > _FOLLOWS * np.linalg.norm(mean[0], axis=-1)
        counts = np.maximum.accumulate(lags) | (angles >= _QUICK * angles[-1])[:, None]
        counts &= sizes.max(axis=0) / _CHANCE > [model.estimates[j].noise for j in self.parts]
        shares = np.nan_to_num(counts * apart / (sizes[:, None] + sizes)).max(axis=(0, 1, 2))
        return dict(zip(self.parts, shares.tolist(), strict=True))

    @property
    def material(self) -> bool:
        """Whether the plants differ by enough to bear on a design."""
        return bool(self.parts) and bool(self.lost or max(self.spread.values()) > MATERIAL)

    def plants(self, count: int, seed: int, only: str | None) -> Plants:
        """Return `count` plants, and at least one for each label: first its best fit, then others that fit as well."""
        each, parts = max(-(-count // len(self.models)), 2), {}
        for index, (label, model) in enumerate(self.models.items()):
            drawn = EquationPlants.fitting(model, each, seed + index * count, only)
            stacks = {j: np.vstack([drawn.equations[j].coefficients, c[:-1]]) for j, c in drawn.coefficients.items()}
            parts[label] = replace(drawn, coefficients=stacks)
        return LabelledPlants(parts, max(count, len(parts)))


def _notable(effect: Effect, every: bool) -> Array:
    """Return the knots at which the plant may be extreme. A gain that only rises or only falls is so at its ends."""
    knots = np.arange(len(effect.schedule.knots))
    if every or not isinstance(effect, Gain):
        return knots
    return np.unique([0, effect.gains.argmin(), effect.gains.argmax(), knots[-1]])
