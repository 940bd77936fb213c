"""The first- and second-order models with dead time that are nearest to a step response. Time is in samples."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cascadekit.model.plants import StateSpacePlants
from cascadekit.numerics.arrays import TINY, Array

# A step response is followed at so many times in each octave, and a model is fitted to at most so many of them.
_PER_OCTAVE, _MOST_POINTS = 128, 200
# The fit covers this many times as long as the response takes to stay within this share of its swing.
_AFTERWARDS, _SETTLED = 1.3, 0.01
# A lag of less than this many samples is over within one, to 2%, so it is counted as dead time.
_SHORTEST = 0.25
_ITERATIONS, _NUDGE = 30, 1e-5


class LowOrder(NamedTuple):
    """gain · exp(−dead_time · s) / Π(1 + lag · s), and over s too if its path integrates.

    Attributes:
        lags: the longest first. One that is too short to show between two samples is part of the dead time.
        damping: 1, unless the model oscillates. The two lags are then one T, in 1 + 2 · damping · T s + T² s².
        error: the largest difference from the path's step response, as a share of that response's largest value.
            With an integrator, it is that of their slopes.
    """

    gain: float
    lags: tuple[float, ...]
    damping: float
    dead_time: float
    error: float


def step_responses(plants: StateSpacePlants, octaves: int) -> tuple[Array, Array]:
    """Return times k, and the step responses at k and at k + 1, as 2 × plants × sensors × sources × times."""
    entry = plants.entry
    size, width = entry.shape[1:]
    power = np.tile(np.eye(size + width), (len(plants), 1, 1))
    power[:, :size] = np.concatenate([plants.A, entry], axis=2)
    now = np.pad(plants.C, [(0, 0), (0, width)])
    seen = np.stack(np.broadcast_arrays(now, now @ power))
    # Each pass doubles the span of the states, and keeps every other one once there are enough.
    times, states = np.zeros(1), np.broadcast_to(np.eye(size + width, width, -size), (len(plants), size + width, width))
    found = [(times, seen @ states)]
    with np.errstate(over="ignore", invalid="ignore"):
        for octave in range(octaves):
            later = power @ states
            found.append((times + 2**octave, seen @ later))
            times, power = np.append(times, times + 2**octave), power @ power
            thinned = slice(None, None, 1 + (len(times) > _PER_OCTAVE))
            states = np.concatenate([states, later], axis=2).reshape(*power.shape[:2], -1, width)[:, :, thinned]
            times, states = times[thinned], states.reshape(*power.shape[:2], -1)
    times, values = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
    return times, values.reshape(*values.shape[:3], -1, width).swapaxes(3, 4)


class StepFit:
    """Least squares on a step response that ends at `gain`. If `integrates`, it is the rise in each sample."""

    def __init__(self, times: Array, response: Array, gain: float, integrates: bool) -> None:
        shape = response / gain
        moving = times[np.abs(shape - 1) > _SETTLED * np.abs(shape).max()]
        count = np.searchsorted(times, _AFTERWARDS * moving.max(initial=0) + 8)
        self.kept = np.unique(np.linspace(0, count - 1, _MOST_POINTS).astype(int))
        self.times, self.shape, self.gain, self.integrates = times[self.kept], shape[self.kept], gain, integrates
        self.weights = np.sqrt(np.gradient(self.times))

    def nearest(self, order: int, poles: list[complex]) -> tuple[LowOrder, Array]:
        """Return the model of this order and its parameters. The search also starts from the path's slowest pair."""
        rise = max(self.times[np.argmax(self.shape > 1 - 1 / math.e)], 1.0)
        starts = [[late * rise, math.log((1 - late) * rise), 0.2] for late in (0.05, 0.4, 0.8, 0.97)]
        for pole in [pole for pole in poles if pole.imag > 0][: 2 * (order - 1)]:
            starts.append([max(rise - 1.2 / abs(pole), 0), math.log(1 / abs(pole)), math.log(-pole.real / abs(pole))])
        found, cost = _descend(lambda v: (self._model(v) - self.shape) * self.weights, np.array(starts)[:, : order + 1])
        best = found[np.argmin(cost)]
        error = float(np.abs(self._model(best) - self.shape).max() / np.abs(self.shape).max())
        lags, damping = [math.exp(best[1])] * order, math.exp(best[2]) if order > 1 else 1.0
        if damping > 1:
            ratio = damping + math.sqrt(damping**2 - 1)
            lags, damping = [lags[0] * ratio, lags[0] / ratio], 1.0
        dead_time = float(best[0]) + damping * sum(lag for lag in lags if lag < _SHORTEST)
        return LowOrder(self.gain, tuple(lag for lag in lags if lag >= _SHORTEST), damping, dead_time, error), best

    def others(self, responses: Array, start: Array) -> tuple[Array, Array]:
        """Return the gain and the dead time of the model that is nearest each of `responses`, from `start`."""
        targets = (responses[:, self.kept] / self.gain).clip(-1e9, 1e9) * self.weights

        def scaled(v: Array) -> tuple[Array, Array]:
            model = self._model(v) * self.weights
            gains = (model * targets).sum(axis=-1) / np.maximum((model**2).sum(axis=-1), TINY)
            return gains, gains[..., None] * model - targets

        found = _descend(lambda v: scaled(v)[1], np.tile(start, (len(targets), 1)))[0]
        lags = -(1 / _poles(found)).real
        return self.gain * scaled(found)[0], found[:, 0] + (lags * (np.abs(_poles(found)) * _SHORTEST > 1)).sum(axis=1)

    def _model(self, v: Array) -> Array:
        """Return the unit step responses of the parameters `v`, by partial fractions."""
        poles = _poles(v)[..., None]
        residues = -1 if poles.shape[-2] == 1 else poles[..., ::-1, :] / (poles - poles[..., ::-1, :])
        start, end = (np.maximum(self.times + shift - v[..., None, :1], 0) for shift in (0, 1))
        if not self.integrates:
            return 1 + (residues * np.exp(poles * start)).real.sum(axis=-2)
        rise = residues / poles * (np.exp(poles * end) - np.exp(poles * start))
        return (end - start)[..., 0, :] + rise.real.sum(axis=-2)


