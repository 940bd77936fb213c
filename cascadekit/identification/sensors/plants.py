"""Plants that are given by their sensors' equations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cascadekit.identification.sensors.equation import Equation
from cascadekit.identification.sensors.model import Coefficients, SensorModel
from cascadekit.identification.sensors.realisation import Realisation
from cascadekit.model.plants import Plants, Responses, StateSpacePlants, characteristic_phase
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.frequency import resolvent
from cascadekit.numerics.stability import eigenvalues

# So many plants are realised at a time, which bounds the memory.
_BATCH = 20
# At most so many times as many plants are drawn as are wanted.
_MOST_DRAWN = 4
# Where too few of them are sound, each may count so many times. With fewer still, the log does not show stability.
_MOST_REPEATS = 8
# A mode of the fitted plant counts as growing at this share of the rate at which a draw's does.
_NEARLY = 0.25


@dataclass(frozen=True, eq=False)
class EquationPlants(Plants):
    """One plant for each set of `coefficients` of these equations. `Equation.basis` describes `realised`."""

    model: SensorModel
    equations: dict[int, Equation]
    coefficients: Coefficients
    realised: bool = False

    @classmethod
    def best(cls, model: SensorModel, equations: dict[int, Equation] | None = None, realised: bool = False) -> Self:
        """Return the one plant of these equations, by default the model's own."""
        equations = model.equations if equations is None else equations
        return cls(model, equations, {j: equation.coefficients[None] for j, equation in equations.items()}, realised)

    @classmethod
    def drawn(cls, model: SensorModel, count: int) -> Self:
        """Return `count` plants with the very states of the best one, from the covariance of its coefficients."""
        rng = np.random.default_rng(0)
        return cls(model, model.equations, {j: equation.draws(rng, count) for j, equation in model.equations.items()})

    @classmethod
    def fitting(cls, model: SensorModel, count: int, seed: int = 0, only: str | None = None) -> Self:
        """Return `count` of the plants that fit; with `only`, just the stage of that name varies.

        The covariance knows nothing of stability, and scatters a lightly damped or barely seen mode to both sides of
        the unit circle. A growing mode would have shown in the log, so draws with more than the best are left out.
        """
        rng, rows = np.random.default_rng(seed), {j: model.rows[j] for j in model.equations}
        centre = cls.best(model, {j: row.equation for j, row in rows.items()})
        pool = replace(centre, coefficients={j: row.draws(rng, _MOST_DRAWN * count) for j, row in rows.items()})
        (allowed,), surplus = cls.best(model)._growing_modes(_NEARLY), np.ones(len(pool), bool)
        for start in range(0, len(pool), _BATCH):
            if (~surplus).sum() < count:
                surplus[start : start + _BATCH] = pool[start : start + _BATCH]._growing_modes(1) > allowed
        sound = np.flatnonzero(~surplus)
        kept = pool[np.resize(sound, count) if len(sound) * _MOST_REPEATS >= count else np.argsort(surplus)[:count]]
        still = [j for stage in model.unknown if only not in (None, stage.name) for j in stage.own]
        return replace(
            kept, coefficients=kept.coefficients | {j: centre.coefficients[j].repeat(count, 0) for j in still}
        )

    def __len__(self) -> int:
        return max(map(len, self.coefficients.values()), default=1)

    def __getitem__(self, chosen: slice | Array) -> Self:
        return replace(self, coefficients={j: stack[chosen] for j, stack in self.coefficients.items()})

    def _growing_modes(self, least: float) -> Array:
        """Return how many poles of each plant are unstable, and grow or turn by `least` within the horizon."""
        poles = eigenvalues(self.stacks()[0].A)
        return ((np.abs(poles) > 1) & (np.abs(poles - 1) * self.model.horizon >= least)).sum(axis=1)

    def response(self, angles: Array) -> Responses:
        """Return every plant's response at these frequencies in rad/sample."""
        model, width = self.model, len(self.model.exogenous)
        shape = (len(self), len(angles), width)
        signals = {j: np.broadcast_to(row, shape) for j, row in zip(model.exogenous, np.eye(width), strict=True)}
        phase = np.ones(shape[:2], complex)
        for stage in model.plant.stages:
            if stage.subsystem.known:
                a, b = stage.matrices(model.plant.dt)
                driving = np.stack([signals[column] for column in stage.columns[stage.size :].tolist()], axis=2)
                states = resolvent(a, b, angles) @ driving
                phase *= characteristic_phase(a[None], angles)
            else:
                left = np.zeros((*shape[:2], stage.size, stage.size), complex)
                right = np.zeros((*shape[:2], stage.size, width), complex)
                for row, column in enumerate(stage.own):
                    equation = self.equations[column]
                    left[:, :, row, row], numerators = equation.response(
                        angles, self.coefficients[column], self.realised
                    )
                    for k in model.prompt(equation):
                        first = equation.orders.split(self.coefficients[column])[k + 1].sum(axis=1, keepdims=True)
                        numerators[k] = numerators[k] + first * np.expm1(-1j * angles) * left[:, :, row, row]
                    for term, numerator in zip(equation.orders.terms, numerators, strict=True):
                        if term.source in stage.own:
                            left[:, :, row, term.source - stage.rows.start] -= numerator
                        else:
                            right[:, :, row] += numerator[..., None] * signals[term.source]
                states = right / left if stage.size == 1 else np.linalg.solve(left, right)
                determinant = left[..., 0, 0] if stage.size == 1 else np.linalg.det(left)
                for column in stage.own:
                    determinant = determinant * self.equations[column].cleared(angles)
                phase *= determinant / np.abs(determinant)
            signals |= {column: states[:, :, row] for row, column in enumerate(stage.own)}
        gain, disturbance = np.split(np.stack([signals[j] for j in model.sensors], axis=2), [len(model.inputs)], axis=3)
        return Responses(gain, phase, disturbance)

    def stacks(self, count: int | None = None) -> list[StateSpacePlants]:
        """Return the first `count` plants, or all, in state space."""
        realisation = Realisation(self.model, self.equations)
        whole = realisation.matrices(self[:count].coefficients)
        sensors = np.eye(realisation.size)[[realisation.place[j] for j in self.model.sensors]]
        a, b, bd = np.split(whole, [realisation.size, realisation.size + len(self.model.inputs)], axis=2)
        return [StateSpacePlants(a, b, sensors, bd)]
