"""The paper's baseline, which ignores the cascade."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cascadekit.errors import DataError
from cascadekit.identification.fit import PlantFit
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.sensors.fit import fit_sensors
from cascadekit.model.interconnection import Interconnection
from cascadekit.synthesis.forwarding import Forwarding
from cascadekit.synthesis.strategies import LMI, Strategy


@dataclass(frozen=True, kw_only=True, eq=False)
class Monolithic(Forwarding):
    """One LMI (eq:basic-sdp) on the stacked state: forwarding on a plant that has been merged into one stage.

    It assumes no structure, so it needs as many samples as there are states and inputs together, and every
    state must be logged. Pass `stage=RobustLMI()` for the paper's noisy baseline. An internal model stays a
    stage of its own. A plant that is known by its sensors is fitted stage by stage, and merged afterwards.
    `Forwarding` describes the arguments.
    """

    stage: Strategy = field(default_factory=LMI)
    modes: Literal["needed", "all"] = "all"
    estimator: Literal["auto", "least-squares", "trajectory"] = "least-squares"

    def _fit(self, plant: Interconnection, log: PlantLog | None, offset: bool | None) -> PlantFit:
        if not plant.whole_state:
            return fit_sensors(plant, log, offset, merged=True)
        merged = plant.merged()
        if plant.known:
            whole = np.hstack(plant.matrices())
            merged = merged.with_dynamics([whole[stage.rows, stage.columns] for stage in merged.stages])
        elif log is not None and not log.holds(range(len(plant.physical_states))):
            raise DataError("Monolithic needs the states of every stage, known ones too. Add them to the data.")
        return super()._fit(merged, log, offset)
