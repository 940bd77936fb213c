"""Up to which frequency a log has excited the plant. Above that it says nothing, not even of a resonance."""

from __future__ import annotations

import numpy as np
from scipy import signal

from cascadekit.numerics.arrays import Array

# A frequency is excited while the input's changes have this share of their largest power there: a tenth in amplitude.
# Those of a step have the same power at every frequency, so any log of steps excites all that its sample time can show.
_FAINT = 0.01
# Power is averaged from each frequency to this multiple of it, and over at least so many lines.
_WIDTH, _LINES = 1.5, 4
# A step is a change this many times those beside it, which no sinusoid below a quarter of the sample rate makes.
_ALONE = 3.0


def excited_band(records: list[Array]) -> float:
    """Return the highest frequency that the records of one input excite, in rad/sample."""
    changes = [np.diff(record) for record in records if len(record) > 1]
    length = max([4 * _LINES, *map(len, changes)])
    total = np.append(0, np.cumsum(sum(np.abs(np.fft.rfft(_tapered(change), length)) ** 2 for change in changes)))
    lines = len(total) - 1
    low = np.arange(int(lines / _WIDTH))
    high = np.minimum(np.maximum((_WIDTH * low).astype(int), low + _LINES), lines)
    power = (total[high] - total[low]) / (high - low)
    last = low[power >= _FAINT * power.max()][-1]
    return float(np.pi if last == low[-1] else 2 * np.pi * (last + 1) / length)


def _tapered(changes: Array) -> Array:
    """Return these with a gentle taper, so that a smooth input's cut ends do not pass for steps. A step stays whole."""
    steps = np.abs(changes) > np.convolve(np.pad(np.abs(changes), 1, "reflect"), [_ALONE, 0, _ALONE], "valid")
    return changes * np.maximum(signal.windows.tukey(len(changes) + 2, 0.2)[1:-1], steps)
