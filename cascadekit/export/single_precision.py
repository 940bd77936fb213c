"""Whether a controller still does its job when it is stored and run in single precision."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cascadekit.design.design import Design
from cascadekit.design.law import ControlLaw
from cascadekit.design.loop import Loop
from cascadekit.design.margins import Margins, first_grid
from cascadekit.errors import SolveError
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.frequency import FrequencyResponse

_FLOAT = np.finfo(np.float32)
# Rounding may take this share of any margin.
_MOST_LOSS = 0.02
# In the worst case it may leave a lasting error of this share of a response, or of an input's range.
_MOST_ERROR = 0.002
_REMEDY = 'Export with precision="double", or design for a longer sample time (decimate the log).'


def rounded(values: Array) -> Array:
    """Return the nearest floats. What is too small for a normal one becomes 0, and what is too large, inf."""
    with np.errstate(over="ignore"):
        return np.where(np.abs(values) < _FLOAT.tiny, 0.0, values).astype(np.float32).astype(float)


def rounded_law(law: ControlLaw) -> ControlLaw:
    """Return `law` in floats. Its limits are rounded inwards, so that no input passes the true ones."""
    names = "A", "B", "C", "D", "E", "sensor0", "input0", "disturbance0"
    arrays: dict[str, Any] = {name: rounded(getattr(law, name)) for name in names}
    clamps = law.clamps and replace(law.clamps, **_inwards(law.clamps.lower, law.clamps.upper))
    return replace(law, **arrays, **_inwards(law.lower, law.upper), clamps=clamps)


def _inwards(lower: Array, upper: Array) -> dict[str, Any]:
    return {"lower": -_rounded_down(-lower), "upper": _rounded_down(upper)}


def _rounded_down(values: Array) -> Array:
    with np.errstate(over="ignore"):
        nearest = values.astype(np.float32)
    return np.where(nearest > values, np.nextafter(nearest, np.float32(-np.inf)), nearest).astype(float)


def check_single_precision(design: Design, constants: Array) -> None:
    """Raise unless the loop on the fitted plant bears the rounding of the constants, the state and the signals."""
    exact = design.loop()
    loop = Loop(rounded_law(exact.law), exact.plant)
    if not np.isfinite(rounded(np.concatenate([constants.ravel(), exact.law.signal0, exact.law.input0]))).all():
        raise SolveError("The controller has numbers too large for single precision. Rescale the signals' units.")
    if lost := _lost_margin(design.margins, loop.margins):
        raise SolveError(f"Rounded to single precision, {lost}. {_REMEDY}")
    for name, share in _state_errors(design, exact).items():
        if share > _MOST_ERROR:
            raise SolveError(
                f"In single precision the controller's state is too coarse: its rounding can leave {name!r} off "
                f"by {share:.2%} of its response to a set-point or a load. {_REMEDY}"
            )
    for name, share in zip(loop.law.inputs, _signal_errors(exact.law), strict=True):
        if share > _MOST_ERROR:
            raise SolveError(
                f"The operating point is too far from zero for single precision: rounding the signals moves "
                f'{name!r} by {share:.2%} of its range. Export with precision="double", or subtract a constant '
                "from the signals in the log and on the plant."
            )


def _lost_margin(exact: Margins, margins: Margins) -> str | None:
    """Return what became of the first margin that rounding has spoilt."""
    if margins.sensitivity_peak == np.inf:
        return "the loop is not stable"
    # A margin that is unlimited on paper is capped, so that a merely huge one is no loss.
    sizes = {
        "sensitivity_peak": lambda peak: 1 / peak,
        "gain_margin": lambda factor: 1 - 1 / factor,
        "gain_reduction_margin": lambda factor: 1 - factor,
        "phase_margin": lambda degrees: min(degrees, 180.0),
    }
    for name, size in sizes.items():
        before, after = getattr(exact, name), getattr(margins, name)
        if size(after) < (1 - _MOST_LOSS) * size(before):
            return f"the loop's {name.replace('_', ' ')} goes from {before:.4g} to {after:.4g}"
    return None


def _state_errors(design: Design, loop: Loop) -> dict[str, float]:
    """Return a bound on the lasting error of each tracked sensor, as a share of its response.

    Each sum of the law is off by about a rounding error of the sizes of its terms. In the steady response to a
    reference or a load those errors can repeat, as where an integrator's increment is too small to count, so the
    bound adds up their steady effects. Without references it covers every sensor.
    """
    law, (closed, entry, outputs, _) = loop.law, loop.matrices()
    count, references, hidden = len(law.sensors), len(law.references), len(closed) - len(law.A)
    watched = list(law.tracked or range(count))
    angles = sorted({0.0, *(angle for model in design.plant.internal_models for angle in model.angles(design.dt))})
    entry, heard = entry[:, : references + len(law.inputs)], len(law.signals) - count
    moved = np.eye(heard, references) @ np.eye(references, entry.shape[1])
    terms = np.abs(np.block([[law.A, law.B], [law.C, law.D]]))
    errors_enter = np.hstack([np.eye(len(closed))[:, hidden:], loop.B])
    bound = np.zeros((len(watched), entry.shape[1]))
    for angle in angles:
        shifted = np.exp(1j * angle) * np.eye(len(closed)) - closed
        steady, effects = np.hsplit(np.linalg.solve(shifted, np.hstack([entry, errors_enter])), [entry.shape[1]])
        sizes = np.abs(np.vstack([steady[hidden:], outputs[:count] @ steady, moved]))
        bound = np.maximum(bound, _FLOAT.eps * np.abs(outputs[watched] @ effects) @ terms @ sizes)
    response = FrequencyResponse(closed, loop.B, outputs[watched])(np.exp(1j * first_grid(loop.poles)))
    under_load = np.abs(response).max(axis=(0, 2))
    shares = bound[:, references:].max(axis=1) / np.where(under_load > 0, under_load, np.inf)
    if references:
        shares = np.maximum(shares, np.diagonal(bound))
    return {law.sensors[place]: float(share) for place, share in zip(watched, shares, strict=True)}


def _signal_errors(law: ControlLaw) -> Array:
    """Return how far rounding the signals at the operating point moves each input, as a share of its range."""
    return _FLOAT.eps / 2 * (np.abs(law.D) @ np.abs(law.signal0) + np.abs(law.input0)) / (law.upper - law.lower)
