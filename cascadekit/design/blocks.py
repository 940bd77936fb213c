"""The blocks that an operator types in: a PID loop, and a feedforward."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from cascadekit.model.names import check_name
from cascadekit.numerics.arrays import checked_number


@dataclass(frozen=True)
class PID:
    """One loop, which brings its sensor y to a set-point r. In deviations from the operating point, its output is

        kp [(b r − y) + (r − y) / (ti s) − td s y / (1 + tf s)],  with s = (1 − 1/z) / dt.

    This is the standard form of Åström and Hägglund, "Advanced PID Control" (2006), in backward differences.
    The integrator stops while it would push a clipped signal further. Times are in the unit of dt.

    Attributes:
        sensor: the name of y.
        kp: the gain. It is negative where a larger output lowers y.
        ti: the integral time; inf for no integrator.
        td, tf: the derivative time, and the time constant of its filter.
        b: the set-point's weight in the proportional term.

    >>> PID("h2", kp=2, ti=25)
    PID(sensor='h2', kp=2.0, ti=25.0, td=0.0, tf=0.0, b=1.0)
    """

    sensor: str
    kp: float
    ti: float = math.inf
    td: float = 0.0
    tf: float = 0.0
    b: float = 1.0

    def __post_init__(self) -> None:
        check_name(self.sensor, "A PID's sensor")
        _check(self, ["kp"], lambda kp: 0 < abs(kp) < math.inf, "a finite number other than 0")
        _check(self, ["ti"], lambda ti: ti > 0, "a time above 0, or leave it out for no integrator")
        _check(self, ["td", "tf", "b"], lambda value: 0 <= value < math.inf, "a finite number, 0 or more")


@dataclass(frozen=True)
class Feedforward:
    """A measured disturbance d, fed forward as gain · (1 + lead s) / (1 + lag s) · d(t − delay), with the s of `PID`.

    Attributes:
        disturbance: the name of d, which is taken as a deviation from its operating point.
        target: what the result is added to: an input, or the set-point of the inner loop on this sensor.
        lead, lag, delay: in the unit of dt. The dead time is rounded to whole samples.
    """

    disturbance: str
    target: str
    gain: float
    lead: float = 0.0
    lag: float = 0.0
    delay: float = 0.0

    def __post_init__(self) -> None:
        _check(self, ["gain", "lead"], math.isfinite, "a finite number")
        _check(self, ["lag", "delay"], lambda time: 0 <= time < math.inf, "a finite time, 0 or more")


def _check(block: PID | Feedforward, names: list[str], valid: Callable[[float], bool], wanted: str) -> None:
    """Store these fields as floats, each of which must be `valid`."""
    for name in names:
        vars(block)[name] = checked_number(getattr(block, name), f"The {type(block).__name__}'s {name}", valid, wanted)
