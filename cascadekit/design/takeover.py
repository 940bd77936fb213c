"""Bumpless takeover from manual control."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cascadekit.design.law import ControlLaw, Takeover
from cascadekit.design.loop import Loop
from cascadekit.design.time_response import BAND
from cascadekit.numerics.arrays import RANK_TOLERANCE, Array
from cascadekit.numerics.threads import single_threaded

# The offset keeps at least and at most this share of itself each sample, so that it fades, and not in one jump.
_QUICKEST, _SLOWEST = 0.5, 1 - 1e-6


@single_threaded()
def bumpless(loop: Loop) -> ControlLaw:
    """Return the law of `loop` with a takeover, unless it has one.

    The integrators hold what they can of the input, for references that equal their sensors, and the other states
    start at their equilibrium. An observer is told of the offset, which is part of the input that the plant gets.
    The offset fades as quickly as the loop's slowest pole, or as its settling time where that is quicker.
    """
    law, count, width = loop.law, len(loop.law.sensors), len(loop.law.inputs)
    if law.takeover is not None:
        return law
    estimated, own = slice(law.estimates), slice(law.estimates, None)
    on_target = np.eye(count)[[*range(count), *law.tracked]]
    entry, start = np.zeros(law.E.shape), np.zeros((len(law.A), count + width))
    entry[estimated] = law.E[estimated]
    # An observer that is given u instead of what it wanted has the matrices A − E C and B − E D.
    a, b = law.A - entry @ law.C, np.hstack([(law.B - entry @ law.D) @ on_target, entry])
    start[estimated] = _equilibrium(a[estimated, estimated], b[estimated])
    left, sizes, right = np.linalg.svd((np.eye(len(a)) - a)[own, own])
    integrates = sizes <= RANK_TOLERANCE * sizes.max(initial=1.0)
    start[own] = (right.T / np.where(integrates, np.inf, sizes)) @ left.T @ (b + a @ start)[own]
    if integrates.any():
        # What supplies a constant input is the opposite of what would cancel it as a load. With fewer integrators
        # than inputs, what is left to the offset then has no lasting effect on a tracked sensor.
        load = loop.B + np.pad(entry, [(len(loop.B) - len(a), 0), (0, 0)])
        held = -right[integrates].T @ right[integrates] @ _equilibrium(loop.closed, load)[-len(sizes) :]
        start[own] += held @ (np.hstack([-law.D @ on_target, np.eye(width)]) - law.C @ start)
    fade = min(loop.radius, math.pow(BAND, 1 / max(loop.settling[0], 1))) if loop.radius < 1 else loop.radius
    return replace(law, takeover=Takeover(start, entry, min(max(fade, _QUICKEST), _SLOWEST), law.estimates > 0))


def takeover_of(law: ControlLaw) -> Takeover:
    """Return the law's takeover. Without one, all is left to an offset that fades quickly."""
    start = np.zeros((len(law.A), len(law.sensors) + len(law.inputs)))
    return law.takeover or Takeover(start, np.zeros(law.E.shape), _QUICKEST, False)


def _equilibrium(a: Array, b: Array) -> Array:
    """Return (I − A)⁻¹ B, or zero where there is no equilibrium, which leaves it all to the offset."""
    try:
        return np.linalg.solve(np.eye(len(a)) - a, b)
    except np.linalg.LinAlgError:
        return np.zeros(b.shape)
