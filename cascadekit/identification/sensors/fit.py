"""A fit from sensors in the form that synthesis takes: a cascade in state space, with draws of its errors."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cascadekit.identification.fit import ROUNDING_DRAWS, PlantFit, StageFit, check_logged, noise_trials
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.sensors.fitting import fit_model
from cascadekit.identification.sensors.model import SensorModel, best, drawn
from cascadekit.identification.sensors.realisation import Realisation
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array

# A log is in absolute units if zero misses being an equilibrium by so many standard deviations.
_CLEARLY = 4
# An equilibrium is expected within so many standard deviations of the centre of the log.
_FAR = 3
# A sensor that was not logged is taken to have noise of this share of its size.
_ASSUMED_NOISE = 1e-3


@dataclass(frozen=True, eq=False)
class RealisedFit(PlantFit):
    """Its `plant` has every state that the fit found, and its `log` has the sensors among them."""

    realisation: Realisation = field(kw_only=True)

    @property
    def model(self) -> SensorModel:
        """The equations that were realised."""
        return self.realisation.model

    @cached_property
    def statistics(self) -> tuple[Array, Array]:
        """The centre and the spread of each signal. A hidden state has the spread of its sensor."""
        centre, size = np.zeros(len(self.realisation.sizes)), self.realisation.size
        for column, place in self.realisation.place.items():
            centre[place] = self.model.centre[column]
        internal = [size] * (len(self.plant.states) - size)
        return np.insert(centre, internal, 0.0), np.insert(self.realisation.sizes, internal, 0.0)

    @property
    def sensors(self) -> list[int]:
        """The places of the sensors in the realised state."""
        return [self.realisation.place[column] for column in self.model.sensors]

    def noise(self, sizes: Array) -> Array:
        """Return each sensor's standard deviation, given the size of each realised signal."""
        found, places = self.model.estimates, zip(self.model.sensors, self.sensors, strict=True)
        return np.array([found[j].noise if j in found else _ASSUMED_NOISE * sizes[place] for j, place in places])

    def padded(self, weight: Array) -> Array:
        """Return a weight on the declared states as one on the realised ones, where hidden states weigh nothing."""
        chosen = np.eye(len(self.plant.states))[[self.plant.states.index(name) for name in self.model.plant.states]]
        return chosen.T @ weight @ chosen

    def equilibrium(self) -> tuple[Array, Array]:
        """Return the sensors and the inputs at the equilibrium that lies nearest the centre of the log."""
        model = self.model
        if not self.offset:
            return np.zeros(len(model.sensors)), np.zeros(len(model.inputs))
        rows, constants = _balances(model)[:2]
        # Each balance counts by how well its constant is known, so that a vague one cannot pull the point far away.
        errors = np.array([np.linalg.norm(found.equation.spread[:, -1]) for found in model.estimates.values()])
        weighted = np.vstack([rows * model.spread / errors[:, None], np.eye(len(model.centre)) / _FAR])
        shift = np.linalg.lstsq(weighted, np.pad(constants / errors, (0, len(model.centre))))[0]
        point = model.centre + model.spread * shift
        # A known stage that was not logged rests where its own matrices put it.
        for stage in model.plant.stages:
            if stage.subsystem.known and not stage.internal and stage.sensor_columns[0] not in model.estimates:
                a, b = np.hsplit(stage.dynamics(model.plant.dt), [stage.size])
                point[stage.rows] = np.linalg.lstsq(np.eye(len(a)) - a, b @ point[stage.columns[stage.size :]])[0]
        return point[model.sensors], point[model.inputs]


def fit_sensors(plant: Interconnection, log: PlantLog | None, offset: bool | None, merged: bool = False) -> RealisedFit:
    """Fit the sensors' equations and realise them, as one stage if `merged`. The data decide an `offset` of None."""
    check_logged(plant, log)
    model = fit_model(plant, log)
    realisation = Realisation(model, model.equations)
    (whole,) = realisation.matrices(best(model.equations))
    realised = realisation.plant(whole, plant.internal_models)
    known = [stage.subsystem.known for stage in plant.stages]
    if merged:
        realised, known = realisation.merged(whole), [plant.known] + [True] * len(plant.internal_models)
    errors = realisation.matrices(drawn(model.equations, noise_trials(realised))) - whole
    errors = np.insert(errors, [realisation.size] * (len(realised.states) - realisation.size), 0.0, axis=2)
    stages = []
    for stage, given in zip(realised.stages, known, strict=True):
        dynamics = stage.dynamics(plant.dt)
        noise = None if given else errors[:, stage.rows, stage.columns]
        rounding = np.broadcast_to(0.0, (ROUNDING_DRAWS, *dynamics.shape))
        estimator = "known" if given else "prediction-error"
        stages.append(StageFit(dynamics, np.zeros(stage.size), estimator, None, rounding, noise))
    inputs = {column: len(realised.states) + index for index, column in enumerate(model.inputs)}
    moved = None if log is None else log.moved(realisation.place | inputs)
    absolute = _shows_offset(model) if offset is None else offset
    return RealisedFit(realised, tuple(stages), moved, absolute, realisation=realisation)


def _balances(model: SensorModel) -> tuple[Array, Array, Array]:
    """Return M and c of the equations at rest, M · (signals − centre) = c, and the standard error of M · centre + c."""
    rows = np.zeros((len(model.estimates), len(model.centre)))
    constants, errors = np.zeros((2, len(rows)))
    for index, (column, estimate) in enumerate(model.estimates.items()):
        equation = estimate.equation
        own, *numerators, constant = equation.split(np.vstack([equation.coefficients, equation.spread]))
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
    far = np.abs(model.centre[model.inputs]) > _CLEARLY * model.spread[model.inputs]
    drifts = any(estimate.equation.orders.trend for estimate in model.estimates.values())
    return bool(far.any() or drifts or (np.abs(rows @ model.centre + constants) > _CLEARLY * errors).any())
