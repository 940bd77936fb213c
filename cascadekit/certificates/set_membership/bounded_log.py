"""A plant's log with a hard bound on its noise: whether a proof can rest on the two, and which plants they allow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cascadekit.certificates.set_membership.consistent_plants import ConsistentPlants
from cascadekit.certificates.set_membership.multipliers import WeightedFit, first_fit
from cascadekit.certificates.set_membership.noise_bound import NoiseBound
from cascadekit.certificates.set_membership.refutation import Contradiction, refute
from cascadekit.certificates.set_membership.uncertainty_set import StageBounds, StageLog
from cascadekit.data.dataset import DataSet
from cascadekit.errors import ArgumentError
from cascadekit.identification.plant_log import PlantLog
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.text import listing


@dataclass(frozen=True, eq=False)
class BoundedLog:
    """The log of `plant`, whose noise is within `noise`. With `offset`, each state's equation has a constant."""

    plant: Interconnection
    log: PlantLog
    offset: bool
    noise: NoiseBound

    @property
    def noisy(self) -> bool:
        """Whether any of the declared noise reaches the log of an unknown stage."""
        return any(bound.any() for stage in self.plant.unknown_stages for bound in self._noises[stage])

    @cached_property
    def plants(self) -> ConsistentPlants | None:
        """A first set of all consistent plants, or None where the log of an unknown stage lacks rank."""
        if any(stage not in self._fits for stage in self.plant.unknown_stages):
            return None
        return ConsistentPlants(self.plant, {stage: self._fits[stage] for stage in self.plant.unknown_stages})

    @cached_property
    def contradictions(self) -> list[Contradiction]:
        """The evidence of each logged stage, known or not, that the data break the bound."""
        found = (refute(stage, self._log(stage), fit.noise, fit.ellipsoids) for stage, fit in self._fits.items())
        return [evidence for evidence in found if evidence]

    @property
    def shortfall(self) -> tuple[str, str] | None:
        """The first stage whose data leave its dynamics unbounded, and why they do."""
        for stage in self.plant.unknown_stages:
            needed, fit = self.parameters(stage), self._fits.get(stage)
            if self.log.samples < needed:
                why = f"are too short: it needs {needed} transitions and has {self.log.samples}. Record more"
            elif fit is None:
                why = "are rank deficient: its states and what drives it do not vary independently. Excite it more"
            elif not np.isfinite(fit.ellipsoids.radii(fit.noise)).all():
                why = "vary too little in some direction to stand out from the declared noise. Excite it more"
            else:
                continue
            return stage.name, f"The data of stage {stage.name!r} {why}."
        return None

    def parameters(self, stage: Stage) -> int:
        """Return the number of unknowns in each row of an unknown stage."""
        return len(stage.columns) + self.offset

    @cached_property
    def _fits(self) -> dict[Stage, WeightedFit]:
        """The fit of each stage whose log has full rank. A known stage's serves only to test the bound."""
        found = {}
        for stage in self.plant.stages:
            if self.log.holds(stage.columns):
                known = stage.dynamics(self.plant.dt) if stage.subsystem.known else np.zeros((stage.size, 0))
                found[stage] = first_fit(self._log(stage), self._noises[stage], known)
        return {stage: fit for stage, fit in found.items() if fit is not None}

    def _log(self, stage: Stage) -> StageLog:
        before = self.log.before(stage.columns)
        if self.offset:
            before = np.vstack([before, np.ones(self.log.samples)])
        return StageLog(before, self.log.after(stage.own), self.log.linked)

    @cached_property
    def _noises(self) -> dict[Stage, StageBounds]:
        """The noise in each stage's log. The inputs, the disturbances and the constant have none."""
        exact = len(self.plant.signals.having("internal", "input", "disturbance"))
        measurement, process = (np.append(bound, np.zeros(exact)) for bound in self.noise.per_state(self.plant))
        constant = np.zeros(int(self.offset))
        return {
            stage: StageBounds(np.append(measurement[stage.columns], constant), process[stage.rows])
            for stage in self.plant.stages
        }


def require_whole_state(plant: Interconnection, observer: bool = False) -> None:
    """Raise unless every state of `plant` is logged and fed back as it is measured, with no `observer`."""
    partial = [stage.name for stage in plant.stages if not stage.internal and stage.subsystem.outputs is not None]
    if partial or observer:
        found = (
            f"only the sensors of {listing(partial)} are declared"
            if partial
            else "this design has an observer or a filter"
        )
        raise ArgumentError(
            f"A proof from a NoiseBound needs the whole state logged and fed back, but {found}. Leave the bound out, "
            "and check the design statistically with certify(design, data, confidence=0.99)."
        )


def alterations_text(data: DataSet) -> str:
    """Return a clause that says what was done to the samples, or "" if nothing was."""
    return " and ".join(dict.fromkeys(change.text or f"the log was {change.kind}" for change in data.alterations))


def broken_premise(plant: Interconnection, data: DataSet, noise: NoiseBound) -> str | None:
    """Return why no proof can rest on these altered data, and what to do. It is None where one can."""
    if not data.alterations:
        return None
    start = f"No proof can rest on these data, because {alterations_text(data)}"
    if plant.disturbances or not all(change.exact for change in data.alterations):
        return (
            f"{start}. The samples then no longer obey a one-step linear model, by an error that the noise bound "
            "does not cover. Use the log as it was recorded, or record one whose input is held for each whole step."
        )
    if missing := _missing_coupling(plant):
        return (
            f"{start}. Over several recorded steps {missing[1]!r} reaches stage {missing[0]!r}, which the declared "
            "structure rules out. Connect each stage to all that is upstream, as `sampled=True` does in a series."
        )
    if noise.per_state(plant)[1].any():
        return (
            f"{start}. The process noise of several recorded steps then adds up, through dynamics that are unknown. "
            "Use the log as it was recorded; or, if the bound covers one whole step of the slower log, build a new "
            "DataSet from its samples."
        )
    return None


def _missing_coupling(plant: Interconnection) -> tuple[str, str] | None:
    """Return a stage, and a signal that reaches it in two steps although it is not connected to the stage."""
    signals, physical = plant.signals.names, [stage for stage in plant.stages if not stage.internal]
    for stage in physical:
        for source in physical:
            if np.isin(source.own, stage.columns).any() and len(unheard := np.setdiff1d(source.columns, stage.columns)):
                return stage.name, signals[unheard[0]]
    return None
