"""Bumpless takeover from manual control."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cascadekit.design.core import DesignCore
from cascadekit.design.time_response import BAND
from cascadekit.numerics.arrays import Array, ReadOnlyArrays

# The offset keeps at least and at most this share of itself each sample, so that it fades, and not in one jump.
_QUICKEST, _SLOWEST = 0.5, 1 - 1e-6


@dataclass(frozen=True, eq=False)
class Takeover(ReadOnlyArrays):
    """How a control law starts on a plant that is at rest under manual control, with sensors y and inputs u.

    Its state starts at ξ = start · [y − sensor0; u − input0]. The first step then sets an offset o, which is added
    to `wanted`, so as to return u. From there o(k+1) = fade · o, and ξ(k+1) gains the term entry · o.

    A law with an observer that is simply reset starts likewise on its first readings, for u = input0 and with no
    offset. From ξ = 0 it would take a plant that rests elsewhere for one that has just jumped.

    Attributes:
        start: puts an observer at its equilibrium for y and u, and has the integrators hold what they can of u,
            for references that equal their sensors.
        entry: tells an observer of the offset, which is part of the input that the plant gets.
        fade: as quick as the loop's slowest pole, or as its settling time where that is quicker.
    """

    start: Array
    entry: Array
    fade: float

    @classmethod
    def of(cls, design: DesignCore) -> Takeover:
        """Return the takeover for the law of `design`."""
        law, count = design.law, len(design.law.sensors)
        estimates = slice(0 if design.observer is None else len(design.observer.gain))
        entry, start = np.zeros(law.E.shape), np.zeros((len(law.A), count + len(law.inputs)))
        entry[estimates] = law.E[estimates]
        # An observer that is given u instead of what it wanted has the matrices A − E C and B − E D.
        listening, heard = law.A - entry @ law.C, np.hstack([(law.B - entry @ law.D)[:, :count], entry])
        start[estimates] = _equilibrium(listening[estimates, estimates], heard[estimates])
        on_target = law.D @ np.eye(count)[[*range(count), *law.tracked]]
        lacking = np.hstack([-on_target, np.eye(len(law.inputs))]) - law.C @ start
        start[estimates.stop :] = _integrator_start(design) @ lacking
        return cls(start, entry, _fade(design))


def _equilibrium(a: Array, b: Array) -> Array:
    """Return (I − A)⁻¹ B, or zero where there is no equilibrium, which leaves it all to the offset."""
    try:
        return np.linalg.solve(np.eye(len(a)) - a, b)
    except np.linalg.LinAlgError:
        return np.zeros(b.shape)


def _integrator_start(design: DesignCore) -> Array:
    """Return the η that supplies a constant input: the opposite of the η that would cancel it as a load.

    With fewer integrators than inputs, what is left to the offset is then a change of the inputs that has no
    lasting effect on a tracked sensor.
    """
    (a, b), size = design.realisation.matrices(), len(design.realisation.physical_states)
    integrators = (a[size:, size:] == np.eye(len(a) - size)).all(axis=1)
    if not integrators.any():
        return np.zeros(b[size:].shape)
    return -_equilibrium(a + b @ design.gain, b)[size:] * integrators[:, None]


def _fade(design: DesignCore) -> float:
    loop = design.loop()
    radius = min(loop.radius, math.pow(BAND, 1 / max(loop.settling[0], 1))) if loop.radius < 1 else loop.radius
    return min(max(radius, _QUICKEST), _SLOWEST)
