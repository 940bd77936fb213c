"""Each path of a fit in a process engineer's terms, and how far the plants that fit agree on it.

The input is held between samples. Where the gain is open, a lag of over half the log counts as an integrator. A zero
is kept where the gain still reaches 2% of its peak, and no pole cancels it. An inverse response that the plants that
fit do not share counts as dead time, which can therefore differ from a stage's own whole samples.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from cascadekit.identification.factoring import ORIGIN, factored, frequencies, roots
from cascadekit.identification.low_order import LowOrder, StepFit, step_responses
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.plants import AT_REST, Plants
from cascadekit.numerics.arrays import Array

# A range leaves out this share of the plants that fit, on either side.
TAIL = 0.05
# As many plants are drawn as this much arithmetic allows, but enough for one in each tail.
_WORK, _PLANTS = 2e8, (20, 100)
# The steady gain is open if more than a tail of the plants have the other sign, or differ by this factor.
_OPEN = 3.0
# A first-order model will do if its error is within a good sensor's noise, or if a second lag does not halve it.
_CLOSE = 0.01
# A plant shares an inverse response if it goes at least this share as far the wrong way.
_SHARED = 0.25
_RUNAWAY = 1e100


@dataclass(frozen=True)
class Path:
    """From one input or disturbance to one sensor, in the log's units. Without a sample time, time is in samples.

    Attributes:
        gain: the steady gain. With `integrators`, it is the sensor's steady rate, or its acceleration.
        poles, zeros: the other values of s, the slowest first.
        first_order, second_order: the nearest such models with dead time. They are None where the path is unstable,
            integrates twice or has no steady gain.
        gain_range, dead_time_range: what this and 90% of the plants that fit keep to, with the dead time of
            `nearest`. None where there are no such plants.
        gain_is_open: whether those plants differ on the steady gain's sign, or by a factor of 3.
        inverse_response: whether they agree that the sensor first moves the wrong way.
    """

    input: str
    sensor: str
    gain: float
    integrators: int
    poles: list[complex]
    zeros: list[complex]
    dead_time: float
    first_order: LowOrder | None = None
    second_order: LowOrder | None = None
    gain_range: tuple[float, float] | None = None
    dead_time_range: tuple[float, float] | None = None
    gain_is_open: bool = False
    inverse_response: bool = False

    @property
    def nearest(self) -> LowOrder | None:
        """The first-order model, unless the second-order one is clearly nearer."""
        first, second = self.first_order, self.second_order
        return second if first and second and first.error > max(_CLOSE, 2 * second.error) else first


@dataclass(frozen=True)
class Paths:
    """The paths that `best` has. `draw` gives other plants that fit the log's `samples`; see `Fit.strides`."""

    plant: Interconnection
    best: Plants
    samples: int = 0
    draw: Callable[[int], Plants] | None = None
    strides: Mapping[str, int] = field(default_factory=dict)
    _steps: dict[int, tuple[Array, Array]] = field(default_factory=dict, init=False)

    def __iter__(self) -> Iterator[Path]:
        (system,) = self.best.stacks()
        a, b, c = system.A[0], system.entry[0], system.C
        reaches = np.isfinite(csgraph.shortest_path(a != 0, unweighted=True))
        angles = frequencies(memory := len(a) * max(self.strides.values(), default=1))
        response, steady = _response(self.best, angles)[0], _response(self.best, np.array([AT_REST]))[0, 0].real
        for j, i in np.ndindex(b.shape[1], len(c)):
            on = reaches[c[i] != 0].any(axis=0) & reaches[:, b[:, j] != 0].any(axis=1)
            if not on.any() or not response[:, i, j].any():
                continue
            passed = (name for name, row in zip(self.plant.sensors, c, strict=True) if row[on].any())
            stride = max(self.strides.get(name, 1) for name in passed)
            poles, zeros = roots(a[np.ix_(on, on)], b[on, j], c[i, on], stride)
            is_open = self._others is not None and _differ(self._gains[:, i, j], self._others.labels, steady[i, j])
            # A lag that outlasts half the log is an integrator, unless the log pins down its gain all the same.
            origin = 2 / self.samples if is_open else self._endless
            rest = origin, stride > 1, angles, response[:, i, j]
            path = Path(self.plant.exogenous[j], self.plant.sensors[i], *factored(poles, zeros, *rest))
            path = replace(path, gain_is_open=is_open)
            path = self._compared(path, (i, j), sum(pole.real for pole in poles[: path.integrators]), memory)
            # Without an inverse response, a quick zero in the right half-plane is so much more dead time.
            slowest = 0 if path.integrators or not path.poles else abs(path.poles[0])
            doubted = [zero for zero in path.zeros if zero.real > max(abs(zero.imag), slowest)]
            if doubted and path.first_order and self._others is not None and not path.inverse_response:
                *_, zeros, dead_time = factored(poles, [zero for zero in zeros if zero not in doubted], *rest)
                path = replace(path, zeros=zeros, dead_time=dead_time)
            yield _timed(path, self.plant.dt or 1.0)

    @property
    def _endless(self) -> float:
        """The rate of a mode that is an integrator in any case. With nothing to draw, it is a lag of twice the log."""
        return 0.5 / self.samples if self.samples and not self.draw else ORIGIN

    @cached_property
    def _others(self) -> Plants | None:
        count = int(np.clip(_WORK / self.best.stacks()[0].C.shape[1] ** 3, *_PLANTS))
        return self.draw(count) if self.draw and self.samples else None

    @cached_property
    def _gains(self) -> Array:
        return _response(self._others or self.best, np.array([AT_REST]))[:, 0].real

    def _step_responses(self, length: float) -> tuple[Array, Array]:
        """Return those of the best plant and then of the others, for at least this `length`. Paths share them."""
        octaves = math.ceil(math.log2(length))
        if octaves > max(self._steps, default=0):
            stacks = self.best.stacks() + (self._others.stacks() if self._others else [])
            times, values = zip(*(step_responses(stack, octaves + 1) for stack in stacks if len(stack)), strict=True)
            self._steps[octaves + 1] = times[0], np.concatenate(values, axis=1)
        return self._steps[max(self._steps)]

    def _compared(self, path: Path, place: tuple[int, int], leak: float, memory: int) -> Path:
        """Return `path` with all that step responses show. `leak` is the pole that counts as an integrator."""
        if self._others and not path.integrators:
            path = replace(path, gain_range=_range(self._gains[:, *place], path.gain))
        if path.integrators > 1 or not path.gain or any(pole.real > -ORIGIN for pole in path.poles):
            return replace(path, inverse_response=any(zero.real > 0 and not zero.imag for zero in path.zeros))
        length = 8 + 2 * memory - 8 * sum(1 / pole.real for pole in path.poles)
        times, values = self._step_responses(length)
        now, after = values[:, :, *place, times < length]
        if not np.isfinite(after[0]).all():
            return path
        # Some of the other plants may be unstable.
        now, after = np.nan_to_num([now, after]).clip(-_RUNAWAY, _RUNAWAY)
        times, steps = times[times < length], after - math.exp(leak) * now if path.integrators else now
        fit = StepFit(times, steps[0], path.gain, path.integrators > 0)
        (first, simpler), (second, richer) = fit.nearest(1, path.poles), fit.nearest(2, path.poles)
        dips = np.min(steps[:, fit.kept] * np.sign(path.gain), axis=1)
        agreed = dips[0] < 0 and np.mean(dips > _SHARED * dips[0]) <= TAIL
        path = replace(path, first_order=first, second_order=second, inverse_response=bool(agreed))
        if len(steps) == 1:
            return path
        gains, dead_times = fit.others(steps, simpler if path.nearest is first else richer)
        # These fits leave the gain free, so only their distances from that of the best plant count.
        gain, late = path.gain, (path.nearest or first).dead_time
        return replace(
            path,
            gain_range=path.gain_range or _range(gains[1:] + gain - gains[0], gain),
            dead_time_range=_range(np.maximum(dead_times[1:] + late - dead_times[0], 0), late),
        )


