"""The sections of a design's summary. One with nothing to say is empty."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import islice

import numpy as np

from cascadekit.design.law import ControlLaw
from cascadekit.design.loop import Loop
from cascadekit.design.margins import Margins, side_by_side
from cascadekit.design.parts import Observer, Robustness, StageRecord
from cascadekit.design.settings import settings
from cascadekit.identification.description import NEAREST, Description
from cascadekit.identification.paths import Paths
from cascadekit.identification.sensor_summary import HELD_OUT, SensorFit, table_rows
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.stability import ON_CIRCLE
from cascadekit.text import duration, paragraphs, pole_text, table, unit_of_time

_MOST_ROWS = 24
_MOST_POLES = 4
_NO_GAIN = (
    "The gain is zero, as the fitted model is stable enough without feedback. That does not show that the plant "
    "is. For a controller that acts, give a smaller decay, or use tune."
)


def heading(method: str, samples: int, dt: float | None) -> str:
    """Return where the design came from."""
    source = f"{samples} samples" if samples else "the model"
    return f"{method}, from {source}" + ("" if dt is None else f", sample time {dt:g} s")


def listed(title: str, texts: Sequence[str], mark: str) -> str:
    """Return warnings or notes."""
    return _section(title, paragraphs(texts, f"  {mark} "))


def gain_table(loop: Loop, plant: Interconnection) -> str:
    """Return a gain on the whole state."""
    law, names = loop.law, loop.law.sensors + loop.law.states
    rows = [["state", "held at", *(f"gain to {name}" for name in law.inputs)]]
    for name, rest, column in list(zip(names, np.pad(law.sensor0, (0, len(law.A))), loop.gain.T, strict=True))[
        :_MOST_ROWS
    ]:
        rows.append([name, f"{rest:.6g}", *(f"{entry + 0.0:+.6g}" for entry in column)])
    pairs = zip(law.inputs, law.input0, strict=True)
    lines = [f"  {name} = {rest:.6g} + sum of gain * (state - held at)" for name, rest in pairs]
    lines += table(rows) + _more(len(names), "states: see design.gain")
    return _section("Control law", lines + _tracking_and_limits(law, plant, whole_state=True))


def dynamic_law(law: ControlLaw, plant: Interconnection, observer: Observer | None) -> str:
    """Return the settings of PID loops, or any other law, whose matrices would tell a reader little."""
    if law.chains:
        return _section("PID settings", settings(law))
    text = f"The controller has {len(law.states)} state(s) of its own: see design.controller."
    if observer is not None:
        size, loads = observer.load_entry.shape
        estimated = f"{size} state(s)" + (f" and {loads} constant load(s)" if loads else "")
        text = f"An observer estimates {estimated} from the sensors, and a gain acts on the estimates."
        text += " A copy of the model plans the feedforward." * (observer.path_gain is not None)
        if pole := observer.setpoint_pole:
            text += f" Set-points pass a filter with a time constant of {duration(-1 / np.log(pole), law.dt)}."
    rows = [["signal", "operating point"]]
    sensors = law.sensors[:_MOST_ROWS], law.sensor0[:_MOST_ROWS]
    for names, rests in (law.inputs, law.input0), sensors, (law.disturbances, law.disturbance0):
        rows += [[name, f"{rest:.6g}"] for name, rest in zip(names, rests, strict=True)]
    lines = paragraphs([text]) + table(rows) + _more(len(law.sensors), "sensors")
    return _section("Control law", lines + _tracking_and_limits(law, plant, whole_state=False))


def _tracking_and_limits(law: ControlLaw, plant: Interconnection, whole_state: bool) -> list[str]:
    lines, unit = [], f"rad/{unit_of_time(law.dt)}"
    for model in plant.internal_models:
        frequencies = ", ".join(f"{frequency:g}" for frequency in model.frequencies)
        where = f"The states of {model.name!r} run in the controller: " * whole_state
        lines.append(
            f"  {where}{', '.join(model.outputs)} follows {', '.join(model.references)} at {frequencies} {unit}."
        )
    lines += [f"  {name} is kept within {lower:g} to {upper:g}." for name, lower, upper in law.bounds]
    if law.disturbances:
        fed = [law.B[:, place].any() or law.D[:, place].any() for place in law.disturbance_places]
        lines += [
            f"  {name} is {'' if used else 'not '}fed forward."
            for name, used in zip(law.disturbances, fed, strict=True)
        ]
    return lines if law.acts else lines + paragraphs([_NO_GAIN])


def sensor_fits(law: ControlLaw, fits: tuple[SensorFit, ...]) -> str:
    """Return what was found for each sensor."""
    if not fits:
        return ""
    lines = table(table_rows(fits[:_MOST_ROWS], law.inputs, law.dt))
    lines += _more(len(fits), "sensors: see design.sensor_fits")
    held_out = any(fit.held_out_fit is not None for fit in fits)
    return _section("Fitted model", lines + paragraphs([f"Gains are steady-state gains. {HELD_OUT}"] * held_out))


def paths(loop: Loop, plant: Interconnection, samples: int, found: Robustness) -> str:
    """Return the simple model that is nearest each path of the fitted plant."""
    rows = Description(plant, samples, tuple(islice(Paths(plant, loop.plant, samples), _MOST_ROWS))).nearest_rows()
    said = "The error is the largest in a step response." + " Print the fit for how sure these are." * bool(samples)
    said += " The plant changes within the log; this is the model that the design rests on." * bool(found.worst)
    return _section(NEAREST, table(rows) + paragraphs([said]) if rows else [])


def margins(loop: Loop, found: Robustness) -> str:
    """Return the margins and the settling time, beside the worst on other plants where those are known."""
    lines, title = table(loop.margins.rows()), "Margins on the fitted plant"
    if found.worst is not None and loop.stable:
        title += f", and the worst over {found.worst_of or 'the plants that fit'}"
        lines = table(side_by_side({"fitted": loop.margins, "worst": found.worst}))
    if len(loop.law.inputs) > 1:
        lines.append("  The gain, phase and delay margins are those of the worst input, changed alone.")
        if loop.law.input_unit is not None:
            units = ", ".join(f"{name} / {unit:.4g}" for name, unit in zip(loop.law.inputs, loop.law.unit, strict=True))
            lines += paragraphs([f"The peak is for inputs of like size: {units}."])
    return _section(title, lines)


def comparison(before: tuple[Margins, Robustness], after: tuple[Margins, Robustness]) -> str:
    """Return the figures of the present controller beside those of the new one."""
    rows, tried = side_by_side({"present": before[0], "new": after[0]}), (before[1], after[1])
    rows.append(["stable on plants that fit", *(f"{each.trials - each.unstable} of {each.trials}" for each in tried)])
    rows.append(["peak that 90% of them keep", *("-" if each.peak is None else f"{each.peak:.3g}" for each in tried)])
    return _section("Before and after", table(rows))


def poles(loop: Loop, decay: float | None) -> str:
    """Return the slowest poles with and without feedback."""
    rows = [["", "radius", "time constant", "slowest poles"]]
    for label, found in ("open loop", loop.plant_poles), ("closed loop", loop.poles):
        shown = [pole_text(pole) for pole in found[found.imag >= 0][:_MOST_POLES]]
        rows.append([label, f"{abs(found[0]):.5g}", _time_constant(found, loop.law.dt), ", ".join(shown)])
    asked = [] if decay is None else [f"  The radius asked for was {decay:g}."]
    return _section("Poles of the fitted plant", table(rows) + asked)


def _time_constant(poles: Array, dt: float | None) -> str:
    radius = abs(poles[0])
    if radius > 1 - ON_CIRCLE:
        return "not stable"
    samples = -1 / math.log(radius) if radius else 0.0
    return duration(samples, dt, 4 if dt else 3)


def stages(records: Sequence[StageRecord]) -> str:
    """Return how each stage was fitted, and how many of its modes were moved."""
    rows = [["stage", "modes moved", "estimator", "rank", "conditioning", "one-step error"]]
    for stage in records[:_MOST_ROWS]:
        fit = [str(stage.ranks), f"{stage.conditioning:.3g}", f"{stage.residual.max():.3g}"]
        moved = f"{len(stage.modes)} of {len(stage.dynamics)}"
        rows.append([stage.name, moved, stage.estimator, *(["-"] * 3 if stage.estimator == "known" else fit)])
    return _section("Stages", table(rows) + _more(len(records), "stages: see design.stages"))


def robustness(found: Robustness, provable: bool) -> str:
    """Return how the loop fared on other plants."""
    return _section(f"Robustness (an estimate{'; certify gives a proof' * provable})", paragraphs([_trials(found)]))


def _trials(found: Robustness) -> str:
    if not found.trials:
        return "The loop was tried on the fitted plant only."
    stable = f"{found.trials - found.unstable} of {found.trials}"
    peak = "" if found.peak is None else f" 90% of them keep the sensitivity peak within {found.peak:.3g}."
    if found.peak == math.inf:
        peak = " Too many are unstable for a bound on the sensitivity peak."
    if found.cause == "rounding":
        return (
            f"The loop is stable for {stable} plants that differ from this one by far more than rounding error.{peak}"
        )
    return (
        f"The loop is stable for {stable} plants that fit the data about as well as the fitted one, "
        f"and 95% of them keep their poles within {found.radius:.4g}.{peak}"
    )


def _section(title: str, lines: list[str]) -> str:
    return "\n".join([title, *lines]) if lines else ""


def _more(count: int, what: str) -> list[str]:
    return [f"  and {count - _MOST_ROWS} more {what}"] if count > _MOST_ROWS else []
