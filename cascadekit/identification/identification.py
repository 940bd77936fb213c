"""From a plant and its log to a fit, its uncertainty and the findings against it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from cascadekit.data.dataset import DataSet, check_data
from cascadekit.errors import SolveError
from cascadekit.identification.findings import Findings
from cascadekit.identification.fit import PlantFit, identify
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.richer import REMEDY, RicherFit
from cascadekit.identification.sensor_summary import SensorFit
from cascadekit.identification.sensors import review
from cascadekit.identification.sensors.fit import RealisedFit, fit_sensors
from cascadekit.model.interconnection import Interconnection, check_plant

# Takes the plant, its log if there is one, and whether that has an offset (None: the data decide).
Estimator = Callable[[Interconnection, PlantLog | None, bool | None], PlantFit]


@dataclass(frozen=True, eq=False)
class Identification:
    """All that a log says about a plant.

    Attributes:
        plant: as it was declared, with the sample time. `fit.plant` is the structure that was fitted.
        fit: each stage's dynamics, with draws of their errors from noise and from rounding.
        findings: what speaks against the fit.
        notes: what was assumed in reading the log and in matching it to the plant.
        real_log: the data are in absolute units, so they come from sensors, which are never exact.
        sensor_fits: the figures of each sensor, where the fit is one from sensors.
    """

    plant: Interconnection
    fit: PlantFit
    findings: Findings
    notes: tuple[str, ...] = ()
    real_log: bool = False
    sensor_fits: tuple[SensorFit, ...] = ()

    @classmethod
    def of(cls, plant: Interconnection, data: DataSet | None, estimator: Estimator | None = None) -> Identification:
        """Match `data` to `plant`, fit it, and check the fit.

        By default, logged states are fitted by least squares, and a plant with sensors by its prediction errors.
        """
        estimator = estimator or (identify if check_plant(plant).whole_state else fit_sensors)
        if data is None:
            fit = estimator(check_plant(plant), None, None)
            return cls(plant, fit, Findings())
        plant = check_plant(plant).with_dt(check_data(data).dt)
        log = PlantLog.of(plant, data)
        fit = estimator(plant, log, data.offset)
        notes = data.notes + log.notes
        if not isinstance(fit, RealisedFit):
            return cls(plant, fit, Findings.against(fit), notes, bool(data.offset))
        fits = review.sensor_fits(fit.model)
        return cls(plant, fit, review.findings(fit, fits), notes + review.notes(fit.model), bool(data.offset), fits)

    @cached_property
    def richer(self) -> RicherFit | None:
        """A fit with more states and with dead time, where the log shows that the declared states are not all."""
        return None if isinstance(self.fit, RealisedFit) else RicherFit.of(self.fit)

    @property
    def misleading(self) -> bool:
        """Whether the fit is too far off to show that the plant has a zero, or a mode that no input reaches."""
        return bool(self.fit.undetermined or self.findings.root_cause or self.richer)

    def explained(self, failure: SolveError) -> SolveError:
        """Return `failure` together with whatever is wrong with the data, or with the declared states."""
        if self.richer is None:
            return self.findings.explained(failure)
        findings, missing = self.findings, self.richer.finding(named=self.richer.quick)
        texts = findings.root_cause, findings.narrow_excitation, missing, REMEDY
        return SolveError(
            f"No gain could be trusted. {' '.join(filter(None, texts))} On the fit as it stands: {failure}"
        )
