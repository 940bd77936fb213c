"""Search for the fastest LQG controller that keeps the bounds on the plants that fit the data."""

from __future__ import annotations

import contextlib
import itertools
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import optimize

from cascadekit.design.loop_response import PEAK_QUANTILE, ControllerResponse, LoopResponse, PlantResponses, shown
from cascadekit.errors import SolveError
from cascadekit.numerics.arrays import Array
from cascadekit.progress import progress
from cascadekit.synthesis.tuning.bounds import PENALTY, Bounds
from cascadekit.synthesis.tuning.lqg import OffsetFreeLQG, Regulator
from cascadekit.synthesis.tuning.shown_steps import ShownSteps

# How much the errors count: after a set-point step, a load at an input, and a load inside the plant, which stands for
# an error in the model.
_SETPOINT_WEIGHT, _LOAD_WEIGHT, _INNER_WEIGHT = 0.6, 0.4, 0.06
# Set-point steps from those that never clip to those that do, in standard deviations of the sensor in the log.
_MOVES = np.array([0.3, 1, 3, 8])
# A step after which the clipped loop does not settle counts as errors this many times the least of any gain.
_UNSETTLED = 1e3
# Clipped steps are slow to simulate, so their errors are interpolated: from so many input weights between each two of
# the grid, and up to this many e-folds beyond it.
_BETWEEN, _BEYOND = 3, 3.0
# The model is trusted up to the frequency at which the plants that fit differ from it by this share.
_TRUSTED = 0.5
# A set-point filter that would lag by fewer samples than this is left out.
_LEAST_LAG = 0.5
# A plant of more states than this gets half the trials, as each trial takes far longer.
LARGE = 60
# The first grid has so many bandwidths of regulator and filter, and loads that drift at these shares of the latter.
_GRID, _DRIFTS = 6, (0.15, 1.0)
# The simplex starts at about the grid's spacing, and ends after so many trials or once the cost has settled to 1%.
_SIMPLEX_STEP, _TRIALS, _SETTLED_COST, _SETTLED_PARAMETER = 0.9, 70, 0.01, 0.2
# The cost where there is no controller: above any real one, but finite, as the simplex method needs.
_FAILED = 1e3


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One controller, and how it did.

    Attributes:
        parameters: the logarithms of the input weight, the process noise, the loads' drift over that noise, and the
            drift of loads inside the plant.
        violation: see `Bounds.violation`.
        log_iae: the weighted mean logarithm of its summed errors after set-point steps and load steps.
        setpoint_pole: that of its set-point filter; 0 for none.
    """

    parameters: tuple[float, ...]
    regulator: Regulator
    kalman: Array
    response: LoopResponse
    violation: float
    log_iae: float
    setpoint_pole: float

    @property
    def cost(self) -> float:
        """What the search minimises."""
        return self.log_iae + PENALTY * math.log(max(self.violation, 1))


class LQGSearch:
    """A coarse grid, and then the simplex method (Nelder and Mead, 1965) from its best point.

    `most_scatter` is a further bound, on `LoopResponse.scatter`.
    """

    def __init__(
        self, lqg: OffsetFreeLQG, plants: PlantResponses, bounds: Bounds, most_scatter: Array | None = None
    ) -> None:
        self.lqg, self.plants, self.bounds, self.most_scatter = lqg, plants, bounds, most_scatter
        self.tried: list[Evaluation] = []
        self._regulator = lru_cache(None)(lambda weight: lqg.regulator(math.exp(weight)))
        self._filter = lru_cache(2)(self._new_filter)

    @cached_property
    def _setpoint_errors(self) -> tuple[Array, Array, Array]:
        """Return input weights, and the mean logarithm of their errors after all set-point steps and after the least.

        A firm gain is quick after a small step, but overshoots or is lost after one that clips the input.
        """
        weights = np.unique([parameters[0] for parameters in self.grid])
        weights = np.concatenate([[weights[0] - _BEYOND], weights, [weights[-1] + _BEYOND]])
        between = np.interp(np.arange(_BETWEEN * (len(weights) - 1) + 1) / _BETWEEN, range(len(weights)), weights)
        regulators = {}
        for weight in between.tolist():
            with contextlib.suppress(SolveError):
                regulators[weight] = self._regulator(weight)
        if not regulators:
            raise SolveError("no gain stabilises the fitted model")
        errors = self.lqg.setpoint_errors(list(regulators.values()), _MOVES, self.bounds.headroom)[1]
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        errors = np.where(np.isfinite(errors).any(axis=0), np.minimum(errors, _UNSETTLED * errors.min(axis=0)), 1.0)
        return np.array(list(regulators)), np.log(errors).mean(axis=(1, 2)), np.log(errors[:, 0]).mean(axis=1)

    def _new_filter(self, noise: float, drift: float, inner: float) -> tuple[Array, Array]:
        gain = self.lqg.kalman_gain(math.exp(noise), math.exp(noise + drift), math.exp(inner))
        return gain, self.lqg.estimates(gain, self.plants.angles)

    @cached_property
    def least_weight(self) -> float:
        """The logarithm of the input weight at which the regulator would be as fast as the model can be trusted to be.

        Feedforward inverts the model up to the regulator's bandwidth, and no bound on the feedback loop would see it.
        So a firmer regulator gets a set-point filter, which makes up the difference in speed.
        """
        gains = self.plants.gain[:, :, self.lqg.plant.tracked]
        if firsts := shown(self.plants.labels):  # How they differ from each other is left to the set-point filter.
            own = min(firsts, key=lambda label: float(np.median(np.abs(gains[firsts[label]] / gains[0] - 1))))
            gains = gains[np.asarray(self.plants.labels) == own]
        size = np.linalg.norm(gains[0], axis=(1, 2))
        error = np.quantile(np.linalg.norm(gains - gains[0], axis=(2, 3)), PEAK_QUANTILE, axis=0) / size
        beyond = np.flatnonzero((error > _TRUSTED) & (np.arange(len(error)) > error.argmin()))
        return math.log(size[beyond[0] :].max()) if len(beyond) else -math.inf

    def cost(self, parameters: tuple[float, ...]) -> float:
        """Try one controller, and return its cost."""
        if len(self.lqg.oscillators[0]):  # A sinusoid must not pass a filter.
            parameters = (max(parameters[0], self.least_weight), *parameters[1:])
        try:
            with np.errstate(all="ignore"):
                regulator, gain, controller = self.built(parameters)
                response = self.plants.close(controller)
                violation = self.bounds.violation(response)
                if self.most_scatter is not None:
                    violation = max(violation, float((response.scatter / self.most_scatter).max()))
                log_iae, pole = self._log_iae(parameters[0], gain, controller)
        except (SolveError, np.linalg.LinAlgError, OverflowError, ValueError):
            return math.inf
        if not math.isfinite(violation + log_iae):
            return math.inf
        self.tried.append(Evaluation(parameters, regulator, gain, response, violation, log_iae, pole))
        return self.tried[-1].cost

    def built(self, parameters: tuple[float, ...]) -> tuple[Regulator, Array, ControllerResponse]:
        """Return the regulator, the Kalman gain, and the response of the two together."""
        regulator, (gain, estimates) = self._regulator(parameters[0]), self._filter(*parameters[1:])
        return regulator, gain, self.lqg.controller(regulator, estimates, self.plants.angles)

    @cached_property
    def _shown_steps(self) -> ShownSteps | None:
        """None for one plant, and where sinusoids are tracked, which must not pass a filter."""
        wanted = shown(self.plants.labels) and not len(self.lqg.oscillators[0])
        return ShownSteps(self.plants, self.lqg) if wanted else None

    def _log_iae(self, weight: float, gain: Array, controller: ControllerResponse) -> tuple[float, float]:
        """Return the last two fields of an `Evaluation`."""
        regulator, (weights, every, least) = self._regulator(weight), self._setpoint_errors
        both = [weight, max(weight, self.least_weight)]
        setpoint = np.interp(both, weights, every, _FAILED, _FAILED).max()
        (lag,) = np.diff(np.exp(np.interp(both, weights, least)))
        pole = float(lag / (1 + lag)) if lag > _LEAST_LAG else 0.0
        loads = self.lqg.load_errors(regulator, gain)
        at_input = self.lqg.plant.at_input >= 0
        inner = _INNER_WEIGHT * np.log(loads[~at_input]).mean() if not at_input.all() else 0.0
        outer = np.log(loads[at_input].sum()) if at_input.any() else 0.0
        if self._shown_steps:
            slower, outer, needed = self._shown_steps.errors(controller, regulator.feedforward)
            setpoint, pole = max(setpoint, np.interp(weight, weights, every) + slower), max(pole, needed)
        return float(_SETPOINT_WEIGHT * setpoint + _LOAD_WEIGHT * outer + inner), pole

    @cached_property
    def grid(self) -> list[tuple[float, ...]]:
        """Return parameters that put each bandwidth near each of a range of frequencies."""
        plants, plant = self.plants, self.lqg.plant
        fitted = np.abs(plants.gain[0])
        # An LQR gain crosses over about where the plant's gain equals the input weight, and a Kalman filter likewise.
        tracked, seen = (
            np.maximum.accumulate(gain.max(axis=(1, 2))[::-1])[::-1]
            for gain in (fitted[:, plant.tracked], fitted / plant.noise[:, None])
        )
        horizon = self.lqg.horizon
        bandwidths = np.geomspace(0.1 / horizon, 1.0, _GRID)
        # Below the plant's own bandwidth its gain is flat, and the parameters must go on beyond that.
        stretch = np.geomspace(4, 0.5, _GRID)
        weights = np.log(np.interp(bandwidths, plants.angles, tracked) * stretch)
        noises = -np.log(np.interp(bandwidths, plants.angles, seen) * stretch)
        filters = [
            (j, math.log(share * p), math.log(p / horizon))
            for j, p in zip(noises, bandwidths, strict=True)
            for share in _DRIFTS
        ]
        return [(weight, *parameters) for parameters, weight in itertools.product(filters, weights)]

    def run(self, start: tuple[float, ...] | None = None) -> Evaluation:
        """Return the fastest controller that keeps the bounds, or else the one that comes nearest.

        Given a `start`, it only looks briefly around that.
        """
        for parameters in progress([start] if start else self.grid, "Trying controllers"):
            self.cost(parameters)
        if not self.tried:
            raise SolveError(
                "No controller stabilises the fitted model: it has an unstable mode that the inputs cannot move or the "
                "sensors cannot see. Check the order of the stages and their connections, or give `order`."
            )
        self._refine(_TRIALS // 2 if start or self.lqg.plant.size > LARGE else _TRIALS)
        kept = [tried for tried in self.tried if tried.violation <= 1]
        return min(kept or self.tried, key=lambda tried: tried.cost)

    def _refine(self, trials: int) -> None:
        first = np.array(min(self.tried, key=lambda tried: tried.cost).parameters)
        free = len(first) - int((self.lqg.plant.at_input >= 0).all())
        ticks = iter(progress(range(trials), "Refining the best"))

        def cost(parameters: Array) -> float:
            next(ticks, None)
            return min(self.cost((*parameters, *first[free:])), _FAILED)

        simplex = first[:free] + _SIMPLEX_STEP * np.eye(free + 1, free, k=-1)
        options = {"initial_simplex": simplex, "maxfev": trials, "fatol": _SETTLED_COST, "xatol": _SETTLED_PARAMETER}
        optimize.minimize(cost, first[:free], method="Nelder-Mead", options=options)
        list(ticks)  # This ends the bar.
