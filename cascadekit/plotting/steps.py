"""A step in each set-point and then in the load, in the log's units and with the limits applied."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from cascadekit.design.design import Design, check_design
from cascadekit.design.loop import Loop
from cascadekit.identification.identify import Data, logged
from cascadekit.identification.plant_log import PlantLog
from cascadekit.numerics.arrays import Array
from cascadekit.plotting import canvas
from cascadekit.plotting.response import loop_panels

_MOST_SET_POINTS, _FEWEST_STEPS, _MOST_STEPS = 3, 20, 20_000
# A response is shown for this many times as long as it takes to come within this share of its swing.
_AFTERWARDS, _SETTLED = 1.6, 0.03
# The picture starts at rest, for this share of the first response.
_AT_REST = 0.1
# The load is this share of the first input's range.
_LOAD = 0.1
# At rest, the steps take at most this share of the room that an input has before a limit.
_MOST_ROOM = 0.5


def plot_steps(
    design: Design, data: Data | None = None, ax: canvas.Targets = None, *, signals: Sequence[str] | None = None
) -> list[Axes]:
    """Run the controller on the fitted plant, in absolute units and with its limits and anti-windup.

    The set-points step in turn, up to three of them, and then a load is added to the first input.

    Args:
        design: without a set-point, it gets only the load.
        data: a log or a fit, which sizes the steps: a set-point moves by its sensor's standard deviation, and the load
            is a tenth of the input's limits, or else of its range in the log. Otherwise the size is 1. A step that
            the limits could not hold with room to spare is made smaller.
        signals: the sensors and inputs to show. By default they are taken from all along the cascade.

    Returns:
        One axes for each signal.
    """
    loop = check_design(design).loop()
    law, sizes = loop.law, _sizes(design, loop, None if data is None else PlantLog.of(design.plant, logged(data)))
    lengths = [_length(loop, source, size) for source, size in sizes.items()]
    starts = np.cumsum([max(int(_AT_REST * lengths[0]), 1), *lengths])
    sources = np.zeros((len(loop.sources), starts[-1]))
    for (source, size), start in zip(sizes.items(), starts, strict=False):
        sources[source, start:] = size
    found = dict(zip(law.sensors + law.inputs, loop.simulate(sources), strict=True))
    targets = {law.sensors[law.tracked[index]]: law.reference0[index] + sources[index] for index in law.setpoints}
    load = f"load of {sizes[len(law.references)]:.3g} at {canvas.shortened(law.inputs[0], 22)}"
    title = f"Set-point step{'s' * (len(sizes) > 2)}, then a {load}" if targets else f"A {load}"
    panels = loop_panels(ax, law, found, signals, next(iter(targets), law.sensors[-1]), title)
    limits = dict(zip(law.inputs, np.column_stack([law.lower, law.upper]), strict=True))
    for name, panel in panels:
        if name in targets:
            dashes = {"color": canvas.GREY, "linestyle": "--", "drawstyle": "steps-post"}
            canvas.trace(panel, targets[name], law.dt, label="set-point", **dashes)
        for limit in filter(np.isfinite, limits.get(name, ())):
            panel.axhline(limit, color=canvas.RED, linewidth=0.8, label="limit")
        panel.axvline(starts[-2] * (law.dt or 1.0), color=canvas.ORANGE, linestyle=":", label="the load starts")
        panel.ticklabel_format(axis="y", useOffset=False)
    canvas.legend_below(axes := [panel for _, panel in panels])
    return axes


def _sizes(design: Design, loop: Loop, log: PlantLog | None) -> dict[int, float]:
    """Return the size of each step by its place among the loop's sources, the load last."""
    law, signals, sizes, (closed, entries, outputs, through) = loop.law, design.plant.signals, {}, loop.matrices()
    for index in law.setpoints[:_MOST_SET_POINTS]:
        column = signals.sensors[law.tracked[index]]
        sizes[index] = float(log.before([column]).std()) if log and log.holds([column]) else 1.0
    span = law.upper[0] - law.lower[0]
    if not np.isfinite(span):
        span = np.ptp(log.before(signals.inputs[:1])) if log else 0.0
    sizes[len(law.references)] = _LOAD * span
    at_rest = (outputs @ np.linalg.lstsq(np.eye(len(closed)) - closed, entries)[0] + through)[len(law.sensors) :]
    for source, size in sizes.items():
        # Each step goes the way in which the limits leave more room.
        up, down = (_reach(sign * at_rest[:, source], loop) * _MOST_ROOM / len(sizes) for sign in (1, -1))
        size = size or 1.0
        size = min(size, up) if up >= min(size, down) else -min(size, down)
        sizes[source] = float(f"{size:.2g}")
    return sizes


def _length(loop: Loop, source: int, size: float) -> int:
    """Return for how long to follow a step: until the tracked sensors, or else all, have settled under the limits."""
    law, length = loop.law, min(loop.impulse_length(source), _MOST_STEPS)
    while True:
        sources = np.outer(np.eye(len(loop.sources))[source], np.full(length, size))
        sensors, inputs = np.split(loop.simulate(sources), [len(law.sensors)])
        clipped = (inputs <= law.lower[:, None]) | (inputs >= law.upper[:, None])
        if 2 * length > _MOST_STEPS or not clipped[:, length // 2 :].any():
            break
        length *= 2
    if not np.isfinite(sensors).all():
        return length
    watched = [law.tracked[source]] if source < len(law.tracked) else list(law.tracked) or slice(None)
    away = np.abs(sensors[watched] - sensors[watched, -1:])
    moving = np.flatnonzero((away > _SETTLED * away.max(axis=1, keepdims=True)).any(axis=0))
    return max(round(_AFTERWARDS * moving.max(initial=0)), _FEWEST_STEPS)


def _reach(direction: Array, loop: Loop) -> float:
    """Return the multiple of `direction` by which the inputs can leave the operating point within their limits."""
    law, moved = loop.law, direction != 0
    room = np.where(direction > 0, law.upper, law.lower) - law.input0
    return float((room[moved] / direction[moved]).min(initial=np.inf))
