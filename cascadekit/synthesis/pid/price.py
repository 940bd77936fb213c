"""What it costs to have PID loops in place of the default controller."""

from __future__ import annotations

import numpy as np

from cascadekit.errors import CascadeError
from cascadekit.findings import Finding
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.synthesis.pid.objective import Trial
from cascadekit.synthesis.tuning.bounds import FEW_PLANTS
from cascadekit.synthesis.tuning.searched import Searched

# No controller's set-point error is below the dead time, and good ones have about three times that. The default's
# search is run only for loops that have over so many times, though they use less than this share of the noise allowed.
_SLOW, _QUIET = 6.0, 0.9
# PID loops are much worse where their two errors are, in the geometric mean, this many times the default's.
_MUCH_WORSE = 1.5


def price(fit: SensorsFit, best: Trial) -> list[Finding]:
    """Return the note that the default controller does much better than these loops, where it does."""
    loops, bounds, steps = best.loops, best.objective.bounds, best.objective.plants.steps
    dead_time = 1 + sum(found.delay for found in fit.sensor_fits)
    slow = loops.setpoint_iae.max() > _SLOW * dead_time and loops.response.noise < _QUIET * bounds.noise
    missed = bounds.violation(loops.response) > 1
    if not slow and not missed:
        return []
    try:
        _, search, found = Searched.of(fit, fit, fit.plants(FEW_PLANTS), bounds)
    except CascadeError:
        return []
    if found.violation > 1:
        return []
    if missed:
        return [Finding.of("pid-price", "The default controller keeps the bounds that these loops miss.")]
    controller, gain, tracked = search.built(found.parameters)[2], search.plants.gain[0], search.lqg.plant.tracked
    pole, delay = found.setpoint_pole, np.exp(-1j * search.plants.angles)[:, None, None]
    forward = found.regulator.feedforward * (1 - pole) / (1 - pole * delay)
    followed, load = (each[:, tracked] for each in controller.around(gain, forward))
    theirs = (
        steps.iae(steps.step(np.moveaxis(each, 0, 2))).sum(axis=1) for each in (load, followed - np.eye(len(tracked)))
    )
    ours = loops.load_iae, loops.setpoint_iae
    after_load, after_step = (np.exp(np.log(a).mean() - np.log(b).mean()) for a, b in zip(ours, theirs, strict=True))
    text = (
        f"On the fitted plant, these loops leave about {after_step:.2g} times the default controller's error after a "
        f"small set-point step, and {after_load:.2g} times after a load. Use that one if your hardware can run it."
    )
    return [Finding.of("pid-price", text)] if after_load * after_step > _MUCH_WORSE**2 else []
