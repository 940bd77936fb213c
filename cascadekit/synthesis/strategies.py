"""How forwarding finds the gain of one stage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from scipy.linalg import lapack

from cascadekit.errors import ArgumentError, SolveError
from cascadekit.numerics.arrays import Array, positive_number, spectral_radius
from cascadekit.numerics.riccati import small_riccati_gain, square_root


@dataclass(frozen=True, eq=False)
class StageProblem:
    """Find N such that ζ(k+1) = A ζ + B v with v = N ζ has its poles within `radius`.

    Attributes:
        Q, R: the weights of the cost Σ ζᵀQζ + vᵀRv.
        data: returns the paper's Z₋, V₋ and Z₊. For a stage that was not logged they are made from A and B.
        fixed, free: where the data are too short to identify the plant, A + B N is right only for gains
            N = fixed + free · N′. Otherwise they are zero and the identity.
    """

    name: str
    A: Array
    B: Array
    Q: Array
    R: Array
    radius: float
    data: Callable[[], tuple[Array, Array, Array]]
    fixed: Array
    free: Array


@dataclass(frozen=True)
class StageGain:
    """A strategy's gain, the solver's status, and the α of the robust LMI if there is one."""

    gain: Array
    status: str = "solved"
    alpha: float | None = None


class Strategy(ABC):
    """Base of the ways to find one stage's gain. Forwarding checks whatever `solve` returns."""

    #: Whether `solve` keeps to `fixed` and `free`, and so can use data that do not identify the plant.
    accepts_short_data: ClassVar[bool] = False

    @abstractmethod
    def solve(self, problem: StageProblem) -> StageGain | Array:
        """Return N. Raise SolveError, with the cause as a clause, where there is none."""


def unit_inputs(r: Array) -> Array:
    """Return E with EᵀRE = I, so that the input E v costs vᵀv."""
    return lapack.dtrtri(lapack.dpotrf(r)[0])[0]


def _checked_margin(margin: float) -> None:
    if positive_number(margin, "margin") >= 1:
        raise ArgumentError(f"margin is {margin!r}. Give a small number between 0 and 1, such as 1e-4.")


@dataclass(frozen=True)
class Riccati(Strategy):
    """The LQR gain of (A / radius, B / radius): the least cost among gains with the wanted decay."""

    def solve(self, problem: StageProblem) -> StageGain:
        """Solve the stage's Riccati equation."""
        effort = unit_inputs(problem.R)
        a, b = problem.A / problem.radius, problem.B @ effort / problem.radius
        return StageGain(effort @ small_riccati_gain(a, b, problem.Q))


@dataclass(frozen=True)
class LMI(Strategy):
    """The paper's LMI (eq:basic-sdp), with the quadratic cost as its objective.

    It needs data that are informative, which can be fewer than identify the plant. The poles are kept a share
    `margin` inside the radius, so that the solver's tolerance cannot carry them over it.
    """

    margin: float = 1e-4
    accepts_short_data: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _checked_margin(self.margin)

    def solve(self, problem: StageProblem) -> StageGain:
        """Solve the stage's LMI over the gains that the data can vouch for."""
        from cascadekit.synthesis.lmi import stabilising_gain

        a, radius = problem.A + problem.B @ problem.fixed, problem.radius * (1 - self.margin)
        if not problem.free.size:
            if not spectral_radius(a) < problem.radius:
                raise SolveError("the only gain that the data have tried does not stabilise it")
            return StageGain(problem.fixed, "the only gain that the data determine")
        effort = problem.free @ unit_inputs(problem.free.T @ problem.R @ problem.free)
        gain, status = stabilising_gain(a / radius, problem.B @ effort / radius, square_root(problem.Q))
        return StageGain(problem.fixed + effort @ gain, status)


@dataclass(frozen=True)
class RobustLMI(Strategy):
    """The paper's LMI for noisy data (eq:sdp-for-noisy-system), with α as large as the data allow.

    The gain stabilises the true stage if the noise meets the signal-to-noise condition for that α, which the
    stage's record keeps. The weights play no part. `margin` is as for `LMI`.
    """

    margin: float = 1e-4

    def __post_init__(self) -> None:
        _checked_margin(self.margin)

    def solve(self, problem: StageProblem) -> StageGain:
        """Solve the stage's robust LMI on its data."""
        from cascadekit.synthesis.lmi import robust_gain

        gain, alpha, status = robust_gain(*problem.data(), problem.radius * (1 - self.margin))
        return StageGain(gain, status, alpha)