def _response(plants: Plants, angles: Array) -> Array:
    found = plants.response(angles)
    return np.concatenate([found.gain, found.disturbance], axis=3)


def _differ(gains: Array, labels: Array, best: float) -> bool:
    """Return whether `gains` leave the gain open. Where the log shows several plants, each has a best of its own."""
    own = np.array([gains[np.argmax(labels == label)] if label else best for label in labels])
    alike = np.sign(own) * gains
    return bool(np.mean((alike < np.abs(own) / _OPEN) | (alike > np.abs(own) * _OPEN)) > TAIL)


def _range(values: Array, best: float) -> tuple[float, float]:
    low, high = np.quantile(values, [TAIL, 1 - TAIL])
    return float(min(low, best)), float(max(high, best))


def _timed(path: Path, dt: float) -> Path:
    """Return a path whose time is in samples with its time in the unit of `dt`."""
    rate = dt**-path.integrators

    def model(found: LowOrder | None) -> LowOrder | None:
        return found and found._replace(
            gain=found.gain * rate, lags=tuple(lag * dt for lag in found.lags), dead_time=found.dead_time * dt
        )

    return replace(
        path,
        gain=path.gain * rate,
        poles=[pole / dt for pole in path.poles],
        zeros=[zero / dt for zero in path.zeros],
        dead_time=path.dead_time * dt,
        first_order=model(path.first_order),
        second_order=model(path.second_order),
        gain_range=path.gain_range and (path.gain_range[0] * rate, path.gain_range[1] * rate),
        dead_time_range=path.dead_time_range and (path.dead_time_range[0] * dt, path.dead_time_range[1] * dt),
    )
