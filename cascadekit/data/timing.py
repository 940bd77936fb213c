"""Find the sample time in a column of time stamps, and tell jitter and rounding from gaps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array
from cascadekit.text import significant

JITTER = 0.3  # a step further than this fraction from the sample time breaks the record
AGREEMENT = 0.01  # how far a given dt may be from the measured one
SHREDDED = 0.8  # a log that keeps less than this share of its transitions is better resampled
_STEADY = 1e-3  # steps that differ by less than this fraction need no closer look
_ENOUGH = 50_000  # steps, to find their quantiles
_MOST = 0.75  # of the steps
_PAUSE = 3.0  # a step this many times as long as most are says nothing of the rate
_NEAR = 0.1  # how far a suggested period may be from the step, to be rounder
_SEVERE = 0.1  # jitter beyond this share of the step deserves a warning
_FEW = 0.1  # the share of the steps that may break a pattern
_OFF_GRID = 0.15  # a step this far from a whole number of samples is not just lost rows
_FINE_ROUNDING = 0.1  # rounding to single precision below this share of the step counts as jitter
_SINGLE_RANGE = 1e30  # larger stamps are not tried in single precision
_SLACK = 1.01  # on the rounding of a stamp
_FINEST_TICK = 0.2  # of the step: a finer tick counts as jitter
_ON_TICK = 0.02  # how far from a whole number of ticks a rounded step may be
_RARE = 0.02  # the share of the steps, at either end, that has no say in the tick
_FEWEST_BEATS = 3  # rarer steps, to show a rhythm
_CLUSTERED = 0.3  # rarer steps that are usually this share of their mean distance apart come in bursts
_ONE_TICK = 0.12  # a mean step this near one tick is one tick, with rows lost or repeated
_LEAST_TICKS = 0.45  # between these mean steps, in ticks, lost or repeated rows would look like rounding
_MOST_TICKS = 1.49
_OFFBEAT = 0.05  # how far the distance between rarer steps may be from the usual one
_DRIFT = 0.05  # how far the mean step may change during the log,
_DRIFT_SIGMAS = 6  # besides this many standard deviations of one stamp
_CATCH_UP = 10  # steps; a logger that stays behind for longer has held stale values, or has lost its rhythm
_OR_DT = "If only the stamps are at fault, give dt in place of time."


class UnevenTime(DataError):
    """The time stamps have no one sample time."""


class Timing(NamedTuple):
    """The sample time, which steps between rows are one sample long, and what to tell the user."""

    dt: float
    regular: Array
    note: str = ""
    doubtful: bool = False  # the note deserves a warning


def find_timing(stamps: Array, scale: float, name: str, dt: float | None = None) -> Timing:
    """Measure `stamps`, in units of `scale` seconds and NaN where missing. A given `dt` must agree."""
    steps = np.diff(stamps)
    steps *= scale
    _require_advancing(steps, name)
    late, lag = np.zeros(len(steps), bool), 0.0
    if np.ptp(steps) < _STEADY * steps[0]:
        regular, tick, single = np.ones(len(steps), bool), 0.0, np.zeros(1)
    else:
        single = _single_precision(stamps) * scale
        regular, tick = _rounded_steps(steps, dt) or _jittered_steps(steps, single, name)
        late, lag = _late_steps(steps, regular) if not tick else (late, lag)
        steps = steps[regular]
        _require_one_rate(steps, tick, name)
    mean = float(steps.mean())
    jitter = float(max(steps.max() - mean, mean - steps.min()))
    runs = np.count_nonzero(np.diff(regular, prepend=False) & regular)
    uncertainty = 2 * jitter * math.sqrt(runs) / np.count_nonzero(regular)
    if dt is not None and abs(dt - mean) > max(uncertainty, AGREEMENT * mean):
        raise DataError(
            f"dt is {dt:g} s, but the time column {name!r} steps by {mean:g} s. Give only one of them, "
            "or give time_unit if the column is in another unit."
        )
    sample_time = dt or _roundest(mean, min(uncertainty, AGREEMENT * mean))
    if tick > mean / 2:
        lost_rows_fit = dt is None and single.max() < tick / 2 and _LEAST_TICKS < mean / tick < _MOST_TICKS
        note = (
            f"The stamps in {name!r} are taken as rounded to {tick:.3g} s from an even step of "
            f"{sample_time:g} s, so a lost or repeated sample may not show."
        )
        advice = f" If the step is really {tick:.3g} s, give that as dt." if lost_rows_fit else ""
        return Timing(sample_time, regular, note + advice, bool(lost_rows_fit))
    note = f"The steps of {name!r} jitter by up to {jitter:.2g} s and are taken as {sample_time:g} s."
    severe = not tick and jitter > _SEVERE * mean and steps.std() > _SEVERE * mean
    notes = [note] if jitter > _STEADY * mean else []
    notes += [f"Some rows of {name!r} are up to {lag:.2g} s off, but none is lost, so they are kept."] * bool(lag)
    return Timing(sample_time, regular | late, " ".join(notes), bool(severe or lag > mean))


def usual_step(times: Array) -> float:
    """Return the typical step between stamps that may come in bursts, and have gaps or NaN. It is 0 if none."""
    steps = np.diff(times[np.isfinite(times)])
    if not (steps > 0).any():
        return 0.0
    longest = _PAUSE * np.quantile(steps[steps > 0], _MOST, method="lower")
    ordinary = steps[(steps >= 0) & (steps <= longest)]
    median = float(np.median(ordinary))
    return median if np.mean(np.abs(ordinary - median) <= JITTER * median) > _MOST else float(ordinary.mean())


def is_newest_first(times: Array) -> bool:
    """Tell whether stamps run backwards, but for a few steps at which their clock was reset."""
    steps = np.diff(times[np.isfinite(times)])
    return bool(np.count_nonzero(steps > 0) < _FEW * np.count_nonzero(steps < 0))


def resample_advice(step: float) -> str:
    """Return the advice to resample, at a round period near `step`."""
    if not step > 0:
        return "Choose other columns."
    period = next(short for digits in (1, 2) if abs((short := significant(step, digits)) - step) <= _NEAR * step)
    return f"Give resample={period:g} (--resample {period:g}) to put the signals on one even grid."


def _require_advancing(steps: Array, name: str) -> None:
    forwards, backwards = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if not forwards and not backwards:
        raise DataError(f"The time column {name!r} never advances. Name another column, or give dt instead.")
    if backwards > forwards / 2:
        raise DataError(
            f"The time column {name!r} runs backwards in {backwards} of {len(steps)} steps. "
            "Sort the rows with the oldest first, or name another column."
        )


def _some(steps: Array) -> Array:
    """Return enough of the steps for their quantiles. They are drawn at random, since a stride can meet a rhythm."""
    return steps if len(steps) <= _ENOUGH else steps[np.random.default_rng(0).integers(len(steps), size=_ENOUGH)]


def _median_step(steps: Array) -> float:
    return float(np.quantile(_some(steps[steps > 0]), 0.5, method="lower"))


def _single_precision(stamps: Array) -> Array:
    """Return how far rounding to float32 can have moved each step: zero if the stamps were not so rounded."""
    for known in map(np.nan_to_num, (stamps[:100], stamps)):  # the first few usually settle it
        if np.abs(known).max() > _SINGLE_RANGE or (known != known.astype(np.float32)).any():
            return np.zeros(1)
    if not (known % 1).any():
        return np.zeros(1)
    spacing = np.spacing(np.abs(known).astype(np.float32)).astype(float)
    return np.asarray(np.maximum(spacing[:-1], spacing[1:]))


def _jittered_steps(steps: Array, rounding: Array, name: str) -> tuple[Array, float]:
    """Return which steps are near the usual one, and the coarsest rounding among the stamps."""
    usual, tick = _median_step(steps), float(rounding.max())
    tick *= tick > _FINE_ROUNDING * usual
    mean = float(steps.mean())
    if all(max(steps.max() - centre, centre - steps.min()) <= JITTER * centre for centre in (usual, mean)):
        return np.ones(len(steps), bool), tick
    for _ in range(2):
        regular = np.abs(steps - usual) <= np.maximum(JITTER * usual, _SLACK * rounding)
        usual = float(steps[regular].mean())
    known = steps[np.isfinite(steps)]
    multiples = known / usual
    stray = ~regular[np.isfinite(steps)] & (np.abs(multiples - np.rint(multiples)) > _OFF_GRID)
    if regular.sum() < len(known) / 2 or stray.sum() > max(2, _FEW * len(known)):
        advice = resample_advice(usual_step(np.cumsum(known)))
        raise UnevenTime(
            f"The time column {name!r} is not evenly spaced: it steps by anything from {known.min():.3g} to "
            f"{known.max():.3g} s, and {np.count_nonzero(known == 0)} stamps repeat. {advice} {_OR_DT}"
        )
    return regular, tick


def _late_steps(steps: Array, regular: Array) -> tuple[Array, float]:
    """Return the steps over which a logger falls behind and at once catches up, and how far behind it gets."""
    usual, starts = steps[regular].mean(), np.flatnonzero(~regular)
    places = starts[:, None] + np.arange(_CATCH_UP)
    excess = np.append(steps, np.full(_CATCH_UP, np.nan))[places] / usual - 1
    lags = np.cumsum(excess, axis=1)
    ends = np.argmax(np.abs(lags) <= JITTER, axis=1)  # 0 if it never does
    within = np.arange(_CATCH_UP) <= ends[:, None]
    # Ordinary steps at a whole sample's lag are those between a lost row and a repeated one.
    faulty = (excess < -1) | ((np.abs(excess) <= JITTER) & (np.abs(lags) > 0.5))
    within &= ((ends > 0) & (excess[:, 0] > -1) & ~(faulty & within).any(axis=1))[:, None]
    late = np.zeros(len(steps), bool)
    late[places[within]] = True
    return late, float(usual * np.abs(lags[within]).max(initial=0.0))


def _rounded_steps(steps: Array, dt: float | None) -> tuple[Array, float] | None:
    """Recognise an even clock printed to a coarse tick, and return its regular steps and that tick.

    Such a clock steps by j or j+1 ticks. From j = 2 up, no lost sample looks like either. Below that, only
    the rhythm of the rarer step tells rounding from lost or repeated rows.
    """
    low, high = np.nanquantile(_some(steps), [_RARE, 1 - _RARE], method="nearest")
    usual = _median_step(steps)
    if np.count_nonzero(steps == 0) > (1 - _RARE) * len(steps):
        high = usual
    tick = float(high - low)
    if low < 0 or tick < _FINEST_TICK * usual or abs(low / tick - round(low / tick)) > _ON_TICK:
        return None
    short, long = np.abs(steps - low) < _ON_TICK * tick, np.abs(steps - high) < _ON_TICK * tick
    regular = short | long
    beats = np.flatnonzero(short if short.sum() < long.sum() else long)
    if len(beats) < _FEWEST_BEATS or regular.sum() < (1 - _FEW) * np.isfinite(steps).sum():
        return None
    if round(low / tick) >= 2:
        clustered = np.median(np.diff(beats)) < _CLUSTERED * len(steps) / len(beats)
        return None if clustered else (regular, tick)
    faulty_rows = abs(steps[regular].mean() / tick - 1) < _ONE_TICK if dt is None else abs(dt - tick) < AGREEMENT * tick
    return None if faulty_rows or not _strike_offbeats(regular, beats) else (regular, tick)


def _strike_offbeats(regular: Array, beats: Array) -> bool:
    """Mark as irregular each stretch between `beats` that breaks their rhythm. False if they have none."""
    spacings = np.diff(beats)
    period = np.median(spacings)
    offbeat = np.abs(spacings - period) > max(1, _OFFBEAT * period)
    for index in np.flatnonzero(offbeat):
        regular[beats[index] : beats[index + 1] + 1] = False
    return bool(offbeat.mean() <= _FEW and max(beats[0], len(regular) - 1 - beats[-1]) <= period + 1)


def _require_one_rate(steps: Array, tick: float, name: str) -> None:
    parts = np.array_split(steps, min(8, max(1, len(steps) // 10)))
    means = [float(part.mean()) for part in parts]
    scatter = max(float(part.std()) for part in parts[:: max(1, len(parts) - 1)])
    if max(means) - min(means) > _DRIFT * max(means) + (2 * tick + _DRIFT_SIGMAS * scatter) / len(parts[-1]):
        raise UnevenTime(
            f"The sample time in {name!r} changes during the log, between {min(means):.3g} and "
            f"{max(means):.3g} s. {resample_advice(max(means))} {_OR_DT}"
        )


def _roundest(step: float, uncertainty: float) -> float:
    """Return the roundest sample time that the stamps cannot tell from `step`: round as a period, or as a rate.

    >>> _roundest(0.0166671, 1e-5) == 1 / 60, _roundest(0.00072001, 1e-7)
    (True, 0.00072)
    """
    for digits in range(1, 18):
        rates = [significant(1 / step, digits)]
        if digits == 2 and step < 1:  # a rate such as 256 Hz is as round as two digits
            rates.append(2.0 ** round(-math.log2(step)))
        candidates = [significant(step, digits), *(1 / rate for rate in rates)]
        if fitting := [short for short in candidates if abs(short - step) <= uncertainty + 1e-12 * step]:
            return min(fitting, key=lambda short: round(abs(short / step - 1), 12))
    return step
