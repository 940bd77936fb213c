"""The fit of a plant of which only sensors are logged."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cascadekit.findings import Finding
from cascadekit.identification.fit import Fit
from cascadekit.identification.nominal import ROUNDING_DRAWS, NominalPlant, OperatingPoint, StageFit, noise_trials
from cascadekit.identification.sensor_summary import SensorFit
from cascadekit.identification.sensors import disturbances, effect, review
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.plants import EquationPlants
from cascadekit.identification.sensors.realisation import Realisation
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.plants import Plants
from cascadekit.model.subsystem import Subsystem
from cascadekit.numerics.arrays import Array, frozen

# A log is in absolute units if zero misses being an equilibrium by so many standard deviations.
_CLEARLY = 4
# An equilibrium is expected within so many standard deviations of the centre of the log.
_FAR = 3
# A sensor that was not logged is taken to have noise of this share of its size.
_ASSUMED_NOISE = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class SensorsFit(Fit):
    """The sensors' equations, and their realisation with every state that they need; as one stage if `merged`."""

    merged: bool = False

    @cached_property
    def _realisation(self) -> Realisation:
        return Realisation(self.model, self.model.equations)

    @cached_property
    def nominal(self) -> NominalPlant:
        """Its `plant` has every state that the fit found, and its `log` has the sensors among them."""
        model, realisation = self.model, self._realisation
        (whole,) = realisation.matrices(EquationPlants.best(model).coefficients)
        plant = (realisation.merged if self.merged else realisation.plant)(whole, self.plant.internal_models)
        known = [self.plant.known] if self.merged else [stage.subsystem.known for stage in model.plant.stages]
        errors = realisation.matrices(EquationPlants.drawn(model, noise_trials(plant)).coefficients) - whole
        internal = [realisation.size] * len(plant.signals.internal)
        errors, stages = np.insert(errors, internal, 0.0, axis=2), []
        for stage, given in zip(plant.stages, known + [True] * len(plant.internal_models), strict=True):
            dynamics = stage.dynamics(plant.dt)
            noise = None if given else errors[:, stage.rows, stage.columns]
            rounding = np.broadcast_to(0.0, (ROUNDING_DRAWS, *dynamics.shape))
            estimator = "known" if given else "prediction-error"
            stages.append(StageFit(dynamics, np.zeros(stage.size), estimator, None, rounding, noise))
        centre = np.zeros(len(realisation.sizes))
        centre[list(realisation.place.values())] = model.centre[list(realisation.place)]
        sizes = np.insert(centre, internal, 0.0), np.insert(realisation.sizes, internal, 0.0)
        log = self.log and self.log.moved(dict(enumerate(plant.signals.places(self.plant.signals.names))))
        offset = None if self.data is None else self.data.offset
        return NominalPlant(plant, tuple(stages), log, _shows_offset(model) if offset is None else offset, sizes=sizes)

    def realised(self, internal_models: tuple[Subsystem, ...]) -> Interconnection:
        """Return the nominal plant, stage by stage, with other internal models."""
        return self._realisation.plant(self._realisation.matrices(self.best.coefficients)[0], internal_models)

    @property
    def best(self) -> EquationPlants:
        """The physical part of `nominal`, as a set of one plant."""
        return EquationPlants.best(self.model, realised=True)

    def plants(self, count: int, seed: int = 0, only: str | None = None) -> Plants:
        """Return `count` plants that fit, which allow for what the form of the equations leaves out."""
        if self.varies:
            return self.model_variation.plants(count, seed, only)
        return EquationPlants.fitting(self.model, count, seed, only)

    @cached_property
    def variants(self) -> dict[str, SensorsFit]:
        """Where the plant `varies`, the fit of each plant that the log shows, by the label that it has in `plants`."""
        models = self.model_variation.models if self.varies else {}
        return {label: SensorsFit(self.plant, self.data, self.merged, _variant=one) for label, one in models.items()}

    @property
    def strides(self) -> dict[str, int]:
        """For each sensor, how many samples were averaged into one of its equation's."""
        return self.model.strides

    @property
    def early(self) -> Plants | None:
        """The plant that fits the start of each record, on which `sensor_fits` are tried; None where there is none."""
        model = self.model
        trained = {j: split[0].equation() for j in model.equations if (split := model.estimates[j].held_out)}
        return EquationPlants.best(model, trained) if 0 < len(trained) == len(model.equations) else None

    @property
    def horizon(self) -> int:
        """The number of samples that the slowest sensor takes to move, or 0 where none was fitted."""
        return self.model.horizon

    @property
    def memory(self) -> int:
        """The most samples by which any plant that fits can delay its input."""
        averaged = [equation for equation in self.model.equations.values() if equation.stride > 1]
        own = self._realisation.size + sum(e.stride * e.orders.memory for e in averaged)
        return max([own, *(variant.memory for variant in self.variants.values())])

    @property
    def form_given(self) -> bool:
        """Whether the user gave some stage's order or dead time, which may then be to blame for a poor fit."""
        return self.model.form_given

    def ranges(self, names: Iterable[str]) -> Array:
        """Return each signal's lowest and highest value in the log; unbounded where no log shows it move."""
        model, ranges = self.model, []
        for column in model.plant.signals.places(names):
            ends = [
                end(batch[column]) for batch in model.samples.batches if column in batch for end in (np.min, np.max)
            ]
            ranges.append(model.centre[column] + ([min(ends), max(ends)] if any(ends) else [-np.inf, np.inf]))
        return np.array(ranges)

    @cached_property
    def input_ranges(self) -> Array:
        """Those of the inputs."""
        return frozen(self.ranges(self.plant.inputs))

    @cached_property
    def sensor_fits(self) -> tuple[SensorFit, ...]:
        """The figures of each sensor of an unknown stage."""
        return review.sensor_fits(self.model)

    @cached_property
    def unmoved(self) -> dict[str, Finding]:
        """The sensors on which the log shows no effect of the inputs, each with the cause."""
        return {self.model.name(j): cause for j, cause in effect.unmoved(self.model).items()}

    def _findings(self) -> list[Finding]:
        found = review.findings(self.model, self.nominal, self.sensor_fits, lambda: self.model_variation)
        return [*disturbances.findings(self.model), *dict.fromkeys(self.unmoved.values()), *found]

    def noise(self, sizes: Array) -> Array:
        """Return each sensor's standard deviation, given the size of each signal of `nominal`."""
        found = self.model.estimates
        places = zip(self.model.sensors, self.nominal.plant.signals.sensors, strict=True)
        return np.array([found[j].noise if j in found else _ASSUMED_NOISE * sizes[place] for j, place in places])

    def padded(self, weight: Array) -> Array:
        """Return a weight on the declared states as one on those of `nominal`, where hidden states weigh nothing."""
        plant = self.nominal.plant
        chosen = np.eye(len(plant.states))[plant.signals.places(self.plant.states)]
        return chosen.T @ weight @ chosen

    @cached_property
    def equilibrium(self) -> OperatingPoint:
        """The sensors, inputs and disturbances at the equilibrium that lies nearest the centre of the log."""
        model = self.model
        if not self.nominal.offset:
            return OperatingPoint(np.zeros(len(model.sensors)), np.zeros(len(model.inputs)), self.disturbance0)
        rows, constants = _balances(model)[:2]
        # Each balance counts by how well its constant is known, so that a vague one cannot pull the point far away.
        errors = np.array([np.linalg.norm(found.equation.covariance_root[:, -1]) for found in model.estimates.values()])
        free = model.scale * ~np.isin(np.arange(len(model.scale)), model.plant.signals.disturbances)
        # An input that a log holds at one end of its range throughout has little scatter, but is free to go back.
        spans = np.nan_to_num(np.ptp(self.input_ranges, axis=1), posinf=0.0)
        free[model.inputs] = np.maximum(free[model.inputs], spans / 4)
        weighted = np.vstack([rows * free / errors[:, None], np.eye(len(model.centre)) / _FAR])
        shift = np.linalg.lstsq(weighted, np.pad(constants / errors, (0, len(model.centre))))[0]
        point = model.centre + free * shift
        # A known stage that was not logged rests where its own matrices put it.
        for stage in model.plant.stages:
            if stage.subsystem.known and stage.sensor_columns[0] not in model.estimates:
                a, b = stage.matrices(model.plant.dt)
                point[stage.rows] = np.linalg.lstsq(np.eye(len(a)) - a, b @ point[stage.columns[stage.size :]])[0]
        return OperatingPoint(point[model.sensors], point[model.inputs], self.disturbance0)


