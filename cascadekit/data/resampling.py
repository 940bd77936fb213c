"""Put signals with their own, uneven clocks on one grid. Inputs are held, and all else is interpolated."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cascadekit.data.clocks import require_overlap
from cascadekit.data.readers.limits import MAX_VALUES
from cascadekit.data.timing import usual_step
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array

# A gap is longer than each of these. Measured from the step that nine in ten stay within, one lost sample is
# no gap and two are; stamps that come at random (Poisson) pass the second once in a million steps.
_GAP_STEPS = 2.5
_GAP_DEVIATIONS = 7.0
_GAP_PERIODS = 1.5  # a shorter step than this leaves no point of the grid far from a sample

_SPARSE = 5.0  # an input that is logged only when it changes has steps this many times the sensors'
_BLANKS = 0.5  # where this share of a column is missing, those are the blanks of a wide table
_FEW_STAMPS = 10  # too few to show a rhythm
_NEARLY_ALL = 0.9
_PHASES = 20  # the starts of the grid that are tried, within one period
_TRIAL_INTERVALS = 20_000  # and on how much of the log
_MISREPRESENTED = 0.3  # the RMS error of a held input, over its standard deviation, that deserves a warning
_INVENTED = 1.5  # the points of the grid for each sample of a sensor that deserve a warning
_ROUNDING = 1e-6  # of a period: a stamp this near a point of the grid is on it


class Signal(NamedTuple):
    """A signal as it was logged. Either array may have NaN."""

    name: str
    role: str  # "input", "disturbance" or "sensor"
    times: Array
    values: Array


def resampled(
    signals: Sequence[Signal],
    period: float,
    origin: float,
    stretch: tuple[float, float],
    before: Mapping[str, float],
    notes: list[str],
    alarms: list[str],
) -> tuple[Array, Array, bool]:
    """Return the signals every `period` seconds, the transitions that cross no gap, and whether all that is exact.

    The signals are the rows of one array, over the span within `stretch` that all of them cover.
    `notes` and `alarms` are added to. `before` has the inputs' values before the log, if they are known.
    """
    sensor_step = max(usual_step(s.times[np.isfinite(s.values)]) for s in signals if s.role == "sensor")
    by_exception = {s.name for s in signals if s.role == "input" and _is_logged_on_change(s, sensor_step)}
    notes += [f"{name!r} seems to be logged only when it changes, so it is held." for name in sorted(by_exception)]
    blanks = {signal.name: np.count_nonzero(~np.isfinite(signal.times + signal.values)) for signal in signals}
    notes += [f"{name!r} has no value in {count} row(s)." for name, count in blanks.items() if count]
    signals = [_in_order(signal, signal.name in by_exception, alarms) for signal in signals]
    spans = {s.name: np.array([s.times[0], np.inf if s.name in by_exception else _end(s)]) for s in signals}
    require_overlap(spans, origin)
    start, stop = max(span[0] for span in spans.values()), min(span[1] for span in spans.values())
    start, stop = max(start, stretch[0]), min(stop, stretch[1])
    if start >= stop:
        raise DataError("The signals do not all cover the stretch from start to stop. Choose another.")
    alarms += [doubt for s in signals if s.name in by_exception and (doubt := _silence_doubt(s, start, stop, period))]
    if (stop - start) / period * len(signals) > MAX_VALUES:
        raise DataError(f"At {period:g} s the grid is past the limit of {MAX_VALUES:,} values. Give a longer resample.")
    slack = _ROUNDING * period + 2 * float(np.spacing(max(abs(start), abs(stop))))
    inputs = [signal for signal in signals if signal.role == "input"]
    stepped = any(name not in spans for name in before) or any(
        _held(s, np.array(start), slack) != before[s.name] for s in inputs if before
    )
    if inputs and not stepped:  # a step at the very start stays on the grid
        start += _phase(inputs, start, stop, period, slack)
    grid = start + period * np.arange(math.floor((stop - start + slack) / period) + 1)
    if len(grid) < 2:
        raise DataError(f"The signals overlap for less than {period:g} s. Give a shorter resample, in seconds.")
    table, usable, exact = np.empty((len(signals), len(grid))), np.ones(len(grid) - 1, bool), True
    for signal, row in zip(signals, table, strict=True):
        gaps = np.isnan(signal.values) if signal.name in by_exception else find_gaps(signal.times, period)
        usable &= ~_crosses(signal, gaps, grid, slack, alarms)
        row[:] = _held(signal, grid, slack) if signal.role == "input" else np.interp(grid, signal.times, signal.values)
    for signal in signals if usable.any() else ():
        if check := {"input": _check_input, "sensor": _check_sensor}.get(signal.role):
            exact &= check(signal, grid, usable, slack, alarms)
    return table, usable, exact


def find_gaps(times: Array, period: float) -> Array:
    """Return which steps are too long, for this clock, to be anything but a break in the logging."""
    return np.asarray(np.diff(times) > longest_step(times, period))


def longest_step(times: Array, period: float) -> float:
    """Return the longest step of this clock that is not a gap."""
    steps = np.diff(times)
    median, high = np.quantile(steps[steps > 0], [0.5, 0.9], method="lower") if (steps > 0).any() else (0.0, 0.0)
    return float(max(_GAP_STEPS * high, high + _GAP_DEVIATIONS * (high - median), _GAP_PERIODS * period))


def _is_logged_on_change(signal: Signal, sensor_step: float) -> bool:
    """Recognise an input whose silences are holds: it is sparse, has no rhythm, and hardly ever repeats a value."""
    known = np.isfinite(signal.times + signal.values)
    steps, usual = np.diff(signal.times[known]), usual_step(signal.times[known])
    if len(steps) < _FEW_STAMPS:
        return bool(not len(steps) or steps.mean() >= _SPARSE * sensor_step)
    changes = np.mean(np.diff(signal.values[known]) != 0) >= _NEARLY_ALL
    rhythm = np.mean(np.abs(steps - usual) <= usual / 2) >= _NEARLY_ALL
    return bool(changes and not rhythm and steps.mean() >= _SPARSE * sensor_step)


def _silence_doubt(signal: Signal, start: float, stop: float, period: float) -> str:
    """Warn of a hold so long, for this input, that it may as well be a break in the logging."""
    longest = np.diff(np.append(signal.times, stop).clip(start, stop)).max()
    if len(signal.times) <= _FEW_STAMPS or longest <= longest_step(signal.times, period):
        return ""
    return (
        f"{signal.name!r} is held through {longest:.3g} s without a stamp, far longer than elsewhere. "
        "If its logging had stopped, slice that stretch out."
    )


def _in_order(signal: Signal, by_exception: bool, alarms: list[str]) -> Signal:
    """Return the signal without missing values, sorted, and with the last of any samples that share a stamp.

    An input that is logged on change keeps its missing values, unless they are just the blanks of a wide table.
    """
    values = np.where(np.isfinite(signal.values), signal.values, np.nan)
    known = np.isfinite(signal.times) & (np.isfinite(values) | (by_exception and np.isnan(values).mean() < _BLANKS))
    times, values = signal.times[known], values[known]
    if not len(times) or not (signal.role == "input" or np.ptp(times)):
        raise DataError(
            f"Column {signal.name!r} has no two samples at different times. Choose another, or another time."
        )
    order = np.argsort(times, kind="stable")
    last = order[np.diff(times[order], append=np.inf) > 0]
    if len(last) < _NEARLY_ALL * len(times):
        alarms.append(f"{len(times) - len(last)} samples of {signal.name!r} share a stamp, and only the last is used.")
    return signal._replace(times=times[last], values=values[last])


def _end(signal: Signal) -> float:
    """Return the time up to which a signal is known: an input holds for one more step."""
    return float(signal.times[-1] + (signal.role == "input") * usual_step(signal.times))


def _held(signal: Signal, grid: Array, slack: float) -> Array:
    return np.asarray(signal.values[np.searchsorted(signal.times, grid + slack, side="right") - 1])


def _hold_error(signal: Signal, grid: Array, slack: float) -> Array:
    """Return how far an input's mean over each interval is from its value at the start, in standard deviations."""
    values = np.nan_to_num(signal.values - np.nanmean(signal.values))
    scaled = signal._replace(values=values / (values.std() or 1.0))
    knots = np.append(signal.times, max(signal.times[-1], grid[-1]) + 1.0)
    area = np.concatenate([[0.0], np.cumsum(scaled.values * np.diff(knots))])
    return np.asarray(np.diff(np.interp(grid, knots, area)) / np.diff(grid) - _held(scaled, grid[:-1], slack))


