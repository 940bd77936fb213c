"""The variables in which PID gains are refined."""

from __future__ import annotations

import math

import numpy as np

from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.pid.nested import KP, TD, TF, TI, B
from cascadekit.synthesis.pid.objective import Trial

# tf lies within these shares of td. The usual blocks filter at least so much, and with more there is no lead left.
LEAST_FILTER, _MOST_FILTER = 1 / 20, 2.0
# td is at most so many times ti, which is enough for zeros that cancel a resonance. Beyond that, a filtered
# derivative only stands in for a missing proportional term.
MOST_RATE = 8.0
# ti and td are at least so many samples. Below that the term only adds to another.
_SHORTEST = 0.2
# The offsets of ti and td, as shares of the loop's time scale.
_RESET_OFFSET, _RATE_OFFSET = 0.2, 0.1


class Variables:
    """For each loop the logarithms of |kp| g, ti + offset, td / g + offset and tf / td, and b; g = 1 + offset / ti.

    Without the offsets, the logarithm of a small term would have no slope by which the solver could bring it back.
    """

    def __init__(self, start: Trial) -> None:
        gains, time, inner = start.gains, start.loops.setpoint_iae.min(), start.loops.inner
        kp, ti, td, tf, b = gains.T
        self._start, self._longest = gains, start.objective.plants.steps.times[-1]
        self._reset = np.full(len(gains), _RESET_OFFSET * time)
        self._reset[inner] = 1.0
        self._rate, g = _RATE_OFFSET * np.minimum(ti + self._reset, time), 1 + self._reset / ti
        self._first = np.column_stack([*np.log([np.abs(kp) * g, ti + self._reset, td / g + self._rate, tf / td]), b])
        self._free = np.isfinite(self._first)
        self._free[:, TD] = td > 0
        self._free[[at for at in inner if not start.places[at].limited], B] = False

    def gains(self, values: Array) -> Array:
        """Return a table of gains for each row of `values`."""
        found = np.tile(self._first, (len(values), 1, 1))
        found[:, self._free] = values
        found[..., :B] = np.exp(found[..., :B])
        found[..., TI] -= self._reset
        g = 1 + self._reset / found[..., TI]
        found[..., KP] *= np.sign(self._start[:, KP]) / g
        found[..., TD] = (found[..., TD] - self._rate) * g
        found[..., TF] *= found[..., TD]
        return np.where(self._free, found, self._start)

    def ranges(self, reach: float) -> tuple[Array, Array, Array]:
        """Return the first values, and the least and the largest within `reach` of them."""
        first, offsets = self._first, np.column_stack([self._reset, self._rate])
        lower, upper = first - reach, first + reach
        lower[:, TI:TF] = np.maximum(lower[:, TI:TF], np.log(_SHORTEST + offsets))
        upper[:, TI:TF] = np.minimum(upper[:, TI:TF], np.log(self._longest + offsets))
        lower[:, TF:], upper[:, TF:] = (math.log(LEAST_FILTER), 0), (math.log(_MOST_FILTER), 1)
        return first[self._free], np.minimum(lower, first)[self._free], np.maximum(upper, first)[self._free]
