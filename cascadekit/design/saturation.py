"""Limits: their checks, and the anti-windup that goes with them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cascadekit.design.law import ControlLaw
from cascadekit.design.loop import Loop
from cascadekit.errors import ArgumentError
from cascadekit.identification.nominal import OperatingPoint
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import TINY, Array, real_array
from cascadekit.numerics.riccati import small_riccati_gain
from cascadekit.numerics.stability import ON_CIRCLE, spectral_radii
from cascadekit.text import listing

# The shares of the wanted input that clipping may let through.
_SHARES = np.geomspace(1e-3, 1, 30)
# A plant is unstable if it grows faster than this share of the rate at which its loop decays.
_GROWTH = 1e-3


def limit_fields(
    plant: Interconnection, point: OperatingPoint, limits: Any, inner: Sequence[str] = ()
) -> dict[str, Any]:
    """Return the `limits` and the `inner_limits` of a design that has loops on these `inner` sensors."""
    setpoints = {}
    if isinstance(limits, Mapping) and set(limits) & set(inner):
        setpoints = {name: tuple(_pairs(limits[name], 1)[0].tolist()) for name in inner if name in limits}
        limits = {name: pair for name, pair in limits.items() if name not in inner} or None
    return {"limits": None if limits is None else checked_limits(plant, point, limits), "inner_limits": setpoints}


def _pairs(limits: Any, count: int) -> Array:
    bounds = np.atleast_2d(real_array(limits, "limits"))
    if bounds.shape not in ((1, 2), (count, 2)) or not (bounds[:, 0] < bounds[:, 1]).all():
        raise ArgumentError(f"The limits are {limits!r}. Give (lower, upper), with lower below upper.")
    return np.broadcast_to(bounds, (count, 2))


def checked_limits(plant: Interconnection, point: OperatingPoint, limits: Any) -> Array:
    """Return the m × 2 bounds on the inputs that `Design.with_limits` was given."""
    names = plant.inputs
    if isinstance(limits, Mapping):
        if sensors := [name for name in limits if name in plant.sensors]:
            raise ArgumentError(
                f"The limits name the sensor {listing(sensors)}, but this controller has no inner loop on it whose "
                'set-point could be clamped. tune(controller="pid") keeps limits on any sensor but a tracked one.'
            )
        if unknown := [str(name) for name in limits if name not in names]:
            raise ArgumentError(f"The limits name {listing(unknown)}. The inputs are {listing(names)}.")
        limits = [limits.get(name, (-np.inf, np.inf)) for name in names]
    bounds = _pairs(limits, len(names))
    for name, held, (lower, upper) in zip(names, point.input, bounds, strict=True):
        if not lower <= held <= upper and not plant.internal_models:
            raise ArgumentError(
                f"The operating point needs {name} = {held:.6g}, outside its limits {lower:g} to {upper:g}, so "
                "it could not be held. Give the limits in absolute units, or track a set-point within reach."
            )
    return bounds


def limited(law: ControlLaw, limits: Array, radius: float) -> ControlLaw:
    """Return `law` with these limits, and with anti-windup for a loop whose poles have this `radius`."""
    return replace(law, E=_antiwindup(law, radius), lower=limits[:, 0], upper=limits[:, 1])


def clamped(law: ControlLaw, limits: Mapping[str, tuple[float, float]]) -> ControlLaw:
    """Return `law` with these limits on the set-points of its inner loops."""
    if not limits:
        return law
    lower, upper = np.array([limits.get(name, (-np.inf, np.inf)) for name in law.inner_sensors], dtype=float).T
    return replace(law, clamps=replace(law.inner, lower=lower, upper=upper))


def _antiwindup(law: ControlLaw, radius: float) -> Array:
    """Return the law's own E, or else the least with which its slow modes decay twice as fast as the loop.

    While the input is clipped, its state then follows the input that is really applied instead of winding up. This
    is the observer form of Åström and Rundqwist, "Integrator windup and how to avoid it", ACC 1989. A law with clamps
    stops its integrators instead.
    """
    own = slice(law.estimates, None)
    a, c = law.A[own, own], law.C[:, own]
    if law.clamps or law.E[own].any() or not c.any():
        return law.E
    radius, unit = float(np.clip(radius, 0.5, 0.9999)), np.maximum(np.abs(c).max(axis=1, keepdims=True), TINY)
    return np.vstack(
        [law.E[: law.estimates], -small_riccati_gain(a.T / radius, (c / unit).T / radius, 0 * a).T / unit.T]
    )


def saturation_risk(loop: Loop) -> tuple[str, bool] | None:
    """Return what clipping can do to this loop, if it can do harm, and whether another gain would avoid that.

    Clipping acts like a loss of gain, so the loop is tried with only a share of the wanted input applied.
    This is the describing-function test: a guide, not a proof. An observer is told the clipped input, so its
    error dies out whatever the share, and it may be left out of `loop`.
    """
    windup = np.pad(_antiwindup(loop.law, loop.radius), [(len(loop.A) - len(loop.law.A), 0), (0, 0)])
    loops = np.array([loop.A + (share * loop.B + (share - 1) * windup) @ loop.gain for share in _SHARES])
    loops[:, len(loop.A) - len(loop.law.A) + np.flatnonzero(loop.law.inner.pushes.any(axis=1))] = 0.0  # These stop.
    failing = _SHARES[spectral_radii(loops) > 1 + ON_CIRCLE]
    if not len(failing):
        return None
    when = f"Under saturation this loop is unstable once only {failing.max():.1%} of the wanted input gets through"
    if abs(loop.plant_poles[0]) > 1 + _GROWTH * (1 - loop.radius):
        return f"{when}. No limited input can recover an unstable plant from every state, so keep it near.", False
    gentler = "a lower peak" if loop.law.chains else "less decay or a larger input_weight"
    remedy = f"Ask for {gentler}, or ramp the reference"
    return f"{when}, so a large step can start an oscillation that lasts. {remedy}.", True
