"""The simplest nested PID loops that are about as good as the best."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from cascadekit.model.interconnection import Interconnection
from cascadekit.synthesis.pid.nested import TD, TF, TI, B, Place, inner_loops
from cascadekit.synthesis.pid.objective import Objective, Trial
from cascadekit.synthesis.pid.refine import refined
from cascadekit.synthesis.pid.walk import InnerFirst

# A loop or a term is kept only if the errors would be larger by this share without it. Less is lost in a fit's error.
LOOP_EARNS, TERM_EARNS = 0.05, 0.02
# The steps in a round of a full refinement, and of one that only has to show whether something can be spared.
_FULL, _BRIEF = 25, 10
# A start that exceeds a bound by this factor may owe that to firm inner loops, as where they excite a resonance.
# So the walk is tried up to so many times, with ever softer ones.
_STRAINED, _TRIES = 1.2, 3
# A term is plainly needed if the loops exceed a bound by this factor without it.
_NEEDED = 3.5
# A refinement seldom gains more than a factor of 3, so a start that is that much worse than another is given up.
_HOPELESS = math.log(3)
_NO_GAINS = np.zeros((0, 5))


@dataclass(frozen=True, eq=False)
class PIDSearch:
    """Walks the `plant` for a start, refines it, and drops what earns nothing."""

    plant: Interconnection
    objective: Objective
    derivative: bool

    def _start(self, places: tuple[Place, ...], tries: int = 1) -> Trial:
        visitor, found = InnerFirst(self.objective, places, self.plant.sensors, self.derivative), []
        for softness in range(1, tries + 1):
            found.append(self.plant.accept(replace(visitor, softness=softness), self.objective.trial((), _NO_GAINS)))
            if found[-1].violation < _STRAINED:
                break
        return min(found, key=lambda trial: trial.cost)

    def run(self, places: tuple[Place, ...]) -> Trial:
        """Return the best loops at these places or at some of them. Their cost is inf if none is stable."""
        start = self._start(places, _TRIES if inner_loops(places) else 1)
        best = refined(self.objective.trial(places, start.gains), _FULL)
        for place in [places[at] for at in inner_loops(places) if not places[at].limited]:
            fewer = self._start(tuple(other for other in best.places if other != place))
            if fewer.cost < start.cost + _HOPELESS:
                found = refined(self.objective.trial(fewer.places, fewer.gains), _BRIEF, best.cost + 2 * LOOP_EARNS)
                if found.cost < best.cost + LOOP_EARNS:
                    start, best = fewer, found
        return refined(_fewest_terms(best), _FULL) if math.isfinite(best.cost) else best


def speed_up(best: Trial, easier: Objective) -> float:
    """Return by what factor the same terms could cut the errors under an `easier` objective."""
    start = replace(best, objective=easier)
    return math.exp(start.cost - refined(start, _BRIEF).cost)


def _fewest_terms(best: Trial) -> Trial:
    """Try each loop without its derivative, and each inner one that keeps no limit without its integral."""
    spare = [at for at in inner_loops(best.places) if not best.places[at].limited]
    terms = [(at, [TD, TF], [0.0, 0.0]) for at in range(len(best.places))]
    for at, columns, absent in terms + [(at, [TI, B], [math.inf, 1.0]) for at in spare]:
        if best.gains[at, columns[0]] != absent[0]:
            gains = best.gains.copy()
            gains[at, columns] = absent
            if (found := replace(best, gains=gains)).violation < _NEEDED * max(best.violation, 1):
                found = refined(found, _BRIEF, best.cost + 3 * TERM_EARNS)
                best = found if found.cost < best.cost + TERM_EARNS else best
    return best
