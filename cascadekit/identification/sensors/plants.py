"""Plants that are given by their sensors' equations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cascadekit.identification.sensors.equation import Equation
from cascadekit.identification.sensors.model import Coefficients, SensorModel
from cascadekit.identification.sensors.realisation import Realisation
from cascadekit.model.plants import Plants, Responses, StateSpacePlants, characteristic_phase
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.frequency import resolvent


@dataclass(frozen=True, eq=False)
class EquationPlants(Plants):
    """One plant for each set of `coefficients` of these equations. `Equation.basis` describes `realised`."""

    model: SensorModel
    equations: dict[int, Equation]
    coefficients: Coefficients
    realised: bool = False

    def __len__(self) -> int:
        return max(map(len, self.coefficients.values()), default=1)

    def response(self, angles: Array) -> Responses:
        """Return every plant's response at these frequencies in rad/sample."""
        return responses(self.model, self.equations, self.coefficients, angles, self.realised)

    def stacks(self, count: int | None = None) -> list[StateSpacePlants]:
        """Return the first `count` plants, or all, in state space."""
        realisation = Realisation(self.model, self.equations)
        whole = realisation.matrices({j: draws[:count] for j, draws in self.coefficients.items()})
        sensors = np.eye(realisation.size)[[realisation.place[j] for j in self.model.sensors]]
        return [StateSpacePlants(whole[:, :, : realisation.size], whole[:, :, realisation.size :], sensors)]


def responses(
    model: SensorModel,
    equations: dict[int, Equation],
    coefficients: Coefficients,
    angles: Array,
    realised: bool = False,
) -> Responses:
    """Return the response of every sensor to every input, at `angles` in rad/sample; see `Equation.basis`."""
    count, width = max(map(len, coefficients.values()), default=1), len(model.inputs)
    shape = (count, len(angles), width)
    signals = {column: np.broadcast_to(row, shape) for column, row in zip(model.inputs, np.eye(width), strict=True)}
    phase = np.ones(shape[:2], complex)
    for stage in model.plant.stages:
        if stage.internal:
            continue
        if stage.subsystem.known:
            a, b = np.hsplit(stage.dynamics(model.plant.dt), [stage.size])
            driving = np.stack([signals[column] for column in stage.columns[stage.size :].tolist()], axis=2)
            states = resolvent(a, b, angles) @ driving
            phase *= characteristic_phase(a[None], angles)
        else:
            left = np.zeros((*shape[:2], stage.size, stage.size), complex)
            right = np.zeros((*shape[:2], stage.size, width), complex)
            for row, column in enumerate(stage.own):
                left[:, :, row, row], numerators = equations[column].response(angles, coefficients[column], realised)
                for term, numerator in zip(equations[column].orders.terms, numerators, strict=True):
                    if term.source in stage.own:
                        left[:, :, row, term.source - stage.rows.start] -= numerator
                    else:
                        right[:, :, row] += numerator[..., None] * signals[term.source]
            states = right / left if stage.size == 1 else np.linalg.solve(left, right)
            determinant = left[..., 0, 0] if stage.size == 1 else np.linalg.det(left)
            for column in stage.own:
                determinant = determinant * equations[column].cleared(angles)
            phase *= determinant / np.abs(determinant)
        signals |= {column: states[:, :, row] for row, column in enumerate(stage.own)}
    return Responses(np.stack([signals[column] for column in model.sensors], axis=2), phase)
