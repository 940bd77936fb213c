"""The margins of a loop, in a control engineer's terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from cascadekit.design.time_response import BAND
from cascadekit.numerics.arrays import EPS, Array
from cascadekit.numerics.frequency import FrequencyResponse
from cascadekit.text import duration, table

# The first grid starts this far below the slowest pole's rate, and has this many points in each decade.
_BELOW_SLOWEST = 30
_PER_DECADE = 30
# A pole with less damping than this can fall between two of those points, so it gets points of its own.
_LIGHT_DAMPING = 0.1
# In each round, an interval is cut into this many parts if the response changes in it by this share of its size,
# or if it holds one of the few worst values of a margin. A response below the floor bears on no margin under 100.
_ROUNDS, _PARTS = 6, 4
_COARSE, _FLOOR = 0.5, 0.01
_WORST = 6
# A gain that may rise or fall by more than this factor is unlimited: such crossings are rounding error.
_UNLIMITED = 1e5
# The response is taken this far outside the unit circle, so that it never lands on an integrator.
_OUTSIDE = 1 + 1e-13
# Beyond this loop gain, inverting I + L for several inputs would lose too many digits.
_MOST_LOOP_GAIN = 1e7


@dataclass(frozen=True)
class Margins:
    """How far a linear loop is from instability, and how quickly it settles. Print it for a table.

    The loop is cut at the plant's inputs. The gain, phase and delay margins are for one input at a time, with
    the others as designed, and are those of the worst input. An unstable loop has a peak of inf and no margin.

    Attributes:
        sensitivity_peak: the largest gain of the sensitivity over frequency, for all inputs together.
        gain_margin: the factor by which the gain may rise; inf for any.
        gain_reduction_margin: the factor to which it may fall; 0 where it may fall to nothing.
        phase_margin: in degrees; inf where the loop gain never crosses 1.
        delay_margin: the further dead time at which the loop is lost; inf for none.
        settling_time: until `response` stays within 5%; inf if it never does.
        overshoot: of a set-point step, as a share of the step; None for the free response.
        response: "set-point" for a step in each constant reference. Without any it is "free": the response to
            a pulse at each input, with each sensor measured against its own peak.
        dt: the sample time. Times are in seconds, or in samples where it is None.
    """

    sensitivity_peak: float
    gain_margin: float
    gain_reduction_margin: float
    phase_margin: float
    delay_margin: float
    settling_time: float
    overshoot: float | None
    response: Literal["set-point", "free"]
    dt: float | None

    def rows(self) -> list[list[str]]:
        """Return the name and the value of each figure, as text."""
        if math.isinf(self.sensitivity_peak):
            return [["margins", "none: the loop is not stable"]]
        rows = [["sensitivity peak", f"{self.sensitivity_peak:.3g}"], ["gain margin", _factor(self.gain_margin)]]
        if self.gain_reduction_margin:
            rows.append(["gain reduction margin", _factor(self.gain_reduction_margin)])
        rows.append(
            ["phase margin", f"{self.phase_margin:.3g} degrees" if self.phase_margin < math.inf else "unlimited"]
        )
        rows.append(["delay margin", self._time(self.delay_margin, "unlimited")])
        what = "a set-point step" if self.response == "set-point" else "the free response to an input pulse"
        rows.append(
            ["settling time", f"{self._time(self.settling_time, 'never')}, for {what} to stay within {BAND:.0%}"]
        )
        return rows + ([] if self.overshoot is None else [["overshoot", f"{self.overshoot:.1%}"]])

    def _time(self, time: float, endless: str) -> str:
        return endless if math.isinf(time) else duration(time / (self.dt or 1.0), self.dt)

    def __str__(self) -> str:
        return "\n".join(table(self.rows()))


def worst_margins(found: Sequence[Margins]) -> Margins:
    """Return the worst that each figure is among these, which need not be on the same plant."""
    worst: dict[str, Any] = {}
    for name in "sensitivity_peak", "gain_reduction_margin", "settling_time", "overshoot":
        worst[name] = max((value for each in found if (value := getattr(each, name)) is not None), default=None)
    for name in "gain_margin", "phase_margin", "delay_margin":
        worst[name] = min(getattr(each, name) for each in found)
    return replace(found[0], **worst)


def side_by_side(columns: Mapping[str, Margins]) -> list[list[str]]:
    """Return the rows of a table, under a heading for each column. The settling time is not explained."""
    found = [{name: text.partition(", for ")[0] for name, text in each.rows()} for each in columns.values()]
    names = [name for name in max(found, key=len) if name != "margins"] or ["sensitivity peak"]
    cells = [[each.get(name, "not stable" if "margins" in each else "unlimited") for each in found] for name in names]
    return [["", *columns], *([name, *row] for name, row in zip(names, cells, strict=True))]


def _factor(factor: float) -> str:
    return "unlimited" if math.isinf(factor) else f"{factor:.3g} ({20 * math.log10(factor):+.1f} dB)"


class ComplementarySensitivity:
    """T = I − S at the inputs of s(k+1) = A s + B u under u = gain · s. Call it with frequencies in rad/sample."""

    def __init__(self, a: Array, b: Array, gain: Array) -> None:
        self._a, self._b, self._gain, self._open = a, b, gain, FrequencyResponse(a, b, -gain)

    @cached_property
    def _closed(self) -> FrequencyResponse:
        return FrequencyResponse(self._a + self._b @ self._gain, self._b, -self._gain)

    def __call__(self, frequencies: Array) -> Array:
        points, width = _OUTSIDE * np.exp(1j * frequencies), len(self._gain)
        with np.errstate(all="ignore"):
            gain = self._open(points)
        large = ~(np.abs(gain).max(axis=(1, 2)) < (_MOST_LOOP_GAIN if width > 1 else np.inf))
        gain[large] = 0.0
        response = np.linalg.solve(np.eye(width) + gain, gain)
        if large.any():
            response[large] = self._closed(points[large])
        return response


def stability_margins(loop: ComplementarySensitivity, poles: Array) -> tuple[float, float, float, float, float]:
    """Return the first five figures of `Margins` for a stable loop with these poles. The delay is in samples."""
    candidates = _search(loop, poles, _candidates)
    distance, rise, fall, phase, delay = (float(found.values.min(initial=math.inf)) for found in candidates)
    return 1 / distance, rise, 1 / fall, math.degrees(phase), delay


class _Candidates(NamedTuple):
    """The values that one margin takes, of which the least counts, and the grid interval in which each lies."""

    values: Array
    intervals: Array


def searched_peak(system: FrequencyResponse, poles: Array) -> float:
    """Return the H∞ norm of a stable system with these poles, found as the sensitivity peak is."""
    (found,) = _search(lambda grid: system(np.exp(1j * grid)), poles, lambda grid, response: [_peaks(response)])
    return float(1 / found.values.min()) if len(found.values) else 0.0


def _search(
    system: Callable[[Array], Array], poles: Array, candidates: Callable[[Array, Array], list[_Candidates]]
) -> list[_Candidates]:
    """Return the candidates on a grid that is refined wherever the response is quick or a margin is decided."""
    grid = first_grid(poles)
    response = system(grid)
    for _ in range(_ROUNDS):
        size, change = (np.abs(each).max(axis=(1, 2)) for each in (response, np.diff(response, axis=0)))
        coarse = np.flatnonzero(change > _COARSE * np.maximum(size[1:], _FLOOR))
        worst = [found.intervals[np.argsort(found.values)[:_WORST]] for found in candidates(grid, response)]
        cut = np.unique(np.concatenate([coarse, *worst]))
        if not len(cut):
            break
        added = (grid[cut] + np.outer(np.arange(1, _PARTS) / _PARTS, np.diff(grid)[cut])).ravel()
        grid, order = np.unique(np.concatenate([grid, added]), return_index=True)
        response = np.concatenate([response, system(added)])[order]
    return candidates(grid, response)


def first_grid(poles: Array) -> Array:
    """Return frequencies from 0 to π. The even ones follow dead time, which turns the phase once for two states."""
    rates, angles = np.maximum(np.abs(1 - np.abs(poles)), EPS), np.abs(np.angle(poles))
    lowest = rates.min(initial=1.0) / _BELOW_SLOWEST
    logarithmic = np.geomspace(lowest, np.pi, math.ceil(_PER_DECADE * math.log10(np.pi / lowest)))
    light = rates < _LIGHT_DAMPING * np.minimum(angles, _LIGHT_DAMPING)
    resonances = (angles[light] + np.outer([-1, 0, 1], rates[light])).ravel()
    return np.unique(
        np.clip(np.concatenate([logarithmic, resonances, np.linspace(0, np.pi, 2 * len(poles) + 2)]), 0, np.pi)
    )


def _candidates(grid: Array, response: Array) -> list[_Candidates]:
    """Return those of 1 / peak, the factors by which the gain may rise and fall, and the phase and delay margins.

    With the other loops closed, an input's loop gain is l = t / (1 − t), where t is its entry on the diagonal of T.
    So |l| = 1 where Re t = 1/2. Where t is real, the gain 1 − 1/t puts a pole on the unit circle.
    """
    peak, last = _peaks(np.eye(response.shape[1]) - response), len(grid) - 2
    t = np.diagonal(response, axis1=1, axis2=2).copy()
    t[[0, -1]] = t[[0, -1]].real
    intervals, _, crossing = _crossings(grid, t, t.imag)
    real = np.concatenate([crossing, t[0], t[-1]]).real
    intervals = np.concatenate([intervals, np.repeat([0, last], t.shape[1])])
    up, down = real < -1 / _UNLIMITED, real > 1 + 1 / _UNLIMITED
    rise, fall = _Candidates(1 - 1 / real[up], intervals[up]), _Candidates(1 / (1 - 1 / real[down]), intervals[down])

    intervals, frequencies, crossing = _crossings(grid, t, t.real - 0.5)
    lag = np.angle(crossing / (crossing - 1))
    delay = _Candidates(lag % (2 * np.pi) / frequencies, intervals)
    if (t[-1].real > 0.5).any():  # One more sample turns a loop gain above 1 at the Nyquist frequency round −1.
        delay = _Candidates(np.append(delay.values, 1.0), np.append(intervals, last))
    return [peak, rise, fall, _Candidates(np.abs(lag), intervals), delay]


def _peaks(response: Array) -> _Candidates:
    """Return the reciprocal of each local peak of the largest singular value, once for the interval on each side."""
    size = np.linalg.norm(response, 2, axis=(1, 2))
    padded = np.pad(size, 1)
    tops = np.flatnonzero((size >= padded[:-2]) & (size >= padded[2:]) & (size > np.finfo(float).tiny))
    return _Candidates(np.tile(1 / size[tops], 2), np.clip(np.concatenate([tops - 1, tops]), 0, len(size) - 2))


def _crossings(grid: Array, t: Array, level: Array) -> tuple[Array, Array, Array]:
    """Return the intervals in which a column of `level` changes sign, and the frequency and t where it does."""
    rows, columns = np.nonzero(np.sign(level[:-1]) * np.sign(level[1:]) < 0)
    share = level[rows, columns] / (level[rows, columns] - level[rows + 1, columns])
    return rows, grid[rows] + share * np.diff(grid)[rows], t[rows, columns] + share * np.diff(t, axis=0)[rows, columns]
