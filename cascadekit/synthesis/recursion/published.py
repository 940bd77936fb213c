"""The paper's own recursion (theorem:n-cascade-data-driven), with the minimum-norm G."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import RANK_TOLERANCE, TINY, Array
from cascadekit.sylvester.equation import minimum_norm_solution
from cascadekit.synthesis.problem import Problem
from cascadekit.synthesis.recursion.schur_forms import Modes, Upstream
from cascadekit.synthesis.recursion.stage_gain import Zeta
from cascadekit.synthesis.recursion.walk import Walk
from cascadekit.synthesis.strategies import Strategy


@dataclass(frozen=True)
class PublishedWalk(Walk):
    """Forwarding of every mode, in the paper's coordinates: ζ(k+1) = a ζ + b v and u = gain ζ + v.

    ζ stacks every stage's ζᵢ so far; x = to_states ζ and ζ = from_states x. On noisy data `a` is the paper's
    𝒜, which is not the closed loop of any one fitted model.
    """

    a: Array
    b: Array
    gain: Array
    to_states: Array
    from_states: Array

    @classmethod
    def start(cls, problem: Problem, strategy: Strategy) -> PublishedWalk:
        """Return the walk before its first stage."""
        none, b = np.zeros((0, 0)), np.zeros((0, problem.B.shape[1]))
        return cls(problem, strategy, (), none, b, b.T, none, none)

    def _forward(self, stage: Stage) -> PublishedWalk:
        problem, eye = self.problem, np.eye(stage.size)
        upsilon = self._transform(stage)
        in_states, entry = upsilon @ self.from_states, problem.B[stage.rows] - upsilon @ self.b
        a = problem.A[stage.rows, stage.rows]
        zeta = _from_its_data(Zeta(stage, problem, eye, in_states, self.gain @ self.from_states, a, entry))
        term = zeta.stabilised(self.strategy)
        below = np.zeros_like(upsilon)
        return replace(
            self,
            terms=(*self.terms, term),
            a=np.block([[self.a, self.b @ term.gain], [below, zeta.a + zeta.b @ term.gain]]),
            b=np.vstack([self.b, entry]),
            gain=np.hstack([self.gain, term.gain]),
            to_states=np.block([[self.to_states, below.T], [upsilon, eye]]),
            from_states=np.block([[self.from_states, below.T], [-in_states, eye]]),
        )

    def _transform(self, stage: Stage) -> Array:
        """Return 𝒴 = X₋G (eq:compute-ups-n-cascade) for the G of least norm; a known stage needs no data."""
        problem, upstream = self.problem, slice(0, stage.rows.start)
        if not stage.rows.start:
            return np.zeros((stage.size, 0))
        if stage.subsystem.known:
            loop = Modes.of(self.a)
            coupling = problem.A[stage.rows, upstream] @ self.to_states + problem.B[stage.rows] @ self.gain
            modes = Modes.of(problem.A[stage.rows, stage.rows], lambda _: True)
            solver = Upstream(loop.triangle, loop.basis.T, self.gain, loop.poles)
            return modes.rows.T @ solver.solve_sylvester(modes, coupling)
        own = stage.own
        drivers = [j for j in stage.columns[stage.size :].tolist() if j not in problem.plant.signals.disturbances]
        later = np.zeros((len(problem.A) - len(self.a), len(self.a)))
        outputs = np.vstack([self.to_states, later, self.gain])[drivers]
        before, after = problem.series(own), problem.series(own, after=True)
        return before @ minimum_norm_solution(before, after, problem.series(drivers), self.a, outputs)


def _from_its_data(zeta: Zeta) -> Zeta:
    """Take ζ's dynamics as Z₊ [Z₋; V₋]⁺ (eq:data-openloop-representation), in the directions that those data span."""
    before, inputs, after = zeta.data()
    regressors, guess = np.vstack([before, inputs]), np.hstack([zeta.a, zeta.b])
    unit = np.maximum(np.linalg.norm(regressors, axis=1), TINY)
    correction = np.linalg.lstsq(regressors.T / unit, (after - guess @ regressors).T, rcond=RANK_TOLERANCE)[0]
    a, b = np.hsplit(guess + correction.T / unit, [len(before)])
    return replace(zeta, a=a, b=b)
