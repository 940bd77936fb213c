"""One joint LQR gain from the stage-by-stage fit."""

from __future__ import annotations

from dataclasses import dataclass

from cascadekit.errors import SolveError
from cascadekit.numerics.arrays import Array
from cascadekit.numerics.riccati import square_root, square_root_riccati
from cascadekit.synthesis.problem import Problem
from cascadekit.synthesis.strategies import unit_inputs
from cascadekit.synthesis.synthesiser import Synthesiser


@dataclass(frozen=True, kw_only=True, eq=False)
class StructuredLQR(Synthesiser):
    """Fit each stage on its own, then solve one Riccati equation for the whole plant, in square-root form.

    This is not forwarding: it solves no Sylvester equation. It needs the same few samples, and its gain is
    optimal for the whole cost, so it handles longer chains and bears more noise. Its time grows with the cube
    of the number of states. `Synthesiser` describes the arguments.
    """

    def solve(self, problem: Problem) -> Array:
        """Return the LQR gain of (A / radius, B / radius)."""
        effort = unit_inputs(problem.R)
        a, b = problem.A / problem.radius, problem.B @ effort / problem.radius
        try:
            return effort @ square_root_riccati(a, b, square_root(problem.Q))[0]
        except SolveError as cause:
            raise SolveError(f"No joint gain was found: {cause}") from None
