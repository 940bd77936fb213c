"""What the search for PID gains minimises, and the bounds within which it does."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.pid.nested import TI, NestedLoops, Place
from cascadekit.synthesis.pid.plants import TrialPlants
from cascadekit.synthesis.tuning.bounds import FREE_OVERSHOOT, PENALTY, Bounds

# An inner loop runs by itself only while the loops are closed in turn, so its peak may be this many times the bound.
_ALONE = 1.5
# A limited sensor passes its limit by its loop's overshoot, so that is kept to this share of the step.
LIMITED_OVERSHOOT = 0.05
# The error after a load counts for this share, and that after a set-point step for the rest. Around an inner loop the
# latter counts for more, as it also stands for the loads that enter beyond that loop's sensor.
LOAD_SHARE, NESTED_LOAD_SHARE = 0.8, 0.25
# A tenth more than the free overshoot costs as much as 5% more error, and two tenths 22%.
_OVERSHOOT_COST = 5.0
# Only the outermost integrator removes a load that enters downstream, in a time that grows with ti. This weighs that.
_DOWNSTREAM_WEIGHT = 0.04


@dataclass(frozen=True, eq=False)
class Objective:
    """A weighted geometric mean of the summed errors after load steps and set-point steps, within `bounds`.

    A `rough` one is for a start, whose set-point weight is not yet tuned. It takes no account of overshoot.
    """

    plants: TrialPlants
    bounds: Bounds
    load_share: float
    rough: bool = False

    def trial(self, places: tuple[Place, ...], gains: Array) -> Trial:
        """Return one set of gains on all the plants."""
        return Trial(self, places, gains)

    def log_error(self, loops: NestedLoops, overshoot: Array | float) -> Array:
        """Return the logarithm of the error for each set of gains."""
        errors = self.load_share * np.log(loops.load_iae) + (1 - self.load_share) * np.log(loops.setpoint_iae)
        if self.rough:
            return errors.mean(axis=0)
        resets = np.log(np.delete(loops.gains[:, :, TI], loops.inner, axis=1)).T
        error = (errors + _DOWNSTREAM_WEIGHT * resets).mean(axis=0)
        return error + _OVERSHOOT_COST * np.maximum(overshoot - FREE_OVERSHOOT, 0) ** 2

    def excess(self, loops: NestedLoops) -> Array:
        """Return sets × plants × bounds: the factor by which each is exceeded, with a peak for each frequency."""
        peaks = [*loops.sensitivities, *(own / _ALONE for own in loops.own_sensitivities)]
        passed = [(1 + overshoot[..., None]) / (1 + LIMITED_OVERSHOOT) for overshoot in loops.limited_overshoots]
        return np.concatenate([*(peak / self.bounds.peak for peak in peaks), *passed], axis=2)


@dataclass(frozen=True, eq=False)
class Trial:
    """Loops with one table of `gains`, loops × 5, on all the plants of an `objective`."""

    objective: Objective
    places: tuple[Place, ...]
    gains: Array

    @cached_property
    def loops(self) -> NestedLoops:
        """Their responses."""
        return NestedLoops(self.objective.plants, self.places, self.gains[None])

    @cached_property
    def excess(self) -> Array:
        """Plants × bounds; see `Objective.excess`."""
        return self.objective.excess(self.loops)[0]

    @cached_property
    def violation(self) -> float:
        """The largest factor by which a bound is exceeded; see `Bounds.violation`."""
        response = self.loops.response
        worst = np.where(response.stable, self.excess.max(axis=1), 0)
        return max(self.objective.bounds.violation(response), self.objective.plants.usual(worst))

    @cached_property
    def overshoot(self) -> float:
        """The overshoot that the fitted plant and most of the others keep."""
        return max(self.objective.plants.usual(self.loops.overshoot[0]), 0.0)

    @cached_property
    def cost(self) -> float:
        """What the search minimises. It is inf where the loops are unstable on the fitted plant."""
        if self.loops.unstable[0, 0]:
            return math.inf
        error = self.objective.log_error(self.loops, 0.0 if self.objective.rough else self.overshoot)[0]
        return float(np.nan_to_num(error + PENALTY * math.log(max(self.violation, 1)), nan=np.inf))
