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


def excited_band(records: list[Array]) -> float:
    """Return the highest frequency that the records of one input excite, in rad/sample."""
    changes = [np.diff(record) for record in records if len(record) > 1]
    length = max([4 * _LINES, *map(len, changes)])
    # A gentle taper keeps a smooth input's cut ends from passing for steps.
    tapered = (change * signal.windows.tukey(len(change) + 2, 0.2)[1:-1] for change in changes)
    total = np.append(0, np.cumsum(sum(np.abs(np.fft.rfft(change, length)) ** 2 for change in tapered)))
    lines = len(total) - 1
    low = np.arange(int(lines / _WIDTH))
    high = np.minimum(np.maximum((_WIDTH * low).astype(int), low + _LINES), lines)
    power = (total[high] - total[low]) / (high - low)
    last = low[power >= _FAINT * power.max()][-1]
    return float(np.pi if last == low[-1] else 2 * np.pi * (last + 1) / length)


def frequency_text(angle: float, dt: float | None) -> str:
    """Return a frequency in rad/s, or in rad/sample where there is no sample time."""
    return f"{angle / (dt or 1.0):.2g} rad/{'s' if dt else 'sample'}"
