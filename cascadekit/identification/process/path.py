"""The form and the parameters of one path, from a source to a sensor. Time is in samples."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.signal import lfilter

from cascadekit.numerics.arrays import Array

# A pair is a resonance, or at most two equal lags. One quicker than a sample would only imitate a sharp corner.
_LEAST_DAMPING, _QUICKEST_PAIR = 0.005, 1.0


@dataclass(frozen=True)
class ProcessPath:
    """q^(−delay) (1 + zero ∇) / (∇ + rate q⁻¹), times unit-gain lags and perhaps a damped pair, for ∇ = 1 − q⁻¹.

    The slowest lag is written by its `rate`, so that an integrator is the limit 0 and an unfinished response leaves a
    bounded range of plants. The gain, which is linear, is fitted apart.

    Attributes:
        source: its place among the plant's signals.
        delay: from the source's sample to the sensor's; a fraction is shared between two samples.
        delays: its bounds.
        held: the rate is no parameter, but stays 0, or 1 for no slow lag at all.
        lags: the mean delay of each further lag.
        pair: the time constant and the damping, or nothing.
        zero: the lead, which is negative for an inverse response, or nothing.
    """

    source: int
    delay: float
    delays: tuple[float, float]
    rate: float
    held: bool = False
    lags: tuple[float, ...] = ()
    pair: tuple[float, ...] = ()
    zero: tuple[float, ...] = ()

    @property
    def integrates(self) -> bool:
        """Whether the slowest lag is taken as an integrator."""
        return self.held and not self.rate

    @property
    def order(self) -> int:
        """The number of poles."""
        return (not self.held or self.integrates) + len(self.lags) + len(self.pair)

    @property
    def form(self) -> tuple[int, float | None, int, int, int]:
        """What is left without the parameters."""
        return self.source, self.rate if self.held else None, len(self.lags), len(self.pair), len(self.zero)

    @property
    def parameters(self) -> list[float]:
        """All that is fitted, in the order of `moved`."""
        return [self.delay, *[self.rate] * (not self.held), *self.lags, *self.pair, *self.zero]

    def bounds(self, longest: float) -> list[tuple[float, float]]:
        """Return those of each parameter, where no time can be longer than `longest`."""
        pair = [(_QUICKEST_PAIR, longest), (_LEAST_DAMPING, 1.0)] if self.pair else []
        rate, zero = [(0.0, 1.0)] * (not self.held), [(-longest, longest)] * len(self.zero)
        return [self.delays, *rate, *[(0.0, longest)] * len(self.lags), *pair, *zero]

    def moved(self, values: list[float]) -> ProcessPath:
        """Return this form with other parameters."""
        first = 1 + (not self.held)
        last = first + len(self.lags)
        rest = (
            tuple(values[first:last]),
            tuple(values[last : last + len(self.pair)]),
            tuple(values[last + len(self.pair) :]),
        )
        return ProcessPath(self.source, values[0], self.delays, self.rate if self.held else values[1], self.held, *rest)

    def ordered(self) -> ProcessPath:
        """Return the same path, up to its gain, with the slowest lag as the one that has a rate."""
        if self.held or not self.lags or not self.rate:
            return replace(self, lags=tuple(sorted(self.lags, reverse=True)))
        slowest, *lags = sorted([1 / self.rate - 1, *self.lags], reverse=True)
        return replace(self, rate=1 / (1 + slowest), lags=tuple(lags))

    def factors(self) -> list[Array]:
        """Return those of the denominator, the slowest first, in rising powers of ∇. Each is 1 where q⁻¹ = 0."""
        rates = [self.rate, *(1 / (1 + lag) for lag in self.lags)]
        found = [np.array([rate, 1 - rate]) for rate in rates]
        if self.pair:
            time, damping = self.pair
            pole = cmath.exp(-complex(damping, math.sqrt(max(1 - damping**2, 0.0))) / time)
            found.append(np.convolve([1 - pole, pole], np.conj([1 - pole, pole])).real)
        return found

    def numerator(self, whole: int) -> Array:
        """Return what multiplies q^(−whole), in rising powers of ∇."""
        unit = math.prod(factor[0] for factor in self.factors()[1:])
        return unit * reduce(np.convolve, ([1.0, zero] for zero in self.zero), np.array([1.0, whole - self.delay]))

    def filtered(self, signal: Array) -> Array:
        """Return the response from rest, along the last axis."""
        whole = int(self.delay)
        late = np.zeros(signal.shape)
        late[..., whole:] = signal[..., : max(signal.shape[-1] - whole, 0)]
        numerator = _in_delays(self.numerator(whole))
        # One factor at a time stays accurate however near the poles lie to 1.
        for factor in self.factors():
            late, numerator = lfilter(numerator, _in_delays(factor), late), [1.0]
        return late

    def modes(self, length: int) -> list[Array]:
        """Return responses that span every free one."""
        found = [np.eye(1, length)[0]]
        for factor in self.factors()[::-1]:
            if factor[-1]:
                found.append(lfilter([1.0], _in_delays(factor), found[-1]))
                found += [np.append(0, found[-1][:-1])] * (len(factor) - 2)
        return found[1:]


def _in_delays(polynomial: Array) -> list[float]:
    """Return a polynomial of degree 1 or 2 in powers of q⁻¹, from its coefficients in powers of ∇."""
    a, b, c = (*polynomial.tolist(), 0.0)[:3]
    return [a + b + c, -b - 2 * c, c][: len(polynomial)]
