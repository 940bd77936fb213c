"""Split signals where their clock is set back: at the end of summer time, a counter's wrap, or a stray stamp."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from cascadekit.data.resampling import Signal, longest_step
from cascadekit.data.timing import is_newest_first
from cascadekit.errors import DataError
from cascadekit.numerics.arrays import Array

_SHUFFLED = 0.1  # a clock that is set back in more than this share of its steps has its rows out of order
_LEAP = 100  # a step this many times as long as all others together is a clock being set, and no grid should span it


def forward_runs(signals: Sequence[Signal], period: float, alarms: list[str]) -> list[list[Signal]]:
    """Return the signals over each stretch in which time runs forwards, and add to `alarms` if there are several."""
    signals = [
        s._replace(times=s.times[::-1], values=s.values[::-1]) if is_newest_first(s.times) else s for s in signals
    ]
    faults = [(s, cuts) for s in signals if (cuts := _cuts(s, np.isfinite(s.times + s.values), period))]
    if not faults:
        return [list(signals)]
    (faulty, cuts), runs = faults[0], [_runs(signal, period) for signal in signals]
    verb = "runs backwards" if faulty.times[cuts[0]] < np.nanmax(faulty.times[: cuts[0]]) else "leaps"
    fault = f"The time of {faulty.name!r} {verb} at data row {cuts[0] + 1}"
    if len(cuts) > max(2, _SHUFFLED * len(faulty.times)):
        raise DataError(f"{fault}, and at {len(cuts) - 1} more. Sort the rows with the oldest first.")
    most = max(runs, key=len)
    in_order = all(np.nanmax(one.times) <= np.nanmin(other.times) for one, other in pairwise(most))
    runs = [own * len(most) if len(own) == 1 and in_order else own for own in runs]
    if any(len(own) != len(most) for own in runs) or not most:
        raise DataError(
            f"{fault}, but the other signals' times do not do so alike, so their samples cannot be matched. "
            "Export the stamps in UTC, or give each stretch its own file."
        )
    alarms.append(f"{fault}, so the log is split wherever it does.")
    return [list(run) for run in zip(*runs, strict=True)]


def _runs(signal: Signal, period: float) -> list[Signal]:
    """Return the pieces of a signal between the cuts in its clock, but for those in which no time passes."""
    if not (cuts := _cuts(signal, np.isfinite(signal.times), period)):
        return [signal]
    pieces = zip(np.split(signal.times, cuts), np.split(signal.values, cuts), strict=True)
    return [signal._replace(times=t, values=v) for t, v in pieces if np.nanmax(t) > np.nanmin(t)]


def _cuts(signal: Signal, known: Array, period: float) -> list[int]:
    """Return the `known` rows at which the time falls back, and those at which it leaps to or from stray stamps."""
    rows = np.flatnonzero(known)
    times = signal.times[rows]
    steps, longest = np.diff(times), longest_step(times, period)
    if not (back := steps < -longest).any():
        leaps = (steps > longest) & (steps > _LEAP * (steps.sum() - steps)) & (signal.role == "sensor")
        return [int(row) for row in rows[1:][leaps]]
    reached = np.maximum.accumulate(times)[:-1]
    returns = (times[:-1] < reached - longest) & (times[1:] >= reached)
    strays = np.append(back[1:] & (times[2:] >= times[:-2]), False)
    return [int(row) for row in rows[1:][back | ((steps > longest) & (returns | strays))]]
