"""The settings of PID loops as text, complete enough to be typed into another block."""

from __future__ import annotations

import math

import numpy as np

from cascadekit.design.blocks import PID
from cascadekit.design.law import ControlLaw
from cascadekit.text import paragraphs, table, unit_of_time

_FORM = (
    "With set-point r, sensor y and its operating point y0, each loop's output is "
    "bias + kp [b (r - y0) - (y - y0) + (r - y) / (ti s) - td s y / (1 + tf s)], where s = (1 - 1/z) / dt. "
    "The derivative acts on the sensor alone. An integrator stops while it would push a clipped signal further. "
    "Gains are in the signals' own units, not in percent of span. A block with a switch for the action takes them "
    "without their sign."
)
_FEEDFORWARD = (
    "A feedforward adds gain (1 + lead s) / (1 + lag s) times the disturbance's distance from its operating point, "
    "one dead time later, before any limit."
)


def settings(law: ControlLaw) -> list[str]:
    """Return the lines that give every loop, inner first, and every feedforward."""
    unit = unit_of_time(law.dt, plural=True)
    lines = paragraphs(["Run every loop once each sample" + ("." if law.dt is None else f": dt = {law.dt:.9g} s.")])
    for name, chain in zip(law.inputs, law.chains, strict=True):
        if not chain:
            lines += ["", f"  {name} stays at {_signal(law, name)[0]:.9g}."]
        for drives, loop in zip([name, *(loop.sensor for loop in chain)], chain, strict=False):
            kind = "P" + "I" * (loop.ti < math.inf) + "D" * (loop.td > 0)
            lines += ["", f"  {kind} on {_shown(loop.sensor)}, which sets {_target(law, drives)}"]
            lines += [f"  {line}" for line in table(_loop_rows(law, loop, drives, unit))]
    for path in law.feedforwards:
        times = {"lead": path.lead, "lag": path.lag, "dead time": path.delay}
        rows = [["gain", f"{path.gain:.6g} {_shown(path.target)} per {_shown(path.disturbance)}"]]
        rows += [[label, f"{time:.6g} {unit}"] for label, time in times.items()]
        rows.append(["operating point", f"{law.disturbance0[law.disturbances.index(path.disturbance)]:.9g}"])
        lines += ["", f"  Feedforward of {path.disturbance}, added to {_target(law, path.target)}"]
        lines += [f"  {line}" for line in table(rows)]
    return [*lines, "", *paragraphs([_FORM] + [_FEEDFORWARD] * bool(law.feedforwards))]


def _target(law: ControlLaw, name: str) -> str:
    return "the set-point of " * (name not in law.inputs) + _shown(name)


def _shown(name: str) -> str:
    """Return a name that cannot be read as more digits of the figure before it."""
    return repr(name) if name[0].isdigit() else name


def _signal(law: ControlLaw, name: str) -> tuple[float, float, float]:
    """Return the operating point and the limits of an input or of a sensor's set-point."""
    rest = dict(zip(law.inputs + law.sensors, np.concatenate([law.input0, law.sensor0]), strict=True))[name]
    return rest, *next((limits for limited, *limits in law.bounds if limited == name), (-math.inf, math.inf))


def _loop_rows(law: ControlLaw, loop: PID, drives: str, unit: str) -> list[list[str]]:
    (bias, lower, upper), rest = _signal(law, drives), _signal(law, loop.sensor)[0]
    drives, sensor = _shown(drives), _shown(loop.sensor)
    per = f"{drives} per {sensor}"
    standard, parallel = [f"kp = {loop.kp:.6g} {per}"], [f"kp = {loop.kp:.6g} {per}"]
    if loop.ti < math.inf:
        standard.append(f"ti = {loop.ti:.6g} {unit}")
        parallel.append(f"ki = {loop.kp / loop.ti:.6g} {per} per {unit_of_time(law.dt)}")
    if loop.td:
        standard.append(f"td = {loop.td:.6g} {unit}")
        parallel.append(f"kd = {loop.kp * loop.td:.6g} {drives} {unit} per {sensor}")
    rows = [["standard form", ", ".join(standard)], ["parallel form", ", ".join(parallel)]]
    if loop.td:
        ratio = f" (N = td / tf = {loop.td / loop.tf:.6g})" if loop.tf else " (none)"
        rows.append(["derivative filter", f"tf = {loop.tf:.6g} {unit}{ratio}"])
    action = "reverse: the output falls" if loop.kp > 0 else "direct: the output rises"
    span, over = (upper - lower, "its whole range") if upper - lower < math.inf else (100.0, "100")
    absolute = f" ({bias + loop.kp * (1 - loop.b) * rest:.9g} in a block that computes b r - y)"
    rows += [
        ["set-point weight", f"b = {loop.b:.6g}"],
        ["action", f"{action} as {sensor} rises"],
        ["proportional band", f"{span / abs(loop.kp):.6g} of {sensor} moves the output by {over}"],
        ["bias", f"{bias:.9g} at y0 = {rest:.9g}" + absolute * bool(loop.b != 1 and rest)],
    ]
    return rows + [["output limits", f"{lower:.9g} to {upper:.9g}"]] * bool(np.isfinite([lower, upper]).any())
