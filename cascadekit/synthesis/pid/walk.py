"""First gains for nested loops, found as an engineer finds them: one loop at a time, from the inner one outwards."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from cascadekit.model.stage import Stage
from cascadekit.model.visitor import Visitor
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.pid.nested import KP, NestedLoops, Place, inner_loops, pid_response
from cascadekit.synthesis.pid.objective import Objective, Trial
from cascadekit.synthesis.tuning.bounds import PENALTY

# Crossover frequencies are tried this factor apart, up to so many rad/sample.
_SPACING, _FASTEST = 1.5, 1.5
# At each, ti and td are these multiples of its reciprocal: from a dead time's needs to a double integrator's.
_RESETS, _RATES = (0.03, 0.15, 0.5, 1.5, 4.0, 10.0), (0.02, 0.4, 1.2, 3.5)
# The first filter has this share of td, and the first set-point weight of an outermost loop is this.
_FILTER, _WEIGHT = 0.12, 0.6
# An inner loop starts within this power of the peak and this share of the noise, which leaves room for those around it.
_INNER_PEAK, _INNER_NOISE = 0.8, 0.3
# At most so many sets of gains are tried on all the plants.
_MOST_TRIALS = 40


@dataclass(frozen=True, eq=False)
class InnerFirst(Visitor):
    """Closes the loops of each stage around those upstream. It carries the `Trial` of the loops so far.

    Attributes:
        places: all the loops that are wanted, inner first.
        sensors: the names of the plant's sensors.
        derivative: whether a loop may have that term.
        softness: how many times over an inner loop leaves room for those around it.
    """

    objective: Objective
    places: tuple[Place, ...]
    sensors: tuple[str, ...]
    derivative: bool
    softness: int = 1

    def visit_stage(self, stage: Stage, carried: Trial) -> Trial:
        """Add the loop on each of this stage's sensors that is to have one."""
        for place in self.places[len(carried.places) :]:
            if self.sensors[place.sensor] in stage.subsystem.sensors:
                carried = self._close(carried, place)
        return carried

    def _close(self, inside: Trial, place: Place) -> Trial:
        """Return the best of a grid of gains. None costs less on all the plants than on the fitted one alone."""
        places, inner = (*inside.places, place), len(inside.places) in inner_loops(self.places)
        plants, bounds = self.objective.plants, self.objective.bounds
        if inner:
            power, share = _INNER_PEAK**self.softness**2, _INNER_NOISE**self.softness**2
            bounds = replace(bounds, peak=bounds.peak**power, noise=bounds.noise * share)
        objective, grid = replace(self.objective, bounds=bounds, rough=True), self._grid(inside, place, inner)
        gains = np.concatenate([np.broadcast_to(inside.gains, (len(grid), *inside.gains.shape)), grid[:, None]], axis=1)
        loops = NestedLoops(plants[[0]], places, gains)
        excess = np.maximum(objective.excess(loops).max(axis=(1, 2)), loops.noise.max(axis=1) / bounds.noise)
        least = objective.log_error(loops, 0.0) + PENALTY * np.log(np.maximum(excess, 1))
        # Where no loop is stable yet, as another input's is needed too, the fewest unstable poles decide.
        order = np.lexsort([least, loops.unstable[:, 0]])
        best = objective.trial(places, gains[order[0]])
        for at in order[1:_MOST_TRIALS]:
            if loops.unstable[at, 0] or least[at] >= best.cost:
                break
            best = min(best, objective.trial(places, gains[at]), key=lambda trial: trial.cost)
        if best.loops.response.unstable:
            # The plants differ so much that all the quick loops fail on some. So the slow ones get a turn.
            stable = [at for at in order[_MOST_TRIALS:] if not loops.unstable[at, 0] and least[at] < best.cost]
            spread = stable[:: len(stable) // _MOST_TRIALS + 1]
            best = min([best, *(objective.trial(places, gains[at]) for at in spread)], key=lambda trial: trial.cost)
        return best

    def _grid(self, inside: Trial, place: Place, inner: bool) -> Array:
        """Return gains with which the new loop crosses over at each of a range of frequencies, with a phase lag."""
        plants = self.objective.plants
        angles, slowest = plants.responses.angles, 1 / plants.steps.times[-1]
        seen = NestedLoops(plants[[0]], inside.places, inside.gains[None]).commanded(place.sensor, place.input)[0, 0]
        wanted = np.geomspace(slowest, _FASTEST, math.ceil(math.log(_FASTEST / slowest, _SPACING)))
        resets = _RESETS + (math.inf,) * (inner and not place.limited)
        shapes = [(ti, td) for ti in resets for td in (_RATES if self.derivative else [0.0]) if td < 2 * ti]
        weight, found = _WEIGHT if place.limited or not inner else 1.0, []
        for at in np.unique(np.searchsorted(angles, wanted)):
            time = 1 / angles[at]
            gains = np.array([(1, ti * time, td * time, _FILTER * td * time, weight) for ti, td in shapes])
            loop = pid_response(gains, angles[[at]])[1][:, 0] * seen[at]
            gains[:, KP] = np.where(loop.imag < 0, 1, -1) / np.abs(loop)
            found.append(gains)
        return np.concatenate(found)