def _poles(v: Array) -> Array:
    """Return the poles for `v`, which holds the dead time and the logarithms of a time constant and of any damping."""
    if v.shape[-1] == 2:
        return -np.exp(-v[..., 1:])
    damping = np.exp(v[..., 2:])
    # The small term keeps a double pole apart.
    return -np.exp(-v[..., 1:2]) * (damping + np.sqrt(damping**2 - 1 + 1e-14j)) ** np.array([1, -1])


def _descend(residuals: Callable[[Array], Array], v: Array) -> tuple[Array, Array]:
    """Return each row of `v` after Levenberg–Marquardt steps, and its cost. scipy would take the rows one by one."""
    unit, lowest, highest = np.eye(v.shape[1]), [0, -3, -9][: v.shape[1]], [np.inf, 20, 6][: v.shape[1]]
    caution = np.full(len(v), 1e-2)
    for _ in range(_ITERATIONS):
        now, *nudged = residuals(np.array([v, *(v + _NUDGE * unit[:, None])]))
        slopes, cost = (np.stack(nudged, axis=1) - now[:, None]) / _NUDGE, (now**2).sum(axis=1)
        # A parameter that is pressed against its lower bound stays there.
        slopes *= ~((v <= lowest)[..., None] & (slopes @ now[..., None] > 0))
        normal = slopes @ slopes.swapaxes(1, 2)
        damped = normal + unit * (caution[:, None, None] * normal + 1e-12)
        tried = np.clip(v - np.linalg.solve(damped, slopes @ now[..., None])[..., 0], lowest, highest)
        gained = cost - (residuals(tried) ** 2).sum(axis=1)
        v, caution = np.where(gained[:, None] > 0, tried, v), caution * np.where(gained > 0, 0.2, 8)
        if (np.abs(gained) <= 1e-4 * cost + 1e-12).all():
            break
    return v, cost - np.maximum(gained, 0)
