"""Search the family for the fastest controller that keeps the bounds on the plants that fit the data."""

from __future__ import annotations

import contextlib
import itertools
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from cascadekit.errors import SolveError
from cascadekit.numerics.arrays import Array
from cascadekit.progress import progress
from cascadekit.synthesis.observers.loops import PEAK_QUANTILE, Controller, PlausibleLoops, Verdict
from cascadekit.synthesis.tuning.regulator import Family, Regulator

# Exceeding a bound by a factor f costs as much as errors f to this power times larger.
_PENALTY = 12.0
# How much the errors count: after a set-point step, a load at an input, and a load inside the plant, which stands for
# an error in the model.
_SETPOINT_WEIGHT, _LOAD_WEIGHT, _INNER_WEIGHT = 0.6, 0.4, 0.06
# The set-point steps that are tried, in standard deviations of the sensor in the log. None is so large that holding it
# takes more than this share of an input's room.
_MOVES, HOLDING_SHARE = np.array([0.3, 1, 3, 8]), 0.7
# A step after which the clipped loop does not settle counts as errors this many times the least of any gain.
_UNSETTLED = 1e3
# They are tried for so many efforts between each two of the grid.
_BETWEEN = 3
# Efforts are tried up to this many e-folds beyond the grid.
_BEYOND = 3.0
# A peak counts as no worse than this, and each unstable share of the plants as so many times that share more excess.
_WORST_PEAK, _UNSTABLE = 50.0, 10.0
# The model is trusted up to the frequency at which the plants that fit differ from it by this share.
_TRUSTED = 0.5
# A plant of more states than this gets half the trials, as each trial takes far longer.
_LARGE = 60
# The first grid has so many bandwidths of the regulator and of the filter.
_GRID = 6
# On it, the loads wander at these shares of the filter's bandwidth.
_DRIFTS = (0.15, 1.0)
# The simplex search starts with this step in the knobs, and ends after so many trials or once it has settled.
_SIMPLEX_STEP, _TRIALS, _SETTLED_COST, _SETTLED_KNOB = 0.9, 70, 0.01, 0.2
# The cost of knobs that give no controller, or lie beyond the efforts that were tried on set-points.
_FAILED = 1e3


class Bounds(NamedTuple):
    """The largest sensitivity peak and noise in an input, and how far the inputs can move, in the plant's units."""

    peak: float
    noise: float
    room: Array


@dataclass(frozen=True, eq=False)
class Candidate:
    """One controller, and how it did.

    Attributes:
        knobs: the logarithms of the effort, the jitter, the drift over the jitter, and the inner drift.
        excess: the largest factor by which it exceeds a bound; 1 or less where it keeps all.
        slowness: the weighted mean logarithm of its summed errors after set-point steps and load steps.
    """

    knobs: tuple[float, ...]
    regulator: Regulator
    gain: Array
    verdict: Verdict
    excess: float
    slowness: float

    @property
    def cost(self) -> float:
        """What the search minimises."""
        return self.slowness + _PENALTY * math.log(max(self.excess, 1))


