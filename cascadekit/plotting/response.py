"""The linear loop over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cascadekit.design.design import Design, check_design
from cascadekit.design.law import ControlLaw
from cascadekit.errors import ArgumentError
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array, positive_count
from cascadekit.plotting import canvas
from cascadekit.text import listing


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
        source: where the step enters: a reference such as "h2_ref", a load at an input such as "pump_d", or a measured
            disturbance. The default is the first of these. A reference whose internal model has no integrator gets a
            cosine at its lowest frequency. For the others, the plant without feedback is drawn too, and the loop
            without any feedforward.
        signals: the states and inputs to show. By default they are taken from all along the cascade.
        steps: how many samples to show. By default the loop is followed until it settles.
    """
    loop = check_design(design).loop(model)
    law, sources = loop.law, loop.sources
    if source is not None and source not in sources:
        raise ArgumentError(f"source is {source!r}. Choose among {listing(sources)}.")
    index = 0 if source is None else sources.index(source)
    tracking = index < len(law.references)
    target = law.sensors[law.tracked[index] if tracking else max(law.tracked, default=-1)]
    angles = [min(part.angles(law.dt)) for part in design.plant.internal_models for _ in part.outputs]
    angle = angles[index] if index in law.periodic and index < len(angles) else 0.0
    plain, measured = loop.without_feedforward(), sources[index] in law.disturbances
    steps = max(one.impulse_length(index) for one in (loop, plain)) if steps is None else positive_count(steps, "steps")
    drive = np.outer(np.eye(len(sources))[index], np.cos(angle * np.arange(steps + 1)))
    closed, alone = (by_name(law, one.linear_response(drive)) for one in (loop, plain))
    free = {} if tracking else dict(zip(law.sensors, plain.linear_response(drive, closed=False), strict=False))
    plant = "the fitted plant" if model is None else "the model"
    title = f"Unit {'cosine' if angle else 'step'} in {canvas.shortened(sources[index], 22)}, on {plant}"
    fed = measured and any((closed[name] != alone[name]).any() for name in law.inputs)
    shown = {name: (alone if fed else closed)[name] for name in law.inputs + law.sensors}
    style = {"color": canvas.GREY, "label": "feedback alone"} if fed else {}
    panels = loop_panels(ax, law, shown, signals, target, title, **style)
    for name, panel in panels:
        if fed:
            canvas.trace(panel, closed[name], law.dt, color=canvas.BLUE, label="with feedforward", **held(law, name))
        if name in free:
            canvas.beside(panel, free[name], law.dt, color=canvas.ORANGE, linestyle="--", label="open loop")
        if tracking and name == target:
            canvas.trace(panel, drive[index], law.dt, color=canvas.GREY, linestyle="--", label="reference")
    canvas.legend_below(axes := [panel for _, panel in panels])
    return axes


def loop_panels(
    ax: canvas.Targets,
    law: ControlLaw,
    found: dict[str, Array],
    signals: Sequence[str] | None,
    needed: str,
    title: str,
    **style: Any,
) -> list[tuple[str, Axes]]:
    """Draw the caller's `signals` of a closed loop, or else `needed` and evenly spaced others."""
    others = [name for name in found if name != needed]
    places = np.linspace(0, len(others), min(canvas.room(ax) - 1, len(others)), endpoint=False).astype(int)
    kept = {needed, *(others[place] for place in places)}
    names = [name for name in found if name in kept] if signals is None else canvas.chosen(signals, found)
    panels = list(zip(names, canvas.panels(ax, names, len(found), title, law.dt), strict=True))
    for name, panel in panels:
        canvas.trace(
            panel, found[name], law.dt, **{"color": canvas.BLUE, "label": "closed loop"} | style, **held(law, name)
        )
    return panels


def by_name(law: ControlLaw, rows: Array) -> dict[str, Array]:
    """Return the sensors and the inputs of a loop's response."""
    return dict(zip(law.sensors + law.inputs, rows, strict=True))


def held(law: ControlLaw, name: str) -> dict[str, Any]:
    """Return the style that draws an input as it is held between samples."""
    return {"drawstyle": "steps-post"} if name in law.inputs else {}
