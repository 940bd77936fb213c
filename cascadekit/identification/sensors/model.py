"""The fitted equations of all of a plant's sensors."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cascadekit.identification.process.estimate import ProcessEstimate
from cascadekit.identification.sensors.base import BaseEstimate
from cascadekit.identification.sensors.base_row import BaseRow
from cascadekit.identification.sensors.equation import Equation
from cascadekit.identification.sensors.preparation import Samples
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array

Coefficients = dict[int, Array]


@dataclass(frozen=True, eq=False)
class SensorModel:
    """A fit in which a stage may have states that were not logged, and dead time. Signals are places in [x; u; d].

    Attributes:
        plant: as it was declared, without internal models.
        estimates: for each logged sensor. That of a known stage serves only to check it and to measure its noise.
        centre, scale: the mean and standard deviation of each signal; both are 0 for one that was not logged.
        samples: the centred log without its spikes.
        spikes: how many readings of each sensor were replaced.
        lengths: of the records, in the log's order.
        shown: for one of the plants that a log shows, the rows that stand in for those of the whole log.
    """

    plant: Interconnection
    estimates: dict[int, BaseEstimate]
    centre: Array
    scale: Array
    samples: Samples
    spikes: dict[int, int]
    lengths: tuple[int, ...] = ()
    shown: dict[int, BaseRow] = field(default_factory=dict)

    @classmethod
    def empty(cls, plant: Interconnection) -> SensorModel:
        """Return the model in which no sensor is fitted."""
        return cls(plant, {}, np.zeros(len(plant.signals)), np.zeros(len(plant.signals)), Samples((), {}), {})

    @property
    def unknown(self) -> tuple[Stage, ...]:
        """The stages whose dynamics come from the data."""
        return self.plant.unknown_stages

    @cached_property
    def equations(self) -> dict[int, Equation]:
        """The best equation of each sensor of an unknown stage, each after those whose present value it takes."""
        unknown = {column for stage in self.unknown for column in stage.own}
        return {j: self.shown.get(j, estimate).equation for j, estimate in self.estimates.items() if j in unknown}

    @cached_property
    def rows(self) -> dict[int, BaseRow]:
        """Each logged sensor's wider equation. Its uncertainty is that of the plants that fit, and of a certificate."""
        return {
            j: self.shown.get(j) or estimate.row(self.samples, self.inputs) for j, estimate in self.estimates.items()
        }

    @property
    def sensors(self) -> list[int]:
        """The places of all sensors, in stage order."""
        return self.plant.signals.sensors

    @property
    def inputs(self) -> list[int]:
        """The places of the inputs."""
        return self.plant.signals.inputs

    @property
    def exogenous(self) -> list[int]:
        """The places of the inputs, and then of the measured disturbances."""
        return self.plant.signals.exogenous

    @property
    def horizon(self) -> int:
        """The number of samples that the slowest sensor takes to move, or 0 where none was fitted."""
        return max((estimate.horizon for estimate in self.estimates.values()), default=0)

    @property
    def form_given(self) -> bool:
        """Whether the user gave some stage's order or dead time, which may then be to blame for a poor fit."""
        return any(part.order is not None or part.delay is not None for part in self.plant.subsystems)

    @property
    def strides(self) -> dict[str, int]:
        """For each sensor of an unknown stage, how many samples were averaged into one of its equation's."""
        return {self.name(j): equation.stride for j, equation in self.equations.items()}

    @property
    def bumped(self) -> list[str]:
        """The sensors that have a process model, as their inputs move only a few times."""
        return [self.name(j) for j in self.equations if isinstance(self.estimates[j], ProcessEstimate)]

    def prompt(self, equation: Equation) -> list[int]:
        """Return the terms by which a sensor answers to a disturbance within the sample, which no state can do."""
        terms = enumerate(equation.orders.terms if equation.stride == 1 else ())
        return [k for k, term in terms if term.lag == 0 and term.source in self.plant.signals.disturbances]

    def name(self, column: int) -> str:
        """Return the name of a signal."""
        return self.plant.signals.names[column]
