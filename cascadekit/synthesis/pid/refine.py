"""Move all the gains of nested loops together, by sequential quadratic programming (Kraft, 1988).

The bounds are constraints at each frequency, as in Hast, Åström, Bernhardsson and Boyd, "PID design by convex-concave
optimization", ECC 2013. They are put on the few plants that decide them, and the result is then judged on all.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import optimize

from cascadekit.design.loop_response import usual
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.pid.nested import TD, TI, NestedLoops
from cascadekit.synthesis.pid.objective import Trial
from cascadekit.synthesis.pid.variables import MOST_RATE, Variables
from cascadekit.synthesis.tuning.bounds import PENALTY

# The search aims this far inside the bounds, which leaves room to round the gains.
_INSIDE = 0.002
# So many plants are added in each round of those that must keep the bounds, and so many of those that need not.
_DECIDING, _EXEMPT = 3, 2
# The latter keep this many times the bounds, so as to stay stable.
_LOOSER = 2.0
# The worst plant in each band of so many frequencies is one constraint. Where plants tie that has a kink, at which the
# solver stalls, so the many pairs of plant and frequency that are nearest to a bound are constraints too.
_BAND, _NEAREST = 3, 120
# No gain moves by more than so many e-folds in a round, and a round ends once the cost has settled to this.
_REACH, _SETTLED = 3.0, 1e-4
# There are at most so many rounds. They end once the cost on all the plants is this near to that on the few.
_ROUNDS, _ALIKE = 4, 0.005
# Loops that exceed a bound by less than this factor get so many more steps to come within it.
_NEARLY, _LAST_STEPS = 1.05, 4
# The step of the finite differences, and the cost of unstable loops: above any other, but finite.
_STEP, _UNSTABLE = 1e-5, 1e3


@np.errstate(all="ignore")
def refined(start: Trial, steps: int, wanted: float = math.inf) -> Trial:
    """Return the best loops found in a few rounds of so many `steps`. A term that is absent stays so.

    It gives up once the cost is not below `wanted` even on the few plants of a round.
    """
    best, latest, kept, exempt = start, start, {0}, set[int]()
    for _ in range(_ROUNDS if math.isfinite(start.cost) else 0):
        more, worst = _deciding(latest)
        kept, exempt = (kept | more) - (worst - {0}), (exempt | worst) - more - {0}
        latest, expected, settled = _Round(best, sorted(kept), sorted(exempt)).run(steps)
        best = min(best, latest, key=lambda trial: trial.cost)
        if expected > wanted or (settled and best.cost < expected + _ALIKE):
            break
    if 1 < best.violation < _NEARLY and best.cost < wanted:
        # A summed |error| has kinks, at which the solver can stall just outside a bound. Without it, it steps inside.
        more, worst = _deciding(best)
        inside = _Round(best, sorted((kept | more) - (worst - {0})), sorted(worst - {0})).run(_LAST_STEPS, care=0.0)[0]
        best = min(best, inside, key=lambda trial: trial.cost)
    return best


def _deciding(trial: Trial) -> tuple[set[int], set[int]]:
    """Return the plants that come nearest to a bound among the share that must keep them, and the worst of the rest."""
    worst = np.where(trial.loops.response.stable, trial.excess.max(axis=1), np.inf)
    within = np.flatnonzero(worst <= trial.objective.plants.usual(worst))
    excess = trial.excess[within]
    nearest = dict.fromkeys(within[excess.argmax(axis=0)[np.argsort(-excess.max(axis=0))]].tolist())
    beyond = [at for at in np.argsort(-worst).tolist() if at not in within]
    overshooting = usual(trial.loops.overshoot[0], trial.objective.plants.responses.labels)
    return {*list(nearest)[:_DECIDING], overshooting} - set(beyond), set(beyond[:_EXEMPT])


class _Round:
    """One run of the solver on a few plants. Its last variable is the cost of exceeding the bounds."""

    def __init__(self, start: Trial, kept: list[int], exempt: list[int]) -> None:
        self.start, self.objective, gains = start, start.objective, start.gains
        stable = start.loops.response.stable
        kept, exempt = ([at for at in plants if stable[at]] for plants in (kept, exempt))
        self.plants, self.kept = self.objective.plants[kept + exempt], len(kept)
        self.allowed = np.repeat([1, _LOOSER], [len(kept), len(exempt)])[:, None]
        self.nearest = np.argsort(-start.excess[kept + exempt] / self.allowed, axis=None)[:_NEAREST]
        self.variables = Variables(start)
        self.best = math.inf, gains
        self.values, self.slopes = lru_cache(1)(self._values), lru_cache(1)(self._slopes)

    def _loops(self, values: Array) -> NestedLoops:
        return NestedLoops(self.plants, self.start.places, self.variables.gains(values))

    def _figures(self, loops: NestedLoops) -> Array:
        """Return, for each set of gains, the logarithms of its error and of its excess over each bound."""
        error = self.objective.log_error(loops, loops.overshoot[:, : self.kept].max(axis=1))
        excess = self.objective.excess(loops) / self.allowed
        bands = np.maximum.reduceat(excess.max(axis=1), np.arange(0, excess.shape[2], _BAND), axis=1)
        nearest = excess.reshape(len(excess), -1)[:, self.nearest]
        rates = loops.gains[..., TD] / loops.gains[..., TI] / MOST_RATE
        excess = np.hstack([bands, nearest, loops.noise / self.objective.bounds.noise, rates])
        # Far inside a bound the solver is spared its slope.
        return np.column_stack([error, np.log(np.maximum(excess, 0.1)) + _INSIDE])

    def _values(self, variables: tuple[float, ...]) -> Array:
        loops = self._loops(np.array([variables]))
        (figures,) = self._figures(loops)
        if loops.unstable.any() or not np.isfinite(figures).all():
            return np.append(_UNSTABLE, np.zeros(len(figures) - 1))
        if (cost := figures[0] + PENALTY * max(figures[1:].max(), 0)) < self.best[0]:
            self.best = cost, loops.gains[0]
        return figures

    def _slopes(self, variables: tuple[float, ...]) -> Array:
        figures = self._figures(self._loops(variables + _STEP * np.eye(len(variables) + 1, len(variables), -1)))
        slopes = (figures[1:] - figures[0]).T / _STEP
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def run(self, steps: int, care: float = 1.0) -> tuple[Trial, float, bool]:
        """Return the best loops that were met, their cost on these few plants, and whether they have settled.

        The error counts by the share `care`.
        """
        first, lower, upper = self.variables.ranges(_REACH)
        excess = self.values(tuple(first))[1:]
        within = {
            "type": "ineq",
            "fun": lambda x: x[-1] / PENALTY - self.values(tuple(x[:-1]))[1:],
            "jac": lambda x: np.column_stack([-self.slopes(tuple(x[:-1]))[1:], np.full(len(excess), 1 / PENALTY)]),
        }
        result = optimize.minimize(
            lambda x: care * self.values(tuple(x[:-1]))[0] + x[-1],
            np.append(first, PENALTY * max(excess.max(), 0)),
            jac=lambda x: np.append(care * self.slopes(tuple(x[:-1]))[0], 1),
            method="SLSQP",
            bounds=optimize.Bounds(np.append(lower, 0), np.append(upper, np.inf)),
            constraints=within,
            options={"maxiter": steps, "ftol": _SETTLED},
        )
        settled = result.nit < steps and np.abs(result.x[:-1] - first).max() < 0.99 * _REACH
        return self.objective.trial(self.start.places, self.best[1]), self.best[0], settled
