"""A design in words."""

from __future__ import annotations

import math

import numpy as np

from cascadekit.design.core import DesignCore
from cascadekit.design.parts import Observer
from cascadekit.identification.sensor_summary import table_rows
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.stability import loop_poles
from cascadekit.text import paragraphs, pole_text, table

_MOST_ROWS = 24
_MOST_POLES = 4
# A pole this near the unit circle is on it.
_ROUNDING = 1e-9
_NO_GAIN = (
    "The gain is zero, as the fitted model is stable enough without feedback. That does not show that the plant "
    "is. For a controller that acts, give a smaller decay, or use tune."
)
_HELD_OUT = (
    "Gains are steady-state gains. The held-out fit is for data that the fit did not see: 100% is perfect, and "
    "0% is no better than predicting no change."
)


def describe(design: DesignCore) -> str:
    """Return the text of `Design.summary`."""
    source = f"{design.samples} samples" if design.samples else "the model"
    timing = "" if design.dt is None else f", sample time {design.dt:g} s"
    alarms, notes = {"Warnings": paragraphs(design.warnings, "  ! ")}, {"Notes": paragraphs(design.notes, "  - ")}
    poles, margins = {"Poles of the fitted plant": _poles(design)}, {"Margins on the fitted plant": _margins(design)}
    robustness = paragraphs([_robustness(design)])
    if design.observer is None:
        evidence = {"Stages": _stages(design), "Robustness (an estimate; certify gives a proof)": robustness}
        sections = alarms | {"Control law": _law(design)} | poles | evidence | notes | margins
    else:
        evidence = {"Robustness (an estimate)": robustness, "Fitted model": _sensor_fits(design)}
        sections = alarms | margins | evidence | poles | {"Control law": _observer_law(design, design.observer)} | notes
    blocks = ["\n".join([title, *lines]) for title, lines in sections.items() if lines]
    return "\n\n".join([f"{design.method}, from {source}{timing}", *blocks])


def _law(design: DesignCore) -> list[str]:
    plant, point = design.plant, design.operating_point
    rests = np.concatenate([point.state, np.zeros(len(plant.states) - len(point.state))])
    rows = [["state", "held at", *(f"gain to {name}" for name in plant.inputs)]]
    for name, rest, column in list(zip(plant.states, rests, design.gain.T, strict=True))[:_MOST_ROWS]:
        rows.append([name, f"{rest:.6g}", *(f"{entry + 0.0:+.6g}" for entry in column)])
    lines = [
        f"  {name} = {rest:.6g} + sum of gain * (state - held at)"
        for name, rest in zip(plant.inputs, point.input, strict=True)
    ]
    lines += table(rows) + _more(len(plant.states), "states: see design.gain")
    return lines + _tracking_and_limits(design)


def _observer_law(design: DesignCore, observer: Observer) -> list[str]:
    plant, point, (size, loads) = design.plant, design.operating_point, observer.load_entry.shape
    estimated = f"{size} state(s)" + (f" and {loads} constant load(s)" if loads else "")
    lines = paragraphs([f"An observer estimates {estimated} from the sensors, and a gain acts on the estimates."])
    rows = [["signal", "operating point"]]
    for names, rests in (plant.inputs, point.input), (plant.sensors[:_MOST_ROWS], point.state[:_MOST_ROWS]):
        rows += [[name, f"{rest:.6g}"] for name, rest in zip(names, rests, strict=True)]
    return lines + table(rows) + _more(len(plant.sensors), "sensors") + _tracking_and_limits(design)


def _tracking_and_limits(design: DesignCore) -> list[str]:
    plant, lines = design.plant, []
    for model in plant.internal_models:
        frequencies = ", ".join(f"{frequency:g}" for frequency in model.frequencies)
        unit = "rad/sample" if design.dt is None else "rad/s"
        tracking = f"{', '.join(model.outputs)} follows {', '.join(model.references)} at {frequencies} {unit}"
        where = f"The states of {model.name!r} run in the controller: " if design.observer is None else ""
        lines.append(f"  {where}{tracking}.")
    if design.limits is not None:
        for name, (lower, upper) in zip(plant.inputs, design.limits, strict=True):
            lines.append(f"  {name} is kept within {lower:g} to {upper:g}.")
    if not (design.law.C.any() or design.law.D.any()):
        lines += paragraphs([_NO_GAIN])
    return lines


def _sensor_fits(design: DesignCore) -> list[str]:
    if not design.sensor_fits:
        return []
    rows = table_rows(design.sensor_fits[:_MOST_ROWS], design.plant.inputs, design.dt)
    lines = table(rows) + _more(len(design.sensor_fits), "sensors: see design.sensor_fits")
    return lines + (paragraphs([_HELD_OUT]) if any(fit.held_out_fit is not None for fit in design.sensor_fits) else [])


def _margins(design: DesignCore) -> list[str]:
    lines = table(design.margins.rows())
    if len(design.plant.inputs) > 1:
        lines.append("  The gain, phase and delay margins are those of the worst input, changed alone.")
    return lines


def _more(count: int, what: str) -> list[str]:
    return [f"  and {count - _MOST_ROWS} more {what}"] if count > _MOST_ROWS else []


def _poles(design: DesignCore) -> list[str]:
    rows = [["", "radius", "time constant", "slowest poles"]]
    physical = slice(len(design.realisation.physical_states))
    open_loop = loop_poles(design.realisation.matrices()[0][physical, physical])
    for label, poles in ("open loop", open_loop), ("closed loop", design.poles):
        shown = [pole_text(pole) for pole in poles[poles.imag >= 0][:_MOST_POLES]]
        rows.append([label, f"{abs(poles[0]):.5g}", _time_constant(poles, design.dt), ", ".join(shown)])
    return table(rows) + ([] if design.decay is None else [f"  The radius asked for was {design.decay:g}."])


def _time_constant(poles: Array, dt: float | None) -> str:
    radius = abs(poles[0])
    if radius > 1 - _ROUNDING:
        return "not stable"
    samples = -1 / math.log(radius) if radius else 0.0
    return f"{samples:.3g} samples" if dt is None else f"{samples * dt:.4g} s"


def _stages(design: DesignCore) -> list[str]:
    rows = [["stage", "modes moved", "estimator", "rank", "conditioning", "one-step error"]]
    for stage in design.stages[:_MOST_ROWS]:
        fit = [str(stage.ranks), f"{stage.conditioning:.3g}", f"{stage.residual.max():.3g}"]
        moved = f"{len(stage.modes)} of {len(stage.dynamics)}"
        rows.append([stage.name, moved, stage.estimator, *(["-"] * 3 if stage.estimator == "known" else fit)])
    return table(rows) + _more(len(design.stages), "stages: see design.stages")


def _robustness(design: DesignCore) -> str:
    found = design.robustness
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
