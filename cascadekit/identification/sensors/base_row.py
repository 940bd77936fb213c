"""What a certificate and the plants that fit take from any kind of estimate of one sensor."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from cascadekit.identification.assumption import Assumption
from cascadekit.identification.sensors.equation import Equation
from cascadekit.numerics.arrays import Array

# An error that is not random enters as a direction of which it is so many standard deviations. At 99% the region's
# radius is at least this.
ALLOWANCE = 3.0
# An equation of averages is taken to be wholly wrong at this many rad for each average, and to improve below that
# with the square of the frequency.
_AVERAGED_UP_TO = 2.5
# No allowance for timing or averaging exceeds this multiple of the response.
_OPPOSITE = 2.0

WHITE = "the errors are white"


@dataclass(frozen=True, eq=False)
class BaseRow(ABC):
    """An equation as a row of M(q) y − N(q) u = error, with its uncertainty.

    `timing` is by how many samples the inputs may be early or late.
    """

    timing: float = field(default=0.0, kw_only=True)

    @property
    @abstractmethod
    def equation(self) -> Equation:
        """The best equation, in a form that holds all the `draws`."""

    @abstractmethod
    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` sets of coefficients of `equation` that fit the log about as well as the best."""

    @property
    @abstractmethod
    def signals(self) -> list[int]:
        """The sensor, and then the source of each entry."""

    @property
    @abstractmethod
    def spare(self) -> int:
        """The degrees of freedom with which the noise was estimated."""

    @property
    @abstractmethod
    def innovations(self) -> list[Array]:
        """The prediction errors of each batch, as records × samples, up to each record's end."""

    @property
    @abstractmethod
    def verdicts(self) -> list[Assumption]:
        """What is assumed, and what the errors say of it. A detail reads on from "not for this sensor;"."""

    @property
    @abstractmethod
    def _own_directions(self) -> int: ...

    @abstractmethod
    def _entries(self, angles: Array) -> Array:
        """Return `response` without the directions for timing and averaging."""

    @property
    def stride(self) -> int:
        """The number of logged samples in one of the equation's."""
        return self.equation.stride

    @property
    def directions(self) -> int:
        """The number of independent ways in which the row may be wrong."""
        return self._own_directions + bool(self.timing) + (self.stride > 1)

    def response(self, angles: Array) -> Array:
        """Return the row and then its error in each direction, as frequencies × (1 + directions) × `signals`."""
        entries, sizes = self._entries(angles), [self.timing * angles.real] if self.timing else []
        sizes += [(self.stride * angles.real / _AVERAGED_UP_TO) ** 2] if self.stride > 1 else []
        driven = entries[:, :1] * (np.arange(entries.shape[2]) > 0) / ALLOWANCE
        return np.hstack([entries, *(np.minimum(size, _OPPOSITE)[:, None, None] * driven for size in sizes)])


def quotient(driven: Array, own: Array) -> tuple[Array, Array]:
    """Return B / A and its variance, to first order. Both are parts of a `response`: a value, and then its errors."""
    gain = driven[:, :1] / own[:, :1]
    return gain, (np.abs((driven - gain * own)[:, 1:] / own[:, :1]) ** 2).sum(axis=1, keepdims=True)