def _phase(inputs: Sequence[Signal], start: float, stop: float, period: float, slack: float) -> float:
    """Return how long after `start` the grid should begin, so that the inputs change at its points if they can.

    A grid that fell just before each change would show every input one whole sample late.
    """
    grid = start + period * np.arange(min(_TRIAL_INTERVALS, int((stop - start) / period)))
    if len(grid) < 2:
        return 0.0
    changes = [s.times[1:][(np.diff(s.values) != 0) & (s.times[1:] >= start)][:1] for s in inputs]
    phases = np.concatenate([[0.0], (np.concatenate(changes) - start) % period, np.arange(_PHASES) * period / _PHASES])
    errors = np.array([sum(np.mean(_hold_error(s, grid + phase, slack) ** 2) for s in inputs) for phase in phases])
    return float(phases[np.argmax(errors <= 2 * errors.min() + _ROUNDING)])  # the first that is about as good as any


def _crosses(signal: Signal, gaps: Array, grid: Array, slack: float, alarms: list[str]) -> Array:
    """Return which intervals of the grid reach into a gap. `gaps` marks the samples after which one opens."""
    index = np.flatnonzero(gaps)
    opens, closes = signal.times[index], np.append(signal.times, np.inf)[index + 1]
    crossing = np.searchsorted(opens, grid[1:] - slack) > np.searchsorted(closes, grid[:-1] + slack)
    if (inside := (closes > grid[0] + slack) & (opens < grid[-1] - slack)).any():
        lengths = (np.minimum(closes, grid[-1]) - np.maximum(opens, grid[0]))[inside]
        alarms.append(
            f"{signal.name!r} has {len(lengths)} gap(s), the longest of {lengths.max():.3g} s at "
            f"{max(0, opens[inside][lengths.argmax()] - grid[0]):.6g} s into the log, so the log is split there."
        )
    return np.asarray(crossing)