def _balances(model: SensorModel) -> tuple[Array, Array, Array]:
    """Return M and c of the equations at rest, M · (signals − centre) = c, and the standard error of M · centre + c."""
    rows = np.zeros((len(model.estimates), len(model.centre)))
    constants, errors = np.zeros((2, len(rows)))
    for index, (column, estimate) in enumerate(model.estimates.items()):
        equation = estimate.equation
        own, *numerators, constant = equation.orders.split(np.vstack([equation.coefficients, equation.covariance_root]))
        balance = np.zeros((len(own), len(model.centre)))
        balance[:, column] = own[:, 0]
        for term, numerator in zip(equation.orders.terms, numerators, strict=True):
            balance[:, term.source] = -numerator[:, 0]
        rows[index], constants[index] = balance[0], constant[0, 0]
        errors[index] = np.linalg.norm(balance[1:] @ model.centre + constant[1:, 0])
    return rows, constants, errors


def _shows_offset(model: SensorModel) -> bool:
    """Return whether an input stays far from zero, the log has a trend, or zero is clearly no equilibrium."""
    rows, constants, errors = _balances(model)
    far = np.abs(model.centre[model.exogenous]) > _CLEARLY * model.scale[model.exogenous]
    drifts = any(estimate.equation.orders.trend for estimate in model.estimates.values())
    return bool(far.any() or drifts or (np.abs(rows @ model.centre + constants) > _CLEARLY * errors).any())
