"""The LQG controller that the search finds, and what is said of that kind of controller alone."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cascadekit.design.feedback import output_feedback
from cascadekit.design.loop import Loop
from cascadekit.design.loop_response import ControllerResponse, LoopResponse, shown
from cascadekit.design.parts import Observer, OperatingPoint
from cascadekit.errors import CascadeError
from cascadekit.findings import Finding
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.model.plants import Plants
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.frequency import resolvent
from cascadekit.synthesis.assessment import assess, responses
from cascadekit.synthesis.feedforward import observer_feedforward
from cascadekit.synthesis.kalman import AugmentedPlant, certainty_equivalent
from cascadekit.synthesis.problem import signal_sizes
from cascadekit.synthesis.tuning.advice import BoundedCandidate, check_steady_sign, on_holding
from cascadekit.synthesis.tuning.bounds import Bounds
from cascadekit.synthesis.tuning.lqg import OffsetFreeLQG
from cascadekit.synthesis.tuning.search import Evaluation, LQGSearch
from cascadekit.synthesis.tuning.shown_steps import ShownSteps

# The search judges each controller on so many plants, or on fewer where three or more inputs make that slow.
_PLANTS, _PLANTS_MANY_INPUTS = 80, 20
# Of the plants that a log shows, so many are tried as the one to design for.
_DESIGN_PLANTS = 3
# On shortened dead times the bounds are tighter by this factor, which is about what the shortening changes. Where that
# is not enough they are tightened again, so many times and by at most so much.
_SPARE, _CORRECTIONS, _MOST_CORRECTION = 1.01, 3, 1.1
# A second search is not worth its time where the fitted plant's own peak is above this share of the others'.
_NO_UNCERTAINTY = 0.97
# Steps of these sizes are tried under the limits, in standard deviations of the sensor in the log.
_STEP_SIZES = 2.0 ** np.arange(-1, 8)


class Searched(NamedTuple):
    """The `best` of a `quick` search, on plants whose long dead times are shortened; `whole` is on the exact ones."""

    whole: LQGSearch
    quick: LQGSearch
    best: Evaluation

    @classmethod
    def of(cls, fit: SensorsFit, model: SensorsFit, others: Plants, bounds: Bounds) -> Searched:
        """Search among the controllers of `model`, which is `fit` or one of its variants."""
        scale = signal_sizes(model.nominal)
        scale[model.nominal.plant.signals.inputs] = bounds.span
        plant = AugmentedPlant.of(model, scale, loads=True)
        plants = responses(fit, others, model.noise(scale), model.best).scaled(bounds.span, plant.sensor_unit)
        check_steady_sign(fit, plants, plant.tracked)
        quick = whole = LQGSearch(OffsetFreeLQG(plant), plants, bounds)
        if (short := plant.shortened()) is not plant:
            size, exact = short.size, plants.gain[0]
            own = short.C[:, :size] @ resolvent(short.A[:size, :size], short.B[:size], plants.angles)
            warped = replace(plants, gain=plants.gain * np.divide(own, exact, out=np.ones_like(own), where=exact != 0))
            quick = LQGSearch(OffsetFreeLQG(short), warped, _tightened(bounds, 1.0))
        return cls(whole, quick, quick.run())

    def built(self) -> tuple[Array, Observer, LoopResponse]:
        """Return the gain, the observer and their loop for the exact plant. If that misses a bound, back off."""
        whole, quick, best = self
        for more in reversed(range(_CORRECTIONS + 1)):
            regulator, kalman, controller = whole.built(best.parameters)
            response = whole.plants.close(controller)
            if (excess := whole.bounds.violation(response)) <= 1 or best.violation > 1 or not more:
                break
            quick = LQGSearch(quick.lqg, quick.plants, _tightened(quick.bounds, min(excess, _MOST_CORRECTION)))
            best = quick.run(best.parameters)
        return *whole.lqg.assembled(regulator, kalman), response


def _tightened(bounds: Bounds, factor: float) -> Bounds:
    return replace(bounds, peak=bounds.peak / factor / _SPARE, noise=bounds.noise / factor / _SPARE)


@dataclass(frozen=True, eq=False)
class TunedLQG(BoundedCandidate):
    """The `best` controller of a `search`, built for the whole plant: `gain` and `observer` are in the user's units."""

    search: LQGSearch
    best: Evaluation
    gain: Array
    observer: Observer
    loop: Loop

    @classmethod
    def of(cls, fit: SensorsFit, bounds: Bounds) -> TunedLQG:
        """Search, and assess the result."""
        others = fit.plants(_PLANTS if len(bounds.span) < 3 else _PLANTS_MANY_INPUTS)
        found = [Searched.of(fit, fit, others, bounds)]
        # The average of plants that change may be like none of them, so the hardest ones get a search of their own.
        peaks = np.where(found[0].best.response.stable, found[0].best.response.peaks, np.inf)
        hardest = sorted(shown(found[0].best.response.labels).items(), key=lambda item: -peaks[item[1]])
        for label, _ in hardest[:_DESIGN_PLANTS]:
            with contextlib.suppress(CascadeError):
                found.append(Searched.of(fit, fit.variants[label], others, bounds))
        chosen = min(found, key=lambda one: (one.best.violation > 1, one.best.cost))
        best, (gain, observer, response) = chosen.best, chosen.built()
        model = chosen.whole.lqg.plant.fit
        loop = certainty_equivalent(model, gain, observer)
        observer = replace(
            observer_feedforward(fit, model, gain, observer, bounds), setpoint_pole=best.setpoint_pole or None
        )
        law = output_feedback(fit.plant, gain, OperatingPoint(*fit.equilibrium()), observer)
        law = replace(law, input_unit=bounds.span)
        loop = replace(loop, law=law, known_poles=loop.poles if len(law.A) == len(loop.law.A) else None)
        return cls(fit, law, assess(fit, loop, bounds.span), bounds, response, chosen.quick, best, gain, observer, loop)

    def nominal_loop(self) -> Loop:
        """Return the loop around the plant for which the controller was built."""
        return self.loop

    def parts(self) -> dict[str, Any]:
        """Return the gain, the observer and the limits."""
        return {"gain": self.gain, "stages": (), "observer": self.observer, "limits": self.bounds.limits}

    def speed_up_if_alone(self, label: str) -> float | None:
        """Search for that plant alone, and compare the two controllers on it."""
        variant, span = self.fit.variants[label], self.bounds.span
        try:
            whole, _, best = Searched.of(self.fit, variant, variant.plants(_PLANTS_MANY_INPUTS), self.bounds)
            regulator, _, own = whole.built(best.parameters)
        except CascadeError:
            return None
        plant, lqg = replace(whole.plants[[0]], labels=np.array([label])), whole.lqg
        steps = ShownSteps(plant, lqg)
        v, u = ControllerResponse.of(self.law, plant.angles, span)
        loads = [steps.errors(one, regulator.feedforward).load for one in (own, (v, u * lqg.plant.sensor_unit))]
        return math.exp(loads[1] - loads[0])

    def speed_up_if_exact(self) -> float:
        """Search again on the fitted plant alone, if uncertainty takes up part of the peak or caps the regulator."""
        search, bounds, best = self.search, self.search.bounds, self.best
        if best.response.peaks[0] >= _NO_UNCERTAINTY * best.response.peak and best.parameters[0] > search.least_weight:
            return 1.0
        kept = [t for t in search.tried if t.response.peaks[0] <= bounds.peak and t.response.noise <= bounds.noise]
        start = min([best, *kept], key=lambda tried: tried.log_iae)
        fitted = search.plants[[0]]
        return math.exp(best.log_iae - LQGSearch(search.lqg, fitted, bounds).run(start.parameters).log_iae)

    def findings(self) -> list[Finding]:
        """Add a sensor that the inputs can hardly hold, and set-point steps that the limits would not let settle."""
        found, lqg, headroom = super().findings(), self.search.lqg, self.bounds.headroom
        names, units = np.array(self.law.sensors)[lqg.plant.tracked].tolist(), lqg.plant.sensor_unit[lqg.plant.tracked]
        found += on_holding(names, lqg.largest_move(headroom), units)
        if self.bounds.limits is None:
            return found
        with np.errstate(all="ignore"):
            moves, (errors,) = lqg.setpoint_errors([self.best.regulator], _STEP_SIZES, headroom)
        cases = zip(names, (moves * units).T, ~np.isfinite(errors.T), strict=True)
        if steps := " or ".join(f"{sizes[lost][0]:.2g} in {name!r}" for name, sizes, lost in cases if lost.any()):
            text = (
                f"Within these limits, the model does not settle after a set-point step of {steps}. Ramp large moves."
            )
            found.append(Finding.of("large-step", text))
        return found
