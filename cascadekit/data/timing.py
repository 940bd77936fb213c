"""Find the sample time in a column of time stamps, and tell jitter and rounding from gaps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array

JITTER = 0.3  # a step further than this fraction from the sample time breaks the record
AGREEMENT = 0.01  # how far a given dt may be from the measured one
_RESAMPLE = "Resample the log at one fixed rate, or give dt in place of time if only the stamps are at fault."


class Timing(NamedTuple):
    """The sample time, which steps between rows are one sample long, and what to tell the user."""

    dt: float
    regular: Array
    note: str = ""
    doubtful: bool = False  # the note deserves a warning


def find_timing(stamps: Array, scale: float, name: str, dt: float | None = None) -> Timing:
    """Measure `stamps`, in units of `scale` seconds and NaN where missing. A given `dt` must agree."""
    steps = np.diff(stamps) * scale
    _require_advancing(steps, name)
    rounded = _rounded_steps(steps, dt)
    single = _single_precision(stamps) * scale
    regular, tick = rounded or _jittered_steps(steps, single, name)
    _require_one_rate(steps[regular], tick, name)
    mean = float(steps[regular].mean())
    jitter = float(np.abs(steps[regular] - mean).max())
    runs = np.count_nonzero(np.diff(regular, prepend=False) & regular)
    uncertainty = 2 * jitter * math.sqrt(runs) / np.count_nonzero(regular)
    if dt is not None and abs(dt - mean) > max(uncertainty, AGREEMENT * mean):
        raise DataError(
            f"dt is {dt:g} s, but the time column {name!r} steps by {mean:g} s. Give only one of them, "
            "or give time_unit if the column is in another unit."
        )
    sample_time = dt or _roundest(mean, min(uncertainty, AGREEMENT * mean))
    if tick > mean / 2:
        lost_rows_fit = dt is None and single.max() < tick / 2 and 0.45 < mean / tick < 1.49
        note = (
            f"The stamps in {name!r} are taken as rounded to {tick:.3g} s from an even step of "
            f"{sample_time:g} s, so a lost or repeated sample may not show."
        )
        advice = f" If the step is really {tick:.3g} s, give that as dt." if lost_rows_fit else ""
        return Timing(sample_time, regular, note + advice, lost_rows_fit)
    note = f"The steps of {name!r} jitter by up to {jitter:.2g} s and are taken as {sample_time:g} s."
    severe = not tick and steps[regular].std() > 0.1 * mean
    return Timing(sample_time, regular, note if jitter > 1e-3 * mean else "", bool(severe))


def _require_advancing(steps: Array, name: str) -> None:
    forwards, backwards = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if not forwards and not backwards:
        raise DataError(f"The time column {name!r} never advances. Name another column, or give dt instead.")
    if backwards > forwards / 2:
        raise DataError(
            f"The time column {name!r} runs backwards in {backwards} of {len(steps)} steps. "
            "Sort the rows with the oldest first, or name another column."
        )


def _single_precision(stamps: Array) -> Array:
    """Return how far rounding to float32 can have moved each step: zero if the stamps were not so rounded."""
    known = np.nan_to_num(stamps)
    if np.abs(known).max() > 1e30 or (known != known.astype(np.float32)).any() or not (known % 1).any():
        return np.zeros(len(stamps) - 1)
    spacing = np.spacing(np.abs(known).astype(np.float32)).astype(float)
    return np.asarray(np.maximum(spacing[:-1], spacing[1:]))


def _jittered_steps(steps: Array, rounding: Array, name: str) -> tuple[Array, float]:
    """Return which steps are near the usual one, and the coarsest rounding among the stamps."""
    usual = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    for _ in range(2):
        regular = np.abs(steps - usual) <= np.maximum(JITTER * usual, 1.01 * rounding)
        usual = float(steps[regular].mean())
    known = steps[np.isfinite(steps)]
    multiples = known / usual
    stray = ~regular[np.isfinite(steps)] & (np.abs(multiples - np.rint(multiples)) > 0.15)
    if regular.sum() < len(known) / 2 or stray.sum() > max(2, 0.1 * len(known)):
        raise DataError(
            f"The time column {name!r} is not evenly spaced: it steps by anything from {known.min():.3g} to "
            f"{known.max():.3g} s, and {np.count_nonzero(known == 0)} stamps repeat. {_RESAMPLE}"
        )
    tick = float(rounding.max())
    return regular, tick if tick > 0.1 * usual else 0.0


def _rounded_steps(steps: Array, dt: float | None) -> tuple[Array, float] | None:
    """Recognise an even clock printed to a coarse tick, and return its regular steps and that tick.

    Such a clock steps by j or j+1 ticks. From j = 2 up, no lost sample looks like either. Below that, only
    the rhythm of the rarer step tells rounding from lost or repeated rows.
    """
    low, high = np.nanquantile(steps, [0.02, 0.98], method="nearest")
    usual = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    if np.count_nonzero(steps == 0) > 0.98 * len(steps):
        high = usual
    tick = float(high - low)
    if low < 0 or tick < 0.2 * usual or abs(low / tick - round(low / tick)) > 0.02:
        return None
    short, long = np.abs(steps - low) < 0.02 * tick, np.abs(steps - high) < 0.02 * tick
    regular = short | long
    beats = np.flatnonzero(short if short.sum() < long.sum() else long)
    if len(beats) < 3 or regular.sum() < 0.9 * np.isfinite(steps).sum():
        return None
    if low > 1.5 * tick:
        clustered = np.median(np.diff(beats)) < 0.3 * len(steps) / len(beats)
        return None if clustered else (regular, tick)
    faulty_rows = abs(steps[regular].mean() / tick - 1) < 0.12 if dt is None else abs(dt - tick) < AGREEMENT * tick
    return None if faulty_rows or not _strike_offbeats(regular, beats) else (regular, tick)


def _strike_offbeats(regular: Array, beats: Array) -> bool:
    """Mark as irregular each stretch between `beats` that breaks their rhythm. False if they have none."""
    spacings = np.diff(beats)
    period = np.median(spacings)
    offbeat = np.abs(spacings - period) > max(1, 0.05 * period)
    for index in np.flatnonzero(offbeat):
        regular[beats[index] : beats[index + 1] + 1] = False
    return bool(offbeat.mean() <= 0.1 and max(beats[0], len(regular) - 1 - beats[-1]) <= period + 1)


def _require_one_rate(steps: Array, tick: float, name: str) -> None:
    parts = np.array_split(steps, min(8, max(1, len(steps) // 10)))
    means = [float(part.mean()) for part in parts]
    scatter = max(float(part.std()) for part in parts[:: max(1, len(parts) - 1)])
    if max(means) - min(means) > 0.05 * max(means) + (2 * tick + 6 * scatter) / len(parts[-1]):
        raise DataError(
            f"The sample time in {name!r} changes during the log, between {min(means):.3g} and "
            f"{max(means):.3g} s. {_RESAMPLE}"
        )


def _roundest(value: float, uncertainty: float) -> float:
    """Return the number with the fewest digits that the stamps cannot tell from `value`."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(short for short in candidates if abs(short - value) <= uncertainty + 1e-12 * value)
