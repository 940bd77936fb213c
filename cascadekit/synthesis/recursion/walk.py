"""One step of forwarding: from the loop closed so far to the loop with one more stage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cascadekit.errors import DataError, SolveError
from cascadekit.model.stage import Stage
from cascadekit.synthesis.problem import GainTerm, Problem
from cascadekit.synthesis.recursion.schur_forms import Modes, Upstream
from cascadekit.synthesis.recursion.stage_gain import Zeta
from cascadekit.synthesis.strategies import Strategy

# A stable mode can be moved if no upstream pole is within this share of its distance from the unit circle.
_LEAST_GAP = 0.02


@dataclass(frozen=True)
class Walk(ABC):
    """What one visit hands to the next: the task, and the terms of the gain that have been found."""

    problem: Problem
    strategy: Strategy
    terms: tuple[GainTerm, ...]

    def advance(self, stage: Stage) -> Self:
        """Return the walk with `stage` stabilised too. A failure is a SolveError that names the stage."""
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return self._forward(stage)
        except (FloatingPointError, np.linalg.LinAlgError):
            cause = "its numbers leave the range of double precision"
        except (SolveError, DataError) as failure:
            cause = str(failure).rstrip(".")
        raise SolveError(f"Forwarding stops at stage {stage.name!r}: {cause}")

    @abstractmethod
    def _forward(self, stage: Stage) -> Self: ...


@dataclass(frozen=True)
class SchurWalk(Walk):
    """Forwarding of chosen modes, with G in the row space of the data.

    There, X₊G = [Â B̂] [X₋; U₋] G for the fitted Â and B̂, so the Sylvester equation is solved in terms of
    those. `needed` holds each stage's modes that must move. Stages that start at `stop` or later need none.
    """

    upstream: Upstream
    needed: dict[Stage, Modes]
    stop: int

    @classmethod
    def start(cls, problem: Problem, strategy: Strategy, all_modes: bool = False) -> SchurWalk:
        """Return the walk before its first stage. Data that do not identify a stage do not show its modes."""
        radius = -1.0 if all_modes or problem.fit.undetermined else problem.radius
        needed = {
            stage: Modes.of(problem.A[stage.rows, stage.rows], lambda pole: abs(pole) > radius)
            for stage in problem.plant.stages
        }
        stop = max((s.rows.stop for s, modes in needed.items() if modes.moved or problem.weighted), default=0)
        return cls(problem, strategy, (), Upstream.empty(problem.B.shape[1]), needed, stop)

    def _forward(self, stage: Stage) -> SchurWalk:
        problem, upstream, term = self.problem, self.upstream, GainTerm.none(stage, self.problem)
        if stage.rows.start >= self.stop:
            return replace(self, terms=(*self.terms, term))
        modes, b = self._modes(stage), problem.B[: stage.rows.stop]
        coupling = problem.A[stage.rows, : stage.rows.start] + b[stage.rows] @ upstream.gain
        if modes.moved:
            transform = upstream.solve_sylvester(modes, coupling)
            entry = modes.rows @ b[stage.rows] - transform @ b[: stage.rows.start]
            zeta = Zeta(stage, problem, modes.rows, transform, upstream.gain, modes.dynamics, entry)
            term = zeta.stabilised(self.strategy)
        upstream = upstream.extended(modes, coupling, b, term.feedback)
        return replace(self, terms=(*self.terms, term), upstream=upstream)

    def _modes(self, stage: Stage) -> Modes:
        """Return the modes to move: those needed and, under a user's weights, all others that can be."""
        if not self.problem.weighted or not self.needed[stage].kept:
            return self.needed[stage]

        def movable(pole: complex) -> bool:
            gap = np.abs(self.upstream.poles - pole).min(initial=np.inf)
            return bool(abs(pole) > self.problem.radius or gap > _LEAST_GAP * (1 - abs(pole)))

        return Modes.of(self.problem.A[stage.rows, stage.rows], movable)
