"""What the limits on inputs and on inner set-points do to tuned loops."""

from __future__ import annotations

import numpy as np

from cascadekit.design.loop import Loop
from cascadekit.findings import Finding
from cascadekit.synthesis.pid.objective import LIMITED_OVERSHOOT, Trial

# Limits hardly bind if a sensor can be held so many of its standard deviations in the log away.
_FAR = 30.0
# Steps of these multiples of the largest that does not clip are simulated, each for so many settling times.
_STEP_SIZES, _SETTLING_TIMES, _MOST_SAMPLES = (3.0, 10.0, 30.0), 3, 3000


def limit_findings(best: Trial, loop: Loop) -> list[Finding]:
    """Return the findings for a `loop` with its limits."""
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
    unit = best.objective.plants.sensor_unit
    for source, sensor in enumerate(law.tracked):
        (lowest, highest), rest = loop.reach(source), law.sensor0[sensor]
        inner = any(place.limited for place in best.places)
        if (inner or not lowest < 0 < highest) and min(-lowest, highest) < _FAR * unit[sensor]:
            held = f"from about {rest + lowest:.4g} to {rest + highest:.4g}"
            text = f"Within the limits, {law.sensors[sensor]!r} can be held {held if lowest < highest else 'nowhere'}."
            found.append(Finding.of("limited-reach", text, critical=not lowest < highest))
        if lowest < 0 < highest and loop.margins.gain_reduction_margin:
            farthest = np.clip(max(lowest, highest, key=abs), -_FAR * unit[sensor], _FAR * unit[sensor])
            found += _on_large_steps(loop, source, farthest)
    return found


def _on_large_steps(loop: Loop, source: int, reach: float) -> list[Finding]:
    """Return a note on the least step that overshoots by more than itself. Clipping acts like a loss of gain."""
    sensor, samples = loop.law.tracked[source], int(min(_SETTLING_TIMES * loop.settling[0] + 1, _MOST_SAMPLES))
    step = np.outer(np.arange(len(loop.sources)) == source, np.ones(samples))
    unclipped = 1 / (np.abs(loop.linear_response(step)).max(axis=1) / np.abs(loop.law.room).min(axis=1)).max()
    for size in (np.sign(reach) * unclipped * times for times in _STEP_SIZES if unclipped * times < abs(reach)):
        if not ((loop.simulate(size * step)[sensor] - loop.law.sensor0[sensor]) / size).max() < 2:
            text = (
                f"Within these limits, the model swings wildly after a set-point step of {abs(size):.2g} in "
                f"{loop.law.sensors[sensor]!r}. Steps up to {unclipped:.2g} do not clip. Ramp large moves."
            )
            return [Finding.of("large-step", text)]
    return []
