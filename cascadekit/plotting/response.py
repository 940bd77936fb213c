"""The linear loop over time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from cascadekit.design.design import Design, check_design
from cascadekit.errors import ArgumentError
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.names import listing
from cascadekit.numerics.arrays import Array, positive_count, spectral_radius
from cascadekit.plotting import canvas

_FEWEST_STEPS, _MOST_STEPS = 20, 100_000
OVERFLOW = 1e100
# A response has settled once it stays below this share of its peak.
_SETTLED = 0.05


def plot_response(
    design: Design,
    ax: canvas.Targets = None,
    *,
    model: Interconnection | None = None,
    source: str | None = None,
    signals: Sequence[str] | None = None,
    steps: int | None = None,
) -> list[Axes]:
    """Draw the linear loop's answer to a unit step, in deviations and without limits, with one axes for each signal.

    Args:
        model: a known plant to close the loop around, in place of the fitted one.
        source: where the step enters: a reference such as "h2_ref", or a disturbance at an input such as "pump_d".
            The default is the first of these. A reference whose internal model has no integrator gets a cosine at
            its lowest frequency. For a disturbance, the plant without feedback is drawn too.
        signals: the states and inputs to show. By default they are spread along the cascade.
        steps: how many samples to show. By default the loop is followed until it settles.
    """
    whole = check_design(design).loop(model)
    law, sources = whole.law, whole.sources
    if source is not None and source not in sources:
        raise ArgumentError(f"source is {source!r}. Choose among {listing(sources)}.")
    index = 0 if source is None else sources.index(source)
    loop, entries, outputs, through = whole.matrices()
    entry, tracking = entries[:, index], index < len(law.references)
    steps = settling_steps(loop, entry) if steps is None else positive_count(steps, "steps")
    angles = [min(part.angles(design.dt)) for part in design.plant.internal_models for _ in part.outputs]
    drive = np.cos((angles[index] if tracking else 0.0) * np.arange(steps + 1))
    rows = outputs @ _run(loop, entry, drive) + np.outer(through[:, index], drive)
    count = len(law.sensors)
    closed = dict(zip(law.inputs + law.sensors, [*rows[count:], *rows[:count]], strict=True))
    target = law.sensors[law.tracked[index]] if tracking else law.sensors[-1]
    names = (
        spread_signals(list(closed), target, canvas.room(ax))
        if signals is None
        else canvas.chosen(signals, list(closed))
    )

    shape = "cosine" if tracking and angles[index] else "step"
    plant = "the fitted plant" if model is None else "the model"
    title = f"Unit {shape} in {canvas.shortened(sources[index], 22)}, on {plant}"
    axes = canvas.panels(ax, names, len(closed), title, design.dt)
    free = {} if tracking else dict(zip(law.sensors, outputs[:count] @ _run(whole.A, entry, drive), strict=True))
    for panel, name in zip(axes, names, strict=True):
        style = "steps-post" if name in law.inputs else None
        canvas.trace(panel, closed[name], design.dt, color=canvas.BLUE, label="closed loop", drawstyle=style)
        if name in free:
            _draw_open_loop(panel, free[name], closed[name], design.dt)
        if tracking and name == target:
            canvas.trace(panel, drive, design.dt, color=canvas.GREY, linestyle="--", label="reference")
    canvas.legend_below(axes)
    return axes


def _run(a: Array, entry: Array, drive: Array) -> Array:
    """Return the states of x(k+1) = a x + entry · drive(k) from rest. They are NaN once they near overflow."""
    states, state = np.full((len(a), len(drive)), np.nan), np.zeros(len(a))
    for step, value in enumerate(drive):
        states[:, step], state = state, a @ state + entry * value
        if np.abs(state).max() > OVERFLOW:
            break
    return states


def settling_steps(loop: Array, entry: Array) -> int:
    """Return the steps in which an impulse dies out. A long chain takes far more than its slowest pole suggests."""
    radius = spectral_radius(loop)
    rate = abs(math.log(max(radius, 1e-9)))
    steps = max(round(5 / max(rate, 5 / _MOST_STEPS)), _FEWEST_STEPS)
    while radius < 1 and steps < _MOST_STEPS:
        impulse = np.abs(_run(loop, entry, np.arange(steps) == 0))
        if not (impulse[:, -steps // 8 :].max(axis=1) > _SETTLED * impulse.max(axis=1)).any():
            break
        steps += steps // 3
    return min(steps, _MOST_STEPS)


def spread_signals(names: list[str], needed: str, most: int) -> list[str]:
    """Return `needed` and evenly spaced others, at most `most` in all."""
    others = [name for name in names if name != needed]
    places = np.linspace(0, len(others), min(most - 1, len(others)), endpoint=False).astype(int)
    kept = {needed, *(others[place] for place in places)}
    return [name for name in names if name in kept]


def _draw_open_loop(ax: Axes, free: Array, closed: Array, dt: float | None) -> None:
    """Draw the plant without feedback. Where it would flatten the closed loop, it leaves the frame and ends."""
    reach = 3 * np.nanmax(np.abs(closed))
    if reach and len(outside := np.flatnonzero(np.abs(free) > reach)):
        free = free[: outside[0] + 1]
        low, high = np.nanpercentile([*closed, *np.clip(free, -reach, reach)], [0, 100])
        ax.set_ylim(max(low - reach / 20, -reach), min(high + reach / 20, reach))
    canvas.trace(ax, free, dt, color=canvas.ORANGE, linestyle="--", label="open loop")
