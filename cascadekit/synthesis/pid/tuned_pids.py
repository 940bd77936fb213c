"""The PID loops that the search finds, and what is said of that kind of controller alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cascadekit.design.loop import Loop
from cascadekit.design.parts import OperatingPoint
from cascadekit.design.pid import pid_law
from cascadekit.errors import SolveError
from cascadekit.findings import Finding
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.model.names import listing
from cascadekit.synthesis.assessment import assess
from cascadekit.synthesis.feedforward.lead_lag import pid_feedforwards
from cascadekit.synthesis.given import law_fields
from cascadekit.synthesis.pid.nested import TF, B, Place, inner_loops
from cascadekit.synthesis.pid.objective import LIMITED_OVERSHOOT, LOAD_SHARE, NESTED_LOAD_SHARE, Objective, Trial, usual
from cascadekit.synthesis.pid.pairing import loop_places
from cascadekit.synthesis.pid.plants import TrialPlants
from cascadekit.synthesis.pid.search import LOOP_EARNS, PIDSearch
from cascadekit.synthesis.pid.units import rounded
from cascadekit.synthesis.tuning.advice import BoundedCandidate
from cascadekit.synthesis.tuning.bounds import Bounds

# The search judges each set of gains on so many plants, or on fewer where three or more inputs make that slow.
_PLANTS, _PLANTS_MANY_INPUTS = 80, 20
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
        plants = TrialPlants.of(fit, fit.plants(_PLANTS if len(bounds.span) < 3 else _PLANTS_MANY_INPUTS), bounds.span)
        places, remarks = loop_places(fit, plants, limits["inner_limits"])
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
        point, paths = OperatingPoint(*fit.equilibrium()), pid_feedforwards(fit, chains, bounds)
        law = replace(pid_law(fit.plant, chains, point, paths), input_unit=bounds.span)
        robustness = assess(fit, Loop.of(law, fit.realised(())), bounds.span)
        return cls(fit, law, robustness, bounds, best.loops.response, best, places, limits, remarks)

    def parts(self) -> dict[str, Any]:
        """Return the law, its model and the limits."""
        return law_fields(self.fit, self.law) | self.limits

    def findings(self) -> list[Finding]:
        """Add the pairing, the loops that were dropped, overshoot, and what simpler blocks make of the gains."""
        found, sensors = super().findings() + self.remarks, self.law.sensors
        if dropped := [sensors[place.sensor] for place in self.wanted if place not in self.best.places]:
            text = (
                f"There is no loop on {listing(dropped)}, as one would cut the errors by less than {LOOP_EARNS:.0%}. "
                "A sensor that is given limits keeps its loop."
            )
            found.append(Finding.of("dropped-loop", text))
        return found + self._on_overshoot() + self._on_plain_blocks()

    def _on_overshoot(self) -> list[Finding]:
        best, found = self.best, []
        if best.overshoot > _LARGE_OVERSHOOT:
            text = f"A set-point step overshoots by up to {best.overshoot:.0%} on the plants that fit. Ramp set-points."
            found.append(Finding.of("large-overshoot", text))
        limited = [self.law.sensors[place.sensor] for place in best.places if place.limited]
        for name, (overshoots,) in zip(limited, best.loops.limited_overshoots, strict=True):
            if (overshoot := overshoots[usual(overshoots)]) > 2 * LIMITED_OVERSHOOT:
                text = (
                    f"The loop on {name!r} overshoots by {overshoot:.0%}, so that sensor can pass its limits by that "
                    "share of its move. Set them that much tighter."
                )
                found.append(Finding.of("large-overshoot", text))
        return found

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
