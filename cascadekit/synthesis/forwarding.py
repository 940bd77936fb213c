"""Data-driven forwarding, and the paper's baseline, which is forwarding on a single stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal

from cascadekit.errors import ArgumentError
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import check_choice
from cascadekit.synthesis.problem import GainTerm, Problem
from cascadekit.synthesis.recursion.published import PublishedWalk
from cascadekit.synthesis.recursion.walk import SchurWalk, Walk
from cascadekit.synthesis.strategies import LMI, Riccati, Strategy
from cascadekit.synthesis.synthesiser import Synthesiser


@dataclass(frozen=True, kw_only=True, eq=False)
class Forwarding(Synthesiser):
    """Stabilise one stage at a time, from upstream down.

    At each stage it solves Υ A_cl − A Υ = C from the data, where A_cl is the loop closed so far. In
    ζ = x − Υ x_upstream the stage no longer depends on that loop, so a gain for ζ alone leaves it stable.

    Args:
        stage: how each stage's gain is found: `Riccati()`, `LMI()`, `RobustLMI()` or a `Strategy` of your own.
        modes: "needed" forwards the modes that are too slow, and under a user's weights all that can be.
            "all" is the paper's choice, which needs the spectra of A and A_cl to be disjoint.
        solution: "least-squares" takes the G of the data-based Sylvester equation in the row space of the
            data. "minimum-norm" is the paper's choice, which on noisy data also uses directions of pure noise;
            it always forwards every mode.

    `Synthesiser` describes `decay`, the weights and `estimator`. Of a full state weight, each stage uses its
    own diagonal block.

    >>> from cascadekit import Interconnection, Subsystem
    >>> tanks = [Subsystem.from_matrices(name, [[1.0]], [[0.1]]) for name in ("upper", "lower")]
    >>> design = Forwarding(decay=0.9).synthesise(Interconnection.series(tanks))
    >>> bool(abs(design.poles).max() < 0.9)
    True
    """

    stage: Strategy = field(default_factory=Riccati)
    modes: Literal["needed", "all"] = "needed"
    solution: Literal["least-squares", "minimum-norm"] = "least-squares"

    # Each stage is designed blind to those after it, and a firm one makes their Υ grow.
    _usual_weight: ClassVar[float] = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.stage, Strategy):
            raise ArgumentError(f"stage is {self.stage!r}. Give an instance, such as Riccati() or LMI().")
        check_choice(self.modes, "modes", ("needed", "all"))
        check_choice(self.solution, "solution", ("least-squares", "minimum-norm"))

    @classmethod
    def as_published(cls, stage: Strategy | None = None, *, decay: float | None = None) -> Forwarding:
        """Return the paper's procedure: every mode, the minimum-norm G, the raw data, and `LMI` stages.

        For its noisy procedure, pass `RobustLMI()`.
        """
        strategy = LMI() if stage is None else stage
        return cls(stage=strategy, decay=decay, modes="all", solution="minimum-norm", estimator="least-squares")

    def solve(self, problem: Problem) -> Sequence[GainTerm]:
        """Walk the stages, and return each one's term of the gain."""
        start: Walk
        if self._uses_noise(problem):
            start = PublishedWalk.start(problem, self.stage)
        else:
            start = SchurWalk.start(problem, self.stage, self.modes == "all" or self.solution == "minimum-norm")
        return self.walk(problem.plant, start).terms

    def visit_stage(self, stage: Stage, carried: Walk) -> Walk:
        """Add `stage` to the loop closed so far."""
        return carried.advance(stage)

    @property
    def label(self) -> str:
        """What a design calls its method."""
        return f"{type(self).__name__} with {type(self.stage).__name__}"

    @property
    def _accepts_short_data(self) -> bool:
        return self.stage.accepts_short_data

    def _posed(self, problem: Problem) -> Problem:
        # The norm of G depends on the units of the states, and the paper's is taken in the user's own.
        return problem.unscaled() if self._uses_noise(problem) else problem

    def _uses_noise(self, problem: Problem) -> bool:
        """Return whether G leaves the row space of the data. On exact data the G of least norm lies in it."""
        return self.solution == "minimum-norm" and problem.fit.noisy


@dataclass(frozen=True, kw_only=True, eq=False)
class Monolithic(Forwarding):
    """One LMI (eq:basic-sdp) on the stacked state: forwarding on a plant that has been merged into one stage.

    It assumes no structure, so it needs as many samples as there are states and inputs together, and every
    state must be logged. Pass `stage=RobustLMI()` for the paper's noisy baseline. An internal model stays a
    stage of its own. A plant that is known by its sensors is fitted stage by stage, and merged afterwards.
    `Forwarding` describes the arguments.
    """

    stage: Strategy = field(default_factory=LMI)
    modes: Literal["needed", "all"] = "all"
    estimator: Literal["auto", "least-squares", "trajectory"] = "least-squares"

    _merged: ClassVar[bool] = True
