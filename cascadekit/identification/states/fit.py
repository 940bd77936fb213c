"""The fit of a plant whose whole state is logged."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cascadekit.errors import DataError
from cascadekit.findings import Finding, first
from cascadekit.identification.changes.variation import Variation
from cascadekit.identification.fit import Fit
from cascadekit.identification.nominal import NominalPlant
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.sensors.known_stages import contradicted, wrong_model
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.plants import EquationPlants
from cascadekit.identification.states import caveats, disturbances, informativity, structure
from cascadekit.identification.states.refitting import refit
from cascadekit.identification.states.richer import MOST_STATES, REMEDY, RicherFit, is_quick
from cascadekit.identification.states.rows import changed_states, is_short
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.plants import Plants, StateSpacePlants
from cascadekit.model.stage import Stage


@dataclass(frozen=True, eq=False, repr=False)
class StateFit(Fit):
    """Least squares for each stage, or the trajectory estimator where noise in the states would bias that.

    Attributes:
        estimator: "least-squares", "trajectory", or "auto" to let each stage's residuals decide.
        merged: the stages are fitted as one.
    """

    estimator: str = "auto"
    merged: bool = False

    @cached_property
    def connected(self) -> Interconnection:
        """The declared plant, or its one stage if `merged`."""
        return self.plant.merged() if self.merged else self.plant

    @cached_property
    def nominal(self) -> NominalPlant:
        """The plant that fits best. Where the data lack rank, it is right only in the directions that they took."""
        plant = self.connected
        if self.merged and self.plant.known:
            whole = np.hstack(self.plant.matrices())
            plant = plant.with_dynamics([whole[stage.rows, stage.columns] for stage in plant.stages])
        elif self.merged and self.log is not None and not self.log.holds(plant.signals.physical):
            raise DataError("Monolithic needs the states of every stage, known ones too. Add them to the data.")
        found = disturbances.fit_needed(plant, self.log, None if self.data is None else self.data.offset)
        return found if self.estimator == "least-squares" else refit(found, self.estimator == "trajectory")

    @cached_property
    def couplings(self) -> tuple[structure.Coupling, ...]:
        """What the stages are seen to depend on beyond what was declared, however weakly."""
        return tuple(structure.undeclared_couplings(self.nominal))

    @cached_property
    def richer(self) -> RicherFit | None:
        """A fit with more states and with dead time, where the log shows that the declared states are not all."""
        return RicherFit.of(self, self.nominal)

    @cached_property
    def variation(self) -> Variation | None:
        """What changes within the log. The sensors' equations are fitted only where the declared ones show a change."""
        plant, log = self.plant.physical, self.log
        if log is None or self.data is None or not self.nominal.noisy:
            return None
        if not is_quick(self.nominal) or is_short(plant, log):
            return None
        try:
            changed = changed_states(plant, PlantLog.of(plant, self.data))
            return (
                self.model_variation
                if any(changed.values())
                else Variation(SensorModel.empty(plant), {}, tuple(changed))
            )
        except DataError:
            return None

    def plants(self, count: int, seed: int = 0, only: str | None = None) -> Plants:
        """Return up to `count` plants that fit. Where the log shows further states, these plants have them too."""
        if self.varies:
            return self.model_variation.plants(count, seed, only)
        if self.richer and self.richer.quick and self.richer.fit:
            return EquationPlants.fitting(self.richer.fit.model, count, seed, only)
        return StateSpacePlants.of(self.nominal.plant, self.nominal.draws(count, only))

    def _findings(self) -> list[Finding]:
        nominal = self.nominal
        found = (
            *disturbances.findings(nominal),
            informativity.too_little_data(nominal) if nominal.undetermined else None,
            structure.contradiction(nominal, self.couplings),
            wrong_model(self._contradicted()),
            caveats.poor_excitation(nominal),
            caveats.narrow_excitation(nominal),
            caveats.missing_dynamics(nominal),
            # A log in absolute units comes from sensors, which are never exact.
            caveats.unchecked_noise(nominal, real_log=bool(self.data and self.data.offset)),
        )
        return [finding for finding in found if finding]

    def _contradicted(self) -> dict[Stage, float]:
        """Return the known stages that the log contradicts: grossly, or else by the test that a certificate makes."""
        plant, log = self.plant, self.log
        if (gross := caveats.contradicted(self.nominal)) or log is None or self.merged:
            return gross
        logged = any(stage.subsystem.known and log.holds(stage.sensor_columns) for stage in plant.physical.stages)
        if logged and len(plant.states) <= MOST_STATES and not is_short(plant, log):
            with contextlib.suppress(DataError):
                return contradicted(self.model)
        return {}

    @property
    def misleading(self) -> bool:
        """Whether the fit is too far off to show that the plant has a zero, or a mode that no input reaches."""
        return bool(self.nominal.undetermined or self.root_cause or self.richer)

    def _causes(self) -> list[Finding]:
        if self.richer is None:
            return super()._causes()
        missing = Finding.of("missing-dynamics", f"{self.richer.finding(named=self.richer.quick)} {REMEDY}")
        return [*filter(None, [self.root_cause, first(self.findings, "narrow-excitation")]), missing]
