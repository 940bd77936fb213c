"""Uncertain rows and exact systems, joined by their signals and solved at each frequency."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cascadekit.certificates.statistical.region import Region, stage_outputs
from cascadekit.design.law import ControlLaw
from cascadekit.identification.sensors.base_row import BaseRow
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.frequency import resolvent

# Responses are taken this far inside the unit circle, which passes by the poles of integrators and oscillators.
INSIDE = 1e-8


@dataclass(frozen=True, eq=False)
class ExactSystem:
    """An exact state-space system from the signals `inputs` to the signals `outputs`."""

    a: Array
    b: Array
    c: Array
    d: Array
    inputs: list[int]
    outputs: list[int]

    @cached_property
    def _schur(self) -> tuple[Array, Array, Array]:
        """Return A, B and C in real Schur form, so that the poles and the response share their rounding errors."""
        a, (scale, _) = linalg.matrix_balance(self.a, permute=False, separate=True)
        form, basis = linalg.schur(a)
        return form, basis.T @ (self.b / scale[:, None]), self.c * scale @ basis

    @cached_property
    def _poles(self) -> Array:
        return np.linalg.eigvals(self._schur[0])

    def response(self, angles: Array) -> tuple[Array, Array]:
        """Return the gain, as frequencies × outputs × inputs, and log det(I − A q⁻¹)."""
        if not len(self.a):
            return np.broadcast_to(self.d, (len(angles), *self.d.shape)), np.zeros(len(angles))
        a, b, c = self._schur
        polynomial = np.log(1 - np.exp(-1j * angles)[:, None] * self._poles).sum(axis=1)
        return c @ resolvent(a, b, angles) + self.d, polynomial


class NetworkResponse(NamedTuple):
    """The network at some frequencies. Its causes are an error in each row, and then the source.

    Attributes:
        characteristic: the logarithm of its characteristic polynomial in q⁻¹.
        errors: for each row, frequencies × directions × causes; the error that each direction adds to the row.
        target: frequencies × causes.
    """

    characteristic: Array
    errors: list[Array]
    target: Array


@dataclass(frozen=True, eq=False)
class Network:
    """Each signal is set by a row or a block, or else stands still. Signals are places in [x; u], or beyond."""

    rows: Sequence[BaseRow]
    blocks: Sequence[ExactSystem]
    source: int | None = None
    target: int | None = None

    @cached_property
    def _place(self) -> dict[int, int]:
        signals = [row.signals[0] for row in self.rows] + [j for row in self.rows for j in row.signals]
        signals += [j for block in self.blocks for j in block.inputs + block.outputs]
        signals += [j for j in (self.source, self.target) if j is not None]
        return {j: place for place, j in enumerate(dict.fromkeys(signals))}

    @property
    def memory(self) -> int:
        """About how many samples of dead time there can be around a loop."""
        lags = [row.equation.orders.memory for row in self.rows]
        return sum(lags) + max((len(block.a) for block in self.blocks), default=0) + 1

    def solve(self, frequencies: Array) -> NetworkResponse:
        """Return the solution at these frequencies in rad/sample."""
        place, angles, count = self._place, frequencies + 1j * INSIDE, len(self.rows)
        unit = np.eye(len(place))
        matrix = np.tile(unit.astype(complex), (len(angles), 1, 1))
        characteristic = np.zeros(len(angles), complex)
        responses = [row.response(angles) for row in self.rows]
        pickers = [unit[[place[j] for j in row.signals]] for row in self.rows]
        for index, (response, picker) in enumerate(zip(responses, pickers, strict=True)):
            matrix[:, index] = response[:, 0] @ picker
        for block in self.blocks:
            gain, polynomial = block.response(angles)
            matrix[:, [place[j] for j in block.outputs]] -= gain @ unit[[place[j] for j in block.inputs]]
            characteristic += polynomial
        causes = np.zeros((len(place), count + 1))
        causes[range(count), range(count)] = deviations = [row.equation.deviation for row in self.rows]
        if self.source is not None:
            causes[place[self.source], -1] = 1.0
        size = np.abs(matrix).max(axis=2, keepdims=True)
        sign, magnitude = np.linalg.slogdet(matrix := matrix / size)
        characteristic += magnitude + np.log(size).sum(axis=(1, 2)) + 1j * np.angle(sign)
        matrix[sign == 0] = unit
        signals = np.linalg.solve(matrix, causes / size)
        errors = [
            response[:, 1:] @ (picker @ signals) / deviation
            for response, picker, deviation in zip(responses, pickers, deviations, strict=True)
        ]
        return NetworkResponse(characteristic, errors, signals[:, 0 if self.target is None else place[self.target]])


def known_system(plant: Interconnection, stage: Stage) -> ExactSystem:
    """Return a known stage, from what it hears to its sensors and to those states that others hear."""
    a, b = stage.matrices(plant.dt)
    outputs = stage_outputs(plant, stage)
    c = np.eye(stage.size)[[j - stage.rows.start for j in outputs]]
    return ExactSystem(a, b, c, np.zeros((len(c), b.shape[1])), stage.columns[stage.size :].tolist(), outputs)


def closed_loop(region: Region, law: ControlLaw, source: int | None = None, target: int | None = None) -> Network:
    """Return the loop of `law` around the region. `source` and `target` index the ends of `Design.closed_loop`."""
    plant, width = region.plant, len(law.inputs)
    sensors, inputs = plant.signals.sensors, plant.signals.inputs
    disturbances, beyond = plant.signals.places(law.disturbances), len(plant.signals)
    commands = list(range(beyond, beyond + width))
    references = list(range(beyond + width, beyond + width + len(law.references)))
    blocks = [known_system(plant, stage) for stage in region.exact_stages]
    blocks.append(ExactSystem(law.A, law.B, law.C, law.D, sensors + references + disturbances, commands))
    blocks.append(
        ExactSystem(np.zeros((0, 0)), np.zeros((0, width)), np.zeros((width, 0)), np.eye(width), commands, inputs)
    )
    if source is None or target is None:
        return Network(region.allowed_rows, blocks)
    return Network(
        region.allowed_rows, blocks, (references + inputs + disturbances)[source], (sensors + commands)[target]
    )
