"""Input limits: their checks, and the anti-windup that goes with them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from cascadekit.design.parts import OperatingPoint
from cascadekit.errors import ArgumentError
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.names import listing
from cascadekit.numerics.arrays import TINY, Array, real_array, spectral_radius
from cascadekit.numerics.riccati import small_riccati_gain
from cascadekit.numerics.stability import spectral_radii

# The shares of the wanted input that clipping may let through.
_SHARES = np.geomspace(1e-3, 1, 30)
# A pole this near the unit circle is on it.
_ROUNDING = 1e-9
# A plant is unstable if it grows faster than this share of the rate at which its loop decays.
_GROWTH = 1e-3


def checked_limits(plant: Interconnection, point: OperatingPoint, limits: Any) -> Array:
    """Return the m × 2 bounds that `Design.with_limits` was given."""
    names = plant.inputs
    if isinstance(limits, Mapping):
        if unknown := [str(name) for name in limits if name not in names]:
            raise ArgumentError(f"The limits name {listing(unknown)}. The inputs are {listing(names)}.")
        limits = [limits.get(name, (-np.inf, np.inf)) for name in names]
    bounds = np.atleast_2d(real_array(limits, "limits"))
    if bounds.shape not in ((1, 2), (len(names), 2)) or not (bounds[:, 0] < bounds[:, 1]).all():
        raise ArgumentError(f"The limits are {limits!r}. Give (lower, upper), with lower below upper.")
    bounds = np.broadcast_to(bounds, (len(names), 2))
    for name, held, (lower, upper) in zip(names, point.input, bounds, strict=True):
        if not lower <= held <= upper and not plant.internal_models:
            raise ArgumentError(
                f"The operating point needs {name} = {held:.6g}, outside its limits {lower:g} to {upper:g}, so "
                "it could not be held. Give the limits in absolute units, or track a set-point within reach."
            )
    return bounds


def antiwindup_gain(model: Interconnection, gain: Array, poles: Array) -> Array:
    """Return the least E for which S − E K_η decays twice as fast as the loop, S being the internal models.

    While the input is clipped, their state then follows the input that is really applied instead of winding up.
    """
    size = len(model.physical_states)
    generator, gain = model.matrices()[0][size:, size:], gain[:, size:]
    if not gain.any():
        return np.zeros(gain.T.shape)
    radius = float(np.clip(np.abs(poles).max(), 0.5, 0.9999))
    unit = np.maximum(np.abs(gain).max(axis=1, keepdims=True), TINY)
    return -small_riccati_gain(generator.T / radius, (gain / unit).T / radius, 0 * generator).T / unit.T


def saturation_risk(model: Interconnection, gain: Array, poles: Array) -> tuple[str, bool] | None:
    """Return what clipping can do to this loop, if it can do harm, and whether another gain would avoid that.

    Clipping acts like a loss of gain, so the loop is tried with only a share of the wanted input applied.
    This is the describing-function test: a guide, not a proof. An observer is told the clipped input, so its
    error dies out whatever the share, and `model` with its `gain` decides alone.
    """
    (a, b), size = model.matrices(), len(model.physical_states)
    windup = np.vstack([np.zeros((size, b.shape[1])), antiwindup_gain(model, gain, poles)])
    loops = np.array([a + (share * b + (share - 1) * windup) @ gain for share in _SHARES])
    failing = _SHARES[spectral_radii(loops) > 1 + _ROUNDING]
    if not len(failing):
        return None
    when = f"Under saturation this loop is unstable once only {failing.max():.1%} of the wanted input gets through"
    if spectral_radius(a[:size, :size]) > 1 + _GROWTH * (1 - np.abs(poles).max()):
        return f"{when}. No limited input can recover an unstable plant from every state, so keep it near.", False
    remedy = "Ask for less decay or a larger input_weight, or ramp the reference"
    return f"{when}, so a large step can start an oscillation that lasts. {remedy}.", True
