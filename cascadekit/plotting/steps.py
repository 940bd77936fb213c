"""A step in each set-point and then in the load, in the log's units and with the limits applied."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from cascadekit.design.design import Design, check_design
from cascadekit.design.loop import Loop
from cascadekit.identification.identify import Data, logged
from cascadekit.identification.plant_log import PlantLog
from cascadekit.model.signals import SignalTable
from cascadekit.numerics.arrays import Array
from cascadekit.plotting import canvas

_MOST_SET_POINTS, _FEWEST_STEPS, _MOST_STEPS = 3, 20, 20_000
# A response is shown for this many times as long as it takes to come within this share of its swing.
_AFTERWARDS, _SETTLED = 1.6, 0.03
# The picture starts at rest, for this share of the first response.
_AT_REST = 0.1
# The load is this share of the first input's range.
_LOAD = 0.1
# At rest, the steps take at most this share of the room that an input has before a limit.
_MOST_ROOM = 0.5


class _StepTest(NamedTuple):
    """A step of `size` at the place `source` of the loop's sources, followed for `length` samples."""

    source: int
    size: float
    length: int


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
    law, steps = (
        loop.law,
        _steps(design.plant.signals, loop, None if data is None else PlantLog.of(design.plant, logged(data))),
    )
    starts = np.cumsum([max(int(_AT_REST * steps[0].length), 1), *(step.length for step in steps)])
    sources = np.zeros((len(loop.sources), starts[-1]))
    for step, start in zip(steps, starts, strict=False):
        sources[step.source, start:] = step.size
    references = law.reference0[:, None] + sources[: len(law.references)]
    found = dict(zip(law.sensors + law.inputs, loop.simulate(sources), strict=True))
    targets = {law.sensors[law.tracked[index]]: references[index] for index in law.setpoints}
    names = canvas.shown(ax, signals, found, next(iter(targets), law.sensors[-1]))
    load = f"load of {steps[-1].size:.3g} at {canvas.shortened(law.inputs[0], 22)}"
    title = f"Set-point step{'s' * (len(steps) > 2)}, then a {load}" if targets else f"A {load}"
    axes = canvas.panels(ax, names, len(found), title, design.dt)
    for panel, name in zip(axes, names, strict=True):
        style = "steps-post" if name in law.inputs else None
        canvas.trace(panel, found[name], design.dt, color=canvas.BLUE, label="closed loop", drawstyle=style)
        if name in targets:
            dashes = {"color": canvas.GREY, "linestyle": "--", "drawstyle": "steps-post"}
            canvas.trace(panel, targets[name], design.dt, label="set-point", **dashes)
        if name in law.inputs:
            for limit in filter(np.isfinite, (law.lower[law.inputs.index(name)], law.upper[law.inputs.index(name)])):
                panel.axhline(limit, color=canvas.RED, linewidth=0.8, label="limit")
        panel.axvline(starts[-2] * (design.dt or 1.0), color=canvas.ORANGE, linestyle=":", label="the load starts")
        panel.ticklabel_format(axis="y", useOffset=False)
    canvas.legend_below(axes)
    return axes


def _steps(signals: SignalTable, loop: Loop, log: PlantLog | None) -> list[_StepTest]:
    """Return the steps in order, the load last."""
    law, (closed, entries, outputs, through) = loop.law, loop.matrices()
    sizes = {}
    for index in law.setpoints[:_MOST_SET_POINTS]:
        column = signals.sensors[law.tracked[index]]
        sizes[index] = float(log.before([column]).std()) if log and log.holds([column]) else 1.0
    span = law.upper[0] - law.lower[0]
    if not np.isfinite(span):
        span = np.ptp(log.before(signals.inputs[:1])) if log else 0.0
    sizes[len(law.references)] = _LOAD * span
    at_rest = (outputs @ np.linalg.lstsq(np.eye(len(closed)) - closed, entries)[0] + through)[len(law.sensors) :]
    steps = []
    for source, size in sizes.items():
        # Each step goes the way in which the limits leave more room.
        up, down = (_reach(sign * at_rest[:, source], loop) * _MOST_ROOM / len(sizes) for sign in (1, -1))
        size = size or 1.0
        size = min(size, up) if up >= min(size, down) else -min(size, down)
        steps.append(_settled(loop, _StepTest(source, float(f"{size:.2g}"), loop.impulse_length(source))))
    return steps


def _settled(loop: Loop, step: _StepTest) -> _StepTest:
    """Return `step` with the length in which the tracked sensors, or else all, settle under the limits."""
    law, length = loop.law, min(step.length, _MOST_STEPS)
    while True:
        sources = np.zeros((len(loop.sources), length))
        sources[step.source] = step.size
        sensors, inputs = np.split(loop.simulate(sources), [len(law.sensors)])
        clipped = (inputs <= law.lower[:, None]) | (inputs >= law.upper[:, None])
        if 2 * length > _MOST_STEPS or not clipped[:, length // 2 :].any():
            break
        length *= 2
    if not np.isfinite(sensors).all():
        return step._replace(length=length)
    watched = [law.tracked[step.source]] if step.source < len(law.tracked) else list(law.tracked) or slice(None)
    away = np.abs(sensors[watched] - sensors[watched, -1:])
    moving = np.flatnonzero((away > _SETTLED * away.max(axis=1, keepdims=True)).any(axis=0))
    return step._replace(length=max(round(_AFTERWARDS * moving.max(initial=0)), _FEWEST_STEPS))


def _reach(direction: Array, loop: Loop) -> float:
    """Return the multiple of `direction` by which the inputs can leave the operating point within their limits."""
    law, moved = loop.law, direction != 0
    room = np.where(direction > 0, law.upper, law.lower) - law.input0
    return float((room[moved] / direction[moved]).min(initial=np.inf))
