"""Put one stage's question to a strategy, and check the answer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cascadekit.errors import ArgumentError, SolveError
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import Array, real_matrix, spectral_radius
from cascadekit.synthesis.problem import GainTerm, Problem
from cascadekit.synthesis.recursion.schur_forms import admissible_gains
from cascadekit.synthesis.strategies import StageGain, StageProblem, Strategy


@dataclass(frozen=True)
class Zeta:
    """A stage's coordinate ζ = modes · x − transform · x_upstream, with ζ(k+1) = a ζ + b v.

    `upstream_gain` is the K of u = K x_upstream + v.
    """

    stage: Stage
    problem: Problem
    modes: Array
    transform: Array
    upstream_gain: Array
    a: Array
    b: Array

    def data(self) -> tuple[Array, Array, Array]:
        """Return Z₋, V₋ and Z₊ of theorem:n-cascade-data-driven; for an unlogged stage, unit experiments."""
        problem, (size, width) = self.problem, self.b.shape
        states = list(range(self.stage.rows.stop))
        if not problem.logged(states):
            return np.eye(size, size + width), np.eye(width, size + width, size), np.hstack([self.a, self.b])
        to_zeta, before = np.hstack([-self.transform, self.modes]), problem.series(states)
        inputs = problem.series(problem.plant.signals.inputs)
        inputs = inputs - self.upstream_gain @ before[: self.stage.rows.start]
        return to_zeta @ before, inputs, to_zeta @ problem.series(states, after=True)

    def admissible(self) -> tuple[Array, Array]:
        """Return the gains that keep this stage, and those before it, to what their data have shown."""
        problem, (size, width) = self.problem, self.problem.B.shape
        unseen = []
        for earlier, regression in problem.fit.undetermined:
            if earlier.rows.start <= self.stage.rows.start:
                rows = np.zeros((len(regression.null_space), len(problem.scale)))
                rows[:, earlier.columns] = regression.null_space * problem.scale[earlier.columns]
                unseen.append(rows / np.linalg.norm(rows, axis=1, keepdims=True))
        if not unseen:
            return np.zeros(self.b.T.shape), np.eye(width)
        rows = np.vstack(unseen)
        return admissible_gains(rows[:, self.stage.rows] @ self.modes.T, rows[:, size : size + width])

    def stabilised(self, strategy: Strategy) -> GainTerm:
        """Return the stage's term of the gain, once a + b N has been checked (eq:n-cascade-gain-condition)."""
        problem, name, rows = self.problem, self.stage.name, self.stage.rows
        q = self.modes @ problem.Q[rows, rows] @ self.modes.T
        question = StageProblem(name, self.a, self.b, q, problem.R, problem.radius, self.data, *self.admissible())
        answer = strategy.solve(question)
        found = answer if isinstance(answer, StageGain) else StageGain(answer)
        gain = real_matrix(found.gain, "its gain", SolveError)
        if gain.shape != self.b.T.shape:
            raise ArgumentError(
                f"The strategy returned a gain of shape {gain.shape} for stage {name!r}. "
                f"Return one of shape {self.b.T.shape}: a row for each input."
            )
        radius = spectral_radius(self.a + self.b @ gain)
        if not radius < problem.radius:
            raise SolveError(f"the gain that was found leaves a pole of modulus {radius:.4g}")
        return GainTerm(gain, self.modes, self.transform, found.status, found.alpha)
