"""The frequency response of the fitted plant, and of the plants that fit the data about as well."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cascadekit.identification.sensors.equation import Equation
from cascadekit.identification.sensors.model import Coefficients, SensorModel
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.frequency import resolvent


class Responses(NamedTuple):
    """Several plants at the same frequencies.

    Attributes:
        gain: plants × frequencies × sensors × inputs.
        phase: plants × frequencies; of the unknown stages' characteristic polynomial in q⁻¹, as a unit number.
    """

    gain: Array
    phase: Array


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
            phase *= determinant / np.abs(determinant)
        signals |= {column: states[:, :, row] for row, column in enumerate(stage.own)}
    return Responses(np.stack([signals[column] for column in model.sensors], axis=2), phase)
