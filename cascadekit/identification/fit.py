"""The one result of identification: a nominal plant, the plants that also fit, and the findings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from cascadekit.data.dataset import DataSet
from cascadekit.errors import SolveError
from cascadekit.findings import Finding, first, texts
from cascadekit.identification.band import excited_band
from cascadekit.identification.changes.course import Change, changes, finding
from cascadekit.identification.changes.variation import Variation
from cascadekit.identification.description import Description
from cascadekit.identification.nominal import NominalPlant
from cascadekit.identification.paths import Path, Paths
from cascadekit.identification.plant_log import PlantLog, check_logged
from cascadekit.identification.sensor_summary import SensorFit
from cascadekit.identification.sensors.fitting import fit_model
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.sensor import SensorEstimate
from cascadekit.identification.states.caveats import one_event
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.plants import Plants, StateSpacePlants
from cascadekit.numerics.arrays import Array

if TYPE_CHECKING:
    import control

# The excited band of a longer log is judged by so many of its samples.
_BAND_SAMPLES = 50_000


@dataclass(frozen=True, eq=False, repr=False)
class Fit(ABC):
    """All that a log says about a plant. Each part is worked out when it is first needed, and then kept.

    Attributes:
        plant: as it was declared, with the sample time.
        data: the log; None where every stage is known and none was given.
    """

    plant: Interconnection
    data: DataSet | None
    # An earlier fit of the same physical plant to the same data, whose equations are shared.
    _earlier: Fit | None = field(default=None, kw_only=True)
    # For one of the `variants` of another fit, its equations.
    _variant: SensorModel | None = field(default=None, kw_only=True)

    @cached_property
    def log(self) -> PlantLog | None:
        """The data, matched to the signals of `plant`."""
        return None if self.data is None else PlantLog.of(self.plant, self.data)

    @property
    def samples(self) -> int:
        """The number of transitions in `log`, or 0 without one."""
        return 0 if self.log is None else self.log.samples

    @cached_property
    def model(self) -> SensorModel:
        """Each sensor's ARIMAX equation. Raises a DataError where the log is too poor for them."""
        if self._variant is not None:
            return self._variant
        if self._earlier is not None:
            return self._earlier.model
        physical = self.plant.physical
        return fit_model(physical, None if self.data is None else PlantLog.of(physical, self.data))

    @cached_property
    def model_variation(self) -> Variation:
        """What changes within the log, by the equations of `model`. One event has no other to be compared with."""
        if self._earlier:
            return self._earlier.model_variation
        inputs = self.log.excerpt(_BAND_SAMPLES).before(self.plant.signals.inputs) if self.log else ()
        once = all(map(one_event, inputs)) and all(
            isinstance(one, SensorEstimate) for one in self.model.estimates.values()
        )
        return Variation(self.model, {}) if once else Variation.of(self.model)

    @property
    def variation(self) -> Variation | None:
        """What the test for a plant that changes within the log found; None where it was not run."""
        return self.model_variation

    @property
    def varies(self) -> bool:
        """Whether the log shows plants that differ by enough to bear on a design. `plants` then holds each."""
        return bool(self.variation and self.variation.material and self.variation.models)

    @cached_property
    def changes(self) -> tuple[Change, ...]:
        """How gain, lag and dead time change between records, over time, or with a signal's level."""
        return tuple(changes(self.variation)) if self.variation and self.variation.parts else ()

    @cached_property
    def bands(self) -> dict[str, float]:
        """For each input, the highest frequency that the log excites, in rad/sample."""
        records = [] if self.log is None else self.log.excerpt(_BAND_SAMPLES).records()
        inputs = zip(self.plant.inputs, self.plant.signals.inputs, strict=True)
        return {name: excited_band([record[j] for record in records]) for name, j in inputs if records}

    @property
    @abstractmethod
    def nominal(self) -> NominalPlant:
        """The plant that fits best, as a cascade in state space with the declared internal models."""

    @property
    def connected(self) -> Interconnection:
        """The plant of `nominal`, in which each disturbance still has the connections that the fit dropped."""
        return self.nominal.plant

    @property
    def best(self) -> Plants:
        """The physical part of `nominal`, as a set of one plant."""
        return StateSpacePlants.of(self.nominal.plant, self.nominal.whole[None])

    @abstractmethod
    def plants(self, count: int, seed: int = 0, only: str | None = None) -> Plants:
        """Return up to `count` plants that fit the log about as well: a controller must hold on these.

        With `only`, just the stage of that name varies.
        """

    @abstractmethod
    def _findings(self) -> list[Finding]: ...

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """What speaks against the fit, and what was assumed. Each has a `code`, `severity`, `stage` and `text`."""
        if self.data is None or self.log is None:
            check_logged(self.plant, None)
            return ()
        found = [*(Finding.of("reading", text) for text in self.data.notes + self.log.notes), *self._findings()]
        if all(one.severity != "refusal" for one in found) and (variation := self.variation) and variation.parts:
            found += filter(None, [finding(variation, self.changes if variation.material else ())])
        return tuple(found)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each finding that puts the fit in doubt."""
        return texts(self.findings, "refusal", "warning")

    @property
    def notes(self) -> tuple[str, ...]:
        """The text of the other findings."""
        return texts(self.findings, "note")

    @property
    def disturbance0(self) -> Array:
        """The measured disturbances at the operating point: their means in a log in absolute units, and else 0."""
        return self.nominal.statistics[0][self.nominal.plant.signals.disturbances] * self.nominal.offset

    @property
    def sensor_fits(self) -> tuple[SensorFit, ...]:
        """The figures of each sensor, where the fit is one from sensors."""
        return ()

    @property
    def strides(self) -> dict[str, int]:
        """For each sensor that was fitted on averages, their length: the fit says nothing of what is quicker."""
        return {}

    @property
    def early(self) -> Plants | None:
        """The plant that fits the start of each record, on which `sensor_fits` are tried; None where there is none."""
        return None

    @cached_property
    def paths(self) -> tuple[Path, ...]:
        """The gain, time constants, zeros and dead time from each input and disturbance to each sensor."""
        return tuple(Paths(self.plant, self.best, self.samples, self.plants, self.strides))

    @property
    def description(self) -> Description:
        """The paths and the findings, to be printed."""
        return Description(self.plant, self.samples, self.paths, self.findings)

    def __repr__(self) -> str:
        return self.description.text()

    def _repr_html_(self) -> str:
        return self.description.html()

    @property
    def system(self) -> control.StateSpace:
        """The fitted plant from its inputs and disturbances to its sensors, by name and in deviations."""
        dynamics = [self.nominal.whole[stage.rows, stage.columns] for stage in self.connected.stages]
        return self.connected.with_dynamics(dynamics).to_statespace()

    @property
    def root_cause(self) -> Finding | None:
        """A fault that makes the whole fit misleading, so that no other diagnosis can rest on it."""
        return first(self.findings, "confounded", "wrong-structure", "late-input", "wild-rows", "poor-excitation")

    @property
    def misleading(self) -> bool:
        """Whether the fit is too far off to show that the plant has a zero, or a mode that no input reaches."""
        return self.root_cause is not None

    def explained(self, failure: SolveError) -> SolveError:
        """Return a failure to design together with whatever is wrong with the data."""
        if causes := self._causes():
            text = f"No gain could be trusted. {' '.join(map(str, causes))} On the fit as it stands: {failure}"
        else:
            doubts = (
                first(self.findings, code) for code in ("narrow-excitation", "missing-dynamics", "poor-prediction")
            )
            text = " ".join(map(str, [failure, *filter(None, doubts)]))
        error = SolveError(text)
        error.code = causes[0].code if causes else failure.code
        return error

    def _causes(self) -> list[Finding]:
        return [self.root_cause] if self.root_cause else []
