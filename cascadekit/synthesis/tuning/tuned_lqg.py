"""The LQG controller that the search finds, and what is said of that kind of controller alone."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cascadekit.design.feedback import output_feedback
from cascadekit.design.loop import Loop
from cascadekit.design.loop_response import ControllerResponse
from cascadekit.design.parts import Observer
from cascadekit.errors import CascadeError
from cascadekit.findings import Finding
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis.assessment import assess
from cascadekit.synthesis.feedforward import observer_feedforward
from cascadekit.synthesis.kalman import certainty_equivalent
from cascadekit.synthesis.tuning.advice import BoundedCandidate, on_holding, peak_is_certain
from cascadekit.synthesis.tuning.bounds import FEW_PLANTS, Bounds
from cascadekit.synthesis.tuning.search import Evaluation, LQGSearch
from cascadekit.synthesis.tuning.searched import Searched
from cascadekit.synthesis.tuning.shown_steps import ShownSteps

# Of the plants that a log shows, so many are tried as the one to design for.
_DESIGN_PLANTS = 3
# An actuator is taken to have no more than so many times the range that its log shows.
_KICK = 5.0
# Steps of these sizes are tried under the limits, in standard deviations of the sensor in the log.
_STEP_SIZES = 2.0 ** np.arange(-1, 8)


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
        others = bounds.plants(fit)
        found = [Searched.of(fit, fit, others, bounds)]
        # The average of plants that change may be like none of them, so the hardest ones get a search of their own.
        peaks = found[0].best.response.shown_peaks
        for label in sorted(peaks, key=lambda label: -peaks[label])[:_DESIGN_PLANTS]:
            with contextlib.suppress(CascadeError):
                found.append(Searched.of(fit, fit.variants[label], others, bounds))
        chosen = min(found, key=lambda one: (one.best.violation > 1, one.best.cost)).certifiable()
        best, (gain, observer, response) = chosen.best, chosen.built()
        model = chosen.whole.lqg.plant.fit
        loop = certainty_equivalent(model, gain, observer)
        observer = replace(
            observer_feedforward(fit, model, gain, observer, bounds), setpoint_pole=best.setpoint_pole or None
        )
        law = output_feedback(fit.plant, gain, fit.equilibrium, observer)
        law = replace(law, input_unit=bounds.span)
        loop = replace(loop, law=law, known_poles=loop.poles if len(law.A) == len(loop.law.A) else None)
        return cls(fit, law, assess(fit, loop), bounds, response, chosen.quick, best, gain, observer, loop)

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
            whole, _, best = Searched.of(self.fit, variant, variant.plants(FEW_PLANTS), self.bounds)
            regulator, _, own = whole.built(best.parameters)
        except CascadeError:
            return None
        plant, lqg = replace(whole.plants[[0]], labels=np.array([label])), whole.lqg
        steps = ShownSteps(plant, lqg)
        v, u = ControllerResponse.of(self.law, plant.angles, span)
        loads = [
            steps.errors(one, regulator.feedforward).load
            for one in (own, ControllerResponse(v, u * lqg.plant.sensor_unit))
        ]
        return math.exp(loads[1] - loads[0])

    def speed_up_if_exact(self) -> float:
        """Search again on the fitted plant alone, if uncertainty takes up part of the peak or caps the regulator."""
        search, bounds, best = self.search, self.search.bounds, self.best
        if peak_is_certain(best.response) and best.parameters[0] > search.least_weight:
            return 1.0
        kept = [t for t in search.tried if t.response.peaks[0] <= bounds.peak and t.response.noise <= bounds.noise]
        start = min([best, *kept], key=lambda tried: tried.log_iae)
        fitted = search.plants[[0]]
        return math.exp(best.log_iae - LQGSearch(search.lqg, fitted, bounds).run(start.parameters).log_iae)

    def speed_up_if_allowed(self, bounds: Bounds) -> float:
        """Search again, briefly, within those bounds."""
        search, best = self.search, self.best
        return math.exp(best.log_iae - LQGSearch(search.lqg, search.plants, bounds).run(best.parameters).log_iae)

    def findings(self) -> list[Finding]:
        """Add a sensor that the inputs can hardly hold, and set-point steps that the limits would not let settle."""
        found, lqg, headroom = super().findings() + self.beyond_log({}), self.search.lqg, self.bounds.headroom
        names, units = np.array(self.law.sensors)[lqg.plant.tracked].tolist(), lqg.plant.sensor_unit[lqg.plant.tracked]
        found += on_holding(names, lqg.largest_move(headroom), units)
        if self.bounds.limits is None:
            kicks = np.abs(self.law.D[:, len(self.law.sensors) :][:, : len(names)]) * units / self.bounds.span[:, None]
            moved, at = divmod(int(kicks.argmax()), len(names))
            text = (
                f"A set-point step of {units[at]:.2g} in {names[at]!r} at first moves {self.law.inputs[moved]!r} by "
                f"{kicks.max():.3g} times its range in the log. Give `limits`, so that the controller allows for them."
            )
            return found + [Finding.of("large-input", text)] * bool(kicks.max() > _KICK)
        with np.errstate(all="ignore"):
            moves, (errors,) = lqg.setpoint_errors([self.best.regulator], _STEP_SIZES, headroom)
        cases = zip(names, (moves * units).T, ~np.isfinite(errors.T), strict=True)
        if steps := " or ".join(f"{sizes[lost][0]:.2g} in {name!r}" for name, sizes, lost in cases if lost.any()):
            text = (
                f"Within these limits, the model does not settle after a set-point step of {steps}. Ramp large moves."
            )
            found.append(Finding.of("large-step", text))
        return found
