"""A step in each set-point and then in the load, in the log's units and with the limits applied."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from cascadekit.design.design import Design, check_design
from cascadekit.design.loop import Loop
from cascadekit.identification.identify import Data, logged
from cascadekit.identification.plant_log import PlantLog
from cascadekit.plotting import canvas
from cascadekit.plotting.fit import compared
from cascadekit.plotting.response import by_name, held, loop_panels
from cascadekit.text import significant

_MOST_SET_POINTS, _FEWEST_STEPS, _MOST_STEPS = 3, 20, 20_000
# A response is shown for this many times as long as it takes to come within this share of its swing.
_AFTERWARDS, _SETTLED = 1.6, 0.03
# For a slower loop beside it, it is shown up to this many times as long.
_SLOWER = 3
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

    The set-points step in turn, up to three of them, and then a load is added to the first input. Any present
    controller is drawn too, and given a fit that shows several plants, the loop on each.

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
    others = compared(design, data)
    lengths = [_length(loop, source, size) for source, size in sizes.items()]
    for other in (other for other, _ in others if other.stable and loop.stable):
        lengths = [
            max(n, min(_length(other, *step), _SLOWER * n)) for n, step in zip(lengths, sizes.items(), strict=True)
        ]
    starts = np.cumsum([max(int(_AT_REST * lengths[0]), 1), *lengths])
    sources = np.zeros((len(loop.sources), starts[-1]))
    for (source, size), start in zip(sizes.items(), starts, strict=False):
        sources[source, start:] = size
    found = by_name(law, loop.simulate(sources))
    besides = [(by_name(law, other.simulate(sources)), style) for other, style in others]
    targets = {law.sensors[law.tracked[index]]: law.reference0[index] + sources[index] for index in law.setpoints}
    load = f"load of {sizes[len(law.references)]:.3g} at {canvas.shortened(law.inputs[0], 22)}"
    title = f"Set-point step{'s' * (len(sizes) > 2)}, then a {load}" if targets else f"A {load}"
    title += ": the loop is NOT stable" * (not loop.stable)
    label = "new controller" if design.present else "closed loop"
    panels = loop_panels(ax, law, found, signals, next(iter(targets), law.sensors[-1]), title, label=label)
    limits = {name: ends for name, *ends in law.bounds}
    for name, panel in panels:
        if name in targets:
            dashes = {"color": canvas.GREY, "linestyle": "--", "drawstyle": "steps-post"}
            canvas.trace(panel, targets[name], law.dt, label="set-point", **dashes)
        for limit in filter(np.isfinite, limits.get(name, ())):
            panel.axhline(limit, color=canvas.RED, linewidth=0.8, label="limit")
        panel.axvline(starts[-2] * (law.dt or 1.0), color=canvas.ORANGE, linestyle=":", label="the load starts")
        for response, style in besides:
            canvas.beside(panel, response[name], law.dt, **style, **held(law, name))
        panel.ticklabel_format(axis="y", useOffset=False)
    canvas.legend_below(axes := [panel for _, panel in panels])
    return axes


def _sizes(design: Design, loop: Loop, log: PlantLog | None) -> dict[int, float]:
    """Return the size of each step by its place among the loop's sources, the load last."""
    law, signals, sizes = loop.law, design.plant.signals, {}
    for index in law.setpoints[:_MOST_SET_POINTS]:
        column = signals.sensors[law.tracked[index]]
        sizes[index] = float(log.before([column]).std()) if log and log.holds([column]) else 1.0
    span = law.upper[0] - law.lower[0]
    if not np.isfinite(span):
        span = np.ptp(log.before(signals.inputs[:1])) if log else 0.0
    sizes[len(law.references)] = _LOAD * span
    for source, size in sizes.items():
        # Each step goes the way in which the limits leave more room.
        down, up = np.multiply(loop.reach(source), [-1, 1]) * _MOST_ROOM / len(sizes)
        size = size or 1.0
        size = min(size, up) if up >= min(size, down) else -min(size, down)
        sizes[source] = significant(size, 2)
    return sizes


def _length(loop: Loop, source: int, size: float) -> int:
    """Return for how long to follow a step: until the tracked sensors, or else all, have settled under the limits."""
    law, length = loop.law, min(loop.impulse_length(source), _MOST_STEPS)
    if not loop.stable:
        # This is long enough for it to grow by a factor of e or more, and does not hide how it starts.
        return max(length // 4, _FEWEST_STEPS)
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
