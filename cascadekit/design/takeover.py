"""Bumpless takeover from manual control."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cascadekit.design.law import ControlLaw, Takeover
from cascadekit.design.loop import Loop
from cascadekit.design.parts import Observer
from cascadekit.design.time_response import BAND
from cascadekit.errors import ArgumentError
from cascadekit.numerics.arrays import RANK_TOLERANCE, Array
from cascadekit.numerics.threads import single_threaded

# The offset keeps at least and at most this share of itself each sample, so that it fades, and not in one jump.
_QUICKEST, _SLOWEST = 0.5, 1 - 1e-6
# A reading this many standard deviations of its noise from the prediction is beyond noise and a fair model's error.
_SURPRISE = 10


@single_threaded()
def bumpless(loop: Loop, observer: Observer | None = None) -> ControlLaw:
    """Return the law of `loop` with a takeover.

    The integrators hold what they can of the input, for references that equal their sensors, and the other states
    start at their equilibrium. An observer is told of the offset, which is part of the input that the plant gets.
    The offset fades as quickly as the loop's slowest pole, or as its settling time where that is quicker.
    """
    law, count, width = loop.law, len(loop.law.sensors), len(loop.law.inputs)
    estimated, own = slice(law.estimates), slice(law.estimates, None)
    heard = len(law.signals)
    on_target = np.eye(heard)[[*range(count), *law.tracked, *law.disturbance_places]]
    entry, start, held = np.zeros(law.E.shape), np.zeros((len(law.A), heard + width)), np.zeros(law.E[own].shape)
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
    expected, tolerance = np.zeros((count, len(a))), np.zeros(count)
    if observer is not None:
        expected[:, : len(observer.gain)], tolerance = observer.matrices()[2], _SURPRISE * observer.noise
    if observer is not None and observer.setpoint_pole:
        # A set-point filter starts from the sensors too, as no set-point is in force under manual control.
        held = np.pad(held, [(len(law.references), 0), (0, 0)])
    resume = _resume(law, start, held) if law.clamps is None else _resume_nested(law)
    fade = min(max(fade, _QUICKEST), _SLOWEST)
    return replace(law, takeover=Takeover(start, entry, fade, law.estimates > 0, resume, expected, tolerance))


def takeover_of(law: ControlLaw) -> Takeover:
    """Return the takeover of a design's law."""
    if law.takeover is None:
        raise ArgumentError("This law has no takeover yet. Give the `law` of a Design.")
    return law.takeover


def _shortfall(law: ControlLaw) -> Array:
    """Return the rows that give u − wanted from [ξ; v; u − input0]."""
    return np.hstack([-law.C, -law.D, np.eye(len(law.inputs))])


def _resume(law: ControlLaw, start: Array, held: Array) -> Array:
    """Return the last states as at rest, but with what u still lacks `held` by the integrators."""
    whole, own = np.eye(sum(start.shape)), slice(len(start) - len(held), len(start))
    whole[own] = np.pad(start[own], [(0, 0), (len(start), 0)])
    return whole[own] + held @ _shortfall(law) @ whole


def _resume_nested(law: ControlLaw) -> Array:
    """Return the integrators with which each inner loop's set-point is its reading, and the innermost asks for u."""
    pushes, size = law.inner.pushes[:, -len(law.inputs) :], len(law.A)
    gathered = np.hstack([law.A - np.eye(size), law.B, np.zeros(pushes.shape)])
    conditions = np.zeros((0, gathered.shape[1]))
    for shortfall, chain in zip(_shortfall(law), map(np.flatnonzero, pushes.T), strict=True):
        if len(chain):
            conditions = np.vstack([conditions, gathered[chain[1:]], shortfall])
    own = slice(size - len(conditions), size)
    resume = -np.linalg.solve(conditions[:, own], conditions)
    resume[:, own] = 0.0
    return resume


def _equilibrium(a: Array, b: Array) -> Array:
    """Return (I − A)⁻¹ B, or zero where there is no equilibrium, which leaves it all to the offset."""
    try:
        return np.linalg.solve(np.eye(len(a)) - a, b)
    except np.linalg.LinAlgError:
        return np.zeros(b.shape)