def _check_input(signal: Signal, grid: Array, usable: Array, slack: float, alarms: list[str]) -> bool:
    """Warn of an input that the grid misrepresents. Return whether it is constant within every interval."""
    if (error := math.sqrt(np.mean(_hold_error(signal, grid, slack)[usable] ** 2))) > _MISREPRESENTED:
        alarms.append(
            f"{signal.name!r} moves so much between the points of the grid that holding it is off by {error:.0%} "
            "of its variation. Give a shorter resample, and then decimate, which takes its mean."
        )
    changes = signal.times[1:][np.diff(signal.values) != 0]
    within = np.searchsorted(changes, grid[1:] - slack) > np.searchsorted(changes, grid[:-1] + slack)
    return not within[usable].any()


def _check_sensor(signal: Signal, grid: Array, usable: Array, slack: float, alarms: list[str]) -> bool:
    """Warn of a sensor that is slower than the grid. Return whether the grid is just its own samples."""
    before, upto = np.searchsorted(signal.times, grid - slack), np.searchsorted(signal.times, grid + slack)
    samples = np.diff(upto)[usable]
    if _INVENTED * samples.sum() < len(samples):
        alarms.append(
            f"{signal.name!r} is logged only about every {usual_step(signal.times):.3g} s, so many of its values are "
            "interpolated, and a fit will look surer than it is. Give a resample at least that long."
        )
    hit = upto > before
    return bool((samples == 1).all() and (hit[:-1] & hit[1:])[usable].all())