class Search:
    """A coarse grid, and then a simplex search from its best point."""

    def __init__(self, family: Family, loops: PlausibleLoops, bounds: Bounds) -> None:
        self.family, self.loops, self.bounds = family, loops, bounds
        self.tried: list[Candidate] = []
        self._regulator = lru_cache(None)(self._new_regulator)
        self._filter = lru_cache(2)(self._new_filter)

    def _new_regulator(self, effort: float) -> tuple[Regulator, Array | float]:
        regulator = self.family.regulator(math.exp(effort))
        return regulator, self.family.oscillation(regulator, self.loops.angles)

    @cached_property
    def _setpoint_errors(self) -> tuple[Array, Array]:
        """Return efforts, and for each the mean logarithm of the error after set-point steps of several sizes.

        A firm gain is quick after a small step, but overshoots or is lost after one that clips the input.
        """
        efforts = np.unique([knobs[0] for knobs in self.grid])
        efforts = np.concatenate([[efforts[0] - _BEYOND], efforts, [efforts[-1] + _BEYOND]])
        between = np.interp(np.arange(_BETWEEN * (len(efforts) - 1) + 1) / _BETWEEN, range(len(efforts)), efforts)
        regulators = {}
        for effort in between.tolist():
            with contextlib.suppress(SolveError):
                regulators[effort] = self._regulator(effort)[0]
        if not regulators:
            raise SolveError("no gain stabilises the fitted model")
        room = self.bounds.room
        moves = np.minimum(_MOVES[:, None], HOLDING_SHARE * self.family.largest_move(room))
        errors = self.family.setpoint_errors(list(regulators.values()), moves, room)
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        errors = np.where(np.isfinite(errors).any(axis=0), np.minimum(errors, _UNSETTLED * errors.min(axis=0)), 1.0)
        return np.array(list(regulators)), np.log(errors).mean(axis=(1, 2))

    def _new_filter(self, jitter: float, drift: float, inner: float) -> tuple[Array, Array]:
        gain = self.family.kalman_gain(math.exp(jitter), math.exp(jitter + drift), math.exp(inner))
        return gain, self.loops.estimates(gain)

    @cached_property
    def least_effort(self) -> float:
        """The logarithm of the effort at which the regulator would be as fast as the model can be trusted to be.

        Feedforward inverts the model up to the regulator's bandwidth, and no bound on the feedback loop would see it.
        """
        loops, plant = self.loops, self.family.plant
        gains = loops.gain[:, plant.tracked].reshape(len(loops.angles), len(plant.tracked), -1, plant.B.shape[1])
        size = np.linalg.norm(gains[:, :, 0], axis=(1, 2))
        doubt = np.quantile(np.linalg.norm(gains - gains[:, :, :1], axis=(1, 3)), PEAK_QUANTILE, axis=1) / size
        beyond = np.flatnonzero((doubt > _TRUSTED) & (np.arange(len(doubt)) > doubt.argmin()))
        return math.log(size[beyond[0] :].max()) if len(beyond) else -math.inf

    def controller(self, candidate: Candidate) -> Controller:
        """Return the frequency response of a controller that was tried."""
        internal = self.family.oscillation(candidate.regulator, self.loops.angles)
        return self.loops.controller(self.loops.estimates(candidate.gain), candidate.regulator.feedback, internal)

    def cost(self, knobs: tuple[float, ...]) -> float:
        """Try one controller, and return its cost."""
        knobs = (max(knobs[0], self.least_effort), *knobs[1:])
        try:
            with np.errstate(all="ignore"):
                (regulator, internal), (gain, estimates) = self._regulator(knobs[0]), self._filter(*knobs[1:])
                verdict = self.loops.judge(self.loops.controller(estimates, regulator.feedback, internal))
                excess = self._excess(verdict)
                slowness = self._slowness(
                    float(np.interp(knobs[0], *self._setpoint_errors, _FAILED, _FAILED)),
                    self.family.load_errors(regulator, gain),
                )
        except (SolveError, np.linalg.LinAlgError, OverflowError, ValueError):
            return math.inf
        if not math.isfinite(excess + slowness):
            return math.inf
        self.tried.append(Candidate(knobs, regulator, gain, verdict, excess, slowness))
        return self.tried[-1].cost

    def _excess(self, verdict: Verdict) -> float:
        """Return the excess. It stays finite where loops are unstable, so that the search can tell bad from worse."""
        peak = min(verdict.peak, _WORST_PEAK) / self.bounds.peak
        lost = verdict.unstable / len(verdict.stable)
        return max(peak, verdict.noise / self.bounds.noise, 1.0 if lost else 0.0) * (1 + _UNSTABLE * lost)

    def _slowness(self, setpoint: float, loads: Array) -> float:
        at_input = self.family.plant.at_input >= 0
        inner = _INNER_WEIGHT * np.log(loads[~at_input]).mean() if not at_input.all() else 0.0
        outer = np.log(loads[at_input].sum()) if at_input.any() else 0.0
        return float(_SETPOINT_WEIGHT * setpoint + _LOAD_WEIGHT * outer + inner)

    @cached_property
    def grid(self) -> list[tuple[float, ...]]:
        """Return knobs that put each bandwidth near each of a range of frequencies."""
        loops, plant = self.loops, self.family.plant
        fitted = np.abs(loops.gain[:, :, : plant.B.shape[1]])
        # An LQR gain crosses over about where the plant's gain equals the effort, and a Kalman filter likewise.
        tracked, seen = (
            np.maximum.accumulate(gain.max(axis=(1, 2))[::-1])[::-1]
            for gain in (fitted[:, plant.tracked], fitted / plant.noise[:, None])
        )
        horizon = self.family.pace
        paces = np.geomspace(0.1 / horizon, 1.0, _GRID)
        # Below the plant's own bandwidth its gain is flat, and the knobs must go on beyond that.
        stretch = np.geomspace(4, 0.5, _GRID)
        efforts = np.log(np.interp(paces, loops.angles, tracked) * stretch)
        efforts = np.unique(np.maximum(efforts, self.least_effort))
        jitters = -np.log(np.interp(paces, loops.angles, seen) * stretch)
        filters = [
            (j, math.log(share * p), math.log(p / horizon))
            for j, p in zip(jitters, paces, strict=True)
            for share in _DRIFTS
        ]
        return [(effort, *knobs) for knobs, effort in itertools.product(filters, efforts)]

    def run(self, start: tuple[float, ...] | None = None) -> Candidate:
        """Return the fastest controller that keeps the bounds, or else the one that comes nearest.

        Given a `start`, it only looks briefly around that.
        """
        for knobs in progress([start] if start else self.grid, "Trying controllers"):
            self.cost(knobs)
        if not self.tried:
            raise SolveError(
                "No controller stabilises the fitted model: it has an unstable mode that the inputs cannot move or the "
                "sensors cannot see. Check the order of the stages and their connections, or give `order`."
            )
        self._refine(_TRIALS // 2 if start or self.family.plant.size > _LARGE else _TRIALS)
        kept = [candidate for candidate in self.tried if candidate.excess <= 1]
        return min(kept or self.tried, key=lambda candidate: candidate.cost)

    def _refine(self, trials: int) -> None:
        first = np.array(min(self.tried, key=lambda candidate: candidate.cost).knobs)
        free = len(first) - int((self.family.plant.at_input >= 0).all())
        ticks = iter(progress(range(trials), "Refining the best"))

        def cost(knobs: Array) -> float:
            next(ticks, None)
            return min(self.cost((*knobs, *first[free:])), _FAILED)

        simplex = first[:free] + _SIMPLEX_STEP * np.eye(free + 1, free, k=-1)
        options = {"initial_simplex": simplex, "maxfev": trials, "fatol": _SETTLED_COST, "xatol": _SETTLED_KNOB}
        optimize.minimize(cost, first[:free], method="Nelder-Mead", options=options)
        list(ticks)  # This ends the bar.
