"""What the limits on inputs and on inner set-points do to tuned loops."""

from __future__ import annotations

import numpy as np

from cascadekit.design.loop import Loop
from cascadekit.findings import Finding
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.pid.objective import LIMITED_OVERSHOOT, Trial

# The log covers about so many standard deviations of a sensor either way. Far more means that the limits hardly bind.
_LOGGED, _FAR = 3.0, 30.0
# Steps of these multiples of the largest that does not clip are simulated, each for so many settling times.
_STEP_SIZES, _SETTLING_TIMES, _MOST_SAMPLES = (3.0, 10.0, 30.0), 3, 3000


def limit_findings(best: Trial, loop: Loop, logged: Array) -> list[Finding]:
    """Return the findings for a `loop` with its limits, whose inputs had the `logged` ranges."""
    law, found = loop.law, list[Finding]()
    if not law.bounds:
        return found
    for place, (overshoots,) in zip((p for p in best.places if p.limited), best.loops.limited_overshoots, strict=True):
        if (overshoot := best.objective.plants.usual(overshoots)) > 2 * LIMITED_OVERSHOOT:
            text = (
                f"The loop on {law.sensors[place.sensor]!r} overshoots by {overshoot:.0%}, so that sensor can pass its "
                "limits by that share of its move. Set them that much tighter."
            )
            found.append(Finding.of("large-overshoot", text))
    names, rest = law.sensors + law.inputs, np.concatenate([law.sensor0, law.input0])
    unit, room = best.objective.plants.sensor_unit, np.tile([-np.inf, np.inf], (len(names), 1))
    covered = np.vstack([law.sensor0[:, None] + np.outer(unit, [-_LOGGED, _LOGGED]), logged])
    for name, lower, upper in law.bounds:
        at = names.index(name)
        room[at] = lower - rest[at], upper - rest[at]
        if lower > covered[at, 1] or upper < covered[at, 0]:
            text = (
                f"The limits of {name!r}, {lower:g} to {upper:g}, exclude all of the log, where it lay about "
                f"{rest[at]:.4g}. Give limits in absolute units, or record a log where the plant is to run."
            )
            return [*found, Finding.of("limited-reach", text, critical=True)]
    closed, entry, outputs, through = loop.matrices()
    steady = outputs @ np.linalg.solve(np.eye(len(closed)) - closed, entry) + through
    for source, sensor in enumerate(law.tracked):
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = np.sort(room / steady[:, [source]], axis=1)
        lowest, highest = np.nanmax(ends[:, 0]), np.nanmin(ends[:, 1])
        inner = any(place.limited for place in best.places)
        if (inner or not lowest < 0 < highest) and min(-lowest, highest) < _FAR * unit[sensor]:
            held = f"from about {rest[sensor] + lowest:.4g} to {rest[sensor] + highest:.4g}"
            text = f"Within the limits, {names[sensor]!r} can be held {held if lowest < highest else 'nowhere'}."
            found.append(Finding.of("limited-reach", text, critical=not lowest < highest))
        if lowest < 0 < highest and loop.margins.gain_reduction_margin:
            farthest = np.clip(max(lowest, highest, key=abs), -_FAR * unit[sensor], _FAR * unit[sensor])
            found += _on_large_steps(loop, source, room, farthest)
    return found


def _on_large_steps(loop: Loop, source: int, room: Array, reach: float) -> list[Finding]:
    """Return a note on the least step that overshoots by more than itself. Clipping acts like a loss of gain."""
    sensor, samples = loop.law.tracked[source], int(min(_SETTLING_TIMES * loop.settling[0] + 1, _MOST_SAMPLES))
    step = np.outer(np.arange(len(loop.sources)) == source, np.ones(samples))
    unclipped = 1 / (np.abs(loop.linear_response(step)).max(axis=1) / np.abs(room).min(axis=1)).max()
    for size in (np.sign(reach) * unclipped * times for times in _STEP_SIZES if unclipped * times < abs(reach)):
        if not ((loop.simulate(size * step)[sensor] - loop.law.sensor0[sensor]) / size).max() < 2:
            text = (
                f"Within these limits, the model swings wildly after a set-point step of {abs(size):.2g} in "
                f"{loop.law.sensors[sensor]!r}. Steps up to {unclipped:.2g} do not clip. Ramp large moves."
            )
            return [Finding.of("large-step", text)]
    return []
