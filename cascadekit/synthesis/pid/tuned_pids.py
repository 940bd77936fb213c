"""The PID loops that the search finds, and what is said of that kind of controller alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cascadekit.design.loop import Loop
from cascadekit.design.pid import pid_law
from cascadekit.design.saturation import clamped, limited
from cascadekit.errors import SolveError
from cascadekit.findings import Finding, first
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.numerics.arrays import TINY
from cascadekit.synthesis.assessment import assess
from cascadekit.synthesis.feedforward.lead_lag import pid_feedforwards
from cascadekit.synthesis.given import law_fields
from cascadekit.synthesis.pid.limits import limit_findings
from cascadekit.synthesis.pid.nested import TF, B, Place, inner_loops
from cascadekit.synthesis.pid.objective import LOAD_SHARE, NESTED_LOAD_SHARE, Objective, Trial
from cascadekit.synthesis.pid.pairing import loop_places
from cascadekit.synthesis.pid.plants import TrialPlants
from cascadekit.synthesis.pid.price import price
from cascadekit.synthesis.pid.search import LOOP_EARNS, PIDSearch, speed_up
from cascadekit.synthesis.pid.units import rounded
from cascadekit.synthesis.tuning.advice import BoundedCandidate, check_steady_sign, on_holding, peak_is_certain
from cascadekit.synthesis.tuning.bounds import Bounds
from cascadekit.text import listing, significant

# An overshoot is large beyond this share of the step, which a loop with a damping ratio of 0.4 has.
_LARGE_OVERSHOOT = 0.25


@dataclass(frozen=True, eq=False)
class TunedPIDs(BoundedCandidate):
    """The `best` loops, with the gains that are printed. `wanted` has those that were dropped too."""

    best: Trial
    wanted: tuple[Place, ...]
    limits: dict[str, Any]
    remarks: list[Finding]

    @classmethod
    def of(cls, fit: SensorsFit, bounds: Bounds, limits: dict[str, Any], derivative: bool) -> TunedPIDs:
        """Search, and assess the result. `limits` are those fields of a design."""
        plants = TrialPlants.of(fit, bounds.plants(fit), bounds.span)
        places, remarks = loop_places(fit, plants, limits["inner_limits"])
        check_steady_sign(fit, plants.responses, [fit.plant.sensors.index(name) for name in fit.plant.tracked])
        objective = Objective(plants, bounds, NESTED_LOAD_SHARE if inner_loops(places) else LOAD_SHARE)
        with np.errstate(all="ignore"):
            best = PIDSearch(fit.plant, objective, derivative).run(places)
        if math.isinf(best.cost):
            other = "Add a sensor for an inner loop" if derivative else 'Try controller="pid"'
            raise SolveError(
                f"No {'PID' if derivative else 'PI'} loops were found that stabilise the fitted model, with each inner "
                f"loop stable by itself. {other}, or use the default controller."
            )
        best, chains = rounded(best, fit.plant)
        point, paths = fit.equilibrium, pid_feedforwards(fit, chains, bounds)
        law = replace(pid_law(fit.plant, chains, point, paths), input_unit=bounds.span)
        robustness = assess(fit, Loop.of(law, fit.realised(())))
        return cls(fit, law, robustness, bounds, best.loops.response, best, places, limits, remarks)

    def parts(self) -> dict[str, Any]:
        """Return the law, its model and the limits."""
        return law_fields(self.fit, self.law) | self.limits

    def findings(self) -> list[Finding]:
        """Add the pairing, the loops that were dropped, overshoot, and what simpler blocks make of the gains."""
        found, sensors = super().findings() + self.remarks, self.law.sensors
        if any(finding.severity == "refusal" for finding in found):
            return found
        if dropped := [sensors[place.sensor] for place in self.wanted if place not in self.best.places]:
            text = (
                f"There is no loop on {listing(dropped)}, as none was found that cuts the errors by {LOOP_EARNS:.0%}. "
                "A sensor that is given limits keeps its loop."
            )
            found.append(Finding.of("dropped-loop", text))
        if (overshoot := self.best.overshoot) > _LARGE_OVERSHOOT and not first(found, "poor-setpoint"):
            text = f"A set-point step overshoots by up to {overshoot:.0%} on the plants that fit. Ramp set-points."
            found.append(Finding.of("large-overshoot", text))
        found += self._on_inner_loops() + self._on_holding()
        law = clamped(self.law, self.limits["inner_limits"])
        law = law if self.bounds.limits is None else limited(law, self.bounds.limits, 1.0)
        found += self.beyond_log(self.limits["inner_limits"]) or limit_findings(self.best, Loop(law, self.fit.best))
        return found + price(self.fit, self.best) + self._on_plain_blocks()

    def speed_up_if_exact(self) -> float:
        """Refine the gains on the fitted plant alone, if uncertainty takes up part of the peak."""
        best = self.best
        if peak_is_certain(self.response):
            return 1.0
        return speed_up(best, replace(best.objective, plants=best.objective.plants[[0]]))

    def speed_up_if_allowed(self, bounds: Bounds) -> float:
        """Refine the gains within those bounds."""
        return speed_up(self.best, replace(self.best.objective, bounds=bounds))

    def _on_inner_loops(self) -> list[Finding]:
        """Warn of what the last check, at the inputs, does not see: each set-point, and each inner loop by itself."""
        found = []
        for sensor, peak in self.best.loops.inner_peaks():
            if significant(peak, 3) > self.bounds.peak:
                text = (
                    f"At the set-point of {self.law.sensors[sensor]!r} the sensitivity peak is {peak:.3g}, as no loops "
                    f"were found that keep {self.bounds.peak:g} there. Allow a higher peak or more noise."
                )
                found.append(Finding.of("high-peak", text))
        return self.best.loops.on_manual(self.law.sensors) or found

    def _on_holding(self) -> list[Finding]:
        plants, outer = self.best.objective.plants, self.best.loops.outer
        tracked, driven = [place.sensor for place in outer], [place.input for place in outer]
        held = np.abs(np.linalg.pinv(plants.responses.gain[0, 0][np.ix_(tracked, driven)]))
        holdable = 1 / np.maximum((held / self.bounds.headroom[driven, None]).max(axis=0), TINY)
        return on_holding([self.law.sensors[place] for place in tracked], holdable, plants.sensor_unit[tracked])

    def _on_plain_blocks(self) -> list[Finding]:
        """Say how the same gains do where a block lacks the set-point weight, the derivative filter, or both."""
        best, said = self.best, []
        weighted, filtered = (best.gains[:, B] != 1).any(), best.gains[:, TF].any()
        for lacks, columns, applies in [
            ("no set-point weight (b = 1)", {B: 1}, weighted),
            ("no derivative filter (tf = 0)", {TF: 0}, filtered),
            ("neither", {B: 1, TF: 0}, weighted and filtered),
        ]:
            if applies:
                gains = best.gains.copy()
                gains[:, list(columns)] = list(columns.values())
                said.append(f"With {lacks}: {_figures(replace(best, gains=gains))}.")
        text = " ".join([f"As tuned, on the plants that fit: {_figures(best)}.", *said])
        return [Finding.of("plain-block", text)] if said else []


def _figures(trial: Trial) -> str:
    response = trial.loops.response
    if math.isinf(response.peak):
        return "unstable, so do not use these gains there"
    return f"peak {response.peak:.3g}, overshoot {trial.overshoot:.0%}, noise {response.noise:.1%} of the input's range"
