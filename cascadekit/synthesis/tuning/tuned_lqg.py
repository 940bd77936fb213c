"""The LQG controller that the search finds, and what is said of that kind of controller alone."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cascadekit.design.feedback import output_feedback
from cascadekit.design.loop_response import PlantResponses
from cascadekit.design.parts import Observer, OperatingPoint
from cascadekit.findings import Finding
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.assessment import assess, responses
from cascadekit.synthesis.feedforward import observer_feedforward
from cascadekit.synthesis.kalman import AugmentedPlant, certainty_equivalent
from cascadekit.synthesis.problem import signal_sizes
from cascadekit.synthesis.tuning.advice import BoundedCandidate
from cascadekit.synthesis.tuning.bounds import Bounds
from cascadekit.synthesis.tuning.lqg import OffsetFreeLQG
from cascadekit.synthesis.tuning.search import Evaluation, LQGSearch

# The search judges each controller on so many plants, or on fewer where three or more inputs make that slow.
_PLANTS, _PLANTS_MANY_INPUTS = 80, 20
# A second search is not worth its time where the fitted plant's own peak is above this share of the others'.
_NO_UNCERTAINTY = 0.97
# A steady gain is mostly bias where the inputs could not hold a sensor this many of its standard deviations away.
_LEAST_HOLD = 0.1
# Steps of these sizes are tried under the limits, in standard deviations of the sensor in the log.
_STEP_SIZES = 2.0 ** np.arange(-1, 8)


@dataclass(frozen=True, eq=False)
class TunedLQG(BoundedCandidate):
    """The `best` controller of a `search`, with its `gain` and `observer` in the user's units."""

    search: LQGSearch
    best: Evaluation
    gain: Array
    observer: Observer

    @classmethod
    def of(cls, fit: SensorsFit, bounds: Bounds) -> TunedLQG:
        """Search, and assess the result."""
        scale = signal_sizes(fit.nominal)
        scale[fit.nominal.plant.signals.inputs] = bounds.span
        plant = AugmentedPlant.of(fit, scale, loads=True)
        others = fit.plants(_PLANTS if len(bounds.span) < 3 else _PLANTS_MANY_INPUTS)
        plants = responses(fit, others, fit.noise(scale)).scaled(bounds.span, plant.sensor_unit)
        search = LQGSearch(OffsetFreeLQG(plant), plants, bounds)
        best = search.run()
        gain, observer = search.lqg.assembled(best.regulator, best.kalman)
        loop = certainty_equivalent(fit, gain, observer)
        observer = observer_feedforward(fit, gain, observer, bounds)
        law = output_feedback(fit.plant, gain, OperatingPoint(*fit.equilibrium()), observer)
        return cls(fit, law, assess(fit, loop, bounds.span), bounds, best.response, search, best, gain, observer)

    def parts(self) -> dict[str, Any]:
        """Return the gain, the observer and the limits."""
        return {"gain": self.gain, "stages": (), "observer": self.observer, "limits": self.bounds.limits}

    def speed_up_if_exact(self) -> float:
        """Search again on the fitted plant alone, if uncertainty takes up part of the peak or caps the regulator."""
        search, bounds, best, plants = self.search, self.bounds, self.best, self.search.plants
        if best.response.peaks[0] >= _NO_UNCERTAINTY * best.response.peak and best.parameters[0] > search.least_weight:
            return 1.0
        kept = [t for t in search.tried if t.response.peaks[0] <= bounds.peak and t.response.noise <= bounds.noise]
        start = min([best, *kept], key=lambda tried: tried.log_iae)
        fitted = PlantResponses(plants.angles, plants.gain[:1], plants.phase[:1], plants.noise)
        return math.exp(best.log_iae - LQGSearch(search.lqg, fitted, bounds).run(start.parameters).log_iae)

    def findings(self) -> list[Finding]:
        """Add a sensor that the inputs can hardly hold, and set-point steps that the limits would not let settle."""
        found, lqg, headroom = super().findings(), self.search.lqg, self.bounds.headroom
        names, units = np.array(self.law.sensors)[lqg.plant.tracked].tolist(), lqg.plant.sensor_unit[lqg.plant.tracked]
        if (holdable := lqg.largest_move(headroom)).min() < _LEAST_HOLD:
            at = int(holdable.argmin())
            text = (
                f"The inputs can hold {names[at]!r} only within {holdable[at] * units[at]:.2g} of its operating point. "
                "The plant may have no steady gain at all, and the loop would then drift to a limit. Check it with a "
                "step that lasts until the sensors settle, or track another sensor."
            )
            found.append(Finding.of("no-steady-gain", text))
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
